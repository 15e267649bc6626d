"""Two hints to XLA that together make sampling three times faster on a CPU."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .._errors import outermost

Function = TypeVar("Function", bound=Callable[..., Any])

_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# JAX 0.12 takes the chunk loop for a small one, and would run it on one thread.
_EVERY_CORE: dict[str, Any] = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


def stage(function: Callable[[], Array], step: Array) -> Array:
    """Compute `function()` once, in a loop of its own.

    Left alone, XLA repeats cheap integer work inside every consumer, and fuses chains
    too long for the processor to overlap. It discards `optimization_barrier` before it
    fuses, but cannot see through a branch on `step`, which is never negative.
    """

    def apart() -> Array:
        result = jax.eval_shape(function)
        return lax.cond(step >= 0, function, lambda: jnp.zeros_like(result))

    return lax.platform_dependent(cpu=apart, default=function)


def tuned_jit(function: Function) -> Function:
    """`equinox.filter_jit` that lets XLA use every core and the widest vectors of a CPU.

    JAX takes compiler options at the outermost `jit` only, so a call from inside
    another compiles as usual.
    """
    plain = eqx.filter_jit(function)

    def unless_miscompiled(*args: Any) -> Any:
        traced = eqx.filter_make_jaxpr(plain)(*args)[0]
        return (
            None if any(map(_takes_an_angle, equations(traced.jaxpr))) else plain(*args)
        )

    jit: Any = eqx.filter_jit
    wide = jit(unless_miscompiled, compiler_options=_EVERY_CORE | _WIDE_VECTORS)
    narrow = jit(function, compiler_options=_EVERY_CORE)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not outermost() or jax.default_backend() != "cpu":
            return plain(*args)
        result = wide(*args)
        return narrow(*args) if result is None else result

    return call  # type: ignore[return-value]


def _takes_an_angle(equation: JaxprEqn) -> bool:
    """Whether it may need an arctangent, which JAX 0.10 makes 0 in 512-bit vectors."""
    dtypes = (getattr(each.aval, "dtype", None) for each in equation.outvars)
    return equation.primitive in (lax.atan_p, lax.atan2_p) or any(
        dtype in (jnp.complex64, jnp.complex128) for dtype in dtypes
    )


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every step of a traced computation, with those in its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)
