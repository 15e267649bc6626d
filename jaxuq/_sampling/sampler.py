"""What every sampler shares: its size, and how it is cut into chunks."""

import abc
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int, Integer, PRNGKeyArray

from .._errors import as_count, outermost, require, require_float64
from .._inputs.special import normal_score
from .bits import Seed, require_key
from .keys import seed_of
from .memory import as_chunk_size
from .quantile import quick_scores
from .stages import stage, tuned_jit

MOST_INPUTS = 21_201  # The length of Joe and Kuo's table of direction numbers.
MOST_STORED = 2**31

# The points of a user's sampler whose range is checked before it runs.
_CHECKED_POINTS = 16

# From a replicate's number and a chunk's, to the d * chunk values of that chunk.
Stream = Callable[[Int[Array, ""], Integer[Array, ""]], Float[Array, "..."]]


class Sampler(eqx.Module):
    """A method of n points in the unit cube, each fixed by the key and its index.

    A subclass defines `point`, and inherits the chunked loop, the devices, the gradients
    and the intervals. An estimate splits n into independent replicates and takes its
    error from their scatter, so the points of one replicate may depend on each other in
    any way. See docs/extending.md.

    Args:
        n: The number of points, at most 2^30 for each replicate.
        replicates: The number of independent sets of points in an estimate.
        dtype, chunk_size, devices: As for `MonteCarlo`.
    """

    n: int = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    dtype: np.dtype | None = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)
    devices: tuple[Any, ...] | None = eqx.field(static=True)

    most_per_replicate: ClassVar[int] = 2**30

    def __init__(
        self,
        n: int,
        *,
        replicates: int = 16,
        dtype: DTypeLike | None = None,
        chunk_size: int | None = None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        self._set(
            n, as_count(replicates, "replicates", 2, 4096), dtype, chunk_size, devices
        )

    def _set(
        self, n: int, replicates: int, dtype: Any, chunk_size: int | None, devices: Any
    ) -> None:
        self.n = as_count(n, "n", most=replicates * self.most_per_replicate)
        self.replicates = min(replicates, self.n)
        self.dtype = None if dtype is None else np.dtype(dtype)
        require(
            dtype is None or self.dtype in (np.float32, np.float64),
            f"dtype must be float32 or float64, got {self.dtype}.",
        )
        self.chunk_size = as_chunk_size(chunk_size)
        self.devices = None if devices is None else tuple(devices)
        require(self.devices != (), "devices must name at least one device.")

    @abc.abstractmethod
    def point(
        self,
        key: PRNGKeyArray,
        index: Int[Array, ""],
        size: Int[Array, ""],
        dimension: int,
    ) -> Float[Array, " dimension"]:
        """Point `index` of a replicate of `size` points, with coordinates from 0 to 1.

        All the points of a replicate get the same key. Over keys each point must be
        uniform in the cube, or estimates are biased. Only `dimension` is not traced.
        """

    def _stream(
        self, seed: Seed, dimension: int, chunk: int, sizes: np.ndarray
    ) -> Stream:
        """Do the work that all chunks share, and return the stream of signed tails."""
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")

        def tails(replicate: Array, number: Array) -> Float[Array, "d chunk"]:
            size = jnp.asarray(sizes, int)[replicate]
            index = number.astype(int) * chunk + jnp.arange(chunk)
            own = jax.random.fold_in(key, replicate)
            u = self._points(own, jnp.minimum(index, size - 1), size, dimension).T
            # 0 and 1 would be infinite inputs, so they move in by less than one float.
            tail = jnp.maximum(2 * jnp.minimum(u, 1 - u), jnp.finfo(u.dtype).epsneg)
            tail = jnp.where(u > 0.5, -tail, tail)
            return jnp.where((u >= 0) & (u <= 1), tail, jnp.nan).astype(self.precision)

        return tails

    @eqx.filter_jit
    def _points(
        self,
        key: PRNGKeyArray,
        index: Int[Array, " k"],
        size: Int[Array, ""],
        dimension: int,
    ) -> Float[Array, "k dimension"]:
        u = jax.vmap(lambda i: jnp.asarray(self.point(key, i, size, dimension)))(index)
        require(
            u.shape[1:] == (dimension,) and jnp.issubdtype(u.dtype, jnp.floating),
            f"{type(self).__name__}.point must return floats of shape ({dimension},), "
            f"got {u.dtype} of shape {u.shape[1:]}.",
        )
        return u

    def _check_points(self, dimension: int, key: PRNGKeyArray) -> None:
        """Name a `point` that leaves the cube, which would look like a model's NaN."""
        if not outermost():
            return
        size = int(min(self.sizes[0], 2**30))
        index = np.linspace(0, size - 1, _CHECKED_POINTS).astype(int)
        own = jax.random.wrap_key_data(seed_of(key), impl="threefry2x32")
        u = np.asarray(
            self._points(own, jnp.asarray(index), jnp.asarray(size, int), dimension)
        )
        require(
            (u >= 0) & (u <= 1),
            f"{type(self).__name__}.point must return numbers from 0 to 1, got "
            f"{u.min():.3g} to {u.max():.3g}. jaxuq maps them to the inputs.",
        )

    @property
    def precision(self) -> np.dtype:
        """The dtype of the points: `dtype` if given, else JAX's default float."""
        if self.dtype == np.float64:
            require_float64("Sampling with dtype=float64")
        return np.dtype(self.dtype or jnp.result_type(float))

    @property
    def sizes(self) -> np.ndarray:
        """The number of points in each replicate."""
        base, extra = divmod(self.n, self.replicates)
        return base + (np.arange(self.replicates) < extra)

    def chunk(self, dimension: int, size: int, copies: int = 1) -> int:
        """The number of points drawn at once from a replicate of this size."""
        require(
            dimension <= MOST_INPUTS,
            f"Sampling takes at most {MOST_INPUTS:,} inputs, got {dimension:,}.",
        )
        # A chunk should fit in cache, and the last one should not be mostly padding.
        # An accelerator needs far more points than that to keep it busy.
        numbers = 2**17 if jax.default_backend() == "cpu" else 2**22
        best = 2 ** int(math.log2(max(numbers / max(dimension * copies, 4), 8)))
        chunk = max(min(self.chunk_size or best, 1 << (size - 1).bit_length()), 2)
        while not self.chunk_size and chunk > 1024 and -size % chunk > size / 16:
            chunk //= 2
        return chunk

    def draw(
        self,
        key: PRNGKeyArray,
        dimension: int,
        chunk: int,
        sizes: np.ndarray,
        quick: bool = False,
    ) -> Stream:
        """The stream of normal scores of shape (d, chunk), for replicates of these sizes.

        In a plain call they are NumPy's float64. `quick` ones may differ by rounding.
        """
        seed, counts = seed_of(key), tuple(sizes.tolist())
        if not outermost():
            return self._score_stream(seed, dimension, chunk, sizes, quick)
        return lambda *place: np.asarray(  # type: ignore[return-value]
            _one_chunk(self, seed, dimension, chunk, counts, np.array(place, np.int32)),
            float,
        )

    def _score_stream(
        self,
        seed: Seed,
        dimension: int,
        chunk: int,
        sizes: np.ndarray,
        quick: bool = False,
    ) -> Stream:
        stream = self._stream(seed, dimension, chunk, sizes)

        def scores(replicate: Array, number: Array) -> Array:
            # A flat array divides evenly between threads, whatever the dimension.
            flat = stage(
                lambda: stream(replicate, number.astype(jnp.uint32)), number
            ).ravel()
            if quick:
                return quick_scores(flat, number).reshape(dimension, chunk)
            return stage(lambda: normal_score(flat), number).reshape(dimension, chunk)

        return scores

    def replicated_scores(
        self, dimension: int, key: PRNGKeyArray
    ) -> Float[Array, "dimension n"]:
        """The scores of equal replicates, one after another."""
        size = self.n // self.replicates
        chunk = self.chunk(dimension, size)
        draw = self.draw(key, dimension, chunk, self.sizes)
        items = jnp.arange(self.replicates * -(-size // chunk), dtype=jnp.int32)
        chunks = lax.map(lambda item: draw(*jnp.divmod(item, -(-size // chunk))), items)
        rows = jnp.moveaxis(chunks, 1, 0).reshape(dimension, self.replicates, -1)
        return rows[..., :size].reshape(dimension, -1)

    def scores(
        self, dimension: int, *, key: PRNGKeyArray
    ) -> Float[Array, "n dimension"]:
        """One set of n points in standard normal space, of shape (n, dimension)."""
        require_key(key)
        require(
            self.n * dimension <= MOST_STORED and self.n <= self.most_per_replicate,
            f"{self.n:,} points of {dimension} inputs are too many to store; the limit "
            "is 2^31 numbers. propagate and failure_probability store none.",
        )
        self._check_points(dimension, key)
        return _all_scores(self, dimension, key)


class HashedSampler(Sampler):
    """A sampler that makes a whole chunk from hashed bits, precise in both tails."""

    @abc.abstractmethod
    def _hashed_stream(
        self, seed: Seed, dimension: int, chunk: int, sizes: Any
    ) -> Stream:
        """The stream of signed tails. `sizes` holds the size of each replicate."""

    def point(
        self,
        key: PRNGKeyArray,
        index: Int[Array, ""],
        size: Int[Array, ""],
        dimension: int,
    ) -> Float[Array, " dimension"]:
        stream = self._hashed_stream(seed_of(key), dimension, 2, jnp.array([size]))
        pair = stream(jnp.int32(0), jnp.asarray(index // 2).astype(jnp.uint32))
        tail = pair.reshape(dimension, 2)[:, index % 2]
        return jnp.where(tail > 0, tail / 2, 1 + tail / 2)

    @property
    def _overridden(self) -> bool:
        """Whether a user's subclass has a `point` of its own, which then rules."""
        return type(self).point is not HashedSampler.point

    def _stream(
        self, seed: Seed, dimension: int, chunk: int, sizes: np.ndarray
    ) -> Stream:
        stream = super()._stream if self._overridden else self._hashed_stream
        return stream(seed, dimension, chunk, sizes)

    def _check_points(self, dimension: int, key: PRNGKeyArray) -> None:
        if self._overridden:
            super()._check_points(dimension, key)


@partial(tuned_jit, brief=True)
def _one_chunk(
    method: Sampler,
    seed: Seed,
    dimension: int,
    chunk: int,
    sizes: tuple[int, ...],
    place: Int[Any, " 2"],
) -> Float[Array, "dimension chunk"]:
    return method._score_stream(seed, dimension, chunk, np.array(sizes))(*place)


@tuned_jit
def _all_scores(
    method: Sampler, dimension: int, key: PRNGKeyArray
) -> Float[Array, "n dimension"]:
    chunk = method.chunk(dimension, method.n)
    draw = method.draw(key, dimension, chunk, np.array([method.n]))
    numbers = jnp.arange(-(-method.n // chunk), dtype=jnp.int32)
    chunks = lax.map(lambda number: draw(jnp.int32(0), number).T, numbers)
    return jax.lax.collapse(chunks, 0, 2)[: method.n]
