"""Derivatives in whichever mode of autodiff a function has.

A `while_loop` has forward mode only, and a `custom_vjp` reverse mode only. Diffrax's
adjoints are of both kinds. JAX tells which by raising, so each is tried on shapes alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

# From parameters and k points, to one number for each point that depends on no other.
Pointwise = Callable[[PyTree, Float[Array, "d k"]], Float[Array, " k"]]


def _refusal(derivative: Callable[..., Any], *arguments: Any) -> Exception | None:
    """What JAX raises when it traces this derivative, if anything."""
    try:
        jax.eval_shape(derivative, *arguments)
    except Exception as error:  # Each library refuses with a type of its own.
        return error
    return None


def _forward_refusal(function: Callable[..., Any], *arguments: Any) -> Exception | None:
    def push(*arguments: Any) -> Any:
        # A `custom_vjp` objects only once its tangent is batched or compiled.
        tangents = jax.tree.map(lambda x: x[None], arguments)
        return jax.vmap(lambda t: jax.jvp(function, arguments, t))(tangents)

    return _refusal(push, *arguments)


def _reverse_refusal(function: Callable[..., Any], *arguments: Any) -> Exception | None:
    def pull(*arguments: Any) -> Any:
        output, back = jax.vjp(function, *arguments)
        return back(output)

    return _refusal(pull, *arguments)


def uses_forward(
    function: Callable[..., Any], *arguments: Any, prefer: bool, refusal: str
) -> bool:
    """Whether to differentiate a function of floating-point pytrees in forward mode.

    Args:
        prefer: The answer if the function has both modes.
        refusal: The message of the `ValueError` if it has neither.
    """
    causes = []
    for forward in (prefer, not prefer):
        cause = (_forward_refusal if forward else _reverse_refusal)(
            function, *arguments
        )
        if cause is None:
            return forward
        causes.append(cause)
    # A fault of the function itself is not one of its derivative.
    jax.eval_shape(function, *arguments)
    words = str(causes[0]).strip().partition("\n")[0]
    raise ValueError(f"{refusal} JAX said: {words}") from causes[0]


def reversible(
    function: Pointwise, parameters: PyTree, points: Float[Array, "d k"], refusal: str
) -> Pointwise:
    """The same function, with reverse mode for arguments like these.

    If it has forward mode only, a backward pass is one forward pass for each of the d
    coordinates and each number in the parameters, one after another.
    """
    if not uses_forward(function, parameters, points, prefer=False, refusal=refusal):
        return function

    def backward(
        arguments: tuple[PyTree, Array], weights: Float[Array, " k"]
    ) -> tuple[PyTree, Float[Array, "d k"]]:
        parameters, points = arguments
        flat, unravel = ravel_pytree(parameters)

        def by_parameter(index: Array) -> Array:
            step = (jnp.arange(len(flat)) == index).astype(flat.dtype)
            change = jax.jvp(lambda p: function(unravel(p), points), (flat,), (step,))[
                1
            ]
            return (change @ weights).astype(flat.dtype)

        def by_coordinate(index: Array) -> Array:
            step = jnp.zeros_like(points).at[index].set(1)
            change = jax.jvp(lambda x: function(parameters, x), (points,), (step,))[1]
            return change * weights

        slopes = lax.map(by_parameter, jnp.arange(len(flat))) if len(flat) else flat
        return unravel(slopes), lax.map(by_coordinate, jnp.arange(len(points)))

    wrapped = jax.custom_vjp(lambda *arguments: function(*arguments))
    wrapped.defvjp(lambda *arguments: (function(*arguments), arguments), backward)
    return wrapped
