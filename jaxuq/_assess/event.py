"""A failure event on fitted processes, in standard normal space."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._runs.ladders import Meshes
from .._surrogates.process.kernel import Distances
from .convergence import ByMesh
from .gauges import Gauge
from .output import Forecast, Output
from .space import Scores, Space

# A run stands for every random limit within this many normal scores of the likeliest one to
# fail. Derived: the spread of a score among the failures is at most 1.
_LIMIT_SCORES = np.linspace(-1, 1, 17)
# Keeps the distance to failure finite where no output moves the margin.
_LEAST_STD = 1e-12


class Prediction(NamedTuple):
    """The margin at some points, in standardised units. It is negative where they fail.

    Attributes:
        std: Its spread, such that 1.96 of it is a 95% half-width.
        noise: The variance of a run's own error.
        parts, slopes: Each output's forecast, and the factor on its error.
    """

    margin: Float[np.ndarray, " k"]
    std: Float[np.ndarray, " k"]
    noise: Float[np.ndarray, " k"]
    parts: Sequence[Forecast]
    slopes: Sequence[Float[np.ndarray, " k"]]


class AtRuns(NamedTuple):
    """Each run, once it is moved to h = 0.

    Attributes:
        own_margins: From its own output alone, if a jump's divide has a say in `margins`.
        errors: The error in the margin, when every run at the same inputs is left out.
        noise: The standard deviation of its own error.
        excused: The margin that it owes to having an unusual error for its mesh.
    """

    margins: Float[np.ndarray, " n"]
    own_margins: Float[np.ndarray, " n"]
    errors: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, " n"]
    excused: Float[np.ndarray, " n"]


class Placed(NamedTuple):
    """The runs, each paired with the random limit that brings it closest to the boundary.

    Attributes:
        z: The scores of all the inputs.
        least, most: The margin's range over the limits that the run stands for.
    """

    z: Scores
    runs: AtRuns
    least: Float[np.ndarray, " n"]
    most: Float[np.ndarray, " n"]


class Event:
    """The event that a margin of the processes' continuum values is negative.

    Attributes:
        z: The scores of the runs, which are those of the solver's inputs alone.
        runs: Their margins, with any other inputs at their medians.
    """

    def __init__(self, outputs: Sequence[Output], space: Space, gauge: Gauge) -> None:
        self.outputs, self.space, self.gauge = outputs, space, gauge
        self.surface = outputs[0].surface
        self.meshes = Meshes.of(self.surface.runs)
        self.z = space.scores(np.asarray(self.surface.runs.x))
        self.runs = self._at_runs(space.padded(self.z))

    def _at_runs(self, z: Scores) -> AtRuns:
        values, errors = zip(*((o.values, o.errors) for o in self.outputs), strict=True)
        margins = self.gauge.margin(z, values)
        slopes = np.array(self.gauge.slopes(z, values, errors))
        usual = self.gauge.margin(z, [o.usual_values for o in self.outputs])
        noise = [p.noise(p.u, p.t) for p in (o.posterior for o in self.outputs)]
        return AtRuns(
            margins,
            margins,
            (slopes * errors).sum(axis=0),
            np.sqrt((slopes**2 * noise).sum(axis=0)),
            np.maximum(margins - usual, 0),
        )

    def placed(self, design_points: Scores) -> Placed:
        """The runs as they bear on a boundary that has these design points."""
        z, d = self.space.padded(self.z), self.space.dimension
        if self.space.joint is None or not len(design_points):
            return Placed(z, self.runs, self.runs.margins, self.runs.margins)
        nearest = Distances.of(self.z, design_points[:, :d]).between.argmin(axis=1)
        limits = design_points[nearest, d:]
        outward = limits / (np.linalg.norm(limits, axis=1, keepdims=True) + 1e-100)
        tried = np.array([np.c_[self.z, limits + s * outward] for s in _LIMIT_SCORES])
        margins = np.array([self._at_runs(each).margins for each in tried])
        z = tried[np.abs(margins).argmin(axis=0), np.arange(len(z))]
        return Placed(z, self._at_runs(z), margins.min(axis=0), margins.max(axis=0))

    @property
    def unknown_slopes(self) -> int:
        """The inputs whose slope most runs do not give, or 1 if they give all."""
        gradients = [output.surface.runs.gradient for output in self.outputs]
        if any(each is None for each in gradients):
            return self.space.dimension
        known = np.isfinite(np.array(gradients)).all(axis=0)
        return max(int((known.mean(axis=0) <= 0.5).sum()), 1)

    def coded(self, z: Scores) -> Float[np.ndarray, "k d"]:
        """Scores as the first process takes them."""
        return self.outputs[0].coded(self.space.inputs(z))

    def predict(self, z: Scores, h: np.ndarray | None = None) -> Prediction:
        """The prediction for the continuum, or on the mesh h of each point."""
        x = self.space.inputs(z)
        return self._gauged(
            z, [o.forecast(o.coded(x), o.scaled(h)) for o in self.outputs]
        )

    def by_mesh(self, point: Float[np.ndarray, " d"]) -> ByMesh:
        """The margin at one point, as a function of the mesh."""
        return lambda h: self.predict(np.tile(point, (len(h), 1)), h).margin

    def _gauged(self, z: Scores, parts: list[Forecast]) -> Prediction:
        means, stds = [part.mean for part in parts], [part.std for part in parts]
        slopes = np.array(self.gauge.slopes(z, means, stds))
        slopes = slopes * _together(slopes * stds)
        return Prediction(
            self.gauge.margin(z, means),
            np.maximum(np.linalg.norm(slopes * stds, axis=0), _LEAST_STD),
            (slopes**2 * [part.noise for part in parts]).sum(axis=0),
            parts,
            list(slopes),
        )

    def covariance(self, a: Prediction, b: Prediction) -> Float[np.ndarray, "_ _"]:
        """The covariance between the errors of two predictions."""
        each = zip(self.outputs, a.parts, b.parts, a.slopes, b.slopes, strict=True)
        terms = (s[:, None] * t * o.covariance(p, q) for o, p, q, s, t in each)
        return functools.reduce(np.add, terms)

    def drawn_margins(
        self, z: Scores, h: np.ndarray | None, rng: np.random.Generator
    ) -> Float[np.ndarray, "k draws"]:
        """Margins at h = 0 on many surfaces; with h, only as uncertain as on those meshes."""
        found = self.predict(z, h)
        stretch = _together(np.array(found.slopes) * [part.std for part in found.parts])
        pairs = zip(self.outputs, found.parts, strict=True)
        return self.gauge.margin(z, [o.drawn(part, rng, stretch) for o, part in pairs])


def _together(effects: Float[np.ndarray, "outputs k"]) -> Float[np.ndarray, " k"]:
    """The factor that makes independent errors as large as errors that all add up.

    The processes are independent, but one solver's outputs tend to err together.
    """
    return (np.abs(effects).sum(0) + 1e-100) / (
        np.linalg.norm(effects, axis=0) + 1e-100
    )
