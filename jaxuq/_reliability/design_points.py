"""The most likely points of the failure boundary, from several starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._sampling.monte_carlo import normal_scores
from .limit_state import REACH, Margin, with_slopes

STARTS = 16
_STEPS = 60
_SCOUTS = 32
_FRACTIONS = (1.0, 0.5, 0.2, 0.05, 0.01)


class DesignPoints(NamedTuple):
    """The end of each search, nearest the origin first. Only `distinct` ones count."""

    points: Array  # Of shape (d, starts).
    directions: Array  # Unit normals that point into the failure region.
    distances: Array  # Negative if the origin fails.
    slopes: Array  # The length of the margin's gradient.
    converged: Array
    distinct: Array
    calls: Array

    @property
    def shares(self) -> Array:
        """How to split samples between the points: by probability, with a floor."""
        tails = jax.scipy.stats.norm.logsf(jnp.clip(self.distances, 0, REACH))
        shares = jax.nn.softmax(tails, where=self.distinct)
        shares = jnp.where(shares > 1e-5, shares + 0.2 / self.distinct.sum(), 0)
        return shares / shares.sum()


def _with_scouts(margin: Margin, first: Array, key: Array) -> Array:
    """Replace half of the starts by failures from a wide sample, if it has any.

    A failure mode that is steep, or only in other units, is invisible from safe points.
    """
    (d, starts), count = first.shape, first.shape[1] // 2
    scales = 1.5 + 2.5 * (jnp.arange(_SCOUTS * count) * 0.6180339887 % 1)
    wide = jnp.clip(scales * normal_scores(key, d, len(scales)), -REACH, REACH)
    values = lax.stop_gradient(margin(jnp.hstack([first[:, :1], wide])))
    other_side = (values[1:] < 0) != (values[0] < 0)
    rows = jnp.nonzero(other_side, size=count)[0]
    scouts = jnp.where(
        jnp.arange(count) < other_side.sum(), wide[:, rows], first[:, -count:]
    )
    return jnp.hstack([first[:, : starts - count], scouts])


def find_design_points(
    margin: Margin, dimension: int, starts: int, key: Array
) -> DesignPoints:
    """Minimise |z| on the boundary, by Hasofer-Lind steps with a line search.

    One search starts at the origin, and the others at failures or in opposite pairs. If
    none reaches the boundary, their directions are still returned, all as distinct.
    """
    both = with_slopes(margin)
    tolerance = 30 * float(jnp.finfo(float).eps) ** 0.5
    pairs = jax.random.normal(key, (dimension, starts // 2))
    pairs *= jnp.linspace(4.5, 1.5, starts // 2) / jnp.linalg.norm(pairs, axis=0)
    opposite = jnp.stack([pairs, -pairs], axis=-1).reshape(dimension, -1)
    first = jnp.hstack([jnp.zeros((dimension, 1)), opposite])[:, :starts]

    if starts > 3:
        first = _with_scouts(margin, first, jax.random.fold_in(key, 1))

    def norm(v: Array) -> Array:
        return jnp.linalg.norm(v, axis=0)

    def step(state: tuple) -> tuple:
        z, *_, count = state
        value, gradient = both(z)
        slope = norm(gradient)
        normal, gap = -gradient / slope, value / slope
        move = normal * (jnp.sum(normal * z, 0) + gap) - z
        move *= jnp.minimum(1, 3 / norm(move))
        penalty = (2 * norm(z) + 2 * norm(z + move) + 1) / slope
        trials = z[:, None] + jnp.array(_FRACTIONS)[:, None] * move[:, None]
        values = margin(trials.reshape(dimension, -1)).reshape(-1, starts)
        merit = jnp.nan_to_num(
            norm(trials) ** 2 / 2 + penalty * jnp.abs(values), nan=jnp.inf
        )
        best = jnp.take_along_axis(trials, jnp.argmin(merit, 0)[None, None], 1)[:, 0]
        miss = jnp.where(norm(z) < 2 * REACH, norm(move), jnp.nan)
        # A finished or lost search stays where its normal was taken.
        return jnp.where(miss > tolerance, best, z), normal, slope, gap, miss, count + 1

    blank = jnp.ones(starts)
    z, normal, slope, gap, miss, count = lax.while_loop(
        lambda s: jnp.any(s[4] > tolerance) & (s[5] < _STEPS),
        step,
        (first, first, blank, blank, blank, jnp.int32(0)),
    )
    # At a corner of the boundary a search cannot settle, but its end is still of use.
    reached = (jnp.abs(gap) < 0.05) & jnp.isfinite(miss)
    converged = miss < max(1e-2, tolerance)
    fallback = jnp.where(norm(first) > 0, first, 1)
    radial = reached & ~converged & (norm(z) > 0) & (jnp.sum(normal * z, 0) > 0)
    normal = jnp.where(
        radial, z / norm(z), jnp.where(reached, normal, fallback / norm(fallback))
    )
    distance = jnp.where(reached, jnp.sum(normal * z, 0) + gap, 3.0)
    rank = jnp.argsort(
        jnp.where(reached, jnp.abs(distance) + 0.02 * ~converged, jnp.inf)
    )
    normal, distance, usable = (
        normal[:, rank],
        distance[rank],
        (reached | ~reached.any())[rank],
    )
    repeats = jnp.tril(normal.T @ normal > 0.995, -1).any(axis=1)
    calls = count * starts * (1 + len(_FRACTIONS)) + (starts > 3) * (
        _SCOUTS * (starts // 2) + 1
    )
    return DesignPoints(
        normal * distance,
        normal,
        distance,
        slope[rank],
        converged[rank],
        usable & ~repeats,
        calls,
    )
