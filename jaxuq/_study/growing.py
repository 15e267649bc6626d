"""The runs that would improve a study's answer, and making them."""

import dataclasses

import numpy as np

from .._assess.analysis import analyse
from .._assess.question import Question
from .._assess.requirements import Requirement, Threshold
from .._assess.result import Assessment, assessment
from .._assess.verdict import NARROW
from .._refinement.growth import Goal, Stop, grow
from .._refinement.suggest import MOST_SUGGESTED, next_runs
from .._runs.runs import Runs
from ..designs import Design
from .answer import Answer
from .evidence import Evidence
from .messages import in_study_terms, say
from .plan import RunBudget
from .question import question
from .run_table import RunTable
from .statistics import Statistics
from .study import Study
from .study_runner import StudyRunner

# With no limit, runs go where each output is this many standard deviations from its mean.
# Derived: a normal output's 5% and 95% quantiles, which the study reports.
_TAIL = 1.645
# Statistics gain little from any one run, so each batch adds this share. Chosen, not tuned.
_STATISTICS_STEP = 1 / 8


def find_answer(study: Study, run_table: RunTable) -> Answer | Statistics:
    """Assess the finished runs."""
    evidence = Evidence.of(study, run_table)
    return (Answer if study.requirements else Statistics).of(evidence)


def suggested_runs(evidence: Evidence, count: int) -> Design:
    """The runs that would confirm the answer, or narrow it most for their cost."""
    if not evidence.study.requirements:
        return _next_runs(evidence, _tails(Statistics.of(evidence)), count)
    return _next_runs(evidence, question(evidence), count)


def _next_runs(evidence: Evidence, asked: Question, count: int) -> Design:
    with evidence.analysing():
        analysis = analyse(asked, asked.checked_runs(evidence.runs.finite()))
        goal = _goal(evidence, RunBudget(NARROW, count, False), count)
        undecided = goal.undecided(assessment(analysis)) if any(goal.allowed) else {}
        design = next_runs(analysis, count, goal.menu, undecided=undecided)
    return evidence.meshes.listed(design)


def _goal(evidence: Evidence, budget: RunBudget, batch: int) -> Goal:
    allowed = tuple(each.allowed for each in evidence.study.requirements)
    return Goal(budget.target, budget.max_runs, evidence.meshes.menu(), batch, allowed)


def _tails(statistics: Statistics) -> Question:
    """The question that tests the surfaces of the outputs in doubt, or else of all."""
    results = dict(enumerate(statistics.results.values()))
    doubtful = {i: each for i, each in results.items() if not each.confirmed}
    requirements: list[Requirement] = []
    for i, each in (doubtful or results).items():
        mean, reach = float(each.mean.value), _TAIL * float(each.std.value)
        requirements.append(Threshold(i, mean - reach, mean + reach))
    return question(statistics.evidence, requirements)


class _Remeasured(Exception):
    """Added runs have changed a measured size, which the runs so far were assessed with."""


@dataclasses.dataclass
class GrowingStudy:
    """A study's runs so far, which stay at hand however the study ends."""

    study: Study
    runner: StudyRunner
    plan: Design
    run_table: RunTable

    def grow(self, budget: RunBudget, batch: int) -> tuple[Answer | Statistics, bool]:
        """Add runs as `run_study` does. Return the answer, and whether it meets the target."""
        answer, stop = (self._narrow if self.study.requirements else self._confirm)(
            budget, batch
        )
        if stop is not Stop.REACHED:
            say(in_study_terms(stop.value))
        return answer, stop is Stop.REACHED

    @property
    def _evidence(self) -> Evidence:
        return Evidence.of(self.study, self.run_table)

    def _narrow(
        self, budget: RunBudget, batch: int
    ) -> tuple[Answer | Statistics, Stop]:
        while True:
            start = self._evidence
            asked, goal = question(start), _goal(start, budget, batch)
            try:
                with start.analysing():
                    result, stop = grow(
                        asked, start.runs, self._solve, goal, self._observe
                    )
            except _Remeasured:
                continue
            return Answer(self._evidence, result), stop

    def _solve(self, design: Design) -> Runs:
        before = self._evidence.meshes
        succeeded = self._add(before.listed(design))
        after = self._evidence
        if succeeded and after.meshes != before:
            raise _Remeasured
        return after.runs.select(np.arange(-len(design), 0)).replace(h=design.h)

    def _add(self, design: Design) -> bool:
        """Make more runs, and return whether each has a result."""
        self.runner.extend(design)
        self.run_table = self.runner.solve(self.runner.extended(self.plan))
        return not any(r.failure for r in self.run_table.records[-len(design) :])

    def _observe(self, result: Assessment) -> None:
        lower, upper = result.interval
        count = len(self.run_table.records)
        say(f"{count} runs: the interval is {lower:.3g} to {upper:.3g}.")

    def _confirm(
        self, budget: RunBudget, batch: int
    ) -> tuple[Answer | Statistics, Stop]:
        """Add runs until each output's statistics are trusted. They have no ratio to meet."""
        succeeded = True
        while True:
            answer, count = Statistics.of(self._evidence), len(self.run_table.records)
            results, evidence = answer.results.values(), answer.evidence
            meshed = evidence.runs.h is not None
            confirmed = all(each.confirmed for each in results)
            trusted = all(each.trusted for each in results) if meshed else confirmed
            stops = {
                Stop.REACHED: trusted and budget.target > 1,
                Stop.BUDGET: count >= budget.max_runs,
                Stop.FAILED_RUN: not succeeded,
                Stop.FAULTY_ROWS: any(
                    r.failure and r.y is not None for r in evidence.run_table.records
                ),
                Stop.COARSE_MESHES: any(
                    len(each.offered) < 3 for each in evidence.meshes.levels
                ),
            }
            for stop, holds in stops.items():
                if holds:
                    return answer, stop
            step = max(batch, int(np.ceil(_STATISTICS_STEP * count)))
            step = min(step, budget.max_runs - count, MOST_SUGGESTED)
            say(f"{count} runs: adding {step} to test the surface.")
            succeeded = self._add(_next_runs(evidence, _tails(answer), step))
