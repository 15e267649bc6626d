"""A failure event on one fitted process, in standard normal space."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._surrogates.process.kernel import Distances
from .._surrogates.process.posterior import Projection
from .._surrogates.process.surface import ProcessSurface, coded_inputs
from .draws import departures
from .space import Scores, Space

# Leave-one-out errors are averaged with weights that fall as this power of the squared
# distance, so that the two or three nearest runs count. Tuned on the development families.
_LOCALITY = 2
# A limit further off than this many spreads is out of reach, and may be infinite.
_FURTHEST = 1e6


class Limits(NamedTuple):
    """Failure is y < below or y >= above. A missing limit is infinite."""

    below: float
    above: float

    @property
    def finite(self) -> list[float]:
        return [limit for limit in self if np.isfinite(limit)]


class Prediction(NamedTuple):
    """The margin at some points, in standardised units. It is negative where they fail.

    Attributes:
        std: Its spread, such that 1.96 of it is a 95% half-width.
        inflation: The factor on the surface's spread given the mesh error.
        loadings: The rest of the spread, as weights on independent normal scores.
        noise: The variance of a run's own error.
    """

    at: Projection
    margin: Float[np.ndarray, " k"]
    std: Float[np.ndarray, " k"]
    inflation: Float[np.ndarray, " k"]
    loadings: Float[np.ndarray, "k scores"]
    noise: Float[np.ndarray, " k"]


class Event:
    """The event that a process's continuum value is beyond a limit.

    Attributes:
        z: The scores of the runs.
        margins: Each run's margin, once it is moved to h = 0.
        own_margins: The same from its own output alone, if a jump's divide has a say too.
        errors: The error in that, when every run at the same inputs is left out.
    """

    def __init__(self, surface: ProcessSurface, space: Space, limits: Limits) -> None:
        self.surface, self.space = surface, space
        self.posterior = p = surface.posterior
        self.z = space.scores(np.asarray(surface.runs.x))
        self._sign = p.sign if p.learned.warp.logarithmic else 1
        self._below, self._above = map(self._standard, limits)
        errors, stds = self._left_out()
        self._outrun, self._least_inflation = (errors / stds) ** 2, float(p.inflation)
        outputs = (p.learned.warp(np.asarray(surface.runs.y)) - p.centre) / p.scale
        moved = outputs + p.mean(p.u, None) - p.mean(p.u, p.t)
        self.margins = self.own_margins = self._margin(moved)
        self.errors = np.copysign(errors, self.margins - self._margin(moved - errors))

    def _standard(self, limit: float) -> float:
        p = self.posterior
        if p.learned.warp.logarithmic and limit * p.sign <= 0:
            return -np.inf
        return (p.learned.warp(limit) - p.centre) / p.scale

    def _left_out(self) -> tuple[np.ndarray, np.ndarray]:
        p = self.posterior
        (errors, stds), weights = p.leave_one_out(), p.weights
        _, point, repeats = np.unique(
            p.u, axis=0, return_inverse=True, return_counts=True
        )
        for shared in np.flatnonzero(repeats > 1):
            rows = np.flatnonzero(point == shared)
            root = np.linalg.inv(np.linalg.qr(p.whiten[:, rows], mode="r"))
            errors[rows] = root @ (weights[rows] @ root)
            stds[rows] = np.linalg.norm(root, axis=1)
        return errors, stds

    def _margin(self, v: np.ndarray) -> np.ndarray:
        margin = np.minimum(
            self._sign * (v - self._below), self._sign * (self._above - v)
        )
        return np.clip(margin, -_FURTHEST, _FURTHEST)

    def coded(self, z: Scores) -> Float[np.ndarray, "k d"]:
        """Scores as the process takes them."""
        s = self.surface
        return coded_inputs(self.space.inputs(z), s.lower, s.upper, s.input_scale)

    def predict(self, z: Scores, h: np.ndarray | None = None) -> Prediction:
        """The prediction for the continuum, or on the mesh h of each point."""
        return self._on_surface(self.coded(z), self._scaled(h))

    def covariance(self, a: Prediction, b: Prediction) -> Float[np.ndarray, "_ _"]:
        """The covariance between the errors of two predictions."""
        scale = self.posterior.student_factor**2 * a.inflation[:, None] * b.inflation
        return (
            scale * self.posterior.surface_covariance(a.at, b.at)
            + a.loadings @ b.loadings.T
        )

    def drawn_margins(
        self, z: Scores, h: np.ndarray | None, rng: np.random.Generator
    ) -> Float[np.ndarray, "k draws"]:
        """Margins at h = 0 on many surfaces; with h, only as uncertain as on those meshes."""
        found, p = self.predict(z, h), self.posterior
        drawn = departures(p, found.at, found.inflation, rng)
        return self._margin(p.mean(found.at.u, None)[:, None] + drawn)

    def _scaled(self, h: np.ndarray | None) -> np.ndarray | None:
        return (
            None
            if h is None or self.posterior.t is None
            else h / self.surface.mesh_scale
        )

    def _on_surface(self, u: np.ndarray, t: np.ndarray | None) -> Prediction:
        p = self.posterior
        at, inflation = p.project(u, t), self._inflation(u)
        variance = (inflation * p.student_factor) ** 2 * p.surface_variance(at)
        return Prediction(
            at,
            self._margin(p.projected_mean(at)),
            np.sqrt(variance + p.mesh_variance(at)),
            inflation,
            at.slope @ p.mesh_root,
            inflation**2 * p.noise(u, t),
        )

    def _inflation(self, u: np.ndarray) -> np.ndarray:
        """How far the errors of the nearest runs, when left out, outran their spread.

        One kernel serves the whole box, so it is too sure of itself about a local kink.
        """
        p = self.posterior
        lengths = np.exp(p.learned.hyper.lengths)
        squares = Distances.of(u / lengths, p.u / lengths).between + 1e-12
        weights = (1 / squares) ** _LOCALITY
        local = weights @ self._outrun / weights.sum(axis=1)
        return np.maximum(np.sqrt(local), self._least_inflation)
