"""The loop of `run_study` and of `jaxuq run`: assess, add runs, and assess again."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._assess.analysis import Analysis, Question, analyse, checked_runs
from .._assess.band import span
from .._assess.result import Assessment, assessment
from .._runs.meshes import LEAST_MESH_RATIO, distinct_meshes
from .._runs.runs import Runs
from ..designs._design import Design
from .suggest import MOST_SUGGESTED, Menu, next_runs

# Each batch learns from the last, so batches start small. They grow with the study, by
# one run for so many in all, or so many added, since each run then matters less.
_LEAST_BATCH, _RUNS_PER_STEP, _ADDED_PER_STEP = 2, 16, 6
# A surface has no boundary worth looking for if it comes within so many of its errors of
# the limit less often than this. Chosen by judgement.
_FAR, _NEVER = 3, 1e-12
# The share of runs that may fail before there is no answer at all. Chosen, not tuned.
MOST_FAILED = 1 / 3
# More runs do not help if the mesh has caused this share of the interval for this many
# batches, in which the interval has narrowed by less than this factor. Tuned on the
# development families of the calibration benchmark.
_MESH_DECIDES, _PATIENCE, _PROGRESS = 0.7, 6, 1.03
_SAMPLING_DECIDES = 0.6


class Stop(enum.Enum):
    """Why a study ended, in words for its user."""

    REACHED = "The answer is confirmed."
    BUDGET = "Stopped short of the target, at the budget of runs."
    SAMPLING = (
        "Stopped short of the target, since sampling error is most of what is left."
    )
    FAILED_RUN = (
        "Stopped adding runs, since one failed and would be suggested again. If its mesh "
        "was too fine to run, leave that out of extra_sizes."
    )
    FAULTY_ROWS = "Stopped adding runs, since more would not mend those that there are."
    COARSE_MESHES = (
        "Stopped adding runs, since the answer needs a finer mesh than any on offer."
    )
    NO_BOUNDARY = "Stopped adding runs, since no likely inputs come near the limit."


class Goal(NamedTuple):
    """When to stop adding runs, and which may be added.

    Attributes:
        target: The most that upper / lower may be.
        max_runs: The most runs in all, failed ones included.
        batch: The fewest runs to make at once, so that parallel workers stay busy.
    """

    target: float
    max_runs: int
    menu: Menu
    batch: int = 1

    def reached(self, result: Assessment) -> bool:
        """Whether an answer is narrow enough, and trusted as far as a mesh has a part in it."""
        lower, upper = map(float, result.interval)
        trusted = result.confirmed if result.runs.h is None else result.trusted
        return trusted and upper <= self.target * lower


def grow(
    question: Question,
    runs: Runs,
    solve: Callable[[Design], Runs],
    goal: Goal,
    observe: Callable[[Assessment], None],
) -> tuple[Assessment, Stop]:
    """Add runs until the goal is met or cannot be. A NaN output is a run that failed.

    `observe` sees each answer on the way. Failed runs are left out of them.
    """
    added, first = np.zeros(0), len(runs)
    # The interval's span in each of the last batches, while the mesh has decided it.
    spans: list[float] = []
    while True:
        analysis = analyse(
            question, checked_runs("A study", runs.finite(), question.inputs)
        )
        observe(result := assessment(analysis))
        if goal.reached(result):
            return result, Stop.REACHED
        if len(runs) >= goal.max_runs:
            return result, Stop.BUDGET
        if not np.isfinite(added).all():
            return result, Stop.FAILED_RUN
        if analysis.faults:
            return result, Stop.FAULTY_ROWS
        band = analysis.band
        spans = [*spans, span(*band.seen)] if band.shares[0] >= _MESH_DECIDES else []
        # A target of 1 asks for the whole budget to be spent.
        if goal.target > 1 and result.confirmed and band.shares[2] >= _SAMPLING_DECIDES:
            return result, Stop.SAMPLING
        if goal.target > 1 and _needs_finer_mesh(analysis, goal, spans):
            return result, Stop.COARSE_MESHES
        if _has_no_boundary(analysis):
            return result, Stop.NO_BOUNDARY
        count = max(_LEAST_BATCH, len(runs) // _RUNS_PER_STEP, goal.batch)
        count = max(count, (len(runs) - first) // _ADDED_PER_STEP)
        count = min(count, goal.max_runs - len(runs), MOST_SUGGESTED)
        more = solve(next_runs(analysis, count, goal.menu, goal.target))
        runs, added = runs.join(more), np.asarray(more.y)


def _needs_finer_mesh(analysis: Analysis, goal: Goal, spans: list[float]) -> bool:
    """Whether the meshes on offer can do no more for the answer."""
    h, sizes = analysis.runs.h, goal.menu.sizes
    if h is None or sizes is None:
        return False
    if len(distinct_meshes(np.r_[h, sizes])) < 3:
        return not analysis.untested
    if len(spans) <= _PATIENCE or np.min(h) > LEAST_MESH_RATIO * sizes.min():
        return False
    if analysis.untested and min(spans) <= goal.target:
        return False
    return _PROGRESS * min(spans[-_PATIENCE:]) >= min(spans[:-_PATIENCE])


def _has_no_boundary(analysis: Analysis) -> bool:
    """Whether the inputs are explored, and every surface stays far from the limit."""
    if analysis.untested:
        return False
    for _, event, sample, _ in analysis.band.rivals:
        doubt = _FAR * np.maximum(sample.std, np.abs(event.errors).max())
        if sample.weights @ (sample.side * sample.margin < doubt) >= _NEVER:
            return False
    return True
