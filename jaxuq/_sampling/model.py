"""What a model is, and the checks on it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._inputs.inputs import Inputs, require_inputs, require_order

Model = Callable[[Any], Any]

UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
REWRITE = (
    "JAX cannot trace the model. Write it with jax.numpy, with jnp.where in place of "
    "`if`; or "
)


def require_model(model: Model, inputs: Inputs) -> None:
    """Refuse a model that cannot be a function of these inputs."""
    if not callable(model):
        raise ValueError(f"model must be a function of one point, got {model!r}.")
    require_inputs(inputs)
    require_order(getattr(model, "input_names", None), inputs)


def require_output(y: Any) -> None:
    """Refuse an array that cannot be a model's output at one point."""
    if y.ndim > 1 or y.size == 0 or jnp.iscomplexobj(y):
        raise ValueError(
            "The model must return a real scalar or 1-D array for one point, got "
            f"{y.dtype} of shape {y.shape}."
        )


def call_model(
    model: Model,
    x: Float[Array, " d"],
    advice: str = "run it with evaluate and sample a fitted surface",
) -> Float[Array, "*m"]:
    """The model's output at one traced point, checked and in floating point.

    `advice` is the way out for a model that JAX cannot trace.
    """
    try:
        y = jnp.asarray(model(x))
    except UNTRACEABLE as error:
        raise ValueError(f"{REWRITE}{advice}.") from error
    except Exception as error:
        # Code that is not JAX's may fail on a tracer in any way.
        error.add_note(f"If the model is not written in JAX, {advice}.")
        raise
    require_output(y)
    return y if jnp.issubdtype(y.dtype, jnp.floating) else y.astype(x.dtype)


def traceable(model: Model, advice: str) -> Callable[[Array], Array]:
    """`call_model` for this model, as a function of the point."""
    return lambda x: call_model(model, x, advice)
