"""From a table of runs to a failure probability, and to the runs that would narrow it."""

import dataclasses
import textwrap
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .._assess.assess import assess
from .._assess.result import Assessment
from .._errors import listing
from .._refinement.suggest import MOST_SUGGESTED, suggest
from .._runs.runs import Runs
from ..designs import Design
from .messages import NoAnswer, say
from .run_table import RunTable
from .study import Study
from .study_runner import StudyRunner

# The share of runs that may fail before there is no answer at all. Chosen, not tuned.
_MOST_FAILED = 1 / 3
# Up to this many runs, the matrices are too small for several BLAS threads to help.
_SMALL_STUDY = 256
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
        run_table = self.run_table
        if not run_table.failed:
            return self.result.verdict
        labels = listing(run_table.labels[i] for i in run_table.failed)
        rest = self.result.verdict
        if rest.startswith("Trust this"):
            rest = "From the other runs alone, " + rest.partition(": ")[2]
        return (
            f"Do not rely on this value yet: {len(run_table.failed)} of {len(run_table.records)} "
            f"runs failed and are left out ({run_table.noun} {labels}). A solver may crash "
            "because the part is near failure, and then this probability is too low. "
            + rest.replace(" No more runs are needed.", "")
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


def quiet_blas(run_table: RunTable) -> threadpool_limits:
    """One BLAS thread for a small study, where more would only spin and starve XLA's."""
    return threadpool_limits(
        1 if len(run_table.records) <= _SMALL_STUDY else None, "blas"
    )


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
    """The runs that finished, if they are enough to go on with."""
    failed, total = len(run_table.failed), len(run_table.records)
    if failed > _MOST_FAILED * total:
        raise NoAnswer(
            f"{failed} of {total} runs have no result, and the analysis can spare at most "
            "a third. Correct the cause and try again; finished runs are kept."
        )
    design, y = run_table.design, run_table.values(study.document.failure.output)
    return Runs(design.x, y, design.h, names=design.names).finite()


def find_answer(study: Study, run_table: RunTable) -> Answer:
    """Assess the finished runs."""
    runs, inputs = usable_runs(study, run_table), study.inputs()
    confidence = study.document.analysis.confidence
    try:
        with quiet_blas(run_table):
            result = assess(runs, inputs, confidence=confidence, **study.event)
    except ValueError as error:
        if not run_table.failed:
            raise
        raise NoAnswer(
            f"The analysis cannot do without the failed runs. {error}"
        ) from None
    return Answer(study, run_table, result)


def next_runs(study: Study, run_table: RunTable, count: int) -> Design:
    """The runs that would narrow the interval most for their cost."""
    mesh, sizes = study.mesh, None
    if mesh.sizes and run_table.design.h is not None:
        extra = [min(mesh.sizes) / 2] if mesh.extra_sizes is None else mesh.extra_sizes
        sizes = sorted({*mesh.sizes, *extra})
    with quiet_blas(run_table):
        return suggest(
            usable_runs(study, run_table),
            study.inputs(),
            n=count,
            mesh_sizes=sizes,
            cost=lambda h: h**-mesh.cost_power,
            **study.event,
        )


def refine(
    answer: Answer,
    runner: StudyRunner,
    design: Design,
    target: float,
    budget: int,
    batch: int,
) -> Answer:
    """Add suggested runs until upper / lower is within `target`, or `budget` runs exist."""
    while True:
        study, run_table = answer.study, answer.run_table
        lower, upper = map(float, answer.result.interval)
        made = len(run_table.records)
        say(f"{made} runs: the interval is {lower:.3g} to {upper:.3g}.")
        if upper <= target * lower:
            return answer
        if made >= budget:
            say(f"Stopped at the budget of {budget} runs.")
            return answer
        count = min(batch, budget - made, MOST_SUGGESTED)
        runner.extend(next_runs(study, run_table, count))
        run_table = runner.solve(runner.extended(design))
        answer = find_answer(study, run_table)
        if np.isin(np.arange(made, made + count), run_table.failed).any():
            say("Stopped adding runs, since one failed and would be suggested again.")
            return answer
