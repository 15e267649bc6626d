"""A failure event on one fitted process, in standard normal space."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._surrogates.process.kernel import Distances
from .._surrogates.process.posterior import Projection
from .._surrogates.process.surface import ProcessSurface, coded_inputs
from .space import Scores, Space

# Leave-one-out errors are averaged with weights that fall as this power of the squared
# distance, so that the two or three nearest runs count. Tuned on the development families.
_LOCALITY = 2


class Limits(NamedTuple):
    """Failure is y < below or y >= above. A missing limit is infinite."""

    below: float
    above: float

    @property
    def finite(self) -> list[float]:
        return [limit for limit in self if np.isfinite(limit)]


class Prediction(NamedTuple):
    """The standardised output at some points.

    Attributes:
        inflation: The factor on the spread given the mesh error, at each point.
        std: The whole spread, such that 1.96 of it is a 95% half-width.
    """

    at: Projection
    mean: Float[np.ndarray, " k"]
    inflation: Float[np.ndarray, " k"]
    std: Float[np.ndarray, " k"]


class Event:
    """The event that a process's continuum value is beyond a limit.

    Attributes:
        z: The scores of the runs.
        errors, error_stds: Each run's error, and its expected size, when every run at the
            same inputs is left out.
        moved: Each run's standardised output, moved to h = 0.
    """

    def __init__(self, surface: ProcessSurface, space: Space, limits: Limits) -> None:
        self.surface, self.space, self.limits = surface, space, limits
        self.posterior = p = surface.posterior
        self.z = space.scores(np.asarray(surface.runs.x))
        self.errors, self.error_stds = self._left_out()
        outputs = (p.learned.warp(np.asarray(surface.runs.y)) - p.centre) / p.scale
        self.moved = outputs + p.mean(p.u, None) - p.mean(p.u, p.t)
        self._sign = p.sign if p.learned.warp.logarithmic else 1
        self._below, self._above = map(self._standard, limits)
        self._least_inflation = float(p.inflation)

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

    def margin(self, v: np.ndarray) -> np.ndarray:
        """How far a standardised value is from failing; negative if it fails."""
        return np.minimum(
            self._sign * (v - self._below), self._sign * (self._above - v)
        )

    def coded(self, z: Scores) -> Float[np.ndarray, "k d"]:
        """Scores as the process takes them."""
        s = self.surface
        return coded_inputs(self.space.inputs(z), s.lower, s.upper, s.input_scale)

    def predict(self, z: Scores, h: np.ndarray | None = None) -> Prediction:
        """The prediction for the continuum, or on the mesh h of each point."""
        p = self.posterior
        t = None if h is None or p.t is None else h / self.surface.mesh_scale
        at = p.project(self.coded(z), t)
        inflation = self._inflation(at.u)
        variance = (inflation * p.student_factor) ** 2 * p.surface_variance(at)
        return Prediction(
            at, p.projected_mean(at), inflation, np.sqrt(variance + p.mesh_variance(at))
        )

    def _inflation(self, u: np.ndarray) -> np.ndarray:
        """How far the errors of the nearest runs, when left out, outran their spread.

        One kernel serves the whole box, so it is too sure of itself about a local kink.
        """
        p = self.posterior
        lengths = np.exp(p.learned.hyper.lengths)
        squares = Distances.of(u / lengths, p.u / lengths).between + 1e-12
        weights = (1 / squares) ** _LOCALITY
        local = weights @ (self.errors / self.error_stds) ** 2 / weights.sum(axis=1)
        return np.maximum(np.sqrt(local), self._least_inflation)
