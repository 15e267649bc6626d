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
from .._runs.evaluate import Solver
from .._runs.progress import progress_bar
from .._runs.runner import open_runner, require_store
from .._runs.runs import Runs
from .._surrogates.process.gaussian_process import (
    MOST_INPUTS,
    MOST_RUNS,
    require_suitable,
)
from ..designs import Design, space_filling
from .growth import MOST_FAILED, Goal, Stop, grow
from .study_runs import StudyRuns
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
        inputs, below, above, order, confidence, failed_values: As for `assess`.
        mesh_sizes: Usually three. With none, the solver is taken to be exact.
        target: The most that upper / lower may be. Trust itself takes 2 or less.
        max_runs: The most runs in all, those of `runs` included; at most 2000. The default
            is three times the first design, or 60 if that is more.
        cost: The cost of a run, as a function of h. The default is h^-3.
        runs: Earlier runs to start from. Those with NaN or a marker value are made again.
        executor, store, version, progress: As for `evaluate`. A store also remembers the
            runs that were added, so a later call with the same inputs goes on from them.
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
        "run_study", inputs, below, above, order, confidence, key, failed_values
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
    design = space_filling(inputs, mesh_sizes=mesh_sizes, key=key)
    have = 0 if given is None else len(given)
    if max_runs is None:
        max_runs = min(
            have + max(_BUDGET_FACTOR * len(design), _LEAST_BUDGET), MOST_RUNS
        )
    goal = Goal(
        target, as_count(max_runs, "max_runs", most=MOST_RUNS), menu, batch_size
    )
    require(
        goal.max_runs >= have, f"max_runs is {max_runs}, but runs alone has {have}."
    )

    with (
        progress_bar(goal.max_runs, progress) as advance,
        open_runner(solver, executor, store, version, progress=False) as runner,
    ):
        study = StudyRuns(runner, question, goal, advance)

        def observe(result: Assessment) -> None:
            advance(0, "P from {:.2g} to {:.2g}".format(*result.interval))

        try:
            study.resume(given)
            if not _can_be_fitted(study.runs):
                study.add(
                    _within_budget(
                        design, question, mesh_sizes, goal.max_runs, len(study)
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


def _can_be_fitted(runs: Runs | None) -> bool:
    if runs is None:
        return False
    try:
        require_suitable(runs)
    except ValueError:
        return False
    return True


def _within_budget(
    design: Design,
    question: Question,
    sizes: Sequence[float] | None,
    budget: int,
    spent: int,
) -> Design:
    """The first design, or a smaller one if it would leave few runs to confirm it."""
    d = len(question.inputs)
    least = d + 1 + (1 if sizes is None else len(np.atleast_1d(sizes)))
    require(
        budget >= spent + least,
        f"max_runs is {budget}, but the first design for {d} inputs needs at least {least} runs"
        + (f" beside the {spent} already made." if spent else "."),
    )
    room = max(int(_FIRST_SHARE * (budget - spent)), least)
    if len(design) <= room:
        return design
    return space_filling(question.inputs, room, mesh_sizes=sizes, key=question.key)


def _mostly_finished(runs: Runs | None) -> Runs:
    assert runs is not None
    failures = int(np.sum(~np.isfinite(runs.y)))
    require(
        failures <= MOST_FAILED * len(runs),
        f"The solver gave NaN or infinity in {failures} of {len(runs)} runs, and the "
        "analysis can spare at most a third. Correct the solver, or the inputs' ranges.",
    )
    return runs


def _with_every_run(result: Assessment, runs: Runs) -> Assessment:
    """The last answer, with the failed runs in its `.runs` and in its verdict."""
    failed = np.flatnonzero(~np.isfinite(runs.y)).tolist()
    confirmed = result.confirmed and not failed
    return dataclasses.replace(
        result,
        runs=runs,
        verdict=despite_failures(result.verdict, failed, len(runs), "run"),
        confirmed=confirmed,
        trusted=confirmed and (result.trusted or runs.h is None),
    )
