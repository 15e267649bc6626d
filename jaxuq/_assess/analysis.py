"""Everything that `assess` and `suggest` learn from the runs, found once for both."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._numerics.resources import tuned_numpy
from .._progress import working
from .._runs.runs import Runs
from .band import Band, find_band
from .boundary import untested_boundary
from .doubt import Doubt
from .exploration import between_levels, unexplored
from .fits import (
    Bound,
    bind,
    fit_outputs,
    require_used,
    rival_events,
)
from .question import Question
from .requirements import Requirement
from .rivals import Rival
from .rows import allow_for_count, allow_for_markers, undefined
from .screening import screen
from .union import any_failing

# A requirement need not be tested for the sake of the whole, if it can be no more than this
# share of it. Derived: an untested upper end can be 1.6 times too low, and the whole would
# then still be within its sampling error.
NEGLIGIBLE = 0.02
# Beyond a kink, an untested upper end was this many times too low on the development systems.
_ROUGH_TAIL = 10.0
_MARKERS_FAIL = "The value counts those as failures, and the interval holds either way."


# The rivals of each output that is used, and the outputs that stand for a failed solve.
Fitted = tuple[dict[int, tuple[Rival, ...]], np.ndarray]


class Finding(NamedTuple):
    """One requirement's answer, and the doubts about it.

    Attributes:
        faults: What is wrong with the rows, which further runs seldom mend.
        untested: What further runs should test.
        most_seen: The most that it could be, but for the modes that no run has met.
        gaps: Those of `untested` that lie between the levels of the design.
    """

    requirement: Requirement
    band: Band
    faults: list[Doubt]
    untested: list[Doubt]
    most_seen: float
    gaps: list[Doubt]

    def negligible(self, beside: float) -> bool:
        """Whether it is too unlikely to matter beside that probability."""
        return self.most_seen < NEGLIGIBLE * beside


class Analysis(NamedTuple):
    """The answer to a question.

    Attributes:
        rivals: The processes of each output that is used, by its index.
        marked: The outputs that stand for a failed solve.
        band: For any requirement failing.
        findings: Each requirement on its own.
        bearing: The same, with only the doubts that bear on `band`, by each one's index. A
            negligible requirement is left out, once the inputs are explored.
    """

    question: Question
    runs: Runs
    rivals: dict[int, tuple[Rival, ...]]
    marked: Bool[np.ndarray, "n m"]
    band: Band
    findings: list[Finding]
    bearing: dict[int, Finding]

    @property
    def faults(self) -> list[Doubt]:
        return [doubt for each in self.findings for doubt in each.faults]

    @property
    def untested(self) -> list[Doubt]:
        return [doubt for each in self.bearing.values() for doubt in each.untested]

    def negligible(self, finding: Finding) -> bool:
        """Whether a requirement is too unlikely to matter to the whole."""
        return finding.negligible(min(self.band.value, 1 - self.band.value))


@working("Assessing")
def analyse(question: Question, runs: Runs, fitted: Fitted | None = None) -> Analysis:
    """Fit the runs, unless they are `fitted` already, and test the answer."""
    x, bound = np.asarray(runs.x), bind(question, runs)
    with tuned_numpy(len(runs)):
        if fitted is None:
            require_used(question, bound)
            columns = {i for each in bound for i in each.columns}
            solved, marked, faults = screen(question, runs, columns, _MARKERS_FAIL)
            bound = bind(question, solved) if marked.any() else bound
            rivals = fit_outputs(question, solved, bound)
        else:
            (rivals, marked), faults = fitted, []
        # A requirement's answer does not depend on its place among the others.
        findings = [
            examine(question, each, rivals, question.generator(0)) for each in bound
        ]
        if not marked.any():
            findings = [_with_count(each) for each in findings]

        def allowing(band: Band) -> Band:
            return allow_for_markers(band, x, marked, question.generator(3))

        whole = any_failing([each.band for each in findings])
        findings = [
            each._replace(band=allowing(each.band), faults=faults + each.faults)
            for each in findings
        ]
        analysis = Analysis(
            question, runs, rivals, marked, allowing(whole), findings, {}
        )
        for i, each in enumerate(findings):
            if not analysis.negligible(each):
                analysis.bearing[i] = each
            elif doubts := unexplored(each.band, question.generator(2), whole.value):
                analysis.bearing[i] = each._replace(untested=doubts)
    return analysis


def examine(
    question: Question,
    bound: Bound,
    rivals: dict[int, tuple[Rival, ...]],
    rng: np.random.Generator,
) -> Finding:
    """One requirement on its own."""
    band = find_band(rival_events(question, bound, rivals), question.confidence, rng)
    most_seen = band.seen[1]
    if doubts := untested_boundary(band):
        least, most = band.standing.by_errors(band.best.sample, tested=False)
        band = band._replace(lower=min(band.lower, least), upper=max(band.upper, most))
        most_seen = max(most_seen, most) * (1 if band.standing.smooth else _ROUGH_TAIL)
    far = unexplored(band, rng, band.value)
    gaps = between_levels(
        question.space, np.asarray(band.best.event.surface.runs.x), rng
    )
    return Finding(
        bound.requirement,
        band,
        undefined(band),
        far + gaps + doubts,
        most_seen,
        gaps,
    )


def _with_count(finding: Finding) -> Finding:
    band, faults = allow_for_count(finding.band)
    return finding._replace(band=band, faults=finding.faults + faults)
