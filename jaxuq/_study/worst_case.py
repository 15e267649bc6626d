"""`bounds` for a study whose inputs are intervals."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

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
from .arithmetic import Expression
from .meshes import Levels
from .messages import NoAnswer, blaming
from .run_table import RunTable
from .study import Study
from .study_runner import StudyRunner
from .variables import Interval

# From the worst outcome to the best.
_OUTCOMES = ("violated", "cannot be guaranteed", "satisfied")

# The runs at some points of all the inputs, on one mesh or on one each.
Solve = Callable[[Any, Any], RunTable]


class Quantity(NamedTuple):
    """An output, less its limit if that varies too, and the values that it must stay within."""

    output: str
    less: Expression | None = None
    below: float | None = None
    above: float | None = None

    @property
    def name(self) -> str:
        return f"{self.output} - ({self.less.text})" if self.less else self.output


@dataclasses.dataclass(frozen=True)
class Bounded:
    """The bounds of one quantity, and whether they meet its limits."""

    quantity: Quantity
    result: Bounds
    mesh_error: float | None

    @property
    def check(self) -> str | None:
        """The worse outcome of the two limits, or None if it has neither."""
        (*_, below, above), outcomes = self.quantity, []
        if below is not None:
            outcomes.append(self.result.check(below, at_least=True))
        if above is not None:
            # Reaching the upper limit is failure.
            outcomes.append(self.result.check(np.nextafter(above, -np.inf)))
        return min(outcomes, key=_OUTCOMES.index, default=None)

    def fields(self) -> dict[str, Any]:
        own = {k: v for k, v in vars(self.result).items() if k != "inner"}
        more = {"check": self.check, "mesh_error": self.mesh_error}
        return own | more | {"name": self.quantity.name}

    def __str__(self) -> str:
        name, (*_, below, above) = self.quantity.name, self.quantity
        lines = [f"{name} lies in {self.result}"]
        lines.append(
            "Mesh error is not covered. That takes three meshes, or two and mesh.order."
            if self.mesh_error is None
            else f"The model error includes {self.mesh_error:.3g} for the mesh, "
            "estimated at the nominal point."
        )
        limits = ((">=", below), ("<", above))
        if needs := [f"{name} {s} {v:.10g}" for s, v in limits if v is not None]:
            lines.append(f"Requirement {' and '.join(needs)}: {self.check}")
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True)
class WorstCase:
    """The bounds for each of a study's requirements, or of each output if it has none."""

    study: Study
    each: list[Bounded]

    @property
    def worst(self) -> Bounded:
        return min(self.each, key=lambda one: (*_OUTCOMES, None).index(one.check))

    def fields(self) -> dict[str, Any]:
        """The result for `--json`. The top holds the one with the worst outcome."""
        every = [one.fields() for one in self.each]
        return self.worst.fields() | {"names": self.study.names, "requirements": every}

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.each))


def box(study: Study) -> Box:
    """The study's intervals."""
    intervals, plan = [], study.document.bounds
    with blaming(study.path):
        for size in study.sizes:
            size.require_listed()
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
    """Bound each quantity on the finest mesh, with that mesh's error as model error."""
    seen = [study.names.index(name) for name in study.solver_names]

    def solve(x: Any, listed: Any) -> RunTable:
        x, count = np.asarray(x)[:, seen], len(study.sizes)
        h: Any = np.broadcast_to(listed, (len(x), count))
        h = h if count > 1 else h[:, 0] if count else None
        run_table = runner.solve(Design(x, h, names=study.solver_names))
        if not run_table.complete:
            run_table.report_failures()
            raise NoAnswer("Bounds need every run. Correct the cause and try again.")
        return run_table

    each = [_bounded(study, runner, solve, one) for one in _quantities(study)]
    return WorstCase(study, each)


def _quantities(study: Study) -> Iterator[Quantity]:
    if not study.requirements:
        yield from map(Quantity, study.outputs or ["y"])
    for each in study.requirements:
        if each.inputs:
            for side, limit in each.sides.items():
                yield Quantity(each.output, limit, **{side: 0.0})
        else:
            fixed: Any = each.stated()
            yield Quantity(each.output, **fixed)


def _bounded(
    study: Study, runner: StudyRunner, solve: Solve, quantity: Quantity
) -> Bounded:
    inputs, plan = box(study), study.document.bounds
    finest = [size.listed[-1] for size in study.sizes]

    def on_finest_mesh(points: Mapping[int, Point], keep: Keep) -> None:
        x = np.array([point.x for point in points.values()])
        y = solve(x, finest).values(quantity.output)
        if quantity.less:
            y = y - quantity.less(dict(zip(study.names, x.T, strict=True)))
            require(np.isfinite(y), f"{quantity.less.text!r} is not finite everywhere.")
        for row, value in zip(points, y, strict=True):
            keep(row, value)

    mesh_error = _mesh_error(study, solve, np.asarray(inputs.nominal), quantity.output)
    method = {"one_at_a_time": OneAtATime(), "balanced": Balanced()}.get(plan.method)
    error = as_size(plan.model_error, "bounds.model_error", "output")
    result = enclose(
        ModelRuns(runner.runner.solver, error, False, on_finest_mesh),
        inputs,
        CauchyDeviates(plan.runs or 0) if method is None else method,
        study.key,
        confirm=None if method is None else True,
    )
    return Bounded(quantity, _widened(result, mesh_error or 0.0), mesh_error)


def _mesh_error(
    study: Study, solve: Solve, nominal: Float[np.ndarray, " d"], output: str
) -> float | None:
    """The most that the finest mesh is off: the sum over the sizes, each refined in turn."""
    sizes, level = study.sizes, study.document.analysis.confidence
    if not sizes or any(len(s.listed) < (2 if s.section.order else 3) for s in sizes):
        return None
    total, finest = 0.0, [size.listed[-1] for size in sizes]
    for axis, size in zip(np.eye(len(sizes), dtype=bool), sizes, strict=True):
        listed, measured = np.array(size.listed), size.section.measured
        table = solve([nominal] * len(listed), np.where(axis, listed[:, None], finest))
        levels = Levels.of(size, listed, table.values(measured) if measured else None)
        y = table.values(output)
        limit = extrapolate(
            levels.h(listed), y, order=size.section.order, confidence=level
        )
        total += float(np.abs(np.array(limit.interval) - y[-1]).max())
    return total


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
