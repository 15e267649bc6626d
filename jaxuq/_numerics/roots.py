"""Root finding."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


def bisect(
    function: Callable[[Array], Array],
    lower: Float[Array, "*shape"],
    upper: Float[Array, "*shape"],
    steps: int = 64,
) -> Float[Array, "*shape"]:
    """The root of an increasing, elementwise function between two arrays of limits.

    It is NaN where the limits do not bracket a root. It is differentiable in whatever
    the function closes over.
    """

    def solve(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            rises = function(middle) > 0
            return jnp.where(rises, low, middle), jnp.where(rises, middle, high)

        low, high = lax.fori_loop(0, steps, halve, lax.stop_gradient((lower, upper)))
        return (low + high) / 2

    root = lax.custom_root(
        function, lower, solve, lambda slope, y: y / slope(jnp.ones_like(y))
    )
    return jnp.where((function(lower) <= 0) & (function(upper) >= 0), root, jnp.nan)
