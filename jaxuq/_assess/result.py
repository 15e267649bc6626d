"""The result of `assess`."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._errors import as_real, require
from .._inputs.inputs import Inputs
from .._runs.meshes import has_meshes
from .._runs.runs import Runs
from .._surrogates.process.surface import ProcessSurface
from .analysis import Analysis, Question, analyse
from .rivals import Rival
from .verdict import typical_failure, verdict


class Budget(eqx.Module, Mapping[str, float]):  # type: ignore[misc]
    """The share of the interval's squared width that each source of error causes.

    The shares sum to 1. Read them as attributes, or as a mapping.

    Attributes:
        mesh: From the finest mesh to the continuum. It is 0 if that is not covered.
        surrogate: From knowing the finest mesh's response only at the runs.
        sampling: From sampling the surface.
    """

    mesh: float
    surrogate: float
    sampling: float

    def __getitem__(self, source: str) -> float:
        return vars(self)[source]

    def __iter__(self) -> Iterator[str]:
        return iter(("mesh", "surrogate", "sampling"))

    def __len__(self) -> int:
        return 3


class Curve(NamedTuple):
    """The failure probability and its interval at each of several thresholds."""

    thresholds: np.ndarray
    value: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]


class Assessment(eqx.Module):
    """A failure probability whose interval covers mesh, surrogate and sampling error.

    Attributes:
        value: The probability on the central surface, or the median of rival surfaces'.
        interval: (lower, upper).
        budget: The share of each source of error.
        verdict: Whether to trust the answer, and what to run next.
        trusted: Whether the answer is `confirmed`, and its interval covers the mesh.
        confirmed: Whether the interval spans a factor of 2 or less, and the runs have
            tested the surface wherever it matters.
        surrogate: The most probable of the fitted `GaussianProcess` surfaces.
        runs: The runs that were assessed.
        failure_point: A typical point of the failure boundary, in the inputs' units.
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
    below: float | None
    above: float | None
    confidence: float = eqx.field(static=True)
    key: Array = eqx.field(repr=False)
    runs: Runs = eqx.field(repr=False, default=None)
    confirmed: bool = eqx.field(static=True, default=False)
    _failed_values: tuple[float, ...] | None = eqx.field(
        static=True, repr=False, default=None
    )
    _rivals: tuple[Rival, ...] = eqx.field(repr=False, default=())

    def curve(self, thresholds: ArrayLike | None = None) -> Curve:
        """The same assessment at other thresholds, without fitting again.

        They replace `below`, or `above` if that is the only limit. The default is nine,
        from the given threshold a little further out to well into the runs' range.
        """
        lower_limit = self.below is not None
        if thresholds is None:
            given: Any = self.below if lower_limit else self.above
            step = np.std(np.asarray(self.surrogate.runs.y)) / 8
            thresholds = given + step * np.arange(-1, 8) * (1 if lower_limit else -1)
        values = np.atleast_1d(as_real(thresholds, "thresholds"))
        require(
            values.ndim == 1 and 0 < len(values) <= 1000 and np.isfinite(values).all(),
            "thresholds must be 1 to 1000 finite numbers.",
        )
        question = Question.checked(
            "curve",
            self.inputs,
            self.below,
            self.above,
            None,
            self.confidence,
            self.key,
            self._failed_values,
        )
        rows, runs, moved = [], self.runs.finite(), "below" if lower_limit else "above"
        for value in values:
            other = question._replace(limits=question.limits._replace(**{moved: value}))
            rows.append(analyse(other, runs, self._rivals).band[:3])
        value, lower, upper = np.array(rows).T
        return Curve(values, value, (lower, upper))

    def __str__(self) -> str:
        limits = [("y <", self.below), ("y >=", self.above)]
        event = " or ".join(
            f"{sign} {limit:g}" for sign, limit in limits if limit is not None
        )
        shares = [f"{source} {share:.0%}" for source, share in self.budget.items()]
        if not has_meshes(self.surrogate.runs):
            shares[0] = "mesh not covered"
        lower, upper = self.interval
        return "\n".join(
            [
                f"P({event}) = {self.value:.3g}",
                f"{100 * self.confidence:g}% interval: {lower:.3g} to {upper:.3g}",
                f"Error budget: {', '.join(shares)}",
                textwrap.fill(self.verdict, 88),
            ]
        )


def assessment(analysis: Analysis) -> Assessment:
    """The public form of an analysis."""
    question, band = analysis.question, analysis.band
    text, confirmed = verdict(analysis)
    surface = analysis.rivals[0].surface
    point = question.space.inputs(typical_failure(band)[None])[0]
    value, lower, upper, point = jax.device_put([*map(np.float64, band[:3]), point])
    below, above = question.limits
    return Assessment(
        value=value,
        interval=(lower, upper),
        budget=Budget(*band.shares.tolist()),
        verdict=text,
        trusted=confirmed and has_meshes(surface.runs),
        surrogate=surface,
        failure_point=point,
        inputs=question.inputs,
        below=None if below == -np.inf else below,
        above=None if above == np.inf and below > -np.inf else above,
        confidence=question.confidence,
        key=question.key,
        runs=analysis.runs,
        confirmed=confirmed,
        _failed_values=question.failed_values,
        _rivals=analysis.rivals,
    )
