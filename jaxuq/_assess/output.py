"""One output's process, with its spread corrected by how it foretold its own runs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._runs.ladders import Meshes
from .._surrogates.process.kernel import Distances
from .._surrogates.process.posterior import Projection
from .._surrogates.process.surface import ProcessSurface, coded_inputs
from .draws import departures

# Leave-one-out errors are averaged with weights that fall as this power of the squared
# distance, so that the two or three nearest runs count. Tuned on the development families.
_LOCALITY = 2


class Forecast(NamedTuple):
    """An output at some points, in standardised units.

    Attributes:
        std: Its spread, such that 1.96 of it is a 95% half-width.
        inflation: The factor on the surface's spread given the mesh error.
        loadings: The rest of the spread, as weights on independent normal scores.
        noise: The variance of a run's own error.
    """

    at: Projection
    mean: Float[np.ndarray, " k"]
    std: Float[np.ndarray, " k"]
    inflation: Float[np.ndarray, " k"]
    loadings: Float[np.ndarray, "k scores"]
    noise: Float[np.ndarray, " k"]


class Output:
    """A fitted process of one output. Values are in its standardised units.

    Attributes:
        values: Each run's output, once it is moved to h = 0.
        usual_values: The same, were its mesh error the median of those on its mesh.
        errors: The error in `values`, when every run at the same inputs is left out.
    """

    def __init__(self, surface: ProcessSurface) -> None:
        self.surface = surface
        self.posterior = p = surface.posterior
        self.errors, stds = self._left_out()
        self._outrun, self._least_inflation = (self.errors / stds) ** 2, p.inflation
        outputs = self.standard(np.asarray(surface.runs.y))
        corrections = p.mean(p.u, None) - p.mean(p.u, p.t)
        self.values, self.usual_values = outputs + corrections, outputs.copy()
        levels = [ladder.level for ladder in Meshes.of(surface.runs).ladders]
        mesh = np.unique(levels, axis=1, return_inverse=True)[1].ravel()
        for each in np.unique(mesh):
            self.usual_values[mesh == each] += np.median(corrections[mesh == each])

    def standard(self, y: np.ndarray | float) -> np.ndarray:
        """Outputs in standardised units."""
        p = self.posterior
        return (p.learned.warp(y) - p.centre) / p.scale

    def coded(self, x: Float[np.ndarray, "k d"]) -> Float[np.ndarray, "k d"]:
        """Inputs as the process takes them."""
        s = self.surface
        return coded_inputs(x, s.lower, s.upper, s.input_scale)

    def scaled(self, h: np.ndarray | None) -> np.ndarray | None:
        """The mesh of each point as the process takes it."""
        return self.surface._scaled(h)

    def forecast(self, u: np.ndarray, t: np.ndarray | None) -> Forecast:
        p = self.posterior
        at, inflation = p.project(u, t), self._inflation(u)
        variance = (inflation * p.student_factor) ** 2 * p.surface_variance(at)
        return Forecast(
            at,
            p.projected_mean(at),
            np.sqrt(variance + p.mesh_variance(at)),
            inflation,
            at.slope @ p.mesh_root,
            inflation**2 * p.noise(u, t),
        )

    def covariance(self, a: Forecast, b: Forecast) -> Float[np.ndarray, "_ _"]:
        """The covariance between the errors of two forecasts."""
        scale = self.posterior.student_factor**2 * a.inflation[:, None] * b.inflation
        return (
            scale * self.posterior.surface_covariance(a.at, b.at)
            + a.loadings @ b.loadings.T
        )

    def drawn(
        self, found: Forecast, rng: np.random.Generator, stretch: np.ndarray | int = 1
    ) -> Float[np.ndarray, "k draws"]:
        """Values at h = 0 on many surfaces, each as uncertain as the forecast is."""
        p = self.posterior
        away = departures(p, found.at, found.inflation, rng)
        return p.mean(found.at.u, None)[:, None] + np.reshape(stretch, (-1, 1)) * away

    def _left_out(self) -> tuple[np.ndarray, np.ndarray]:
        p = self.posterior
        errors, stds = p.leave_one_out()
        _, point, repeats = np.unique(
            p.u, axis=0, return_inverse=True, return_counts=True
        )
        for shared in np.flatnonzero(repeats > 1):
            rows = np.flatnonzero(point == shared)
            (errors[rows],), (stds[rows],) = p.left_out(rows[None])
        return errors, stds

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
