"""Hints to XLA that make sampling several times faster on a CPU, and quicker to compile."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .._errors import outermost

Function = TypeVar("Function", bound=Callable[..., Any])
_jit: Any = eqx.filter_jit


def cores() -> int:
    """The number of processor cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# JAX 0.12 takes the chunk loop for a small one, and would run it on one thread.
_EVERY_CORE: dict[str, Any] = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
_ONE_CORE: dict[str, Any] = {
    "xla_disable_hlo_passes": "small-while-loop-hoisting,cpu-parallel-task-assigner"
}
# XLA compiles each fused step apart, at a fixed cost that is most of a first call's wait.
# Its older code generator, which JAX 0.10 still has, takes them in one batch for each core.
# But its scatters and its updates in place, as of a loop's state, are several times slower.
_QUICK_COMPILATION: dict[str, Any] = (
    {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": cores(),
    }
    if jax.__version_info__ < (0, 11)
    else {}
)


def stage(function: Callable[[], Array], step: Array) -> Array:
    """Compute `function()` once, in a loop of its own.

    Left alone, XLA repeats cheap integer work inside every consumer, and fuses chains
    too long for the processor to overlap. It discards `optimization_barrier` before it
    fuses, but cannot see through a branch on `step`, which is never negative.
    """
    traced_once = jax.jit(function)

    def apart() -> Array:
        result = traced_once.eval_shape()
        blank = functools.partial(jnp.zeros, result.shape, result.dtype)
        return lax.cond(step >= 0, traced_once, blank)

    return lax.platform_dependent(cpu=apart, default=traced_once)


def tuned_jit(function: Function, *, brief: bool = False) -> Function:
    """`equinox.filter_jit` that lets XLA use every core and the widest vectors of a CPU.

    JAX takes compiler options at the outermost `jit` only, so a call from inside
    another compiles as usual. A `brief` function compiles sooner, and may run slower.
    """
    plain: Any = eqx.filter_jit(function)
    options = _EVERY_CORE | (_QUICK_COMPILATION if brief else {})
    wide = _wide_jit(plain, options, lambda _: True)
    narrow = _jit(function, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not outermost() or jax.default_backend() != "cpu":
            return plain(*args)
        result = wide(*args)
        return narrow(*args) if result is None else result

    return call  # type: ignore[return-value]


def one_core_jit(
    function: Callable[..., Any], allows: Callable[[Jaxpr], bool]
) -> Callable[..., Any]:
    """`tuned_jit` for one core of a CPU. A call gives None unless it `allows` the trace."""
    return _wide_jit(eqx.filter_jit(function), _ONE_CORE, allows)


def _wide_jit(
    plain: Any, options: dict[str, Any], allows: Callable[[Jaxpr], bool]
) -> Any:
    def checked(*args: Any) -> Any:
        traced = eqx.filter_make_jaxpr(plain)(*args)[0].jaxpr
        sound = allows(traced) and not any(map(_takes_an_angle, equations(traced)))
        return plain(*args) if sound else None

    checked.__name__ = checked.__qualname__ = plain.__name__  # For JAX's logs.
    return _jit(checked, compiler_options=options | _WIDE_VECTORS)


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
