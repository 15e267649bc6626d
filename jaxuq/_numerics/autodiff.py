"""Derivatives in whichever mode of autodiff a function has.

A `while_loop` has forward mode only, and a `custom_vjp` reverse mode only. Diffrax's
adjoints are of both kinds. JAX tells which by raising, so each is tried on shapes alone.
"""

from collections.abc import Callable
from typing import Any

import jax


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
