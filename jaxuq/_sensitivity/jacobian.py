"""A model's derivatives at one point, in whichever mode of autodiff suits it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._numerics.autodiff import uses_forward
from .._sampling.memory import map_points


def value_and_jacobian(
    function: Callable[[Array], Array],
    x: Float[Array, " d"],
    advice: str,
    chunk_size: int | None = None,
) -> tuple[Float[Array, "*m"], Float[Array, "*m d"]]:
    """The output and its derivatives, of which `chunk_size` rows or columns go at once.

    Reverse mode is cheaper for few outputs and forward mode for few inputs, and each
    stands in for the other. `advice` is the way out for a function that has neither.
    """
    function, x = jax.jit(function), jnp.asarray(x)
    many = jax.eval_shape(function, x).size > x.size
    refusal = f"JAX cannot differentiate the model; {advice}."
    if uses_forward(function, x, prefer=many, refusal=refusal):
        y, columns = map_points(
            lambda step: jax.jvp(function, (x,), (step,)),
            jnp.eye(x.size, dtype=x.dtype),
            chunk_size,
        )
        return y[..., 0], columns
    y, pull = jax.vjp(function, x)
    rows = map_points(
        lambda weights: pull(weights.reshape(y.shape))[0],
        jnp.eye(y.size, dtype=y.dtype),
        chunk_size,
    )
    return y, rows.T.reshape(*y.shape, x.size)
