"""The gamma and beta distributions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Scalar

from .._errors import Numbers
from . import incomplete
from .distribution import Rule, Support, Values, bounded, positive
from .inverted import InvertedDistribution


def _shape(value: Any, name: str) -> Rule:
    within = (value >= 1e-3) & (value <= 1e6)
    return within, f"{name} must be positive, between 0.001 and 1e6"


class Gamma(InvertedDistribution):
    """The gamma distribution, with density proportional to x^(shape-1) exp(-x/scale).

    The shape must lie between 0.001 and 1e6.
    """

    shape: Scalar
    scale: Scalar

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self._set(shape=shape, scale=scale)

    @property
    def mean(self) -> Scalar:
        return self.shape * self.scale

    @property
    def std(self) -> Scalar:
        return self.shape**0.5 * self.scale

    @property
    def support(self) -> Support:
        return 0.0, np.inf

    def rules(self) -> list[Rule]:
        return [_shape(self.shape, "shape"), positive(self.scale, "scale")]

    def density(self, x: Values) -> Values:
        t = x / self.scale
        return jnp.exp(xlogy(self.shape - 1, t) - t - gammaln(self.shape)) / self.scale

    def _coordinate(self, x: Values) -> Values:
        return jnp.log(x / self.scale)

    def _value(self, v: Values) -> Values:
        return self.scale * jnp.exp(v)

    def _log_weight(self, v: Values) -> Values:
        return incomplete.gamma_log_weight(self.shape, v)

    def _log_tails(self, v: Values) -> tuple[Values, Values]:
        return incomplete.gamma_log_tails(jnp.asarray(self.shape), v)

    def _search(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        # Chernoff's bound stops an overshoot into the doubly exponential upper tail.
        depth = -jnp.log(q)
        most = jnp.log(self.shape + jnp.sqrt(2 * self.shape * depth) + depth)
        return jnp.where(p < q, jnp.log(self.shape), most), jnp.asarray(-np.inf), most


class Beta(InvertedDistribution):
    """The beta distribution with shapes a and b, stretched between two bounds.

    Each shape must lie between 0.001 and 1e6.
    """

    a: Scalar
    b: Scalar
    lower: Scalar
    upper: Scalar

    def __init__(
        self, a: Numbers, b: Numbers, lower: Numbers = 0.0, upper: Numbers = 1.0
    ) -> None:
        self._set(a=a, b=b, lower=lower, upper=upper)

    @property
    def mean(self) -> Scalar:
        return (self.lower * self.b + self.upper * self.a) / (self.a + self.b)

    @property
    def std(self) -> Scalar:
        total = self.a + self.b
        return self._width / total * (self.a * self.b / (total + 1)) ** 0.5

    @property
    def support(self) -> Support:
        return self.lower, self.upper

    @property
    def _width(self) -> Array:
        return self.upper - self.lower

    def rules(self) -> list[Rule]:
        shapes = [_shape(self.a, "a"), _shape(self.b, "b")]
        return shapes + bounded(self.lower, self.upper)

    def density(self, x: Values) -> Values:
        left = xlogy(self.a - 1, (x - self.lower) / self._width)
        right = xlogy(self.b - 1, (self.upper - x) / self._width)
        return jnp.exp(left + right - incomplete.log_beta(self.a, self.b)) / self._width

    def _coordinate(self, x: Values) -> Values:
        return jnp.log((x - self.lower) / (self.upper - x))

    def _value(self, v: Values) -> Values:
        gap = self._width * sigmoid(jnp.where(v < 0, v, -v))
        return jnp.where(v < 0, self.lower + gap, self.upper - gap)

    def _log_weight(self, v: Values) -> Values:
        return incomplete.beta_log_weight(self.a, self.b, v)

    def _log_tails(self, v: Values) -> tuple[Values, Values]:
        return incomplete.beta_log_tails(self.a, self.b, v)

    def _search(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        return jnp.log(self.a / self.b), jnp.asarray(-np.inf), jnp.asarray(np.inf)
