"""`bounds` for a study whose inputs are intervals."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._bounds import Balanced, CauchyDeviates, OneAtATime
from .._bounds.box import Box, as_box, as_size
from .._bounds.enclose import enclose
from .._bounds.model_runs import ModelRuns
from .._bounds.result import Bounds
from .._convergence.extrapolate import extrapolate
from .._errors import require
from .._runs.dispatch import Keep
from .._runs.runner import Point
from ..designs import Design
from .answer import report_failures
from .messages import NoAnswer
from .study import Study, blaming
from .study_runner import StudyRunner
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


def box(study: Study) -> Box:
    """The study's intervals."""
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
    return as_box(*np.array(intervals, float).T)


def worst_case(study: Study, runner: StudyRunner) -> WorstCase:
    """Bound the output on the finest mesh, with that mesh's error as model error."""
    inputs, plan, sizes = box(study), study.document.bounds, study.sizes() or []

    def solve(x: Any, h: Any) -> Float[np.ndarray, " runs"]:
        run_table = runner.solve(Design(x, h, names=study.names))
        if run_table.failed:
            report_failures(run_table)
            raise NoAnswer("Bounds need every run. Correct the cause and try again.")
        return run_table.values(study.document.failure.output)

    def on_finest_mesh(points: Mapping[int, Point], keep: Keep) -> None:
        y = solve([point.x for point in points.values()], sizes[-1] if sizes else None)
        for row, value in zip(points, y, strict=True):
            keep(row, value)

    mesh_error = None
    if len(sizes) >= (2 if study.mesh.order else 3):
        y = solve([inputs.nominal] * len(sizes), sizes)
        level = study.document.analysis.confidence
        limit = extrapolate(
            np.array(sizes), y, order=study.mesh.order, confidence=level
        )
        mesh_error = float(np.abs(np.array(limit.interval) - y[-1]).max())
    method = {"one_at_a_time": OneAtATime(), "balanced": Balanced()}.get(plan.method)
    error = as_size(plan.model_error, "bounds.model_error", "output")
    result = enclose(
        ModelRuns(runner.runner.solver, error, False, on_finest_mesh),
        inputs,
        CauchyDeviates(plan.runs or 0) if method is None else method,
        study.key,
        confirm=None if method is None else True,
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
