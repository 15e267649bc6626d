"""Run a function on many points, no more at once than memory allows."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._errors import as_count
from .._numerics.autodiff import uses_forward
from .._numerics.transpose import split_moving, with_reverse_mode
from .stages import equations

MOST_CHUNK = 2**22
# The points that a search in NumPy hands to JAX at once. Tuned on the default method.
BLOCK = 2048
# The bytes that a chunk may take by `footprint`. On a CPU, larger chunks are no faster.
_CPU_BUDGET = 2**29
# An accelerator gives this share of its memory, or of 16 GiB if it does not say how much.
_DEVICE_SHARE = 1 / 4
_USUAL_DEVICE = 2**34
_NO_MODE = (
    "JAX cannot differentiate the model in either mode. Give it a jax.custom_jvp, or ask "
    "for no gradient and use a sampler, SubsetSimulation or Adaptive."
)


def as_chunk_size(value: Any) -> int | None:
    """A checked `chunk_size`: a power of two, or None to choose one."""
    if value is None:
        return None
    size = as_count(value, "chunk_size", most=MOST_CHUNK)
    if size.bit_count() != 1:
        raise ValueError(f"chunk_size must be a power of two, got {size}.")
    return size


def budget() -> int:
    """The bytes that one chunk may take on one device."""
    if jax.default_backend() == "cpu":
        return _CPU_BUDGET
    stats = jax.local_devices()[0].memory_stats() or {}
    return int(stats.get("bytes_limit", _USUAL_DEVICE) * _DEVICE_SHARE)


def footprint(function: Callable[..., Any], *arguments: Any) -> int:
    """The bytes of all the arrays that a function makes, with a loop's counted once.

    XLA fuses most of them away and reuses the space of others, in an order of its own,
    so this errs on the safe side. Its exact figure would cost a second compilation.
    """
    steps = equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    made: Iterator[Any] = (each.aval for step in steps for each in step.outvars)
    return sum(
        math.prod(x.shape) * x.dtype.itemsize for x in made if hasattr(x, "dtype")
    )


def points_at_once(need: int, count: int) -> int:
    """How many of `count` points fit in the budget, if all of them `need` so many bytes."""
    if need <= budget():
        return count
    return 1 << max(count * budget() // need, 1).bit_length() - 1


def map_points(
    function: Callable[[Float[Array, " d"]], Any],
    x: Float[Array, "d k"],
    chunk_size: int | None = None,
    *,
    constant: bool = False,
    copies: int = 1,
) -> Any:
    """`jax.vmap(function, 1, -1)(x)`, on `chunk_size` points at a time.

    By default that is as many as `budget` allows, and all of them for a cheap function.
    A derivative needs more memory than a value, so it chooses a size of its own, and
    reverse mode runs each chunk again instead of storing them all. It works even if
    the function has only forward mode. With `constant`, no derivative is traced.
    `copies` is the number of such calls that share the budget.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(x[:, 0])
    point: Callable[..., Any] = partial(jax.core.eval_jaxpr, traced.jaxpr)
    count = x.shape[1]

    @eqx.filter_custom_jvp
    def run(constants: list[Any], x: Float[Array, "d k"]) -> list[Array]:
        size = chunk_size or points_at_once(
            copies * footprint(partial(_in_chunks, point, count), constants, x), count
        )
        return _in_chunks(point, size, constants, x)

    @run.def_jvp
    def rule(primals: Any, tangents: Any) -> Any:
        moving, fixed = split_moving(primals, tangents)

        def by(point: Callable[..., Any], size: int, moving: Any) -> list[Array]:
            return _in_chunks(point, size, *eqx.combine(moving, fixed))

        def backward(point: Callable[..., Any], moving: Any) -> Any:
            y, pull = jax.vjp(partial(by, point, count), moving)
            return pull(y)

        try:
            need, own = footprint(partial(backward, point), moving), point
        except Exception:  # Each library refuses reverse mode with a type of its own.
            uses_forward(
                partial(by, point, count), moving, prefer=True, refusal=_NO_MODE
            )
            own = with_reverse_mode(point)
            need = footprint(partial(backward, own), moving)
        size = chunk_size or points_at_once(need, count)
        return jax.jvp(partial(by, own, size), (moving,), (tangents,))

    arguments = (
        lax.stop_gradient((traced.consts, x)) if constant else (traced.consts, x)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*arguments))


def _in_chunks(
    point: Callable[..., list[Array]],
    size: int,
    constants: list[Any],
    x: Float[Array, "d k"],
) -> list[Array]:
    """`point(constants, column)` for each column, in even chunks of at most `size`."""
    (d, k), together = x.shape, jax.vmap(partial(point, constants), 1, -1)
    if size >= k:
        return together(x)
    chunks = -(-k // size)
    padded = jnp.pad(x, ((0, 0), (0, -k % chunks)), mode="edge")
    outputs = lax.map(
        jax.checkpoint(together, prevent_cse=False),
        padded.reshape(d, chunks, -1).swapaxes(0, 1),
    )
    return [lax.collapse(jnp.moveaxis(y, 0, -2), -2)[..., :k] for y in outputs]


@contextlib.contextmanager
def naming_the_chunk(example: str) -> Iterator[None]:
    """A context in which running out of memory says what to lower, with an `example`."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not any(s in str(error) for s in ("RESOURCE_EXHAUSTED", "Out of memory")):
            raise
        raise MemoryError(
            "The device ran out of memory. Lower chunk_size, the number of points that "
            f"the model gets at once, as in {example}. {str(error).splitlines()[0]}"
        ) from error
