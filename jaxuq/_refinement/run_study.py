"""From a solver to a trusted answer, in one call."""

import dataclasses
import os
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
from jax import Array

from .._assess.question import Question
from .._assess.requirements import LimitFunction
from .._assess.result import Assessment
from .._assess.verdict import despite_failures
from .._convergence.orders import OrdersLike, order_of_each
from .._errors import Numbers, as_count, as_positive, listing, require, warn
from .._inputs.inputs import Inputs, require_inputs
from .._progress import progress_bar
from .._runs.evaluate import Solver
from .._runs.gradients import GradientSource, require_source
from .._runs.runner import open_runner, require_store
from .._runs.runs import Runs
from .._surrogates.process.gaussian_process import (
    most_runs,
    require_suitable,
)
from ..designs import Design, space_filling
from ..designs._design import MeshSizes
from .growth import MOST_FAILED, Goal, Stop, grow
from .menu import Cost, Menu
from .study_runs import StudyRuns, failed_rows
from .suggest import MOST_SUGGESTED

# With no budget given: so many times the first design, and at least so many runs.
_BUDGET_FACTOR, _LEAST_BUDGET = 3, 60
# A tight budget gives the first design this share, to leave runs for confirming it.
_FIRST_SHARE = 2 / 3


def run_study(
    solver: Solver,
    inputs: Inputs,
    *,
    mesh_sizes: MeshSizes | None = None,
    below: Numbers | None = None,
    above: Numbers | None = None,
    limit_state: LimitFunction | None = None,
    order: OrdersLike = None,
    target: float = 2.0,
    max_runs: int | None = None,
    cost: Cost | None = None,
    runs: Runs | None = None,
    executor: Executor | None = None,
    store: str | os.PathLike[str] | None = None,
    key: Array,
    gradient: GradientSource = False,
    limit_inputs: Sequence[str] = (),
    extra_sizes: MeshSizes | None = None,
    batch_size: int = 1,
    confidence: float = 0.95,
    failed_values: Sequence[float] | None = None,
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
        inputs, below, above, limit_state, order, confidence, failed_values: As for `assess`.
        mesh_sizes: Usually three. With none, the solver is taken to be exact. For several
            sizes, a mapping such as {"dx": (...), "dt": (...)}; the solver then gets h as
            an array in that order.
        target: The most that upper / lower may be. A trusted answer is always within 2.
        max_runs: The most runs in all, those of `runs` included; at most 2000. The default
            is three times the first design, or 60 if that is more.
        cost: The cost of a run, as a function of h, as for `suggest`.
        runs: Earlier runs to start from. Those with NaN or a marker value are made again.
        executor, store, version, progress: As for `evaluate`. A store also remembers the
            runs that were added, so a later call with the same inputs goes on from them.
        key: A JAX random key.
        gradient: As for `evaluate`. The first design is then far smaller, and max_runs is at
            most 3000 / (inputs + 1).
        limit_inputs: The names of inputs that only `limit_state` uses. The solver's x
            leaves them out, and they cost no runs. If `runs` is given, they are inferred
            from `runs.names`.
        extra_sizes: Further meshes that added runs may use, by name if the sizes are named.
            The default is one twice as fine as the finest, and `()` allows none.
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
    require_source(gradient)
    question = Question.asked(
        "run_study",
        inputs,
        below,
        above,
        limit_state,
        _solver_names(inputs, limit_inputs, runs),
        order=order,
        confidence=confidence,
        key=key,
        failed_values=failed_values,
    )
    target = as_positive(target, "target")
    require(target > 1, "target is upper / lower, so it must exceed 1, as 1.5 does.")
    menu = Menu.around(mesh_sizes, extra_sizes, cost)
    batch_size = as_count(batch_size, "batch_size", most=MOST_SUGGESTED)
    order_of_each(question.order, 1 if menu.sizes is None else len(menu.sizes.levels))
    given = None if runs is None else _checked_start(runs, question, menu)
    design = space_filling(
        question.solver_inputs, mesh_sizes=mesh_sizes, key=key, gradient=bool(gradient)
    )
    sloped = bool(gradient) or (given is not None and given.gradient is not None)
    most = most_runs(question.space.dimension, sloped)
    have = 0 if given is None else len(given)
    if max_runs is None:
        max_runs = min(have + max(_BUDGET_FACTOR * len(design), _LEAST_BUDGET), most)
    goal = Goal(target, as_count(max_runs, "max_runs", most=most), menu, batch_size)
    require(
        goal.max_runs >= have, f"max_runs is {max_runs}, but runs alone has {have}."
    )

    with (
        progress_bar(goal.max_runs, progress) as advance,
        open_runner(
            solver, executor, store, version, progress=False, gradient=gradient
        ) as runner,
    ):
        study = StudyRuns(runner, question, goal, advance)

        def observe(result: Assessment) -> None:
            advance(0, "P from {:.2g} to {:.2g}".format(*result.interval))

        try:
            study.resume(given)
            if not _can_be_fitted(study.runs):
                study.add(
                    _within_budget(
                        design,
                        question,
                        mesh_sizes,
                        goal.max_runs,
                        len(study),
                        bool(gradient),
                    )
                )
            result, stop = grow(
                question, _mostly_finished(study.runs), study.add, goal, observe
            )
        except BaseException as error:
            study.hand_over(error)
            raise
    result = _with_every_run(result, study.runs or result.runs)
    if stop is not Stop.REACHED:
        warn(f"{stop.value} {result.verdict}")
    elif not result.confirmed:
        warn(result.verdict)
    return result


def _solver_names(
    inputs: Inputs, limit_inputs: Sequence[str], runs: Runs | None
) -> Sequence[str] | None:
    """The inputs that the solver sees, if it is said anywhere."""
    require_inputs(inputs)
    names = [limit_inputs] if isinstance(limit_inputs, str) else list(limit_inputs)
    if not names:
        return getattr(runs, "names", None)
    require(
        set(names) < set(inputs.names),
        f"limit_inputs must name some of {listing(inputs.names)}, and leave one for the "
        f"solver; got {listing(names)}.",
    )
    return [name for name in inputs.names if name not in names]


def _checked_start(runs: Runs, question: Question, menu: Menu) -> Runs:
    require(isinstance(runs, Runs), f"runs must be Runs, got {type(runs).__name__}.")
    require(
        (runs.h is None) == (menu.sizes is None),
        "Give mesh_sizes if runs has mesh sizes, and only then.",
    )
    menu.require_suits(runs)
    sizes = None if menu.sizes is None else menu.sizes.names
    return question.named(runs).replace(names=question.space.names, size_names=sizes)


def _can_be_fitted(runs: Runs | None) -> bool:
    if runs is None:
        return False
    try:
        require_suitable(runs.output(0))
    except ValueError:
        return False
    return True


def _within_budget(
    design: Design,
    question: Question,
    sizes: MeshSizes | None,
    budget: int,
    spent: int,
    gradient: bool,
) -> Design:
    """The first design, or a smaller one if it would leave few runs to confirm it."""
    d, meshes = question.space.dimension, np.zeros(1) if design.h is None else design.h
    least = (1 if gradient else d) + 1 + len(np.unique(meshes, axis=0))
    require(
        budget >= spent + least,
        f"max_runs is {budget}, but the first design for {d} inputs needs at least {least} runs"
        + (f" beside the {spent} already made." if spent else "."),
    )
    room = max(int(_FIRST_SHARE * (budget - spent)), least)
    if len(design) <= room:
        return design
    return space_filling(
        question.solver_inputs,
        room,
        mesh_sizes=sizes,
        key=question.key,
        gradient=gradient,
    )


def _mostly_finished(runs: Runs | None) -> Runs:
    assert runs is not None
    failures = int(failed_rows(runs).sum())
    require(
        failures <= MOST_FAILED * len(runs),
        f"The solver gave NaN or infinity in {failures} of {len(runs)} runs, and the "
        "analysis can spare at most a third. Correct the solver, or the inputs' ranges.",
    )
    return runs


def _with_every_run(result: Assessment, runs: Runs) -> Assessment:
    """The last answer, with the failed runs in its `.runs` and in its verdict."""
    failed = np.flatnonzero(failed_rows(runs)).tolist()
    confirmed = result.confirmed and not failed
    return dataclasses.replace(
        result,
        runs=runs,
        verdict=despite_failures(result.verdict, failed, len(runs), "run"),
        confirmed=confirmed,
        trusted=confirmed and (result.trusted or runs.h is None),
        _requirements=tuple(_with_every_run(one, runs) for one in result._requirements),
        _firm=(0.0, 1.0) if failed else result._firm,
    )
