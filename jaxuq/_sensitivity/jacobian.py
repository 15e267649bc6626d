"""A model's derivatives at one point, in whichever mode of autodiff suits it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

Model = Callable[[Any], Any]


def traceable(model: Model, advice: str) -> Callable[[Array], Array]:
    """The model with a checked output, and with `advice` if JAX cannot trace it."""

    def call(x: Array) -> Array:
        try:
            y = jnp.asarray(model(x))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                "JAX cannot trace the model. Write it with jax.numpy, with jnp.where "
                f"in place of `if`; or {advice}."
            ) from error
        if y.ndim > 1 or y.size == 0 or jnp.iscomplexobj(y):
            raise ValueError(
                "The model must return a real scalar or 1-D array for one point, got "
                f"{y.dtype} of shape {y.shape}."
            )
        return y if jnp.issubdtype(y.dtype, jnp.floating) else y.astype(x.dtype)

    return call


def value_and_jacobian(
    function: Callable[[Array], Array], x: Float[Array, " d"]
) -> tuple[Float[Array, "*m"], Float[Array, "*m d"]]:
    """The output, and its derivatives.

    Reverse mode is cheaper for few outputs and forward mode for few inputs. But a
    `while_loop` has no reverse mode and a `custom_vjp` no forward mode, so each mode
    stands in for the other.
    """
    twice = jax.jit(lambda x: (function(x),) * 2)
    first, second = jax.jacrev, jax.jacfwd
    if jax.eval_shape(twice, x)[0].size > x.size:
        first, second = jax.jacfwd, jax.jacrev  # type: ignore[assignment]
    try:
        jacobian, value = first(twice, has_aux=True)(x)
    except (TypeError, ValueError, NotImplementedError):
        jacobian, value = second(twice, has_aux=True)(x)
    return value, jacobian
