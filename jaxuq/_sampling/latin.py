"""Latin hypercube points, with no sort and no table."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import UInt32

from .bits import Seed, mix, signed_tail, staged_words, subkeys
from .sampler import HashedSampler, Stream

_ROUNDS = 2


class LatinHypercube(HashedSampler):
    """n points, one in each of n equally likely strata of every input.

    It removes the variance that the inputs cause one at a time, which helps means more
    than tail probabilities. `Inputs.sample` returns one hypercube. The estimators
    split n into independent hypercubes, and take their error from the scatter between
    them. Correlation is applied afterwards, so it disturbs the strata of every input but
    the first. Estimates stay unbiased, and their intervals hold. For a design of runs,
    `designs.latin_hypercube` can keep the strata.

    Args:
        n: The number of points, at most 2^30 for each replicate.
        replicates: The number of independent hypercubes in an estimate.
        dtype, chunk_size, devices: As for `MonteCarlo`.
    """

    __init__ = HashedSampler.__init__

    def _hashed_stream(
        self, seed: Seed, dimension: int, chunk: int, sizes: np.ndarray
    ) -> Stream:
        all_sizes = jnp.asarray(sizes, jnp.uint32)
        all_keys = permutation_keys(seed, all_sizes, dimension)

        def words(replicate: Array, number: Array) -> tuple[Array, Array]:
            keys, size = all_keys[replicate][:, :, None], all_sizes[replicate]
            index = number * chunk + lax.iota(jnp.uint32, chunk)
            stratum = permute(jnp.minimum(index, size - 1), size, keys)
            jitter = mix(mix(index) ^ keys[-1])
            return jnp.where(2 * stratum + 1 > size, stratum - size, stratum), jitter

        def tails(replicate: Array, number: Array) -> Array:
            pairs = staged_words(lambda: words(replicate, number), number)
            scale = 2 / all_sizes[replicate].astype(self.precision)
            tail = signed_tail(pairs[..., 0], pairs[..., 1], scale, self.precision)
            # The middle one of an odd number of strata straddles the median.
            return jnp.where(tail > 1, tail - 2, tail)

        return tails


def permutation_keys(
    seed: Seed, sizes: UInt32[Array, " replicates"], dimension: int
) -> UInt32[Array, "replicates keys dimension"]:
    """For each replicate and input: two rotations, the round keys and a jitter key."""
    words = subkeys(seed, len(sizes), 2 * _ROUNDS + 7, dimension)
    sizes = sizes[:, None, None]
    # Two words a rotation, since one word's remainder is uneven for a large size.
    rotations = (words[:, :2] % sizes + words[:, 2:4] % sizes) % sizes
    return jnp.concatenate([rotations, words[:, 4:]], axis=1)


def permute(
    index: UInt32[Array, " k"], size: UInt32[Array, ""], keys: UInt32[Array, "keys ..."]
) -> UInt32[Array, "... k"]:
    """A keyed bijection of 0 to size - 1.

    The indices are laid out in a nearly square grid, whose width is a power of two, and
    a Feistel network shifts rows and columns in turn. The last, partial row stays put.
    Rotations before and after move that row about, and make every image equally likely.
    """
    bits = (32 - lax.clz(size)) >> 1
    rows, mask = size >> bits, (jnp.uint32(1) << bits) - 1

    def wrap(x: Array, modulus: Array) -> Array:
        return jnp.minimum(x, x - modulus)  # Below the modulus, x - modulus overflows.

    index = wrap(index + keys[0], size)
    row, column = index >> bits, index & mask
    for turn in range(_ROUNDS):
        column = (column + (mix(row ^ keys[2 * turn + 2]) >> 16)) & mask
        row = wrap(row + ((mix(column ^ keys[2 * turn + 3]) >> 16) * rows >> 16), rows)
    index = jnp.where(index >> bits < rows, (row << bits) | column, index)
    return wrap(index + keys[1], size)
