"""Weighted points that resolve a failure event, and every way that it could be larger."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from .._sampling.sobol import sobol_uniforms
from .event import Event
from .space import Scores, sobol_scores

# These settings affect only the sampling error, which is measured. Chosen by judgement.
REPLICATES = 16
_PILOT, _WIDEST_PILOT = 512, 3.0
_SEEDS, _STEPS, _LONGEST_STEP, _DIFFERENCE = 8, 8, 2.0, 0.05
# Two seeds whose directions have a greater cosine would find the same design point.
_SAME_DIRECTION = 0.8
# The second surface to search is worse than the central one by this many spreads.
_PESSIMISM = 2.5
_FURTHEST = 8.5
# A search has arrived if it ends this close to the boundary, in normal scores.
_ARRIVED = 0.1
# The shares and standard deviations of the two components at the origin.
_CENTRED = {1.0: 0.15, 1.6: 0.1}


class WeightedSample(NamedTuple):
    """An importance sample of standard normal space, and the event's value on it.

    Attributes:
        margin, std: The central surface's margin, and its spread.
        side: 1 if failure is the rarer outcome, and -1 if survival is.
        rarer, std_error: The probability of that outcome, and its sampling error.
        design_points: Where searches for the likeliest point of that outcome ended.
        resolution: The most probability that one point can stand for.
    """

    z: Scores
    weights: Float[np.ndarray, " k"]
    margin: Float[np.ndarray, " k"]
    std: Float[np.ndarray, " k"]
    side: int
    rarer: float
    std_error: float
    resolution: float
    design_points: Scores

    @property
    def value(self) -> float:
        """The probability of failure on the central surface."""
        return float(self.failing(self.rarer))

    def failing(self, rarer: np.ndarray | float) -> np.ndarray:
        """The probability of failure, from that of the rarer outcome."""
        rarer = np.clip(rarer, 0, 1)
        return rarer if self.side > 0 else 1 - rarer

    def beta(self, margins: np.ndarray) -> np.ndarray:
        """The reliability index that the event would have, were its limit at each margin."""
        order = np.argsort(self.side * self.margin)
        passed = np.r_[0, np.cumsum(self.weights[order])]
        rarer = passed[
            np.searchsorted(self.side * self.margin[order], self.side * margins)
        ]
        return -self.side * ndtri(np.clip(rarer, 1e-20, 1 - 1e-6))

    def margin_at(self, probability: float) -> float:
        """Where the limit would have to be, as a margin, for failure to be this likely."""
        margins = self.side * self.margin
        order = np.argsort(margins)
        place = np.searchsorted(
            np.cumsum(self.weights[order]), self.failing(probability)
        )
        return self.side * margins[order[min(int(place), len(order) - 1)]]

    def offsets(self, margins: np.ndarray) -> np.ndarray:
        """How far inside the safe side each margin is, in units of the reliability index."""
        indices = self.beta(np.r_[0, margins])
        return indices[0] - indices[1:]

    def strata(self, count: int, rng: np.random.Generator) -> "WeightedSample":
        """A few points, each with the weight of all that are as many spreads from failure.

        They run from the rarer outcome to the other, evenly in log probability, but are
        few where no likely draw could change the outcome.
        """
        distance = self.side * self.margin / self.std
        order = np.argsort(distance)
        distance, weights = distance[order], self.weights[order]
        passed = np.cumsum(weights)
        priority = weights / (passed + 1e-3 * self.rarer) / (1 + (distance / 3) ** 2)
        ends = 1 + pick(priority + 1e-300, count)
        ends = np.unique(np.r_[0, ends, np.sum(distance < 0), len(order)])
        totals = np.add.reduceat(weights, ends[:-1])
        rows = np.searchsorted(
            passed, passed[ends[1:] - 1] - rng.random(len(totals)) * totals
        )
        rows = order[np.clip(rows, ends[:-1], ends[1:] - 1)]
        return self._replace(
            z=self.z[rows], weights=totals, margin=self.margin[rows], std=self.std[rows]
        )

    def boundary_weights(self) -> Float[np.ndarray, " k"]:
        """Each point's share of the probability that is gained as the margin falls."""
        # Relative to the nearest point, since the boundary may be many spreads from all.
        distance = np.minimum(np.abs(self.margin / self.std), 1e6)
        logs = np.log(self.weights / self.std + 1e-300) - distance**2 / 2
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()


def pick(weights: np.ndarray, count: int) -> np.ndarray:
    """The indices of an even sample, in proportion to the weights."""
    passed = np.cumsum(weights)
    return np.searchsorted(passed, passed[-1] * (np.arange(count) + 0.5) / count)


def sample_event(event: Event, size: int, rng: np.random.Generator) -> WeightedSample:
    """Sample about the design points of the central surface and of a pessimistic one."""
    d = event.space.whole.dimension
    side = 1 if event.predict(np.zeros((1, d))).margin[0] >= 0 else -1
    ends, shares, reached = _design_points(event, side, rng)
    centres = np.vstack([np.zeros((len(_CENTRED), d)), ends])
    shares = np.r_[list(_CENTRED.values()), shares * (1 - sum(_CENTRED.values()))]
    stds = np.r_[list(_CENTRED), np.ones(len(centres) - len(_CENTRED))]

    uniforms = sobol_uniforms(size, d + 1, rng)
    chosen = np.searchsorted(np.cumsum(shares)[:-1], uniforms[:, 0])
    z = centres[chosen] + stds[chosen, None] * ndtri(uniforms[:, 1:])
    squares = (z * z).sum(axis=1, keepdims=True)
    apart = (squares - 2 * z @ centres.T + (centres**2).sum(axis=1)) / stds**2
    weights = 1 / (size * np.exp((squares - apart) / 2) @ (shares / stds**d))
    found = event.predict(z)
    margin = found.margin
    hit = weights * (side * margin < 0)
    # Consecutive blocks of a Sobol sequence are each even, and overstate the error a little.
    error = hit.reshape(REPLICATES, -1).sum(axis=1).std(ddof=1) * REPLICATES**0.5
    error = max(error, hit.sum() / max(np.count_nonzero(hit), 1))
    resolution = 1 / (size * shares[0])
    return WeightedSample(
        z, weights, margin, found.std, side, hit.sum(), error, resolution, ends[reached]
    )


def _design_points(
    event: Event, side: int, rng: np.random.Generator
) -> tuple[Scores, Float[np.ndarray, " k"], np.ndarray]:
    """The likeliest points of each region of the rarer outcome, and a share for each.

    The last array lists those that lie on the central surface's boundary.
    """
    d = event.space.whole.dimension

    def margins(z: Scores, pessimism: np.ndarray) -> np.ndarray:
        found = event.predict(z)
        return side * found.margin - pessimism * found.std

    widths = np.linspace(1, _WIDEST_PILOT, _PILOT)[:, None]
    pilot = np.vstack(
        [widths * sobol_scores(_PILOT, d, rng), event.space.padded(event.z)]
    )
    levels = np.array([0, _PESSIMISM])
    z = np.vstack([_seeds(pilot, each) for each in margins(pilot, levels[:, None])])
    # A discrete input has no slope, so each search keeps the value of its seed.
    z, free = event.space.whole.snapped(z), ~event.space.whole.discrete
    pessimism = np.repeat(levels, _SEEDS * (d + 1))
    offsets = _DIFFERENCE * np.eye(d + 1, d)
    # The iteration of Hasofer, Lind, Rackwitz and Fiessler, with ever shorter steps.
    for longest in _LONGEST_STEP * 0.75 ** np.arange(_STEPS):
        values = margins((z[:, None] + offsets).reshape(-1, d), pessimism).reshape(
            -1, d + 1
        )
        slopes = (values[:, :-1] - values[:, -1:]) * free / _DIFFERENCE
        steepness = np.linalg.norm(slopes, axis=1) + 1e-100
        gap = values[:, -1] / steepness
        reach = np.clip(
            (slopes * z).sum(axis=1) / steepness - gap, -_FURTHEST, _FURTHEST
        )
        step = slopes * (reach / steepness)[:, None] - z * free
        before, z = (
            z,
            z
            + step
            / np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / longest, 1),
        )
    gap += ((slopes * (z - before)).sum(axis=1)) / steepness
    likelihood = (
        ndtr(-np.linalg.norm(z, axis=1) - np.maximum(gap, 0)).reshape(2, -1) + 1e-300
    )
    shares = 0.7 * likelihood / likelihood.sum(axis=1, keepdims=True) + 0.3 / _SEEDS
    return (
        z,
        (shares * [[0.6], [0.4]]).ravel(),
        np.flatnonzero(np.abs(gap[:_SEEDS]) < _ARRIVED),
    )


def _seeds(z: Scores, margins: np.ndarray) -> Scores:
    """The likeliest failures, then the nearest misses, each in a direction of its own."""
    radius = np.linalg.norm(z, axis=1) + 1e-100
    rank = np.argsort(np.lexsort((radius, np.maximum(margins, 0)))).astype(float)
    seeds = []
    for _ in range(_SEEDS):
        seeds.append(best := np.argmin(rank))
        rank += len(z) * (z @ z[best] >= _SAME_DIRECTION * radius * radius[best])
        rank[best] = np.inf
    return z[seeds]
