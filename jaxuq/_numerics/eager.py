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
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Bool, Float, Int

from .._errors import is_traced, outermost

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")

_compiled: Any = functools.cache(eqx.filter_jit)


def eagerly(function: Function) -> Function:
    """`function` as it stands in a plain call, and under `equinox.filter_jit` otherwise.

    NumPy is then as silent as JAX about NaN and overflow.
    """
    compiled = _compiled(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not outermost():
            return compiled(*args)
        with np.errstate(all="ignore"):
            return function(*args)

    return call  # type: ignore[return-value]


def eagerly_if(small: bool, function: Function) -> Function:
    """`eagerly`, on NumPy's arrays, for small work. Other work repays its compilation."""
    if not small:
        return _compiled(function)
    return lambda *args: eagerly(function)(*to_host(args))  # type: ignore[return-value]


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
    if isinstance(where, NamedSharding):
        where = where.update(spec=PartitionSpec())
    # `jnp.asarray` would compile a program for each shape.
    return eqx.combine(jax.device_put(arrays, where), rest)


def branch(condition: Any, yes: Callable[[], State], no: Callable[[], State]) -> State:
    """`lax.cond`, except that a known condition spares compiling the other branch."""
    if is_traced(condition):
        return lax.cond(condition, yes, no)
    return yes() if condition else no()


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`."""
    if not outermost():
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def scan(
    step: Callable[[State, Any], tuple[State, Any]], state: State, rows: Any
) -> tuple[State, Any]:
    """`lax.scan` over the rows of one array."""
    if not outermost():
        return lax.scan(step, state, rows)
    outputs = []
    for row in rows:
        state, output = step(state, row)
        outputs.append(output)
    return state, jax.tree.map(lambda *x: np.stack(x), *outputs)


def repeat(count: int, step: Callable[[State], State], state: State) -> State:
    """The state after so many steps."""
    return scan(lambda state, _: (step(state), None), state, np.arange(count))[0]


def first_true(mask: Bool[Any, " k"], count: int) -> Int[Any, " count"]:
    """The first so many places where the mask holds, and then zeros."""
    if not outermost():
        return jnp.nonzero(mask, size=count)[0]
    places = np.flatnonzero(mask)[:count]
    return np.pad(places, (0, count - len(places)))


def sum_by(labels: Int[Any, " k"], values: Float[Any, " k"], count: int) -> Any:
    """The sum of the values with each label from 0 to `count` - 1."""
    if not outermost():
        return jax.ops.segment_sum(values, labels, count)
    return np.bincount(labels, values, count)
