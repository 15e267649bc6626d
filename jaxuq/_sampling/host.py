"""Models that JAX cannot trace, which a kernel calls back on the host."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from .._errors import outermost, require, warn
from .._inputs.inputs import Inputs
from .._progress import working
from .first_trace import first_trace
from .memory import naming_the_chunk
from .model import REWRITE, Model, require_output

Result = TypeVar("Result")

# A call that is expected to take longer says so before it starts. Chosen by judgement.
_PATIENCE_SECONDS = 120


class HostModel:
    """A Python function of a NumPy point, as a model that JAX can trace and `vmap`.

    It gets one float64 point at a time, from one thread at a time. A point with a NaN is
    padding, and is skipped. After an exception, which `error` keeps, so is every point.
    """

    def __init__(self, function: Model, shape: tuple[int, ...]) -> None:
        self.function, self.shape = function, shape
        self.error: BaseException | None = None
        self._lock = threading.Lock()

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, "*m"]:
        # The callback's thread may not share the caller's `jax.enable_x64`, and would
        # then round floats. Whole words pass unchanged.
        words = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.uint32)
        y = jax.pure_callback(
            functools.partial(self._run, x.dtype, words.shape),
            jax.ShapeDtypeStruct(self.shape + words.shape[1:], jnp.uint32),
            words,
            vmap_method="expand_dims",
        )
        return lax.bitcast_convert_type(y, x.dtype)

    def _run(
        self, dtype: np.dtype, point: tuple[int, ...], words: UInt32[Array, "..."]
    ) -> UInt32[np.ndarray, "..."]:
        x = np.ascontiguousarray(words).view(dtype).reshape(-1, point[0]).astype(float)
        y = np.full((len(x), *self.shape), np.nan, dtype)
        with self._lock:
            for row in np.flatnonzero(~np.isnan(x).any(axis=1)):
                if self.error is not None:
                    break
                try:
                    y[row] = self._checked(x[row])
                except BaseException as error:
                    error.add_note(f"The model was called at x = {x[row].tolist()}.")
                    self.error = error
        batch = words.shape[: -len(point)]
        return y.view(np.uint32).reshape(batch + self.shape + point[1:])

    def _checked(self, x: Float[np.ndarray, " d"]) -> Float[np.ndarray, "*m"]:
        y = _numbers(self.function(x.copy()))
        if y.shape != self.shape:
            raise ValueError(
                f"The model's output changed its shape from {self.shape} to {y.shape}."
            )
        return y


def _numbers(output: Any) -> np.ndarray:
    y = np.asarray(output)
    if y.dtype.kind not in "biuf":
        raise ValueError(f"The model must return real numbers, got {output!r}.")
    return y


def run_model(
    work: Callable[[Model], Result],
    model: Model,
    inputs: Inputs,
    *,
    method: Any,
    calls: int = 0,
    instead: str | None = None,
) -> Result:
    """`work(model)`, with the model on the host if JAX cannot trace it.

    So is one that answers a traced point with plain numbers, if the host is possible:
    that is right both for a constant and for a black box that hides its exceptions.

    Args:
        method: The method object, which messages name.
        calls: About how many points it takes, to warn of a long wait on the host.
        instead: For a method that cannot run on the host, the methods that can.
    """
    name = type(method).__name__
    with working("Sampling"), naming_the_chunk(f"{name}(..., chunk_size=16)"):
        try:
            found = first_trace(model, len(inputs))
            found.report(inputs)
            if not (found.plain_output and instead is None and outermost()):
                return jax.block_until_ready(work(model))
            untraced: Exception = ValueError(
                "The model ignores a traced point. Does it catch JAX's exceptions?"
            )
        except Exception as error:
            if not _hides_from_jax(model, len(inputs)):
                raise
            untraced = error
        if not outermost():
            untraced.add_note(
                "A model runs on the host only outside jit, vmap and grad."
            )
            raise untraced
        first = _probe(model, inputs, untraced)
        require(
            instead is None,
            f"{name} needs the model's derivatives. {REWRITE}use {instead}.",
        )
        _warn_of_a_wait(model, inputs, calls)
        host = _hosted(model, first.shape)
        try:
            result = jax.block_until_ready(work(host))
        except BaseException as error:
            host.error = host.error or error  # Ctrl-C must stop the kernel's calls too.
        if host.error is not None:
            raise host.error
        return result


_remembered = functools.lru_cache(maxsize=16)(HostModel)


def _hosted(model: Model, shape: tuple[int, ...]) -> HostModel:
    """The same wrapper as last time if possible, so that nothing is compiled again."""
    try:
        host = _remembered(model, shape)
    except TypeError:  # It has no hash.
        return HostModel(model, shape)
    host.error = None
    return host


def _hides_from_jax(model: Model, dimension: int) -> bool:
    """Whether tracing fails. NumPy, SciPy and compiled code each fail in their own way."""
    try:
        jax.eval_shape(lambda x: jnp.asarray(model(x)), jnp.zeros(dimension))
    except Exception:
        return True
    return False


def median_point(inputs: Inputs) -> Float[np.ndarray, " d"]:
    return np.array(inputs.from_normal(np.zeros(len(inputs))), float)


def _probe(model: Model, inputs: Inputs, untraced: Exception) -> np.ndarray:
    """The output at the inputs' medians, if the model is one for the host."""
    output = model(median_point(inputs))
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output)):
        # It was meant for JAX, and would be thousands of times slower on the host.
        untraced.add_note("To run a model on the host, return NumPy numbers from it.")
        raise untraced
    require_output(y := _numbers(output))
    return y


def _warn_of_a_wait(model: Model, inputs: Inputs, calls: int) -> None:
    """Time a second call, which is free of imports and other work done only once."""
    x, start = median_point(inputs), time.perf_counter()
    model(x)
    seconds = time.perf_counter() - start
    if seconds * calls > _PATIENCE_SECONDS:
        warn(
            f"JAX cannot trace the model, so it is called from Python, one point at a "
            f"time: {calls:,} calls of {seconds:.2g} s, or about "
            f"{seconds * calls / 60:,.0f} minutes. Give the method fewer points, or run the "
            "model with evaluate and sample a fitted surface."
        )
