"""From a table of runs to a failure probability, and to the runs that would narrow it."""

import contextlib
import dataclasses
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._assess.assess import assess
from .._assess.question import Question
from .._assess.result import Assessment
from .._assess.verdict import despite_failures
from .._refinement.growth import MOST_FAILED, Goal, Stop, grow
from .._refinement.menu import Menu
from .._refinement.suggest import suggest
from .._runs.runs import Runs
from ..designs import Design
from .messages import NoAnswer, say
from .run_table import RunTable
from .study import Study
from .study_runner import StudyRunner

_MOST_FAILURES_SHOWN = 10


@dataclasses.dataclass(frozen=True)
class Answer:
    """An assessment, with the runs that it lacks taken into its verdict."""

    study: Study
    run_table: RunTable
    result: Assessment

    @property
    def trusted(self) -> bool:
        return self.result.trusted and not self.run_table.failed

    @property
    def verdict(self) -> str:
        table = self.run_table
        failed = [table.labels[i] for i in table.failed]
        return despite_failures(
            self.result.verdict, failed, len(table.records), table.noun
        )

    @property
    def event(self) -> str:
        """What counts as failure, such as "f3 < 16000 Hz"."""
        failure = self.study.document.failure
        limits = (("<", failure.below), (">=", failure.above))
        return " or ".join(
            f"{failure.output} {sign} {limit:.10g} {failure.unit or ''}".strip()
            for sign, limit in limits
            if limit is not None
        )

    def fields(self) -> dict[str, Any]:
        """The result for `--json`."""
        result, run_table = self.result, self.run_table
        return {
            "value": result.value,
            "interval": result.interval,
            "budget": dict(result.budget),
            "verdict": self.verdict,
            "trusted": self.trusted,
            "confirmed": result.confirmed and not run_table.failed,
            "failure_point": result.failure_point,
            "below": result.below,
            "above": result.above,
            "confidence": result.confidence,
            "names": self.study.names,
            "output": self.study.document.failure.output,
            "seed": self.study.document.analysis.seed,
            "runs": {
                "total": len(run_table.records),
                "reused": run_table.reused,
                "failed": [run_table.labels[i] for i in run_table.failed],
            },
        }

    def __str__(self) -> str:
        figures = str(self.result).splitlines()[1:3]
        headline = f"P({self.event}) = {self.result.value:.3g}"
        return "\n".join([headline, *figures, textwrap.fill(self.verdict, 88)])


def report_failures(run_table: RunTable) -> None:
    """Tell the user of each failed run."""
    lines = [
        line for line in run_table.failures() if not line.endswith(": not started")
    ]
    for line in lines[:_MOST_FAILURES_SHOWN]:
        say(f"Failed: {line}")
    if len(lines) > _MOST_FAILURES_SHOWN:
        say(f"Failed: {len(lines) - _MOST_FAILURES_SHOWN} more.")


def usable_runs(study: Study, run_table: RunTable) -> Runs:
    """The runs, with NaN for those that failed, if enough finished to go on with."""
    failed, total = len(run_table.failed), len(run_table.records)
    if failed > MOST_FAILED * total:
        raise NoAnswer(
            f"{failed} of {total} runs have no result, and the analysis can spare at most "
            "a third. Correct the cause and try again; finished runs are kept."
        )
    design, y = run_table.design, run_table.values(study.document.failure.output)
    return Runs(design.x, y, design.h, names=design.names)


@contextlib.contextmanager
def _blaming_failures(run_table: RunTable) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not run_table.failed:
            raise
        raise NoAnswer(
            f"The analysis cannot do without the failed runs. {error}"
        ) from None


def find_answer(study: Study, run_table: RunTable) -> Answer:
    """Assess the finished runs."""
    runs, inputs = usable_runs(study, run_table).finite(), study.inputs()
    confidence = study.document.analysis.confidence
    with _blaming_failures(run_table):
        result = assess(runs, inputs, confidence=confidence, **study.event)
    return Answer(study, run_table, result)


def _menu(study: Study, run_table: RunTable) -> Menu:
    mesh = study.mesh
    if mesh.sizes is None or run_table.design.h is None:
        return Menu(None, lambda h: h**-mesh.cost_power)
    return Menu.around(mesh.sizes, mesh.extra_sizes, lambda h: h**-mesh.cost_power)


def next_runs(study: Study, run_table: RunTable, count: int) -> Design:
    """The runs that would confirm the answer, or narrow it most for their cost."""
    runs, (sizes, cost) = (
        usable_runs(study, run_table).finite(),
        _menu(study, run_table),
    )
    offered = None if sizes is None else sizes.levels[0].tolist()
    return suggest(
        runs, study.inputs(), n=count, mesh_sizes=offered, cost=cost, **study.event
    )


@dataclasses.dataclass
class GrowingStudy:
    """A study's runs so far, which stay at hand however the study ends."""

    study: Study
    runner: StudyRunner
    plan: Design
    run_table: RunTable

    def grow(self, target: float, budget: int, batch: int) -> tuple[Answer, bool]:
        """Add runs as `run_study` does. Return the answer, and whether it meets the target."""
        study, confidence = self.study, self.study.document.analysis.confidence
        question = Question.asked(
            "A study",
            study.inputs(),
            limit_state=None,
            seen=None,
            confidence=confidence,
            **study.event,
        )
        goal = Goal(target, budget, _menu(study, self.run_table), batch)
        runs = usable_runs(study, self.run_table)
        with _blaming_failures(self.run_table):
            result, stop = grow(question, runs, self._add, goal, self._observe)
        if stop is not Stop.REACHED:
            say(stop.value)
        return Answer(study, self.run_table, result), stop is Stop.REACHED

    def _add(self, design: Design) -> Runs:
        self.runner.extend(design)
        self.run_table = self.runner.solve(self.runner.extended(self.plan))
        return usable_runs(self.study, self.run_table).select(
            np.arange(-len(design), 0)
        )

    def _observe(self, result: Assessment) -> None:
        lower, upper = result.interval
        say(
            f"{len(self.run_table.records)} runs: the interval is {lower:.3g} to {upper:.3g}."
        )
