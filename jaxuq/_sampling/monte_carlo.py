"""Independent points."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray

from .._errors import as_count, outermost, require
from .._numerics.eager import library
from .bits import Seed, mix, signed_tail, staged_words, threefry
from .memory import BLOCK
from .sampler import HashedSampler, Stream
from .stages import stage


class MonteCarlo(HashedSampler):
    """n independent points, at most 2^40, with exact binomial intervals.

    Each coordinate is a 64-bit hash of the key, the point's index and the input's
    index, so the tails reach to about 9 standard deviations. `Sobol` is usually more
    accurate for the same n.

    Args:
        n: The number of points.
        dtype: float32 or float64. The default is JAX's default float.
        chunk_size: Points that the model gets at once, a power of two. By default it is
            chosen from the memory that the model needs. It does not change the points.
        devices: The devices to share the work between. By default a plain call takes all
            local ones, or those of `jax.set_mesh`, and a call under `jit`, `grad` or
            `vmap` runs where its arguments are.
        hash_bits: 64, or 32 for other points that are quicker to draw. Two points then
            share each hash, and a cheaper mix of bits places each coordinate within its
            cell of probability 2^-32, so the tails reach as far.
    """

    hash_bits: int = eqx.field(static=True, default=64)

    most_per_replicate: ClassVar[int] = 2**40

    def __init__(
        self,
        n: int,
        *,
        dtype: DTypeLike | None = None,
        chunk_size: int | None = None,
        devices: Sequence[Any] | None = None,
        hash_bits: int = 64,
    ) -> None:
        self._set(n, 1, dtype, chunk_size, devices)
        self.hash_bits = as_count(hash_bits, "hash_bits")
        require(hash_bits in (32, 64), f"hash_bits must be 32 or 64, got {hash_bits}.")

    def _hashed_stream(
        self, seed: Seed, dimension: int, chunk: int, sizes: np.ndarray
    ) -> Stream:
        count = chunk * self.hash_bits // 64  # The hashes for each input.
        shift = count.bit_length() - 1

        def hashes(number: Array) -> tuple[Array, Array]:
            position = lax.iota(jnp.uint32, dimension * count)
            low = (number << shift) | (position & (count - 1))
            # The index's bits above 32 share the second word with the input's index.
            high = (number >> (32 - shift) << 16) | (position >> shift)
            return threefry(seed, low, high)

        def tails(replicate: Array, number: Array) -> Array:
            pairs = staged_words(lambda: hashes(number), number)
            if self.hash_bits == 64:
                whole, fraction = pairs[:, 0], pairs[:, 1]
            else:
                # Fused with what follows, the reshape would keep it from vectorising.
                whole = stage(pairs.ravel, number.astype(jnp.int32))
                place = lax.iota(jnp.uint32, dimension * chunk) & (chunk - 1)
                fraction = mix((whole ^ seed[0]) + number * chunk + place)
            return signed_tail(whole, fraction, 2.0**-31, self.precision)

        return tails


def normal_scores(
    key: PRNGKeyArray, dimension: int, count: int
) -> Float[Array, "dimension count"]:
    """Independent scores, which compile and run faster than `jax.random.normal`.

    A plain call draws them a block at a time, so that one program serves every count.
    """
    whole = 1 << (max(count, 2) - 1).bit_length()
    chunk = MonteCarlo(BLOCK).chunk(dimension, BLOCK) if outermost() else whole
    draw = MonteCarlo(chunk).draw(key, dimension, chunk, np.array([chunk]))
    xp = library()
    blocks = [draw(xp.int32(0), xp.int32(i)) for i in range(-(-count // chunk))]
    return xp.hstack(blocks)[:, :count]
