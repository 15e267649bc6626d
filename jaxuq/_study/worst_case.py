"""`bounds` for a study whose inputs are intervals."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._bounds import Balanced, CauchyDeviates, OneAtATime, bounds
from .._bounds.result import Bounds
from .._convergence.extrapolate import extrapolate
from .._errors import require
from ..designs import Design
from .answer import report_failures
from .campaign import Campaign
from .messages import NoAnswer
from .study import Study, blaming
from .variables import Interval

# From the worst outcome to the best.
_OUTCOMES = ("violated", "cannot be guaranteed", "satisfied")


@dataclasses.dataclass(frozen=True)
class WorstCase:
    """The bounds of a study's output, and whether they meet its limits."""

    study: Study
    result: Bounds
    mesh_error: float | None

    @property
    def check(self) -> str | None:
        """The worse outcome of the two limits, or None if the study has neither."""
        failure, outcomes = self.study.document.failure, []
        if failure.below is not None:
            outcomes.append(self.result.check(failure.below, at_least=True))
        if failure.above is not None:
            # Reaching the upper limit is failure.
            outcomes.append(self.result.check(np.nextafter(failure.above, -np.inf)))
        return min(outcomes, key=_OUTCOMES.index, default=None)

    def fields(self) -> dict[str, Any]:
        """The result for `--json`."""
        own = {k: v for k, v in vars(self.result).items() if k != "inner"}
        return own | {
            "check": self.check,
            "mesh_error": self.mesh_error,
            "names": self.study.names,
        }

    def __str__(self) -> str:
        failure = self.study.document.failure
        lines = [f"{failure.output} lies in {self.result}"]
        lines.append(
            "Mesh error is not covered. That takes three meshes, or two and mesh.order."
            if self.mesh_error is None
            else f"The model error includes {self.mesh_error:.3g} for the mesh, "
            "estimated at the nominal point."
        )
        limits = ((">=", failure.below), ("<", failure.above))
        needs = [f"{failure.output} {s} {v:.10g}" for s, v in limits if v is not None]
        if needs:
            lines.append(f"Requirement {' and '.join(needs)}: {self.check}")
        return "\n".join(lines)


def box(study: Study) -> np.ndarray:
    """The nominal values and the radii, as two rows."""
    intervals, plan = [], study.document.bounds
    study.sizes()
    with blaming(study.path):
        for name, each in study.variables.items():
            require(
                each.kind in ("interval", "uniform"),
                f"inputs.{name} has a distribution, but bounds needs an interval such as "
                "{ lower = 1.0, upper = 2.0 }. Use jaxuq run for a probability.",
            )
            law: Any = each.law
            if not isinstance(law, Interval):
                law = (law.mean, (law.upper - law.lower) / 2)
            intervals.append(law)
        require(
            (plan.method == "cauchy_deviates") == (plan.runs is not None),
            'bounds.runs goes with bounds.method = "cauchy_deviates"; give both or neither.',
        )
    return np.array(intervals, float).T


class _Stored(Executor):
    """Lets `bounds` make its runs through a campaign, on the finest mesh."""

    def __init__(self, study: Study, campaign: Campaign) -> None:
        self.study, self.campaign = study, campaign

    def solve(self, x: Any, h: Any) -> np.ndarray:
        ledger = self.campaign.solve(Design(x, h, names=self.study.names))
        if ledger.failed:
            report_failures(ledger)
            raise NoAnswer("Bounds need every run. Correct the cause and try again.")
        return ledger.values(self.study.document.failure.output)

    def map(
        self, fn: Callable[..., Any], *iterables: Iterable[Any], **options: Any
    ) -> Iterator[Any]:
        sizes = self.study.sizes()
        yield from self.solve(list(iterables[0]), sizes[-1] if sizes else None)

    def model(self, x: np.ndarray) -> Any:
        return next(self.map(self.model, [x]))


def worst_case(study: Study, campaign: Campaign) -> WorstCase:
    """Bound the output on the finest mesh, with that mesh's error as model error."""
    (nominal, radius), plan, sizes = (
        box(study),
        study.document.bounds,
        study.sizes() or [],
    )
    runner, mesh_error = _Stored(study, campaign), None
    if len(sizes) >= (2 if study.mesh.order else 3):
        y = runner.solve([nominal] * len(sizes), sizes)
        level = study.document.analysis.confidence
        limit = extrapolate(
            np.array(sizes), y, order=study.mesh.order, confidence=level
        )
        mesh_error = float(np.abs(np.array(limit.interval) - y[-1]).max())
    method = {"one_at_a_time": OneAtATime(), "balanced": Balanced()}.get(plan.method)
    result = bounds(
        runner.model,
        nominal,
        radius,
        method=CauchyDeviates(plan.runs or 0) if method is None else method,
        model_error=plan.model_error,
        confirm=None if method is None else True,
        key=study.key,
        executor=runner,
    )
    return WorstCase(study, _widened(result, mesh_error or 0.0), mesh_error)


def _widened(result: Bounds, bias: float) -> Bounds:
    """Allow for a bias that all runs share, so that it does not add up over the inputs."""
    low, high = result.reached
    return dataclasses.replace(
        result,
        lower=result.lower - bias,
        upper=result.upper + bias,
        margin=result.margin + bias,
        reached=(low + bias, high - bias),
    )
