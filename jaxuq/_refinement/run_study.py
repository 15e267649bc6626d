"""From a solver to a trusted answer, in one call."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._assess.analysis import Question, checked_runs
from .._assess.result import Assessment
from .._assess.verdict import despite_failures
from .._errors import as_count, as_positive, require, warn
from .._inputs.inputs import Inputs
from .._runs.evaluate import Solver, design_points, solve_design
from .._runs.progress import Advance, progress_bar
from .._runs.runner import Point, Runner, open_runner, require_store
from .._runs.runs import Runs
from .._surrogates.process.gaussian_process import (
    MOST_INPUTS,
    MOST_RUNS,
    require_suitable,
)
from ..designs import Design, space_filling
from .growth import MOST_FAILED, Goal, Stop, grow
from .suggest import MOST_SUGGESTED, Menu

# With no budget given: so many times the first design, and at least so many runs.
_BUDGET_FACTOR, _LEAST_BUDGET = 3, 60
# A tight budget gives the first design this share, to leave runs for confirming it.
_FIRST_SHARE = 2 / 3


def run_study(
    solver: Solver,
    inputs: Inputs,
    *,
    mesh_sizes: Sequence[float] | None = None,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
    order: float | None = None,
    target: float = 2.0,
    max_runs: int | None = None,
    cost: Callable[[float], float] | None = None,
    runs: Runs | None = None,
    executor: Executor | None = None,
    store: str | os.PathLike[str] | None = None,
    key: Array,
    extra_sizes: Sequence[float] | None = None,
    batch_size: int = 1,
    confidence: float = 0.95,
    version: str | None = None,
    progress: bool | None = None,
) -> Assessment:
    """Design, run and assess, and add runs until the answer is trusted.

    It starts from `designs.space_filling`, and adds the runs of `suggest`. If it must stop
    short of `target`, it warns and says why. The result's `.runs` holds every run. If the
    solver raises, or you interrupt it, the exception holds them as `.runs` instead.

    A NaN output is a failed run. It is left out, and the answer is then never trusted.

    Args:
        solver: `solver(x, h)`, or `solver(x)` with no `mesh_sizes`, as for `evaluate`.
        inputs, below, above, order, confidence: As for `assess`.
        mesh_sizes: Usually three. With none, the solver is taken to be exact.
        target: The most that upper / lower may be. Trust itself takes 2 or less.
        max_runs: The most runs in all, those of `runs` included; at most 2000. The default
            is three times the first design, or 60 if that is more.
        cost: The cost of a run, as a function of h. The default is h^-3.
        runs: Earlier runs to start from. Those with a NaN output are made again.
        executor, store, version, progress: As for `evaluate`. A store also remembers the
            runs that were added, so the same call goes on where it stopped.
        key: A JAX random key.
        extra_sizes: Further meshes that added runs may use. The default is one twice as
            fine as the finest, and `()` allows none.
        batch_size: The fewest runs to add at once. Set it to the executor's workers.

    Example:
        >>> inputs = uq.Inputs({"load": uq.Normal(2, 1), "strength": uq.Normal(4, 1)})
        >>> solver = lambda x, h: x[1] - x[0] + 3 * h**2
        >>> answer = uq.run_study(
        ...     solver, inputs, mesh_sizes=(0.4, 0.2, 0.1), below=0, order=2,
        ...     key=jax.random.key(0),
        ... )
        >>> print(f"{answer.value:.2f} {answer.trusted}")
        0.08 True
    """
    require(callable(solver), f"solver must be a function, got {solver!r}.")
    require_store(store, version)
    question = Question.checked(
        "run_study", inputs, below, above, order, confidence, key
    )
    require(
        len(inputs) <= MOST_INPUTS, f"run_study takes at most {MOST_INPUTS} inputs."
    )
    target = as_positive(target, "target")
    require(target > 1, "target is upper / lower, so it must exceed 1, as 1.5 does.")
    menu = Menu.around(mesh_sizes, extra_sizes, cost)
    batch_size = as_count(batch_size, "batch_size", most=MOST_SUGGESTED)
    given = (
        None if runs is None else _checked_start(runs, inputs, mesh_sizes is not None)
    )
    first, budget = _plan(question, mesh_sizes, given, max_runs)
    goal = Goal(target, budget, menu, batch_size)

    with (
        progress_bar(budget, progress) as advance,
        open_runner(solver, executor, store, version, progress=False) as runner,
    ):
        study = _Study(runner, question, advance)
        try:
            start = study.start(given, first, goal)
            result, stop = grow(question, start, study.add, goal, study.observe)
        except BaseException as error:
            study.hand_over(error)
            raise
    result = study.finish(result)
    if stop is not Stop.REACHED:
        warn(f"{stop.value} {result.verdict}")
    elif not result.confirmed:
        warn(result.verdict)
    return result


def _checked_start(runs: Runs, inputs: Inputs, meshed: bool) -> Runs:
    require(isinstance(runs, Runs), f"runs must be Runs, got {type(runs).__name__}.")
    require(
        (runs.h is not None) == meshed,
        "Give mesh_sizes if runs has mesh sizes, and only then.",
    )
    checked_runs(
        "run_study",
        Runs(runs.x, np.zeros(runs.y.shape), runs.h, names=runs.names),
        inputs,
    )
    return Runs(runs.x, np.ravel(runs.y), runs.h, names=inputs.names)


def _plan(
    question: Question,
    sizes: Sequence[float] | None,
    given: Runs | None,
    max_runs: int | None,
) -> tuple[Design | None, int]:
    """The first design, unless the given runs will serve; and the budget."""
    design = space_filling(question.inputs, mesh_sizes=sizes, key=question.key)
    have = 0 if given is None else len(given)
    if max_runs is None:
        max_runs = min(
            have + max(_BUDGET_FACTOR * len(design), _LEAST_BUDGET), MOST_RUNS
        )
    budget = as_count(max_runs, "max_runs", most=MOST_RUNS)
    require(budget >= have, f"max_runs is {budget}, but runs alone has {have}.")
    if given is not None:
        try:
            require_suitable(given)
            return None, budget
        except ValueError:
            pass
    least = (
        len(question.inputs) + 1 + (1 if sizes is None else len(np.atleast_1d(sizes)))
    )
    require(
        budget >= have + least,
        f"max_runs is {budget}, but the first design for {len(question.inputs)} inputs needs "
        f"at least {least} runs" + (f" beside the {have} of runs." if have else "."),
    )
    if len(design) > (room := max(int(_FIRST_SHARE * (budget - have)), least)):
        design = space_filling(
            question.inputs, room, mesh_sizes=sizes, key=question.key
        )
    return design, budget


@dataclasses.dataclass
class _Study:
    """The runs so far, so that none is lost however the study ends."""

    runner: Runner
    question: Question
    advance: Advance
    runs: Runs | None = None

    def start(self, given: Runs | None, first: Design | None, goal: Goal) -> Runs:
        """The given runs, the first design, and those that the store saw added."""
        if given is not None:
            failed = ~np.isfinite(given.y)
            if not failed.all():
                self.runs = given.select(~failed)
                self.advance(len(self.runs))
            if failed.any():
                again = given.select(failed)
                self._solve(Design(again.x, again.h, names=again.names))
        if first is not None:
            self._solve(first)
        if (added := self._added_earlier(goal)) is not None:
            self._solve(added)
        assert self.runs is not None
        failures = int(np.sum(~np.isfinite(self.runs.y)))
        require(
            failures <= MOST_FAILED * len(self.runs),
            f"The solver gave NaN or infinity in {failures} of {len(self.runs)} runs, and "
            "the analysis can spare at most a third. Correct the solver, or the inputs' ranges.",
        )
        return self.runs

    def _added_earlier(self, goal: Goal) -> Design | None:
        assert self.runs is not None
        if self.runner.store is None:
            return None
        have = {
            point.key
            for point in design_points(Design(self.runs.x, self.runs.h)).values()
        }
        sizes = [None] if goal.menu.sizes is None else goal.menu.sizes.tolist()
        points = {
            key: (x, h)
            for x, h in self.runner.store.added()
            if h in sizes
            and len(x) == self.runs.x.shape[1]
            and (key := Point(x, h).key) not in have
        }
        chosen = list(points.values())[: goal.max_runs - len(self.runs)]
        if not chosen:
            return None
        x, h = zip(*chosen, strict=True)
        return Design(
            np.array(x), None if h[0] is None else np.array(h), names=self.runs.names
        )

    def add(self, design: Design) -> Runs:
        """Make more runs, after noting them in the store."""
        if self.runner.store is not None:
            self.runner.store.extend(
                [point.key for point in design_points(design).values()]
            )
        return self._solve(design)

    def _solve(self, design: Design) -> Runs:
        def check(row: int, y: np.ndarray) -> None:
            require(
                y.size == 1,
                f"run_study takes one output, but the solver gave {y.size}.",
            )
            self.advance(1)

        return self._keep(solve_design(self.runner, design, check))

    def _keep(self, runs: Runs) -> Runs:
        runs = Runs(runs.x, np.ravel(runs.y), runs.h, names=runs.names)
        self.runs = runs if self.runs is None else self.runs.join(runs)
        return runs

    def observe(self, result: Assessment) -> None:
        self.advance(0, "P from {:.2g} to {:.2g}".format(*result.interval))

    def hand_over(self, error: BaseException) -> None:
        """Give an exception every run, with NaN for those that it cut short."""
        if isinstance(cut := getattr(error, "runs", None), Runs) and cut.y[0].size == 1:
            self._keep(cut)
        if self.runs is not None:
            error.runs = self.runs  # type: ignore[attr-defined]
            error.add_note(
                "Its .runs holds the whole study so far; pass that as runs= to go on."
            )

    def finish(self, result: Assessment) -> Assessment:
        """The last answer, with every run, and with failed ones in its verdict."""
        assert self.runs is not None
        failed = np.flatnonzero(~np.isfinite(self.runs.y)).tolist()
        confirmed = result.confirmed and not failed
        return dataclasses.replace(
            result,
            runs=self.runs,
            verdict=despite_failures(result.verdict, failed, len(self.runs), "run"),
            confirmed=confirmed,
            trusted=confirmed and (result.trusted or self.runs.h is None),
        )
