"""A histogram that resolves any distribution, with bins fixed before the data arrive.

Its edges are the union of two sets, each spaced like floating-point numbers. One is
finest about the median, and the other about zero, where skewed outputs pile up. A value
finds its bin from its bit pattern, with no search.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class _Ruler(NamedTuple):
    """Marks at ±(2^k - 1) units, with 2^bits even steps between one and the next."""

    unit: float
    octaves: int
    bits: int

    @property
    def marks(self) -> int:
        return self.octaves << self.bits

    def count(self, t: Array) -> Array:
        """The number of marks at or below t."""
        size = (jnp.abs(t) * (1 / self.unit)).astype(jnp.float32) + 1
        steps = (lax.bitcast_convert_type(size, jnp.int32) - 0x3F800000) >> (
            23 - self.bits
        )
        steps = jnp.clip(steps, 0, self.marks - 1)
        return self.marks + jnp.where(t < 0, -1 - steps, steps)

    def positions(self) -> np.ndarray:
        octave, step = np.divmod(np.arange(self.marks), 1 << self.bits)
        right = self.unit * (2.0**octave * (1 + step / (1 << self.bits)) - 1)
        return np.concatenate([-right[:0:-1], right])


_ABOUT_MEDIAN = _Ruler(1.0, 16, 7)
_ABOUT_ZERO = _Ruler(2.0**-48, 96, 4)
BINS = 2 * (_ABOUT_MEDIAN.marks + _ABOUT_ZERO.marks) - 1


class Bins(eqx.Module):
    """The bins of each output, set by a centre and a scale of shape (outputs, 1)."""

    centre: Array
    scale: Array

    @classmethod
    def around(cls, y: Array, valid: Array) -> Self:
        """Bins from the median and half the interquartile range of a pilot sample."""
        y = jnp.where(valid & jnp.isfinite(y), lax.stop_gradient(y), jnp.nan)
        shares = jnp.array([0, 0.25, 0.5, 0.75, 1], y.dtype)
        least, low, centre, high, most = jnp.nan_to_num(
            jnp.nanquantile(y, shares, axis=-1, keepdims=True, method="lower")
        )
        # An output that is mostly one value has no interquartile range.
        scale = jnp.where(centre == 0, 1, jnp.abs(centre) * 2.0**-10)
        scale = jnp.where(most > least, (most - least) / 8, scale)
        return cls(centre, jnp.where(high > low, (high - low) / 2, scale))

    def count(self, y: Array, valid: Array) -> Array:
        """The number of valid values in each bin, of shape (outputs, BINS)."""
        index = _ABOUT_MEDIAN.count((y - self.centre) / self.scale)
        index += _ABOUT_ZERO.count(y / self.scale)
        index += BINS * jnp.arange(len(y), dtype=jnp.int32)[:, None]
        counts = jnp.zeros(len(y) * BINS, jnp.int32).at[index.ravel()]
        total = counts.add(valid.astype(jnp.int32).ravel(), mode="promise_in_bounds")
        return total.reshape(len(y), BINS)

    def edges(self, least: Array, most: Array) -> Array:
        """The edges, of shape (outputs, BINS + 1), cut to the range of the data."""
        centre, scale = self.centre.astype(float), self.scale.astype(float)
        near, far = _ABOUT_MEDIAN.positions(), _ABOUT_ZERO.positions()
        inner = jnp.sort(jnp.hstack([centre + scale * near, scale * far]), axis=-1)
        least, most = least[:, None], most[:, None]
        return jnp.hstack([least, jnp.clip(inner, least, most), most])
