"""The loop of `run_study` and of `jaxuq run`: assess, add runs, and assess again."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._assess.analysis import Analysis, analyse
from .._assess.band import NEVER, Band, span
from .._assess.question import Question
from .._assess.result import Assessment, assessment
from .._runs.meshes import LEAST_MESH_RATIO, distinct_meshes
from .._runs.runs import Runs
from ..designs._design import Design
from .menu import Menu
from .suggest import MOST_SUGGESTED, next_runs, open_findings

# Each batch learns from the last, so batches start small. They grow with the study, by
# one run for so many in all, or so many added, since each run then matters less.
_LEAST_BATCH, _RUNS_PER_STEP, _ADDED_PER_STEP = 2, 16, 6
# The share of runs that may fail before there is no answer at all. Chosen, not tuned.
MOST_FAILED = 1 / 3
# More runs do not help if the mesh has caused this share of the interval for this many
# batches, in which the interval has narrowed by less than this factor. Tuned on the
# development families of the calibration benchmark.
_MESH_DECIDES, _PATIENCE, _PROGRESS = 0.7, 6, 1.03
_SAMPLING_DECIDES = 0.6
# A study may grow by this factor in the hope of explaining an odd run. Chosen by judgement.
_EXPLAINING = 2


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
    FAULTY_ROWS = (
        "Stopped adding runs, since some look faulty, and more would not correct that."
    )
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
        allowed: For each requirement, None or a probability to decide it against.
    """

    target: float
    max_runs: int
    menu: Menu
    batch: int = 1
    allowed: tuple[float | None, ...] = ()

    def undecided(self, result: Assessment) -> dict[int, float]:
        """The allowed probabilities that tests of the surface could still decide, by index."""
        pairs = enumerate(zip(result.requirements, self.allowed, strict=False))
        return {
            i: allowed
            for i, (each, allowed) in pairs
            if allowed and not each.confirmed and each.decide(allowed) == "undecided"
        }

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
        analysis = analyse(question, question.checked_runs(runs.finite()))
        observe(result := assessment(analysis))
        undecided, reached = goal.undecided(result), goal.reached(result)
        wanted = [each for each, _ in open_findings(analysis, goal.target, undecided)]
        # The whole may be trusted while a lesser requirement, which bears on it, is not.
        lagging = [i for i in analysis.bearing if not result.requirements[i].confirmed]
        band = wanted[0].band if reached else analysis.band
        spans = [*spans, span(*band.seen)] if band.shares.mesh >= _MESH_DECIDES else []
        # A target of 1 asks for the whole budget to be spent.
        sampled = goal.target > 1 and band.shares.sampling >= _SAMPLING_DECIDES
        patient = len(runs) < _EXPLAINING * first
        stops = {
            Stop.REACHED: reached and not (undecided or lagging),
            Stop.BUDGET: len(runs) >= goal.max_runs,
            Stop.FAILED_RUN: not np.isfinite(added).all(),
            Stop.FAULTY_ROWS: any(
                not (each.passing and patient) for each in analysis.faults
            ),
            Stop.SAMPLING: sampled and result.confirmed and not (undecided or lagging),
            Stop.COARSE_MESHES: goal.target > 1
            and _needs_finer_mesh(analysis, band, goal, spans),
            Stop.NO_BOUNDARY: _has_no_boundary(analysis),
        }
        for stop, holds in stops.items():
            if holds:
                return result, Stop.REACHED if reached else stop
        count = max(_LEAST_BATCH, len(runs) // _RUNS_PER_STEP, goal.batch, len(wanted))
        count = max(count, (len(runs) - first) // _ADDED_PER_STEP)
        count = min(count, goal.max_runs - len(runs), MOST_SUGGESTED)
        more = solve(next_runs(analysis, count, goal.menu, goal.target, undecided))
        runs, added = runs.join(more), np.asarray(more.y)


def _needs_finer_mesh(
    analysis: Analysis, band: Band, goal: Goal, spans: list[float]
) -> bool:
    """Whether the meshes on offer can do no more for the band."""
    meshes = band.best.event.meshes
    if not meshes.given or goal.menu.sizes is None:
        return False
    levels = goal.menu.sizes.levels
    each = zip(meshes.h.T, levels, strict=True)
    if any(len(distinct_meshes(np.r_[used, offered])) < 3 for used, offered in each):
        return not analysis.untested
    j = np.argmax(band.shares.sizes)
    if len(spans) <= _PATIENCE or meshes.finest[j] > LEAST_MESH_RATIO * levels[j].min():
        return False
    if analysis.untested and min(spans) <= goal.target:
        return False
    return _PROGRESS * min(spans[-_PATIENCE:]) >= min(spans[:-_PATIENCE])


def _has_no_boundary(analysis: Analysis) -> bool:
    """Whether the inputs are explored, and every surface stays far from its limit."""
    rivals = (rival for each in analysis.findings for rival in each.band.rivals)
    return not analysis.untested and all(each.within_errors < NEVER for each in rivals)
