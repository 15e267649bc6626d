"""The runs that would cut the variance along the failure boundary most for their cost."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from .._assess.band import Band, Sampled
from .._assess.sample import pick
from .._assess.space import Scores, sobol_scores
from .._runs.ladders import Mesh
from .menu import Offer

# All of these are tuned on the development families of the calibration benchmark.
_NEAR, _ANYWHERE = 128, 16
# The boundary's mean shift moves the probability. Its local shifts count this much
# beside that, since they are what reveals a wrong shape.
_LOCAL = 0.3
# However cheap, a run that gains less than this share of the best only delays a useful one.
_WORTHWHILE = 0.5
# Derived: the rounding error of the covariances.
_ROUNDING = 1e-11


def _sensitivity(rival: Sampled) -> Float[np.ndarray, " strata"]:
    """How much a shift of the surface at each stratum would change log P."""
    strata = rival.strata
    density = (1 + (strata.margin / strata.std) ** 2 / 3) ** -2 / strata.std
    return (
        strata.weights * density / (np.cumsum(strata.weights) + strata.rarer + 1e-300)
        + 1e-300
    )


class _Forecast:
    """One rival's covariance between candidates and the boundary, as runs are imagined."""

    def __init__(self, rival: Sampled, z: Scores, h: np.ndarray | None) -> None:
        self.event, self.weights = rival.event, _sensitivity(rival)
        self.candidates, targets = (
            self.event.predict(z, h),
            self.event.predict(rival.strata.z),
        )
        # Each rival's gains count by the share of its own variance that they remove.
        self.weights *= rival.weight**0.5 / (self.weights @ targets.std)
        self.cross = self.event.covariance(targets, self.candidates)
        self.variance, self.noise = (
            self.candidates.std**2,
            self.candidates.noise + _ROUNDING,
        )
        self.updates: list[np.ndarray] = []

    def gains(self) -> np.ndarray:
        local = _LOCAL * self.weights.sum() * self.weights @ self.cross**2
        return ((self.weights @ self.cross) ** 2 + local) / (self.variance + self.noise)

    def imagine(self, row: int) -> None:
        """Update the covariances as if a candidate had been run."""
        run = jax.tree.map(lambda each: each[[row]], self.candidates)
        among = self.event.covariance(run, self.candidates)[0]
        among -= sum(update[row] * update for update in self.updates)
        spread = np.sqrt(self.variance[row] + self.noise[row])
        self.updates.append(among / spread)
        self.cross -= np.outer(self.cross[:, row] / spread, self.updates[-1])
        self.variance = np.maximum(self.variance - self.updates[-1] ** 2, 0)


def narrowing_runs(
    band: Band, offer: Offer, rng: np.random.Generator
) -> Iterator[tuple[Float[np.ndarray, " d"], Mesh]]:
    """The scores and the mesh of each run in turn, as if the earlier ones had been made."""
    event, (_, sizes, costs, new) = band.best.event, offer
    pool = np.vstack([rival.strata.z for rival in band.rivals])
    doubt = [_sensitivity(rival) * rival.strata.std for rival in band.rivals]
    doubt = [
        r.weight * each / each.sum() for r, each in zip(band.rivals, doubt, strict=True)
    ]
    near = pool[np.unique(pick(np.concatenate(doubt) + 0.2 / len(pool), _NEAR))]
    # A point that is run again on another mesh shows the mesh error alone.
    placed = event.placed(band.best.sample.design_points)
    closest = np.argsort(np.abs(placed.runs.margins))[:_ANYWHERE]
    repeats = np.unique(placed.z[closest], axis=0)
    points = np.vstack([near, sobol_scores(_ANYWHERE, pool.shape[1], rng), repeats])
    z, mesh = (
        np.tile(points, (len(sizes), 1)),
        np.repeat(np.arange(len(sizes)), len(points)),
    )
    forecasts = [_Forecast(rival, z, sizes[mesh]) for rival in band.rivals]
    allowed = np.ones(len(z), bool)
    while allowed.any():
        gain = np.where(allowed, sum(each.gains() for each in forecasts), -1)
        worthwhile = gain >= _WORTHWHILE * gain.max()
        best = int(np.argmax(np.where(worthwhile, gain / costs[mesh], -np.inf)))
        yield z[best], sizes[mesh[best]]
        allowed[best] = False
        if new[mesh[best]]:
            # One new mesh may confirm the order, which this linear forecast cannot foresee.
            allowed &= ~new[mesh] | (mesh == mesh[best])
        for each in forecasts:
            each.imagine(best)
