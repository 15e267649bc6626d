"""Algorithms that run in NumPy in a plain call, and in JAX under a transformation.

XLA takes tens of milliseconds to compile each step of a program, which for work on a few
thousand numbers is far longer than NumPy takes to do it. Such an algorithm is written
once, with the arrays of `library()` and these loops, and is entered through `eagerly`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._errors import outermost

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")

_compiled: Any = functools.cache(eqx.filter_jit)


def eagerly(function: Function) -> Function:
    """`function` of NumPy's arrays in a plain call, and under `equinox.filter_jit` otherwise.

    NumPy is then as silent as JAX about NaN and overflow.
    """
    compiled = _compiled(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not outermost():
            return compiled(*args)
        with np.errstate(all="ignore"):
            return function(*to_host(args))

    return call  # type: ignore[return-value]


def eagerly_if(small: bool, function: Function) -> Function:
    """`eagerly` for small work, and compiled for work that repays it."""
    return (eagerly if small else _compiled)(function)


def library() -> Any:
    """NumPy in a plain call, and `jax.numpy` under a transformation."""
    return np if outermost() else jnp


def to_host(tree: State) -> State:
    """The pytree with NumPy's arrays in place of JAX's, in a plain call."""
    if not outermost():
        return tree
    return jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, tree)


def to_device(tree: State, like: Any = None) -> State:
    """The pytree with JAX's arrays in a plain call, tied to any devices that `like` is."""
    if not outermost():
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    where = like.sharding if getattr(like, "committed", False) else None
    # `jnp.asarray` would compile a program for each shape.
    return eqx.combine(jax.device_put(arrays, where), rest)


def repeat(count: int, step: Callable[[State], State], state: State) -> State:
    """The state after so many steps."""
    if not outermost():
        return lax.fori_loop(0, count, lambda _, state: step(state), state)
    for _ in range(count):
        state = step(state)
    return state
