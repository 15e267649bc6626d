"""The failure probability along straight lines in standard normal space."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from .._inputs.special import normal_score, normal_tails
from .._numerics.unrolled import fold
from .margin import MOST_SCORE, Brackets, Margin, crossings, fails

# Where a line is scanned, in standard deviations from its origin and from its expected
# root. These and the counts below were chosen by judgement.
_FIXED_SCAN = (-7.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.5, 6.0, 9.0)
_NEAR_SCAN = (-1.2, -0.55, -0.15, 0.2, 0.6, 1.3, 2.2)
ROOTS = 3
_ROOT_TOLERANCE = 1e-9
# 1 / √(2π) to one digit, which turns exp(-c² / 2) into a normal density.
_PEAK_DENSITY = 0.4


class Lines(NamedTuple):
    """What k lines found."""

    probability: Float[Array, " k"]
    safe: Float[Array, " k"]  # The probability of the rest of the line.
    nan_part: Float[Array, " k"]  # The probability where the model gave NaN.
    nan_count: Int[Array, " k"]
    roots: Float[Array, "roots k"]
    density: Float[Array, "roots k"]  # The normal density, or 0 if there is no root.
    unknown: Float[Array, " k"]  # The density at roots that were missed or not refined.
    # Weighted values of c that sample the safe side, in row 0, and the failing side.
    draws: Float[Array, "sides 2 k"]
    masses: Float[Array, "sides 2 k"]
    calls: Int[Array, " k"]


def _draw(
    mass: Float[Array, "stretches k"],
    below: Float[Array, "cuts k"],
    above: Float[Array, "cuts k"],
    share: Float[Array, " k"],
) -> Float[Array, " k"]:
    """The c of each line that has this share of the stretches' mass before it."""
    # A product with a triangle is far quicker than XLA's running sum.
    triangle = jnp.tri(len(mass), dtype=mass.dtype)
    passed = jnp.matmul(triangle, mass, precision="highest")
    target = share * passed[-1]
    rows = jnp.arange(len(mass), dtype=jnp.int32)[:, None]
    reached = (passed >= target) & (mass > 0)
    row = fold(jnp.minimum, jnp.where(reached, rows, len(mass) - 1))[None]
    rest, before, after = (
        jnp.take_along_axis(each, row, axis=0, mode="clip")[0]
        for each in (passed, below[1:], above[1:])
    )
    rest -= target
    before, after = before - rest, after + rest
    tail = 2 * jnp.maximum(jnp.minimum(before, after), jnp.finfo(float).tiny)
    c = normal_score(jnp.where(before < after, tail, -tail))
    return jnp.clip(c, -MOST_SCORE, MOST_SCORE)


def integrate_lines(
    margin: Margin,
    origins: Float[Array, "d k"],
    directions: Float[Array, "d k"],
    expected: Float[Array, " k"],
    start: Float[Array, " k"],
    probe: Float[Array, " k"],
) -> Lines:
    """Integrate the normal density over the failing part of each line, origin + c direction.

    Only c >= `start` counts. Each line is scanned, most finely near its `expected` root,
    and its likeliest sign changes are refined. One more point, `probe` from the expected
    root, corrects for anything that the scan stepped over, so the sum has no bias.
    """
    d, k = origins.shape

    def along(c: Array) -> Array:
        points = origins[:, None] + c * directions[:, None]
        return margin(points.reshape(d, -1)).reshape(c.shape)

    fixed = jnp.broadcast_to(jnp.array(_FIXED_SCAN)[:, None], (len(_FIXED_SCAN), k))
    near = jnp.clip(expected + jnp.array(_NEAR_SCAN)[:, None], -MOST_SCORE, MOST_SCORE)
    grid = jnp.vstack([fixed, near])
    # Ranking by comparison is far quicker than XLA's sort for so few rows.
    rows = jnp.arange(len(grid))
    earlier = (grid[None] < grid[:, None]) | (
        (grid[None] == grid[:, None]) & (rows < rows[:, None])[..., None]
    )
    grid = jnp.zeros_like(grid).at[earlier.sum(1), jnp.arange(k)].set(grid)
    values = along(jnp.vstack([grid, expected + probe]))
    values, probed = values[:-1], values[-1]
    failed = fails(values)

    a, b, at_a, at_b = grid[:-1], grid[1:], values[:-1], values[1:]
    changes = (failed[:-1] != failed[1:]) & (b > start)
    edges = a + (b - a) * jnp.clip(jnp.nan_to_num(at_a / (at_a - at_b), nan=0.5), 0, 1)
    left, picks = jnp.where(changes, jnp.exp(-(edges**2) / 2), 0), []
    for _ in range(ROOTS):
        picks.append((rows[:-1, None] == jnp.argmax(left, axis=0)) & (left > 0))
        left = jnp.where(picks[-1], 0, left)
    picked = jnp.stack(picks)
    chosen = [jnp.where(picked, each, 0).sum(1) for each in (a, b, at_a, at_b)]
    brackets = Brackets._make([*chosen, picked.any(1)])
    roots, steps = crossings(along, brackets, _ROOT_TOLERANCE)
    edges = jnp.where(picked.any(0), jnp.where(picked, roots[:, None], 0).sum(0), edges)

    # Each scanned point speaks for the stretch between its two edges.
    ends = jnp.full((1, k), 30.0)
    cuts = jnp.maximum(jnp.vstack([-ends, edges, ends]), start)
    below, above = normal_tails(cuts)
    mass = jnp.where(cuts[1:] < 0, below[1:] - below[:-1], above[:-1] - above[1:])
    c = expected + probe
    believed = jnp.any(failed & (cuts[:-1] <= c) & (c < cuts[1:]), axis=0)
    weight = jnp.where(c >= start, jnp.exp((probe**2 - c**2) / 2), 0)
    missed = weight * (fails(probed).astype(c.dtype) - believed)
    density = jnp.where(
        picked.any(1) & (roots >= start), jax.scipy.stats.norm.pdf(roots), 0
    )
    # NaN may begin anywhere between a scanned NaN and its neighbour.
    nan = jnp.pad(jnp.isnan(values), ((1, 1), (0, 0)))
    beside_nan = nan[:-2] | nan[1:-1] | nan[2:]
    sides = mass * jnp.stack([~failed, failed])
    share = normal_tails(probe)[0]
    drawn = jax.vmap(lambda side: _draw(side, below, above, share))(sides)
    return Lines(
        sides[1].sum(0) + missed,
        sides[0].sum(0) - missed,
        jnp.sum(mass * (failed & beside_nan), 0),
        jnp.isnan(values).sum(0) + jnp.isnan(probed),
        roots,
        density,
        _PEAK_DENSITY * left.sum(0) + jnp.abs(missed),
        jnp.stack([drawn, jnp.stack([c, c])], axis=1),
        jnp.stack([sides.sum(1), jnp.maximum(jnp.stack([-missed, missed]), 0)], axis=1),
        jnp.full(k, len(grid) + 1 + ROOTS * steps),
    )
