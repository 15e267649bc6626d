"""The truncated normal distribution.

Differences of the normal CDF vanish far from the centre and cancel over a short range.
So every mass here is measured from the mode, relative to the density at the mode.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfcx
from jaxtyping import Scalar

from .._errors import Numbers
from .distribution import Rule, Support, Values, finite, ordered, positive
from .inverted import InvertedDistribution


def _gauss(count: int, like: Array) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2).astype(like.dtype), (weights / 2).astype(like.dtype)


@jax.jit
def _mass(start: Array, width: Array) -> Array:
    """The integral of exp(-start * t - t^2 / 2) over t from 0 to width."""
    drop = width * (start + width / 2)
    short = drop < 1
    nodes, weights = _gauss(12, drop)
    t = jnp.where(short, width, 0)[..., None] * nodes
    quadrature = width * (jnp.exp(-t * (start[..., None] + t / 2)) * weights).sum(-1)
    start = jnp.where(short, 0, start)
    near, far = erfcx(jnp.stack([start, start + width]) * math.sqrt(0.5))
    difference = math.sqrt(math.pi / 2) * (near - jnp.exp(-drop) * far)
    return jnp.where(short, quadrature, difference)


class TruncatedNormal(InvertedDistribution):
    """A normal distribution cut off at `lower` and `upper`, which may be infinite.

    `loc` and `scale` belong to the normal before the cut. The bounds are in the
    variable's own units, not in standard deviations.
    """

    loc: Scalar
    scale: Scalar
    lower: Scalar
    upper: Scalar

    def __init__(
        self, loc: Numbers, scale: Numbers, lower: Numbers, upper: Numbers
    ) -> None:
        self._set(loc=loc, scale=scale, lower=lower, upper=upper)

    @property
    def mean(self) -> Scalar:
        return self._moments()[0]

    @property
    def std(self) -> Scalar:
        return self._moments()[1]

    @property
    def support(self) -> Support:
        return self.lower, self.upper

    def rules(self) -> list[Rule]:
        parent = [finite(self.loc, "loc"), positive(self.scale, "scale")]
        return [*parent, ordered(self.lower, self.upper)]

    @property
    def _mode(self) -> Array:
        # No result depends on the point that masses are measured from.
        return lax.stop_gradient(jnp.clip(self.loc, self.lower, self.upper))

    def _reach(self, drop: float) -> tuple[Array, Array]:
        """Scaled offsets of the bounds, or of a fall by `drop` in the log density."""
        slope = jnp.abs(self._mode - self.loc) / self.scale
        reach = lax.stop_gradient(2 * drop / (slope + jnp.sqrt(slope**2 + 2 * drop)))

        def offset(bound: Array, sign: int) -> Array:
            near = jnp.abs(bound - self._mode) < reach * self.scale
            gap = jnp.where(near, bound - self._mode, 0)
            return jnp.where(near, gap / self.scale, sign * reach)

        return offset(self.lower, -1), offset(self.upper, 1)

    def _log_height(self, offset: Array) -> Array:
        return -offset * ((self._mode - self.loc) / self.scale + offset / 2)

    def _sides(self) -> tuple[Array, Array]:
        """The masses below and above the mode."""
        slope = (self._mode - self.loc) / self.scale
        least, most = self._reach(100)
        below, above = _mass(jnp.stack([-slope, slope]), jnp.stack([-least, most]))
        return below, above

    @eqx.filter_jit
    def _moments(self) -> tuple[Array, Array]:
        least, most = self._reach(45)
        nodes, weights = (x.reshape(-1, *[1] * least.ndim) for x in _gauss(96, least))
        offset = least + (most - least) * nodes
        weight = weights * jnp.exp(self._log_height(offset))
        mean = jnp.average(offset, 0, weight)
        spread = jnp.average(((offset - mean) / (most - least)) ** 2, 0, weight)
        std = self.scale * (most - least) * jnp.sqrt(spread)
        return self._mode + self.scale * mean, std

    def density(self, x: Values) -> Values:
        return jnp.exp(self._log_weight(x))

    def _coordinate(self, x: Values) -> Values:
        return x

    def _value(self, v: Values) -> Values:
        inside = jnp.where(v > self.upper, self.upper, v)
        return jnp.where(v < self.lower, self.lower, inside)

    def _log_weight(self, v: Values) -> Values:
        below, above = self._sides()
        height = self._log_height((v - self._mode) / self.scale)
        return height - jnp.log((below + above) * self.scale)

    def _log_tails(self, v: Values) -> tuple[Values, Values]:
        below, above = self._sides()
        right = (v > self._mode) | (self._mode == self.lower)
        sign = jnp.where(right, 1, -1)
        offset = (v - self._mode) / self.scale
        gap = sign * (jnp.where(right, self.upper, self.lower) - v)
        # Forty scales further on nothing is left, whatever the bound.
        endless = gap > 40 * self.scale
        width = jnp.where(endless, 40, jnp.where(endless, 0, gap) / self.scale)
        starts = jnp.stack(jnp.broadcast_arrays(v, self._mode)) - self.loc
        outer, inner = _mass(
            sign * starts / self.scale, jnp.stack([width, sign * offset])
        )
        away = self._log_height(offset) + jnp.log(outer / (below + above))
        back = jnp.log((inner + jnp.where(right, below, above)) / (below + above))
        return jnp.where(right, back, away), jnp.where(right, away, back)

    def _search(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        def inside(bound: Array, tail: Array, sign: int) -> Array:
            # The exponential that touches the density at a bound lies above it. So its
            # quantile is on the bound's side of ours, and close to ours near the bound.
            rate = jnp.maximum(sign * (self.loc - bound) / self.scale, 1e-10)
            log_step = (
                jnp.log(tail) + jnp.log(rate / self.scale) - self._log_weight(bound)
            )
            gap = jnp.logaddexp(0, log_step) / rate * self.scale
            gap = jnp.where(log_step < -40, tail / self.density(bound), gap)
            far = jnp.abs(bound - self._mode) > 50 * self.scale
            limit = jnp.where(
                far, self._mode - sign * 50 * self.scale, bound + sign * gap
            )
            # One float's step off the bound keeps the tail there above zero.
            step = jnp.nextafter(bound, jnp.full_like(bound, sign * np.inf))
            return sign * jnp.maximum(sign * limit, sign * step)

        frozen = lax.stop_gradient((self.lower, self.upper))
        return self._mode, inside(frozen[0], p, 1), inside(frozen[1], q, -1)
