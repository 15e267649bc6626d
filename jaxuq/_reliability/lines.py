"""The failure probability along straight lines in standard normal space."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Scalar

from .._inputs.special import normal_tails
from .limit_state import MOST_SCORE, Margin, fails

# Where a line is scanned, in standard deviations from its origin and from its expected
# root. These and the counts below were chosen by judgement.
_FIXED_SCAN = (-7.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.5, 6.0, 9.0)
_NEAR_SCAN = (-1.2, -0.55, -0.15, 0.2, 0.6, 1.3, 2.2)
ROOTS = 3
_SECANT_STEPS = 9
_STEPS = 36
# A root is a jump if the margin there keeps this share of its scale. Chosen by judgement.
_JUMP = 1e-5
# 1 / √(2π) to one digit, which turns exp(-c² / 2) into a normal density.
_PEAK_DENSITY = 0.4


class Lines(NamedTuple):
    """What k lines found."""

    probability: Float[Array, " k"]
    safe: Float[Array, " k"]  # The probability of the rest of the line.
    moment: Float[Array, " k"]  # The integral of c over the failing part.
    nan_part: Float[Array, " k"]  # The probability where the model gave NaN.
    nan_count: Int[Array, " k"]
    roots: Float[Array, "roots k"]
    density: Float[Array, "roots k"]  # The normal density, or 0 if there is no root.
    unknown: Float[Array, " k"]  # The density at jumps and at unrefined roots.
    calls: Int[Array, " k"]


class _Brackets(NamedTuple):
    """The ends of each bracket, of which b is the newer, and the margin at them."""

    a: Float[Array, "roots k"]
    b: Float[Array, "roots k"]
    at_a: Float[Array, "roots k"]
    at_b: Float[Array, "roots k"]
    busy: Bool[Array, "roots k"]
    steps: Scalar


def _refine(
    along: Callable[[Array], Array], start: _Brackets
) -> tuple[Float[Array, "roots k"], Bool[Array, "roots k"], Scalar]:
    """Roots in brackets, whether each is a true zero and not a jump, and the steps taken.

    False position with the Illinois rule, then bisection for whatever is left.
    """
    a, at_a, at_b = start.a, start.at_a, start.at_b
    small = max(1e-9, 300 * float(jnp.finfo(a.dtype).eps))
    # The nearer end sets the scale, since the other may be huge for a steep margin.
    size = jnp.minimum(abs(at_a), abs(at_b))
    rise = abs(at_b - at_a)
    size = jnp.where(size > 1e-18 * rise, jnp.minimum(rise, 1e4 * size), rise)
    size = jnp.where(jnp.isfinite(size), size, 0)

    def step(state: _Brackets) -> _Brackets:
        a, b, at_a, at_b, busy, count = state
        secant = b - at_b * (b - a) / (at_b - at_a)
        inside = ((secant - a) * (secant - b) < 0) & (count < _SECANT_STEPS)
        c = jnp.where(inside, secant, (a + b) / 2)
        at_c = along(c)
        crossed = fails(at_c) != fails(at_b)
        new = (jnp.where(crossed, b, a), c, jnp.where(crossed, at_b, at_a / 2), at_c)
        a, b, at_a, at_b = (
            jnp.where(busy, *pair) for pair in zip(new, state, strict=False)
        )
        # An exact zero may be the edge of a flat stretch, so only a bracket settles it.
        close = (jnp.abs(at_b) <= small * size) & ((at_b != 0) | (inside & (count < 2)))
        busy = busy & ~close & (jnp.abs(b - a) > 10 * small)
        return _Brackets(a, b, at_a, at_b, busy, count + 1)

    end = lax.while_loop(lambda s: s.busy.any() & (s.steps < _STEPS), step, start)
    return end.b, jnp.abs(end.at_b) <= max(_JUMP, 100 * small) * size, end.steps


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
    brackets = _Brackets._make([*chosen, picked.any(1), jnp.int32(0)])
    roots, smooth, steps = _refine(along, brackets)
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
    return Lines(
        jnp.sum(mass * failed, 0) + missed,
        jnp.sum(mass * ~failed, 0) - missed,
        -jnp.sum(jnp.diff(jax.scipy.stats.norm.pdf(cuts), axis=0) * failed, 0),
        jnp.sum(mass * (failed & beside_nan), 0),
        jnp.isnan(values).sum(0) + jnp.isnan(probed),
        roots,
        density * smooth,
        jnp.sum(density * ~smooth, 0) + _PEAK_DENSITY * left.sum(0) + jnp.abs(missed),
        jnp.full(k, len(grid) + 1 + ROOTS * steps),
    )
