"""Failure modes that no run has met, and that a smooth surface cannot foresee.

A part fails by the least of several margins. A second mode, such as buckling beside
yield, leaves no trace on the output until it governs. So the prior holds a chance of one
more mode, whose margin is a plane in normal scores. A run rules out each plane that would
have given it less margin than it had. The planes that are left widen the interval.

A run that came out far worse than the others foretold may have met such a mode. The prior's
planes then count a second time, moved so as to pass through that run.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from .event import AtRuns
from .sample import WeightedSample
from .space import Scores

# The prior is chosen by judgement, and checked on the development families.
CHANCE = 0.3
_PLANES = 2048
# A plane's distance from the origin is uniform on this range.
_NEAREST, _FURTHEST = 0.5, 7.0
# Its margin falls faster than the known one by a factor that is log-uniform on this range.
_GENTLEST, _STEEPEST = 2.0, 40.0
# The chances that it depends on one input, on two, on three, and on all.
_SPARSITY = (0.4, 0.25, 0.15, 0.2)
# A run is a clue if it has less margin than was foretold, by this many normal scores. The
# worst few are followed up. Chosen by judgement, and checked on the development families.
_CLUE, _MOST_CLUES = 1.0, 4


class Planes(NamedTuple):
    """Modes that fail where `directions @ z > distances`."""

    directions: Float[np.ndarray, "planes d"]
    distances: Float[np.ndarray, " planes"]
    steepness: Float[np.ndarray, " planes"]

    def seen_by(self, z: Scores, clearance: np.ndarray) -> Bool[np.ndarray, "planes k"]:
        """Whether a run at each point, with this known margin, would reveal each plane."""
        own = self.steepness[:, None] * (
            self.distances[:, None] - self.directions @ z.T
        )
        return own < clearance

    def select(self, rows: np.ndarray | np.bool_ | slice) -> "Planes":
        return Planes._make(column[rows] for column in self)


class HiddenModes(NamedTuple):
    """The planes that the runs leave possible.

    Attributes:
        added: The failure probability that each would add.
        chance: The posterior probability of each one.
        slope: The known margin's fall for one unit of normal score.
    """

    planes: Planes
    added: Float[np.ndarray, " planes"]
    chance: float
    slope: float


def _prior(root: np.ndarray) -> Planes:
    """The planes are quadrature nodes, not a random result, so their seed is fixed."""
    rng, d = np.random.default_rng(0), len(root)
    counts = rng.choice([1, 2, 3, d], _PLANES, p=_SPARSITY)
    used = rng.random((_PLANES, d)).argsort(axis=1) < counts[:, None]
    directions = (used * rng.normal(size=(_PLANES, d))) @ root
    return Planes(
        directions / np.linalg.norm(directions, axis=1, keepdims=True),
        np.linspace(_NEAREST, _FURTHEST, _PLANES),
        np.exp(rng.uniform(np.log(_GENTLEST), np.log(_STEEPEST), _PLANES)),
    )


def hidden_modes(
    root: Float[np.ndarray, "continuous d"],
    z: Float[np.ndarray, "n d"],
    runs: AtRuns,
    sample: WeightedSample,
) -> HiddenModes:
    """The modes that are left, given the runs and their scores."""
    mean = np.average(sample.margin, weights=sample.weights)
    slope = np.average((sample.margin - mean) ** 2, weights=sample.weights) ** 0.5
    # A margin that is flat in the bulk must still fall to its limit somewhere.
    slope = max(slope, abs(mean) / _FURTHEST) + 1e-100
    prior = _prior(root)
    left = prior.select(~prior.seen_by(z, runs.margins / slope).any(axis=1))
    each = zip(left, *_through_clues(prior, z, runs, slope), strict=True)
    planes = Planes._make(map(np.concatenate, each))
    # The share of each plane's failures that fail already, from the sampled points.
    rows = slice(0, 1024)
    beyond = (
        planes.directions @ sample.z[rows, : root.shape[1]].T
        > planes.distances[:, None]
    )
    weights = sample.weights[rows]
    known = beyond @ (weights * (sample.margin[rows] < 0)) / (beyond @ weights + 1e-300)
    added = ndtr(-planes.distances) * (1 - known)
    return HiddenModes(planes, added, _chance_of_each(planes), slope)


def _through_clues(
    prior: Planes, z: Float[np.ndarray, "n d"], runs: AtRuns, slope: float
) -> Iterator[Planes]:
    """For each clue, its share of the planes that would explain it and no other run denies."""
    shortfalls = (runs.excused - runs.errors - 2 * runs.noise) / slope
    worst = np.argsort(-shortfalls)[:_MOST_CLUES]
    clues = worst[shortfalls[worst] > _CLUE]
    clearance = (runs.margins - runs.excused) / slope
    for turn, run in enumerate(clues):
        planes = prior.select(slice(turn, None, len(clues)))
        distances = planes.directions @ z[run] + clearance[run] / planes.steepness
        planes = planes._replace(distances=distances)
        # The same point on another mesh must differ by more than a mesh error would.
        others = runs.margins / slope - _CLUE * (z == z[run]).all(axis=1)
        denied = np.delete(planes.seen_by(z, others), run, axis=1)
        yield planes.select((distances > _NEAREST) & ~denied.any(axis=1))


def _chance_of_each(left: Planes) -> float:
    each = CHANCE / _PLANES
    return each / (1 - CHANCE + each * len(left.distances))


class UnseenKinks(NamedTuple):
    """How far kinks beyond every run could move an output's moments, in its own spreads."""

    shift: float
    stretch: float


def unseen_kinks(
    root: Float[np.ndarray, "continuous d"],
    z: Float[np.ndarray, "n d"],
    trend: Float[np.ndarray, " d"],
    tail: float,
) -> UnseenKinks:
    """The changes that have this chance of being exceeded, given the runs' scores.

    With no limit, a mode is a kink at its plane, beyond which the output turns up or down.
    `trend` is the output's correlation with each score.
    """
    planes = _prior(root)
    planes = planes.select(~planes.seen_by(z, np.zeros(len(z))).any(axis=1))
    directions, distance, steepness = planes
    beyond, density = ndtr(-distance), np.exp(-(distance**2) / 2) / np.sqrt(2 * np.pi)
    shift = steepness * (density - distance * beyond)
    square = steepness**2 * ((1 + distance**2) * beyond - distance * density)
    shared = 2 * steepness * beyond * (directions @ trend)
    variances = 1 + square - shift**2 + np.array([shared, -shared])
    # Each plane is two modes, one up and one down.
    rank = int(2 * tail / _chance_of_each(planes))
    most = [
        np.sort(np.r_[np.zeros(rank + 1), each])[-rank - 1]
        for each in (shift, variances.ravel())
    ]
    return UnseenKinks(most[0], max(most[1], 1) ** 0.5)
