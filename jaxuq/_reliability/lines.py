"""The failure probability along straight lines in standard normal space."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inputs.special import normal_tails
from .limit_state import REACH, Margin, fails

_FIXED_SCAN = (-7.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.5, 6.0, 9.0)
_NEAR_SCAN = (-1.2, -0.55, -0.15, 0.2, 0.6, 1.3, 2.2)
ROOTS = 3
_SECANT_STEPS = 9
_STEPS = 36


class Lines(NamedTuple):
    """What k lines found. The root arrays have shape (ROOTS, k)."""

    probability: Array
    safe: Array  # The probability of the rest of the line.
    moment: Array  # The integral of c over the failing part.
    unsure: Array  # The part of it where the model gave NaN.
    nan_count: Array
    roots: Array
    density: Array  # The normal density at each root, or 0 where there is none.
    unknown: Array  # The density at jumps and at unrefined roots, for each line.
    calls: Array


def _refine(
    along: Margin, a: Array, b: Array, at_a: Array, at_b: Array, active: Array
) -> tuple[Array, Array, Array]:
    """Roots in brackets, whether each is a true zero and not a jump, and the steps taken.

    False position with the Illinois rule, then bisection for whatever is left.
    """
    small = max(1e-9, 300 * float(jnp.finfo(a.dtype).eps))
    # The nearer end sets the scale, since the other may be huge for a steep margin.
    size = jnp.minimum(abs(at_a), abs(at_b))
    rise = abs(at_b - at_a)
    size = jnp.where(size > 1e-18 * rise, jnp.minimum(rise, 1e4 * size), rise)
    size = jnp.where(jnp.isfinite(size), size, 0)

    def step(state: tuple) -> tuple:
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
        return (
            a,
            b,
            at_a,
            at_b,
            busy & ~close & (jnp.abs(b - a) > 10 * small),
            count + 1,
        )

    state = (a, b, at_a, at_b, active, jnp.int32(0))
    _, b, _, at_b, _, count = lax.while_loop(
        lambda s: s[4].any() & (s[5] < _STEPS), step, state
    )
    return b, jnp.abs(at_b) <= max(1e-5, 100 * small) * size, count


def integrate_lines(
    margin: Margin,
    feet: Array,
    directions: Array,
    expected: Array,
    start: Array,
    probe: Array,
) -> Lines:
    """Integrate the normal density over the failing part of each line foot + c direction.

    Only c >= `start` counts. Each line is scanned, most finely near its `expected` root,
    and its likeliest sign changes are refined. One more point, `probe` from the expected
    root, corrects for anything that the scan stepped over, so the sum has no bias.
    """
    d, k = feet.shape

    def along(c: Array) -> Array:
        points = feet[:, None] + c * directions[:, None]
        return margin(points.reshape(d, -1)).reshape(c.shape)

    fixed = jnp.broadcast_to(jnp.array(_FIXED_SCAN)[:, None], (len(_FIXED_SCAN), k))
    near = jnp.clip(expected + jnp.array(_NEAR_SCAN)[:, None], -REACH, REACH)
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
    brackets = (jnp.where(picked, each, 0).sum(1) for each in (a, b, at_a, at_b))
    roots, smooth, steps = _refine(along, *brackets, active=picked.any(1))  # type: ignore[misc]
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
        jnp.sum(density * ~smooth, 0) + 0.4 * left.sum(0) + jnp.abs(missed),
        jnp.full(k, len(grid) + 1 + ROOTS * steps),
    )
