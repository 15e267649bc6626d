"""Follow the points where a line crosses the failure boundary, from mesh to mesh."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Bool, Float, Int, Scalar

from .._reliability.margin import MOST_SCORE

# From a distance along one line to the margin of each limit, negative where it fails.
Along = Callable[[Scalar], Float[Array, " sides"]]

# The constants below were chosen by judgement. Lengths are in standard deviations.
_DIFFERENCE_STEP = 0.05
# The margin jumps at a crossing that is this far from its tangent's zero.
LEAST_JUMP = 5e-3
_STEPS, _LONGEST_STEP = 10, 1.5


class Roots(NamedTuple):
    """The crossings of one line, of which only the `live` ones exist."""

    c: Float[Array, " roots"]
    slope: Float[Array, " roots"]  # Negative if failure lies beyond the root.
    side: Int[Array, " roots"]  # The limit that is crossed.
    live: Bool[Array, " roots"]
    lost: Bool[Array, " roots"]  # Not found on this mesh, and so left where it was.

    def density(self, start: Scalar) -> Float[Array, " roots"]:
        """The normal density at each root that lies on the line from `start` on."""
        return jnp.where(self.live & (self.c >= start), norm.pdf(self.c), 0)

    def signed_sum(self, beyond: Float[Array, " roots"]) -> Scalar:
        """A measure of the failing part up to a constant, from one of each root's far side."""
        return jnp.sum(jnp.where(self.live, -jnp.sign(self.slope) * beyond, 0))


def first_roots(
    along: Along, c: Float[Array, " roots"], live: Bool[Array, " roots"]
) -> tuple[Roots, int]:
    """Crossings that a scan found, with their slopes; and the calls made."""
    here, ahead = jax.vmap(jax.vmap(along))(jnp.stack([c, c + _DIFFERENCE_STEP]))
    side, rows = jnp.argmin(here, axis=1), jnp.arange(len(c))
    slope = (ahead[rows, side] - here[rows, side]) / _DIFFERENCE_STEP
    smooth = jnp.abs(here[rows, side] / slope) < LEAST_JUMP
    return Roots(
        c, jnp.where(smooth, slope, jnp.inf), side, live, live & ~smooth
    ), 2 * len(c)


class _Secant(NamedTuple):
    c: Scalar
    slope: Scalar
    move: Scalar  # The step that led to c, from a point with these margins.
    margins: Float[Array, " sides"]
    steps: Int[Array, ""]


class Followed(NamedTuple):
    """What one mesh gave along a line."""

    roots: Roots
    probed: Float[Array, " probes"]  # The least margin at each probe.
    calls: Int[Array, ""]


def follow(
    along: Along,
    roots: Roots,
    probes: Float[Array, " probes"],
    wanted: Bool[Array, " probes"],
    tolerance: float,
) -> Followed:
    """Solve at the `wanted` probes, and find the roots by secants that start from these.

    The roots are taken in turn, so that the usual line pays for only one. A probe is a
    search of one step, so that the solver is compiled once.
    """
    count, blank = len(probes), jnp.zeros_like(jax.eval_shape(along, probes[0]))

    def search(c: Scalar, slope: Scalar, side: Array, most_steps: Array) -> _Secant:
        def step(last: _Secant) -> _Secant:
            margins = along(last.c)
            rise = (margins - last.margins)[side]
            slope = jnp.where(last.steps > 0, rise / last.move, last.slope)
            move = jnp.clip(-margins[side] / slope, -_LONGEST_STEP, _LONGEST_STEP)
            c = jnp.clip(last.c + move, -MOST_SCORE, MOST_SCORE)
            return _Secant(c, slope, c - last.c, margins, last.steps + 1)

        return lax.while_loop(
            lambda last: (jnp.abs(last.move) > tolerance) & (last.steps < most_steps),
            step,
            _Secant(c, slope, jnp.full_like(c, jnp.inf), blank, jnp.int32(0)),
        )

    def next_search(state: tuple[Followed, Array]) -> tuple[Followed, Array]:
        (roots, probed, calls), waiting = state
        now = jnp.argmax(waiting)
        c, i = jnp.r_[probes, roots.c][now], jnp.maximum(now - count, 0)
        end = search(
            c, roots.slope[i], roots.side[i], jnp.where(now < count, 1, _STEPS)
        )
        found = (jnp.abs(end.move) <= tolerance) & (end.slope / roots.slope[i] > 0)
        this = jnp.arange(len(waiting)) == now
        probe, root = this[:count], this[count:]
        roots = roots._replace(
            c=jnp.where(root & found, end.c, roots.c),
            slope=jnp.where(root & found, end.slope, roots.slope),
            lost=jnp.where(root, ~found, roots.lost),
        )
        probed = jnp.where(probe, end.margins.min(), probed)
        return Followed(roots, probed, calls + end.steps), waiting & ~this

    start = Followed(roots, jnp.zeros(count), jnp.int32(0))
    waiting = jnp.r_[wanted, roots.live & jnp.isfinite(roots.slope)]
    return lax.while_loop(lambda state: state[1].any(), next_search, (start, waiting))[
        0
    ]
