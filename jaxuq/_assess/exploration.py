"""Whether the runs cover the likely inputs: between the design's levels, and far out.

The thresholds are tuned on the development families of the calibration benchmark.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from .band import Band
from .doubt import Doubt
from .space import Space

# No input may have more probability than this between two of its levels.
_WIDEST_GAP = 0.35
# A hidden mode matters if it would add this share of the probability. The posterior chance
# of such a mode must be below the second figure.
_MATTERS, _TOLERATED = 0.5, 0.006
# Exploration aims at no smaller probability than this, which is a normal score of 5.7.
LEAST_EXPLORED = 1e-8
_PROBES, _MOST_PROBES = 512, 40


def between_levels(
    space: Space, x: np.ndarray, rng: np.random.Generator
) -> list[Doubt]:
    """A design of three levels cannot tell a ripple or a cubic from nothing."""
    levels = ndtr(space.marginal_scores(x))
    levels = np.vstack([np.zeros(space.dimension), levels, np.ones(space.dimension)])
    # Nothing lies between the values of a discrete input.
    widest_gap = np.where(space.discrete, 1, _WIDEST_GAP)
    wide = np.diff(np.sort(levels, axis=0), axis=0).max(axis=0) > widest_gap
    if not wide.any():
        return []
    given, columns = len(levels), np.arange(space.dimension)
    while (
        (gaps := np.diff(ordered := np.sort(levels, axis=0), axis=0)) > widest_gap
    ).any():
        # Ties are broken by chance, so that the inputs do not move together.
        widest = np.argmax(gaps * rng.uniform(0.8, 1, gaps.shape), axis=0)
        # Off centre, so that no ripple can pass through every level.
        share = rng.uniform(1 / 3, 2 / 3, space.dimension)
        levels = np.vstack(
            [levels, ordered[widest, columns] + share * gaps[widest, columns]]
        )
    points = np.linalg.solve(space.root, ndtri(levels[given:]).T).T
    names = [name for name, gap in zip(space.names, wide, strict=True) if gap]
    which = ", ".join(names) if len(names) <= 3 else f"{len(names)} inputs"
    return [
        Doubt(
            f"much of the likely range of {which} has no run",
            f"Run between the design's levels, as at {space.describe(points[0])}.",
            points,
        )
    ]


def least_ruled_out(band: Band) -> float:
    """The least probability beside which no unseen way to fail could matter."""
    added, tolerated = np.sort(band.hidden.added), int(_TOLERATED / band.hidden.chance)
    return added[-tolerated - 1] / _MATTERS if len(added) > tolerated else 0.0


def unexplored(
    band: Band, rng: np.random.Generator, overall: float, matters: float = _MATTERS
) -> list[Doubt]:
    """The runs must reach far enough, in every direction, to meet a second failure mode.

    A mode matters if it would add that share of the probability `overall`.
    """
    event, hidden = band.best.event, band.hidden
    rarer = max(min(overall, 1 - overall), LEAST_EXPLORED)
    planes = hidden.planes.select(hidden.added > matters * rarer)
    if len(planes.distances) * hidden.chance <= _TOLERATED:
        return []
    # A probe reaches the furthest plane that matters, along up to four directions at once.
    d, reach = event.space.dimension, planes.distances.max()
    chosen = rng.integers(len(planes.distances), size=(_PROBES, 4))
    counts = 1 + np.arange(_PROBES) % 4
    probes = (
        planes.directions[chosen] * (np.arange(4) < counts[:, None])[..., None]
    ).sum(1)
    probes /= np.abs(probes @ event.space.root.T).max(axis=1, keepdims=True) + 1e-12
    longest = min(np.sqrt(1.6 + d / 5), 7 / reach)
    probes *= reach / np.maximum(
        np.linalg.norm(probes, axis=1, keepdims=True) / longest, 1
    )
    margins = event.predict(event.space.padded(probes)).margin
    seen = planes.seen_by(probes, margins / hidden.slope)
    best: list[int] = []
    while (
        len(seen) * hidden.chance > _TOLERATED
        and seen.any()
        and len(best) < _MOST_PROBES
    ):
        best.append(int(np.argmax(seen.sum(axis=0))))
        seen = seen[~seen[:, best[-1]]]
    if not best:
        return []
    runs = "a run" if len(best) == 1 else f"about {len(best)} runs"
    return [
        Doubt(
            "the runs do not reach far enough in every direction to rule out another way to fail",
            f"Explore with {runs} further out, as at {event.space.describe(probes[best[0]])}.",
            probes[best],
        )
    ]
