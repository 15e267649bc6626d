"""Two hints to XLA that together make sampling three times faster on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable[..., Any])

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # JAX 0.12 takes the chunk loop for a small one, and would run it on one thread.
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
}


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
    options = {"compiler_options": _CPU_OPTIONS}
    tuned = eqx.filter_jit(function, **options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (tuned if outermost() and jax.default_backend() == "cpu" else plain)(
            *args
        )

    return call  # type: ignore[return-value]


def outermost() -> bool:
    """Whether no `jit`, `grad` or other transformation is under way."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()
