"""A histogram that resolves any distribution, with bins fixed before the data arrive.

Its edges are the union of two sets, each spaced like floating-point numbers. One is
finest about the median, and the other about zero, where skewed outputs pile up. A value
finds its bin from its bit pattern, with no search.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._numerics.arrays import constant
from .._numerics.eager import library
from .tallies import Change, Count, Peak


class _FloatGrid(NamedTuple):
    """Marks at ±(2^k - 1) units, with 2^bits even steps between one and the next."""

    unit: float
    octaves: int
    bits: int

    @property
    def marks(self) -> int:
        return self.octaves << self.bits

    def rank(self, t: Array) -> Array:
        """The number of marks at or below t."""
        size = (jnp.abs(t) * (1 / self.unit)).astype(jnp.float32) + 1
        steps = (lax.bitcast_convert_type(size, jnp.int32) - 0x3F800000) >> (
            23 - self.bits
        )
        steps = jnp.clip(steps, 0, self.marks - 1)
        return self.marks + jnp.where(t < 0, -1 - steps, steps)


_ABOUT_MEDIAN = _FloatGrid(1.0, 12, 7)
_ABOUT_ZERO = _FloatGrid(2.0**-40, 80, 4)
_ATOMS = 4
BINS = 2 * (_ABOUT_MEDIAN.marks + _ABOUT_ZERO.marks + _ATOMS) - 1


class Bins(eqx.Module):
    """The bins of each output, set by a centre and a scale."""

    centre: Float[Array, "outputs 1"]
    scale: Float[Array, "outputs 1"]
    # The values that the pilot repeats most. Each has a bin to itself.
    atoms: Float[Array, "atoms outputs 1"]

    # Whether the pilot saw only one value, so that the scale is a guess.
    guessed: Bool[Array, "outputs 1"]

    @classmethod
    def around(
        cls,
        y: Float[Array, "outputs k"],
        valid: Bool[Array, " k"],
        span: Float[Array, "outputs 1"],
    ) -> Self:
        """Bins from the median and half the interquartile range of a pilot sample.

        `span` is the whole sample's range, or 0 where that is not known.
        """
        xp = library()
        good = valid & xp.isfinite(y)
        y = xp.where(good, constant(y), np.nan)
        # NaN sorts last.
        ranks = xp.maximum(good.sum(-1, keepdims=True) - 1, 0) * np.arange(5) // 4
        quartiles = xp.take_along_axis(xp.sort(y, axis=-1), ranks, -1)
        least, low, centre, high, most = xp.nan_to_num(quartiles).T[..., None]
        # An output that is mostly one value has no interquartile range.
        scale = xp.where(centre == 0, 1, xp.abs(centre) * 2.0**-10)
        span = xp.where(most > least, most - least, span.astype(y.dtype))
        scale = xp.where(span > 0, span / 8, scale)
        repeats, atoms = xp.sum(y[..., None] == y[:, None], axis=-1), []
        for _ in range(_ATOMS):
            atoms.append(xp.take_along_axis(y, repeats.argmax(-1, keepdims=True), -1))
            repeats = xp.where(y == atoms[-1], 0, repeats)
        scale = xp.where(high > low, (high - low) / 2, scale)
        return cls(centre, scale, xp.stack(atoms), span == 0)

    def tally(
        self, y: Float[Array, "outputs k"], valid: Bool[Array, "outputs k"]
    ) -> tuple[Count, Peak, Change]:
        """The number of valid values in each bin, the peaks of -y and y, and Σ dy there.

        The shapes are (outputs, BINS), and (outputs, BINS, 2) for the peaks. With them,
        an output that takes one value again and again keeps its exact steps.
        """
        moving, y = y.ravel(), lax.stop_gradient(y)
        index = _ABOUT_MEDIAN.rank((y - self.centre) / self.scale)
        index += _ABOUT_ZERO.rank(y / self.scale)
        for atom in self.atoms:
            index += (y >= atom).astype(jnp.int32) + (y > atom)
        index += BINS * jnp.arange(len(y), dtype=jnp.int32)[:, None]
        index = jnp.where(valid, index, len(y) * BINS).ravel()
        counts = jnp.zeros(len(y) * BINS, jnp.int32).at[index].add(1, mode="drop")
        floor = jnp.full(len(y) * BINS, -jnp.inf, y.dtype).at[index]
        peaks = jnp.stack([floor.max(v.ravel(), mode="drop") for v in (-y, y)], axis=-1)
        return (
            Count.of(counts.reshape(-1, BINS)),
            Peak(peaks.reshape(-1, BINS, 2)),
            Change(_binned_change(len(counts), moving, index).reshape(-1, BINS)),
        )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _binned_change(
    bins: int, y: Float[Array, " k"], index: Int[Array, " k"]
) -> Float[Array, " bins"]:
    return jnp.zeros(bins, y.dtype)


@_binned_change.defjvp
def _sum_in_bins(bins: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    zeros = _binned_change(bins, *primals)
    return zeros, jnp.zeros_like(zeros).at[primals[1]].add(tangents[0], mode="drop")


def extents(peaks: Float[Array, "outputs bins 2"]) -> Float[Array, "outputs 2*bins"]:
    """The least and greatest value of each bin, in one rising row for each output.

    An empty bin takes the value before it.
    """
    xp = library()
    ends = xp.where(xp.isfinite(peaks), peaks * np.array([-1, 1]), -np.inf)
    ends = ends.reshape(len(ends), -1)
    ends = np.maximum.accumulate(ends, 1) if xp is np else lax.cummax(ends, 1)
    return xp.maximum(ends, -peaks[..., 0].max(axis=1, keepdims=True)).astype(float)
