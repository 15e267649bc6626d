"""What is read from one output's histogram: quantiles, their derivatives, a density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Scalar

from .._numerics.eager import library

# Silverman's rule of thumb, and the interquartile range of a standard normal.
_SILVERMAN = 0.9
_NORMAL_IQR = 1.349
# With t samples beyond a quantile, its derivative uses those within _WINDOW t^(4/5) places
# of it. That power balances bias and scatter; the factor was chosen by judgement.
_WINDOW = 2.0
# One repeated value is a point mass if it fills this share of the window. By judgement.
_POINT_MASS = 1 / 8


class Histogram(NamedTuple):
    """Within each bin, samples are taken as even between its least and greatest."""

    edges: Float[Array, " 2*bins"]  # Those two values of each bin, in one rising row.
    counts: Float[Array, " bins"]
    changes: Float[Array, " bins"]  # Zeros, with the derivative of each bin's sum.

    @property
    def middles(self) -> Float[Array, " bins"]:
        return self.edges[::2] / 2 + self.edges[1::2] / 2

    @property
    def widths(self) -> Float[Array, " bins"]:
        return self.edges[1::2] - self.edges[::2]

    @property
    def cumulative(self) -> Float[Array, " 2*bins"]:
        """The share of samples below each bin, then up to its end, in one row."""
        xp = library()
        total = xp.cumsum(self.counts, dtype=float)
        return xp.concatenate([xp.zeros(1), xp.repeat(total / total[-1], 2)[:-1]])

    def beyond(self, q: Scalar) -> Float[Array, " bins"]:
        """The share of the samples above quantile q that each bin holds."""
        tail = jnp.maximum((1 - q) * self.counts.sum(), 1)
        later = lax.cumsum(self.counts, reverse=True) - self.counts
        return jnp.clip(tail - later, 0, self.counts) / tail

    def weighted_change(self, weights: Float[Array, "*batch bins"]) -> Array:
        """Zero, with the derivative of this weighted sum of the bins' means."""
        return (weights / self.counts.clip(1) * self.changes).sum(-1)


def _interpolate(at: Array, knots: Array, values: Array, side: str) -> Array:
    """Piecewise linear interpolation through knots that may repeat."""
    xp = library()
    i = xp.clip(xp.searchsorted(knots, at, side=side), 1, len(knots) - 1)
    gap = knots[i] - knots[i - 1]
    share = xp.where(gap > 0, (at - knots[i - 1]) / xp.where(gap > 0, gap, 1), 0)
    value = values[i - 1] + xp.clip(share, 0, 1) * (values[i] - values[i - 1])
    return xp.where(xp.isnan(at), xp.nan, value)


def quantile(h: Histogram, q: Array) -> Array:
    xp, value = library(), _interpolate(q, h.cumulative, h.edges, "left")
    return xp.where((q < 0) | (q > 1), xp.nan, xp.where(q == 1, h.edges[-1], value))


def cdf(h: Histogram, y: Array) -> Array:
    xp, value = library(), _interpolate(y, h.edges, h.cumulative, "right")
    return xp.where(y >= h.edges[-1], 1, xp.where(y < h.edges[0], 0, value))


def density(h: Histogram, y: Array, bandwidth: Scalar) -> Array:
    # In units of the range, no choice of the output's own can overflow the squares.
    unit = jnp.where(h.edges[-1] > h.edges[0], h.edges[-1] - h.edges[0], 1)
    shares = h.counts / h.counts.sum()
    std = unit * jnp.sqrt(shares @ ((h.middles - shares @ h.middles) / unit) ** 2)
    low, high = quantile(h, jnp.array([0.25, 0.75]))
    spread = jnp.where(high > low, jnp.minimum(std, (high - low) / _NORMAL_IQR), std)
    silverman = _SILVERMAN * spread * h.counts.sum() ** -0.2
    # A kernel narrower than its bin would draw the bins.
    width = jnp.where(jnp.isnan(bandwidth), silverman, bandwidth)
    width = jnp.maximum(width, h.widths / 2)

    def at(point: Array) -> Array:
        return (shares / width) @ jax.scipy.stats.norm.pdf((point - h.middles) / width)

    return lax.map(at, y.ravel(), batch_size=256).reshape(y.shape)


def superquantile(h: Histogram, q: Scalar) -> Scalar:
    """The mean of `quantile` from q to 1, with the derivative E[dy | y ≥ quantile]."""
    level, shares = quantile(h, q), h.beyond(q)
    lower = jnp.maximum(h.edges[::2], level)
    excess = jnp.sum(shares * ((lower - level) / 2 + (h.edges[1::2] - level) / 2))
    return level + excess + h.weighted_change(lax.stop_gradient(shares))


def quantile_change(h: Histogram, q: Scalar) -> Scalar:
    """Zero, with the derivative of a quantile, which is E[dy | y = quantile].

    It is a local linear regression of dy on y, with Epanechnikov's kernel over the ranks.
    So it is exact for a parameter that only shifts or scales the output.
    """
    q, n, ends = lax.stop_gradient(q), h.counts.sum(), jnp.cumsum(h.counts)
    tail = n * jnp.minimum(q, 1 - q)
    reach = jnp.maximum(jnp.minimum(_WINDOW * tail**0.8, tail), 1)
    u = jnp.clip((jnp.concatenate([jnp.zeros(1), ends]) - q * n) / reach, -1, 1)
    weights = jnp.diff(3 * u - u**3)

    # A point mass moves on its own, and tells nothing of the values beside it.
    level = quantile(h, q)
    mass = (h.widths == 0) & (h.counts > jnp.maximum(_POINT_MASS * reach, 1))
    own = mass & (h.middles == level)
    weights = jnp.where(own.any(), own, jnp.where(mass, 0, weights))
    weights /= weights.sum()

    gaps = jnp.where(weights > 0, h.middles - level, 0)
    gaps /= jnp.where(gaps.any(), jnp.abs(gaps).max(), 1)
    mean = jnp.sum(weights * gaps)
    variance = jnp.sum(weights * (gaps - mean) ** 2)
    tilt = jnp.where((weights > 0).sum() > 1, mean / variance, 0)
    return h.weighted_change(weights * (1 - tilt * (gaps - mean)))
