"""Keyed hashes of 32-bit words, written as straight-line array arithmetic."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, UInt32

from .stages import stage

u32 = np.uint32
Seed = UInt32[Array, "2"]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def require_key(key: Any) -> None:
    """Refuse anything but one JAX random key, typed or raw."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and shape == (2,)):
        raise ValueError(
            f"key must be one JAX random key, such as jax.random.key(0); got {key!r}."
        )


def threefry(seed: Seed, a: Any, b: Any) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011) of the counter (a, b).

    JAX's own version rolls the rounds into a loop on a CPU, which cannot be vectorised.
    """
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ u32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for block in range(5):
        for r in _ROTATIONS[block % 2]:
            a = a + b
            b = ((b << r) | (b >> (32 - r))) ^ a
        a = a + keys[(block + 1) % 3]
        b = b + (keys[(block + 2) % 3] + u32(block + 1))
    return a, b


def subkeys(
    seed: Seed, replicates: int, count: int, dimension: int
) -> UInt32[Array, "replicates count dimension"]:
    """Independent words."""
    shape = (replicates, count, dimension)
    replicate, slot, row = (
        lax.broadcasted_iota(jnp.uint32, shape, i) for i in range(3)
    )
    return threefry(seed, replicate * count + slot, row)[0]


def mix(x: UInt32[Array, "*s"]) -> UInt32[Array, "*s"]:
    """A bijection whose high bits depend on every bit of x (MurmurHash3's constants)."""
    x = (x ^ (x >> 16)) * u32(0x85EBCA6B)
    return (x ^ (x >> 13)) * u32(0xC2B2AE35)


def staged_words(
    words: Callable[[], tuple[Array, Array]], step: Array
) -> UInt32[Array, "*s 2"]:
    """Two arrays of hashes side by side, from a `stage` of their own.

    A loop that ends in float64 fills only half of each vector with 32-bit words.
    """

    def side_by_side() -> UInt32[Array, "*s 2"]:
        a, b = words()
        return jnp.where(lax.iota(jnp.int32, 2) == 0, a[..., None], b[..., None])

    return stage(side_by_side, step.astype(jnp.int32))


def signed(word: UInt32[Array, "*s"], dtype: DTypeLike) -> Float[Array, "*s"]:
    """The word in two's complement, as a float. Only this conversion vectorises."""
    return lax.bitcast_convert_type(word, jnp.int32).astype(dtype)


def signed_tail(
    whole: UInt32[Array, "*s"],
    fraction: UInt32[Array, "*s"],
    scale: Any,
    dtype: DTypeLike,
) -> Float[Array, "*s"]:
    """scale * (whole + 1/2 + (fraction + 1/2) / 2^32), both words in two's complement.

    It is never zero, and is as precise just below zero as just above.
    """
    if dtype == np.float64:
        part = signed(fraction, dtype) * 2.0**-32 + (0.5 + 2.0**-33)
        return (signed(whole, dtype) + part) * scale
    # In float32 that sum would cancel just below zero, so mirror negative values first.
    negative = whole >> 31 == 1
    whole, fraction = (jnp.where(negative, ~w, w) for w in (whole, fraction))
    part = signed((fraction ^ u32(2**31)) >> 1, dtype) + 0.5
    size = (signed(whole, dtype) + part * 2.0**-31) * scale
    return jnp.where(negative, -size, size)
