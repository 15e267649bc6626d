"""The margin of a failure event, as the estimators' kernels take it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Scalar

# Maps scores to margins, which are negative where the model fails.
Margin = Callable[[Float[Array, "d k"]], Float[Array, " k"]]

# No estimator looks further out than this, where the normal tail is 1e-21.
MOST_SCORE = 9.5
# The steps of a root search that may be secants, and all of them. Chosen by judgement.
_SECANT_STEPS = 9
_STEPS = 36


def fails(margin: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether a margin is a failure. NaN is never safe."""
    return ~(margin >= 0)


class Planes(NamedTuple):
    """The margin's tangent plane at each point."""

    value: Float[Array, " k"]
    slope: Float[Array, " k"]  # The length of the gradient.
    normal: Float[Array, "d k"]  # Towards failure; NaN where the slope is zero.


def tangent_planes(margin: Margin, z: Float[Array, "d k"]) -> Planes:
    """The margin and its gradient at each point."""
    value, pull = jax.vjp(margin, z)
    (gradient,) = pull(jnp.ones_like(value))
    # The square of a gradient in the user's units may not fit in a float.
    largest = jnp.abs(gradient).max(axis=0)
    direction = gradient / largest
    length = jnp.linalg.norm(direction, axis=0)
    slope = jnp.where(largest == 0, 0, largest * length)
    return Planes(value, slope, -direction / length)


class Brackets(NamedTuple):
    """Stretches of paths with one end failing, and the margin at both ends."""

    a: Float[Array, "*batch"]
    b: Float[Array, "*batch"]
    at_a: Float[Array, "*batch"]
    at_b: Float[Array, "*batch"]
    busy: Bool[Array, "*batch"]  # False where there is nothing to find.


def crossings(
    along: Callable[[Array], Array], start: Brackets, tolerance: float
) -> tuple[Float[Array, "*batch"], Scalar]:
    """Where failure begins in each bracket, be it at a zero or a jump, and the steps taken.

    False position with the Illinois rule, then bisection for whatever is left.
    """
    small = max(tolerance, 300 * float(jnp.finfo(start.a.dtype).eps))
    # The nearer end sets the scale, since the other may be huge for a steep margin.
    size = jnp.minimum(abs(start.at_a), abs(start.at_b))
    rise = abs(start.at_b - start.at_a)
    size = jnp.where(size > 1e-18 * rise, jnp.minimum(rise, 1e4 * size), rise)
    size = jnp.where(jnp.isfinite(size), size, 0)

    def step(state: tuple[Brackets, Array]) -> tuple[Brackets, Array]:
        (a, b, at_a, at_b, busy), count = state
        secant = b - at_b / (at_b - at_a) * (b - a)
        inside = ((secant - a) * (secant - b) < 0) & (count < _SECANT_STEPS)
        c = jnp.where(inside, secant, (a + b) / 2)
        at_c = along(c)
        crossed = fails(at_c) != fails(at_b)
        new = (jnp.where(crossed, b, a), c, jnp.where(crossed, at_b, at_a / 2), at_c)
        a, b, at_a, at_b = (
            jnp.where(busy, *pair) for pair in zip(new, state[0], strict=False)
        )
        # An exact zero may be the edge of a flat stretch, so only a bracket settles it.
        close = (jnp.abs(at_b) <= small * size) & ((at_b != 0) | (inside & (count < 2)))
        busy = busy & ~close & (jnp.abs(b - a) > 10 * small)
        return Brackets(a, b, at_a, at_b, busy), count + 1

    end, steps = lax.while_loop(
        lambda s: s[0].busy.any() & (s[1] < _STEPS), step, (start, jnp.int32(0))
    )
    return end.b, steps
