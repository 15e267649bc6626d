"""Keeping a caller's derivative out of what a function closes over."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
from jax import lax

Result = TypeVar("Result")


def held(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, differentiable in the arguments alone.

    `stop_gradient` on the result would still trace the function's derivative, which takes
    time and may not exist.
    """
    closed = eqx.filter_closure_convert(function, *arguments)
    arrays, rest = eqx.partition(closed, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)(*arguments)
