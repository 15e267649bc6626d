"""JAX's operations on random keys, with nothing to compile in a plain call.

For its default keys each is one Threefry hash, which NumPy repeats bit for bit. The results
are then raw keys. Any other kind of key is left to JAX.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from .._errors import outermost
from .bits import Seed, threefry, u32

_DEFAULT = "threefry2x32"


def split(key: PRNGKeyArray, count: int) -> Any:
    """`jax.random.split`."""
    if _in_numpy(key):
        return _hashes(key, np.arange(count))
    return jax.random.split(key, count)


def fold_in(key: PRNGKeyArray, number: Any) -> Any:
    """`jax.random.fold_in`."""
    if _in_numpy(key):
        return _hashes(key, np.array([number]))[0]
    return jax.random.fold_in(key, number)


class Seeded(NamedTuple):
    """A key's seed, which a kernel may take in its place and so has less to compile."""

    seed: Seed


def seed_of(key: PRNGKeyArray | Seeded) -> Seed:
    """Two words that stand for a key, unrelated to the keys split from it."""
    if isinstance(key, Seeded):
        return key.seed
    if _in_numpy(key):
        words = np.bitwise_xor.reduce(split(key, 2), axis=1)
    else:
        words = jax.random.bits(key, (2,), jnp.uint32)
    return words ^ u32(0x6A617875)


def _in_numpy(key: PRNGKeyArray) -> bool:
    settings: Any = jax.config
    return (
        outermost()
        and settings.jax_threefry_partitionable
        and settings.jax_default_prng_impl == _DEFAULT
        and (key.dtype == u32 or jax.random.key_impl(key) == _DEFAULT)
    )


def _hashes(key: PRNGKeyArray, numbers: np.ndarray) -> UInt32[np.ndarray, "k 2"]:
    words: Any = np.asarray(key if key.dtype == u32 else jax.random.key_data(key))
    counter = np.zeros(len(numbers), u32), numbers.astype(u32)
    return np.stack(threefry(words[:, None], *counter), axis=1)
