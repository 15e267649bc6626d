"""From a ledger to a failure probability, and to the runs that would narrow it."""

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
from .campaign import Campaign
from .ledger import Ledger
from .messages import NoAnswer, say
from .study import Study

_MOST_FAILED = 1 / 3


@dataclasses.dataclass(frozen=True)
class Answer:
    """An assessment, with the runs that it lacks taken into its verdict."""

    study: Study
    ledger: Ledger
    result: Assessment

    @property
    def trusted(self) -> bool:
        return self.result.trusted and not self.ledger.failed

    @property
    def verdict(self) -> str:
        ledger = self.ledger
        if not ledger.failed:
            return self.result.verdict
        labels = listing(ledger.labels[i] for i in ledger.failed)
        rest = self.result.verdict
        if rest.startswith("Trust this"):
            rest = "From the other runs alone, " + rest.partition(": ")[2]
        return (
            f"Do not rely on this value yet: {len(ledger.failed)} of {len(ledger.records)} "
            f"runs failed and are left out ({ledger.noun} {labels}). A solver may crash "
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
        result, ledger = self.result, self.ledger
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
                "total": len(ledger.records),
                "reused": ledger.reused,
                "failed": [ledger.labels[i] for i in ledger.failed],
            },
        }

    def __str__(self) -> str:
        figures = str(self.result).splitlines()[1:3]
        headline = f"P({self.event}) = {self.result.value:.3g}"
        return "\n".join([headline, *figures, textwrap.fill(self.verdict, 88)])


def quiet_blas(ledger: Ledger) -> threadpool_limits:
    """One BLAS thread for a small study, where more would only spin and starve XLA's."""
    return threadpool_limits(1 if len(ledger.records) <= 256 else None, "blas")


def report_failures(ledger: Ledger) -> None:
    """Tell the user of each failed run."""
    lines = [line for line in ledger.failures() if not line.endswith(": not started")]
    for line in lines[:10]:
        say(f"Failed: {line}")
    if len(lines) > 10:
        say(f"Failed: {len(lines) - 10} more.")


def usable_runs(study: Study, ledger: Ledger) -> Runs:
    """The runs that finished, if they are enough to go on with."""
    failed, total = len(ledger.failed), len(ledger.records)
    if failed > _MOST_FAILED * total:
        raise NoAnswer(
            f"{failed} of {total} runs have no result, and the analysis can spare at most "
            "a third. Correct the cause and try again; finished runs are kept."
        )
    design, y = ledger.design, ledger.values(study.document.failure.output)
    return Runs(design.x, y, design.h, names=design.names).finite()


def find_answer(study: Study, ledger: Ledger) -> Answer:
    """Assess the finished runs."""
    runs, inputs = usable_runs(study, ledger), study.inputs()
    confidence = study.document.analysis.confidence
    try:
        with quiet_blas(ledger):
            result = assess(runs, inputs, confidence=confidence, **study.event)
    except ValueError as error:
        if not ledger.failed:
            raise
        raise NoAnswer(
            f"The analysis cannot do without the failed runs. {error}"
        ) from None
    return Answer(study, ledger, result)


def next_runs(study: Study, ledger: Ledger, count: int) -> Design:
    """The runs that would narrow the interval most for their cost."""
    mesh, sizes = study.mesh, None
    if mesh.sizes and ledger.design.h is not None:
        extra = [min(mesh.sizes) / 2] if mesh.extra_sizes is None else mesh.extra_sizes
        sizes = sorted({*mesh.sizes, *extra})
    with quiet_blas(ledger):
        return suggest(
            usable_runs(study, ledger),
            study.inputs(),
            n=count,
            mesh_sizes=sizes,
            cost=lambda h: h**-mesh.cost_power,
            **study.event,
        )


def refine(
    answer: Answer,
    campaign: Campaign,
    design: Design,
    target: float,
    budget: int,
    batch: int,
) -> Answer:
    """Add suggested runs until upper / lower is within `target`, or `budget` runs exist."""
    while True:
        study, ledger = answer.study, answer.ledger
        lower, upper = map(float, answer.result.interval)
        made = len(ledger.records)
        say(f"{made} runs: the interval is {lower:.3g} to {upper:.3g}.")
        if upper <= target * lower:
            return answer
        if made >= budget:
            say(f"Stopped at the budget of {budget} runs.")
            return answer
        count = min(batch, budget - made, MOST_SUGGESTED)
        campaign.extend(next_runs(study, ledger, count))
        ledger = campaign.solve(campaign.extended(design))
        answer = find_answer(study, ledger)
        if np.isin(np.arange(made, made + count), ledger.failed).any():
            say("Stopped adding runs, since one failed and would be suggested again.")
            return answer
