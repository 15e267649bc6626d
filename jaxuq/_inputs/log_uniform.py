"""The log-uniform distribution."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Scalar

from .._errors import Numbers
from .distribution import (
    Distribution,
    Rule,
    Support,
    Values,
    bounded,
    positive,
)


class LogUniform(Distribution):
    """A variable whose logarithm is uniform. The bounds are values, not logarithms."""

    lower: Scalar
    upper: Scalar

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        self._set(lower=lower, upper=upper)

    @property
    def _span(self) -> Array:
        return jnp.log1p((self.upper - self.lower) / self.lower)

    @property
    def mean(self) -> Scalar:
        return (self.upper - self.lower) / self._span

    @property
    def std(self) -> Scalar:
        # The squared coefficient of variation is t coth t - 1, which cancels for a small
        # t. Lambert's continued fraction does not.
        t = self._span / 2
        square, fraction = jnp.minimum(t, 1) ** 2, jnp.zeros_like(t)
        for odd in range(19, 1, -2):
            fraction = square / (odd + fraction)
        return self.mean * jnp.sqrt(jnp.where(t < 1, fraction, t / jnp.tanh(t) - 1))

    @property
    def support(self) -> Support:
        return self.lower, self.upper

    def rules(self) -> list[Rule]:
        return [positive(self.lower, "lower"), *bounded(self.lower, self.upper)]

    def density(self, x: Values) -> Values:
        return 1 / (x * self._span)

    def tails(self, x: Values) -> tuple[Values, Values]:
        below, above = (x - self.lower) / self.lower, (self.upper - x) / x
        return jnp.log1p(below) / self._span, jnp.log1p(above) / self._span

    def inverse_tails(self, p: Values, q: Values) -> Values:
        bound = jnp.where(p < q, self.lower, self.upper)
        return bound * jnp.exp(jnp.where(p < q, p, -q) * self._span)
