"""Distributions whose quantile has a closed form."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Scalar
from scipy.special import zeta

from .._errors import Numbers
from .distribution import (
    Distribution,
    Rule,
    Support,
    Values,
    bounded,
    finite,
    positive,
)
from .special import log, log_probability, normal_tails, score_of_tails


def _normal_density(z: Array) -> Array:
    return jnp.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


def _hazard_tails(hazard: Array) -> tuple[Array, Array]:
    return -jnp.expm1(-hazard), jnp.exp(-hazard)


class Normal(Distribution):
    """The normal distribution with this mean and standard deviation."""

    mean: Scalar
    std: Scalar

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self._set(mean=mean, std=std)

    @property
    def support(self) -> Support:
        return -np.inf, np.inf

    def rules(self) -> list[Rule]:
        return [finite(self.mean, "mean"), positive(self.std, "std")]

    def density(self, x: Values) -> Values:
        return _normal_density((x - self.mean) / self.std) / self.std

    def tails(self, x: Values) -> tuple[Values, Values]:
        return normal_tails((x - self.mean) / self.std)

    def inverse_tails(self, p: Values, q: Values) -> Values:
        return self._from_normal(score_of_tails(p, q))

    def _from_normal(self, z: Values) -> Values:
        return self.mean + self.std * z


class LogNormal(Distribution):
    """A variable with a normal logarithm. `mean` and `std` are not those of the logarithm."""

    mean: Scalar
    std: Scalar

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self._set(mean=mean, std=std)

    @property
    def support(self) -> Support:
        return 0.0, np.inf

    @property
    def _sigma(self) -> Array:
        return jnp.sqrt(jnp.log1p((self.std / self.mean) ** 2))

    def rules(self) -> list[Rule]:
        return [positive(self.mean, "mean"), positive(self.std, "std")]

    def _to_normal(self, x: Array) -> Array:
        near = x > 0.5 * self.mean
        excess = jnp.where(near, x - self.mean, 0.0) / self.mean
        logarithm = jnp.where(near, jnp.log1p(excess), jnp.log(x / self.mean))
        return logarithm / self._sigma + 0.5 * self._sigma

    def density(self, x: Values) -> Values:
        safe = jnp.where(x > 0, x, self.mean)
        density = _normal_density(self._to_normal(safe)) / (safe * self._sigma)
        return jnp.where(x > 0, density, 0.0)

    def tails(self, x: Values) -> tuple[Values, Values]:
        return normal_tails(self._to_normal(x))

    def inverse_tails(self, p: Values, q: Values) -> Values:
        return self._from_normal(score_of_tails(p, q))

    def _from_normal(self, z: Values) -> Values:
        return self.mean * jnp.exp(self._sigma * (z - 0.5 * self._sigma))


class Gumbel(Distribution):
    """The largest-value Gumbel distribution, with this mean and standard deviation."""

    mean: Scalar
    std: Scalar

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self._set(mean=mean, std=std)

    @property
    def support(self) -> Support:
        return -np.inf, np.inf

    @property
    def _scale(self) -> Array:
        return self.std * (math.sqrt(6) / math.pi)

    def rules(self) -> list[Rule]:
        return [finite(self.mean, "mean"), positive(self.std, "std")]

    def _hazard(self, x: Array) -> Array:
        # Past the cap the probability has underflowed, and exp would go on to overflow.
        return jnp.exp(jnp.minimum((self.mean - x) / self._scale - np.euler_gamma, 50))

    def density(self, x: Values) -> Values:
        hazard = self._hazard(x)
        return hazard * jnp.exp(-hazard) / self._scale

    def tails(self, x: Values) -> tuple[Values, Values]:
        return _hazard_tails(self._hazard(x))[::-1]

    def inverse_tails(self, p: Values, q: Values) -> Values:
        return self.mean - self._scale * (log(-log_probability(p, q)) + np.euler_gamma)


class Exponential(Distribution):
    """The exponential distribution, with density rate * exp(-rate * x) for x >= 0."""

    rate: Scalar

    def __init__(self, rate: Numbers) -> None:
        self._set(rate=rate)

    @property
    def mean(self) -> Scalar:
        return 1 / self.rate

    @property
    def std(self) -> Scalar:
        return 1 / self.rate

    @property
    def support(self) -> Support:
        return 0.0, np.inf

    def rules(self) -> list[Rule]:
        return [positive(self.rate, "rate")]

    def density(self, x: Values) -> Values:
        return self.rate * jnp.exp(-self.rate * x)

    def tails(self, x: Values) -> tuple[Values, Values]:
        return _hazard_tails(self.rate * x)

    def inverse_tails(self, p: Values, q: Values) -> Values:
        return -log_probability(q, p) / self.rate


class Weibull(Distribution):
    """The Weibull distribution, with P(X > loc + x) = exp(-(x / scale)^shape), x >= 0."""

    shape: Scalar
    scale: Scalar
    loc: Scalar

    def __init__(self, shape: Numbers, scale: Numbers, loc: Numbers = 0.0) -> None:
        self._set(shape=shape, scale=scale, loc=loc)

    @property
    def _mean_excess(self) -> Scalar:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))

    @property
    def mean(self) -> Scalar:
        return self.loc + self._mean_excess

    @property
    def std(self) -> Scalar:
        t = jnp.asarray(1 / self.shape)
        # For a large shape the two logarithms cancel, so use their joint series.
        k = np.arange(17, 1, -1)
        terms = zeta(k) * (2.0**k - 2) / k
        series = t * t * jnp.polyval(terms.astype(t.dtype), -jnp.minimum(t, 0.05))
        excess = jnp.where(t < 0.05, series, gammaln(1 + 2 * t) - 2 * gammaln(1 + t))
        return self._mean_excess * jnp.sqrt(jnp.expm1(excess))

    @property
    def support(self) -> Support:
        return self.loc, np.inf

    def rules(self) -> list[Rule]:
        sizes = [positive(self.shape, "shape"), positive(self.scale, "scale")]
        return [*sizes, finite(self.loc, "loc")]

    def _hazard(self, x: Array) -> Array:
        return jnp.exp(jnp.minimum(xlogy(self.shape, (x - self.loc) / self.scale), 50))

    def density(self, x: Values) -> Values:
        exponent = xlogy(self.shape - 1, (x - self.loc) / self.scale) - self._hazard(x)
        return self.shape / self.scale * jnp.exp(exponent)

    def tails(self, x: Values) -> tuple[Values, Values]:
        return _hazard_tails(self._hazard(x))

    def inverse_tails(self, p: Values, q: Values) -> Values:
        return self.loc + self.scale * jnp.exp(log(-log_probability(q, p)) / self.shape)


class Uniform(Distribution):
    """The uniform distribution between two bounds."""

    lower: Scalar
    upper: Scalar

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        self._set(lower=lower, upper=upper)

    @property
    def mean(self) -> Scalar:
        return (self.lower + self.upper) / 2

    @property
    def std(self) -> Scalar:
        return (self.upper - self.lower) / math.sqrt(12)

    @property
    def support(self) -> Support:
        return self.lower, self.upper

    def rules(self) -> list[Rule]:
        return bounded(self.lower, self.upper)

    def density(self, x: Values) -> Values:
        return jnp.ones_like(x) / (self.upper - self.lower)

    def tails(self, x: Values) -> tuple[Values, Values]:
        width = self.upper - self.lower
        return (x - self.lower) / width, (self.upper - x) / width

    def inverse_tails(self, p: Values, q: Values) -> Values:
        width = self.upper - self.lower
        return jnp.where(p < q, self.lower + p * width, self.upper - q * width)


class Triangular(Distribution):
    """The triangular distribution. The mode may sit on either bound."""

    lower: Scalar
    mode: Scalar
    upper: Scalar

    def __init__(self, lower: Numbers, mode: Numbers, upper: Numbers) -> None:
        self._set(lower=lower, mode=mode, upper=upper)

    @property
    def mean(self) -> Scalar:
        return (self.lower + self.mode + self.upper) / 3

    @property
    def std(self) -> Scalar:
        width = self.upper - self.lower
        rise = (self.mode - self.lower) / width
        return width * jnp.sqrt((1 - rise * (1 - rise)) / 18)

    @property
    def support(self) -> Support:
        return self.lower, self.upper

    def rules(self) -> list[Rule]:
        between = (self.lower <= self.mode) & (self.mode <= self.upper)
        words = "mode must lie between lower and upper"
        return [*bounded(self.lower, self.upper), (between, words)]

    def _slope(self, rising: Array) -> tuple[Array, Array, Array]:
        """The foot of one slope, its share of the width, and the other's share."""
        width = self.upper - self.lower
        rise, fall = (self.mode - self.lower) / width, (self.upper - self.mode) / width
        foot = jnp.where(rising, self.lower, self.upper)
        return foot, jnp.where(rising, rise, fall), jnp.where(rising, fall, rise)

    def _rising(self, x: Array) -> Array:
        return (x < self.mode) | (self.mode == self.upper)

    def density(self, x: Values) -> Values:
        foot, own, _ = self._slope(self._rising(x))
        width = self.upper - self.lower
        return 2 * (jnp.abs(x - foot) / width) / (own * width)

    def tails(self, x: Values) -> tuple[Values, Values]:
        rising = self._rising(x)
        foot, own, other = self._slope(rising)
        width = jnp.where(rising, 1, -1) * (self.upper - self.lower)
        along, to_mode = (x - foot) / width, (self.mode - x) / width
        near, far = along**2 / own, other + to_mode * (own + along) / own
        return jnp.where(rising, near, far), jnp.where(rising, far, near)

    def inverse_tails(self, p: Values, q: Values) -> Values:
        rising = p * (self.upper - self.mode) < q * (self.mode - self.lower)
        foot, own, other = self._slope(rising)
        width = jnp.where(rising, 1, -1) * (self.upper - self.lower)
        near, far = jnp.where(rising, p, q), jnp.where(rising, q, p)
        along = jnp.sqrt(near * own)
        # Measure from the closer end of the slope, which matters when it is a bound.
        from_mode = self.mode - width * own * (far - other) / (own + along)
        return jnp.where(2 * along < own, foot + width * along, from_mode)
