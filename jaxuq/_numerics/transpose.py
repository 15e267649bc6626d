"""Reverse mode for a function that has only forward mode, such as a `while_loop`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree


def split_moving(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The arguments of an `equinox.filter_custom_jvp` that have tangents, and the rest."""
    moves = jax.tree.map(lambda t: t is not None, tangents, is_leaf=lambda t: t is None)
    return eqx.partition(primals, moves)


def with_reverse_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, whose backward pass is a forward pass for each moving number.

    Forward mode costs what it did. JAX lets only a linear solve name its own transpose,
    so the tangent J t is posed as the v that solves u = t, v - J u = 0.
    """
    wrapped = eqx.filter_custom_jvp(lambda *arguments: function(*arguments))

    @wrapped.def_jvp
    def rule(primals: Any, tangents: Any) -> Any:
        moving, fixed = split_moving(primals, tangents)
        at, unravel = ravel_pytree(moving)
        y = function(*primals)
        flat_y, unravel_y = ravel_pytree(y)

        def flat(at: Array) -> Array:
            return ravel_pytree(function(*eqx.combine(unravel(at), fixed)))[0]

        def push(u: Array) -> Array:
            return jax.jvp(flat, (at,), (u,))[1]

        def jacobian() -> Array:
            index = jnp.arange(len(at))
            return lax.map(lambda i: push((index == i).astype(at.dtype)), index).T

        def coupled(uv: Array, sign: int, change: Callable[[Array], Array]) -> Array:
            return uv.at[len(at) :].add(sign * change(uv[: len(at)]).astype(uv.dtype))

        uv = lax.custom_linear_solve(
            lambda uv: coupled(uv, -1, lambda u: (jacobian() * u).sum(1)),
            jnp.pad(ravel_pytree(tangents)[0], (0, len(flat_y))),
            lambda _, b: coupled(b, 1, push),
            lambda _, b: b.at[: len(at)].add(
                (jacobian().T * b[len(at) :]).sum(1).astype(b.dtype)
            ),
        )
        return y, unravel_y(uv[len(at) :].astype(flat_y.dtype))

    return wrapped
