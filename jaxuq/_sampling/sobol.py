"""Scrambled Sobol points."""

import functools
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from .bits import Seed, mix, signed_tail, subkeys, u32
from .sampler import HashedSampler, Stream

_BITS = 30


class Sobol(HashedSampler):
    """n points of the Sobol sequence, with a nested (Owen) scramble.

    It is the most accurate sampler for smooth models of few inputs, and best when n is
    a power of two. `Inputs.sample` returns one sequence. The estimators split n into
    independently scrambled sequences, and take their error from the scatter between
    them.

    Args:
        n: The number of points, at most 2^30 for each replicate.
        replicates: The number of independent scrambles in an estimate.
        dtype, chunk_size, devices: As for `MonteCarlo`.
    """

    __init__ = HashedSampler.__init__

    def _hashed_stream(
        self, seed: Seed, dimension: int, chunk: int, sizes: np.ndarray
    ) -> Stream:
        all_keys = subkeys(seed, len(sizes), 6, dimension)
        shift = chunk.bit_length() - 1
        directions = direction_numbers(dimension)
        # The sequence is linear in the index's bits, so every chunk is the first one
        # XORed with a single word for each input.
        block = np.zeros((dimension, 1), u32)
        for bit in range(shift):
            block = np.hstack([block, block ^ directions[:, bit, None]])

        def tails(replicate: Array, number: Array) -> Array:
            keys = all_keys[replicate][:, :, None]
            chosen = (number >> np.arange(_BITS - shift, dtype=u32)) & 1
            offset = jnp.bitwise_xor.reduce(directions[:, shift:] * chosen, axis=1)
            word = _scramble(offset[:, None] ^ block, keys)
            jitter = mix(word ^ keys[5])
            return signed_tail(_reverse(word), jitter, 2.0**-31, self.precision)

        return tails


def _scramble(
    x: UInt32[Array, "d k"], keys: UInt32[Array, "keys d 1"]
) -> UInt32[Array, "d k"]:
    """Flip each bit according to the bits below it and the keys.

    Sums and products carry upwards only. With the leading digit stored in bit 0, that
    is a nested scramble (Laine and Karras 2011).
    """
    x = x ^ (x * u32(0x9E3779B6))
    x = (x + keys[0]) * (keys[1] | 1)
    x = x ^ (x * (keys[2] << 1))
    x = x + keys[3]
    x = x ^ (x * u32(0x6C8E9CF6))
    return x ^ (x * (keys[4] << 1))


def _reverse(x: Array) -> Array:
    for width, mask in (
        (1, 0x55555555),
        (2, 0x33333333),
        (4, 0x0F0F0F0F),
        (8, 0xFF00FF),
    ):
        x = ((x >> width) & u32(mask)) | ((x & u32(mask)) << width)
    return (x >> 16) | (x << 16)


def sobol_uniforms(
    count: int, dimension: int, rng: np.random.Generator
) -> Float[np.ndarray, "count dimension"]:
    """Points for work on the host, strictly inside the unit cube, for a power of two.

    They have a linear scramble and a shift. A test holds them to those of
    `scipy.stats.qmc.Sobol`, whose import takes longer than a whole assessment.
    """
    (rng,), places = rng.spawn(1), np.arange(_BITS, dtype=u32)
    points = rng.integers(2, size=(1, dimension, _BITS), dtype=u32) @ (1 << places)
    mixing = np.tril(rng.integers(2, size=(dimension, _BITS, _BITS), dtype=u32))
    mixing[:, places, places] = 1
    needed = direction_numbers(dimension)[:, None, : count.bit_length() - 1]
    digits = mixing @ (needed >> places[:, None] & 1) & 1
    for direction in ((1 << places[::-1]) @ digits).T:
        points = np.vstack([points, points[::-1] ^ direction])  # In Gray code order.
    return (points + 0.5) * 2.0**-_BITS


@functools.cache
def direction_numbers(dimension: int) -> UInt32[np.ndarray, "dimension 30"]:
    """Joe and Kuo's numbers, with the leading digit in bit 0.

    Their table ships with SciPy, which has no public way to read it.
    """
    source = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with source.open("rb") as file, np.load(file) as table:
        polynomials, initial = table["poly"][:dimension], table["vinit"][:dimension]
    rows = [[1] * _BITS]
    for polynomial, first in zip(polynomials[1:].tolist(), initial[1:], strict=True):
        degree = polynomial.bit_length() - 1
        m = first[:degree].tolist()
        while len(m) < _BITS:
            new = m[-degree]
            for lag in range(1, degree + 1):
                if polynomial >> (degree - lag) & 1:
                    new ^= m[-lag] << lag
            m.append(new)
        rows.append(m)
    words = np.array(rows, u32) << np.arange(31, 31 - _BITS, -1, dtype=u32)
    return np.asarray(_reverse(words))  # type: ignore[arg-type]
