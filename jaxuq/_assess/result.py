"""The result of `assess`."""

import dataclasses
import textwrap
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from .._display import show_fields
from .._errors import Numbers, as_confidence, as_real, require
from .._inputs.inputs import Inputs
from .._runs.ladders import Meshes
from .._runs.runs import Runs
from .._surrogates.process.surface import ProcessSurface
from .analysis import Analysis, Finding, analyse
from .question import Question
from .requirements import Threshold
from .rivals import Rival
from .shares import Budget, describe_budget
from .verdict import firm_bounds, typical_failure, verdict


class Curve(NamedTuple):
    """The failure probability and its interval at each of several thresholds."""

    thresholds: np.ndarray
    value: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]


class Assessment(eqx.Module):
    """A failure probability whose interval covers mesh, surrogate and sampling error.

    With several requirements it is the probability that any fails.

    Attributes:
        value: The failure probability: a weighted mean over the surfaces that fit the runs.
        interval: (lower, upper).
        budget: The share of each source of error.
        verdict: Whether to trust the answer, and what to run next.
        trusted: Whether the answer is `confirmed`, and its interval covers the mesh.
            `run_study` with no `mesh_sizes` takes the solver to be exact, and sets it too.
        confirmed: Whether the interval spans a factor of 2 or less, and the runs have
            tested the surface wherever it matters.
        surrogate: The most probable of the fitted `GaussianProcess` surfaces. With several
            outputs, it is for the first that the likeliest requirement uses.
        surrogates: One such surface for each output, or None for an output that no
            requirement uses.
        name: The failure, in symbols or as the requirement is named.
        runs: The runs that were assessed.
        failure_point: A typical point of the failure boundary, with a value for every input.
        inputs, below, above, confidence, key: As they were given.
    """

    value: Array
    interval: tuple[Array, Array]
    budget: Budget
    verdict: str = eqx.field(static=True)
    trusted: bool = eqx.field(static=True)
    surrogate: ProcessSurface = eqx.field(repr=False)
    failure_point: Array
    inputs: Inputs = eqx.field(repr=False)
    below: Any
    above: Any
    confidence: float = eqx.field(static=True)
    key: Array = eqx.field(repr=False)
    runs: Runs = eqx.field(repr=False, default=None)
    confirmed: bool = eqx.field(static=True, default=False)
    name: str = eqx.field(static=True, default="")
    _requirements: tuple["Assessment", ...] = eqx.field(repr=False, default=())
    _firm: tuple[float, float] = eqx.field(repr=False, default=(0.0, 1.0))
    # What `curve` goes on from: the fits, the marked outputs, and a threshold's output.
    _rivals: dict[int, tuple[Rival, ...]] = eqx.field(repr=False, default_factory=dict)
    _marked: Any = eqx.field(repr=False, default=None)
    _output: int | None = eqx.field(static=True, repr=False, default=None)

    __repr__ = show_fields

    @property
    def requirements(self) -> tuple["Assessment", ...]:
        """Each requirement's own answer, in order.

        One that is far less likely than the rest may be untrusted while the whole is trusted.
        """
        return self._requirements or (self,)

    @property
    def surrogates(self) -> tuple[ProcessSurface | None, ...]:
        best = {i: rivals[0].surface for i, rivals in self._rivals.items()}
        return tuple(map(best.get, range(self.runs.y[0].size)))

    @property
    def beta(self) -> float:
        """The reliability index, -Φ⁻¹(value)."""
        return float(-ndtri(np.asarray(self.value)))

    def decide(self, allowed: float) -> Literal["meets", "fails", "undecided"]:
        """Whether the runs show the probability to be at most `allowed`, or above it.

        The interval must lie wholly on one side. Until runs have tested it, it must lie far
        to that side. The decision covers only the sizes that were refined.
        """
        allowed, (least, most) = as_confidence(allowed, "allowed"), self._firm
        return (
            "meets" if most <= allowed else "fails" if least > allowed else "undecided"
        )

    def curve(self, thresholds: Numbers | None = None) -> Curve:
        """The same assessment at other thresholds, without fitting again.

        They replace `below`, or `above` if that is the only limit. The default is nine,
        from the given threshold a little further out to well into the runs' range.
        """
        require(
            self._output is not None,
            "A curve moves one fixed limit. Take it from one of .requirements that has "
            "below or above.",
        )
        lower_limit = self.below is not None
        if thresholds is None:
            start: Any = self.below if lower_limit else self.above
            step = np.std(np.asarray(self.surrogate.runs.y)) / 8
            thresholds = start + step * np.arange(-1, 8) * (1 if lower_limit else -1)
        values = np.atleast_1d(as_real(thresholds, "thresholds"))
        require(
            values.ndim == 1 and 0 < len(values) <= 1000 and np.isfinite(values).all(),
            "thresholds must be 1 to 1000 finite numbers.",
        )
        given = Threshold(
            self._output or 0,
            -np.inf if self.below is None else self.below,
            np.inf if self.above is None else self.above,
        )
        seen = self.surrogate.input_names or ()
        question = Question.of(
            "curve",
            self.inputs,
            [given],
            solver_inputs=seen if len(seen) < len(self.inputs) else None,
            confidence=self.confidence,
            key=self.key,
        )
        rows, runs, moved = [], self.runs.finite(), "below" if lower_limit else "above"
        for value in values:
            other = question._replace(requirements=(given._replace(**{moved: value}),))
            rows.append(analyse(other, runs, (self._rivals, self._marked)).band[:3])
        value, lower, upper = np.array(rows).T
        return Curve(values, value, (lower, upper))

    def __str__(self) -> str:
        lower, upper = self.interval
        lines = [
            f"P({self.name}) = {self.value:.3g}",
            f"{100 * self.confidence:g}% interval: {lower:.3g} to {upper:.3g}",
            f"Error budget: {describe_budget(self.budget, Meshes.of(self.surrogate.runs))}",
        ]
        for each in self._requirements:
            lower, upper = each.interval
            lines.append(
                f"  P({each.name}) = {each.value:.3g}, from {lower:.3g} to {upper:.3g}"
                + ", not trusted on its own" * (self.confirmed and not each.confirmed)
            )
        return "\n".join([*lines, textwrap.fill(self.verdict, 88)])


def assessment(analysis: Analysis) -> Assessment:
    """The public form of an analysis."""
    each = tuple(_own(analysis, finding) for finding in analysis.findings)
    if len(each) == 1:
        return each[0]
    band, (text, confirmed) = analysis.band, verdict(analysis)
    meshes = band.best.event.meshes
    value, lower, upper = jax.device_put([*map(np.float64, band[:3])])
    least, most = np.array([one._firm for one in each]).T
    likeliest = max(
        each, key=lambda one: tuple(map(float, (one.value, one.interval[1])))
    )
    return dataclasses.replace(
        likeliest,
        value=value,
        interval=(lower, upper),
        budget=band.shares.budget(meshes),
        verdict=text,
        trusted=confirmed and meshes.covered,
        confirmed=confirmed,
        name="any fails",
        below=_limits(analysis, "below", -np.inf),
        above=_limits(analysis, "above", np.inf),
        _requirements=each,
        _firm=band[1:3] if confirmed else (least.max(), min(most.sum(), 1.0)),
        _output=None,
    )


def _limits(analysis: Analysis, side: str, none: float) -> np.ndarray | None:
    """The limit of each output on one side, if the question gave them so."""
    limits = np.full(analysis.question.outputs or 0, none)
    for one in analysis.question.requirements if len(limits) else ():
        limits[one.output] = getattr(one, side)  # type: ignore[union-attr]
    return limits if (limits != none).any() else None


def _own(analysis: Analysis, finding: Finding) -> Assessment:
    question, band, limit = analysis.question, finding.band, finding.requirement
    event, (text, confirmed) = band.best.event, verdict(analysis, finding)
    point = question.space.ordered(typical_failure(band)[None], question.inputs.names)[
        0
    ]
    value, lower, upper, point = jax.device_put([*map(np.float64, band[:3]), point])
    below = above = output = None
    if isinstance(limit, Threshold):
        output, below = limit.output, None if limit.below == -np.inf else limit.below
        above = None if limit.above == np.inf and below is not None else limit.above
    return Assessment(
        value=value,
        interval=(lower, upper),
        budget=band.shares.budget(event.meshes),
        verdict=text,
        trusted=confirmed and event.meshes.covered,
        surrogate=event.surface,
        failure_point=point,
        inputs=question.inputs,
        below=below,
        above=above,
        confidence=question.confidence,
        key=question.key,
        runs=analysis.runs,
        confirmed=confirmed,
        name=str(limit.name),
        _firm=firm_bounds(finding),
        _rivals=analysis.rivals,
        _marked=analysis.marked,
        _output=output,
    )
