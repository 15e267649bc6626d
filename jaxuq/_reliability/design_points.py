"""The most likely points of the failure boundary, from several starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray, Scalar

from .._numerics.golden import GOLDEN
from .._sampling.monte_carlo import normal_scores
from .margin import MOST_SCORE, Margin
from .nearest import lengths, nearest_points

# The constants below were chosen by judgement. Lengths are in standard deviations.
STARTS = 16
# The points of inflated variance that are drawn for each start that one may replace.
_WIDE_POINTS = 32
# A search has reached the boundary within this gap, and converged within this miss.
_MOST_GAP = 0.05
_MOST_MISS = 0.02
# Design points are one if their normals have this cosine, which is within 6 degrees.
_SAME_DIRECTION = 0.995
# Points that hold over _LEAST_SHARE of the probability split _EVEN_SHARE more evenly.
_LEAST_SHARE = 1e-5
_EVEN_SHARE = 0.2


class DesignPoints(NamedTuple):
    """The end of each search, nearest the origin first. Only `distinct` ones count."""

    points: Float[Array, "d starts"]
    directions: Float[Array, "d starts"]  # Unit normals into the failure region.
    distances: Float[Array, " starts"]  # Negative if the origin fails.
    slopes: Float[Array, " starts"]  # The length of the margin's gradient.
    converged: Bool[Array, " starts"]
    distinct: Bool[Array, " starts"]
    calls: Scalar

    @property
    def shares(self) -> Float[Array, " starts"]:
        """How to split samples between the points: by probability, with a floor."""
        tails = jax.scipy.stats.norm.logsf(jnp.clip(self.distances, 0, MOST_SCORE))
        shares = jax.nn.softmax(tails, where=self.distinct)
        shares = jnp.where(
            shares > _LEAST_SHARE, shares + _EVEN_SHARE / self.distinct.sum(), 0
        )
        return shares / shares.sum()


def _with_wide_starts(
    margin: Margin, first: Float[Array, "d starts"], key: PRNGKeyArray
) -> Float[Array, "d starts"]:
    """Replace half of the starts by failures from a wide sample, if it has any.

    A failure mode that is steep, or only in other units, is invisible from safe points.
    """
    (d, starts), count = first.shape, first.shape[1] // 2
    scales = 1.5 + 2.5 * (jnp.arange(_WIDE_POINTS * count) * GOLDEN % 1)
    wide = jnp.clip(
        scales * normal_scores(key, d, len(scales)), -MOST_SCORE, MOST_SCORE
    )
    values = margin(jnp.hstack([first[:, :1], wide]))
    other_side = (values[1:] < 0) != (values[0] < 0)
    rows = jnp.nonzero(other_side, size=count)[0]
    failures = jnp.where(
        jnp.arange(count) < other_side.sum(), wide[:, rows], first[:, -count:]
    )
    return jnp.hstack([first[:, : starts - count], failures])


def _first_points(
    margin: Margin, dimension: int, starts: int, key: PRNGKeyArray
) -> Float[Array, "d starts"]:
    """The origin, and then opposite pairs of points around it or failures."""
    pairs = jax.random.normal(key, (dimension, starts // 2))
    pairs *= jnp.linspace(4.5, 1.5, starts // 2) / lengths(pairs)
    opposite = jnp.stack([pairs, -pairs], axis=-1).reshape(dimension, -1)
    first = jnp.hstack([jnp.zeros((dimension, 1)), opposite])[:, :starts]
    if starts > 3:
        return _with_wide_starts(margin, first, jax.random.fold_in(key, 1))
    return first


def find_design_points(
    margin: Margin, dimension: int, starts: int, key: PRNGKeyArray
) -> DesignPoints:
    """Minimise |z| on the boundary, from several starts.

    If no search reaches the boundary, their directions are still returned, all as distinct.
    """
    first = _first_points(margin, dimension, starts, key)
    z, normal, slope, gap, miss, calls = nearest_points(margin, first)
    # At a corner of the boundary a search cannot settle, but its end is still of use.
    reached = (jnp.abs(gap) < _MOST_GAP) & jnp.isfinite(miss)
    converged = miss < _MOST_MISS
    fallback = jnp.where(lengths(first) > 0, first, 1)
    side = jnp.sign(jnp.sum(normal * z, 0))
    normal = jnp.where(~converged & (side != 0), side * z / lengths(z), normal)
    normal = jnp.where(reached, normal, fallback / lengths(fallback))
    distance = jnp.where(reached, jnp.sum(normal * z, 0) + gap, 3.0)
    rank = jnp.argsort(
        jnp.where(reached, jnp.abs(distance) + 0.02 * ~converged, jnp.inf)
    )
    normal, distance, usable = (
        normal[:, rank],
        distance[rank],
        (reached | ~reached.any())[rank],
    )
    repeats = jnp.tril(normal.T @ normal > _SAME_DIRECTION, -1).any(axis=1)
    calls += (starts > 3) * (_WIDE_POINTS * (starts // 2) + 1)
    return DesignPoints(
        normal * distance,
        normal,
        distance,
        slope[rank],
        converged[rank],
        usable & ~repeats,
        calls,
    )
