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
    move: Scalar  # The step that led to c, from a point with this margin.
    margin: Scalar
    steps: Int[Array, ""]


def _secant(
    margin: Callable[[Scalar], Scalar], c: Scalar, slope: Scalar, tolerance: float
) -> _Secant:
    def step(last: _Secant) -> _Secant:
        value = margin(last.c)
        slope = jnp.where(last.steps > 0, (value - last.margin) / last.move, last.slope)
        move = jnp.clip(-value / slope, -_LONGEST_STEP, _LONGEST_STEP)
        c = jnp.clip(last.c + move, -MOST_SCORE, MOST_SCORE)
        return _Secant(c, slope, c - last.c, value, last.steps + 1)

    return lax.while_loop(
        lambda last: (jnp.abs(last.move) > tolerance) & (last.steps < _STEPS),
        step,
        _Secant(c, slope, jnp.full_like(c, jnp.inf), 0 * c, jnp.int32(0)),
    )


def follow(
    along: Along, roots: Roots, tolerance: float
) -> tuple[Roots, Int[Array, ""]]:
    """The roots on a finer mesh, by secants that start from these; and the calls made.

    The roots are taken in turn, so that the usual line pays for only one.
    """

    def next_root(state: tuple[Roots, Array, Array]) -> tuple[Roots, Array, Array]:
        roots, waiting, calls = state
        i = jnp.argmax(waiting)
        c, slope = roots.c[i], roots.slope[i]
        end = _secant(lambda c: along(c)[roots.side[i]], c, slope, tolerance)
        found = (jnp.abs(end.move) <= tolerance) & (end.slope / slope > 0)
        roots = roots._replace(
            c=roots.c.at[i].set(jnp.where(found, end.c, c)),
            slope=roots.slope.at[i].set(jnp.where(found, end.slope, slope)),
            lost=roots.lost.at[i].set(~found),
        )
        return roots, waiting.at[i].set(False), calls + end.steps

    start = roots, roots.live & jnp.isfinite(roots.slope), jnp.int32(0)
    roots, _, calls = lax.while_loop(lambda state: state[1].any(), next_root, start)
    return roots, calls
