"""Distributions that are given by a list of values."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Scalar

from .._errors import Numbers, as_real, require
from .._numerics.arrays import namespace
from .._numerics.undifferentiable import undifferentiable
from .distribution import Distribution, Rule, Support, Values
from .special import score_of_tails

MOST_VALUES = 10_000_000
# Probabilities may miss a sum of 1 by this much, which allows for float32.
_SUM_TOLERANCE = 1e-5


def count_below(
    edges: Float[Array, " n"], x: Values, side: str = "left"
) -> Int[Array, "*shape"]:
    """`searchsorted` with no loop, so that XLA fuses it into a sampling kernel."""
    return jnp.searchsorted(edges, x, side=side, method="scan_unrolled")


def _as_list(values: Numbers, label: str) -> Any:
    array = as_real(values, label)
    require(
        array.ndim == 1 and 2 <= array.size <= MOST_VALUES,
        f"{label} must be a flat list of 2 to {MOST_VALUES:,} numbers, got shape "
        f"{array.shape}.",
    )
    require(abs(array) < np.inf, f"{label} must not hold NaN or infinity.")
    return array


def _varies(lower: Any, upper: Any) -> Rule:
    return (
        lower < upper,
        "only one value can occur; put a constant in the model instead",
    )


class Discrete(Distribution):
    """A variable that takes one of a list of values, each equally likely by default.

    `pdf` gives the probability of a value. Samples have a gradient in the values, but
    none in the probabilities. Methods that need the model's gradient refuse it.

    Example:
        >>> bolts = uq.Discrete([4, 6, 8], [0.25, 0.5, 0.25])
        >>> print(bolts.cdf(6), bolts.ppf(0.9))
        0.75 8.0
    """

    values: Float[Array, " n"]
    probabilities: Float[Array, " n"]

    discrete: ClassVar[bool] = True
    _elementwise: ClassVar[bool] = False

    def __init__(self, values: Numbers, probabilities: Numbers | None = None) -> None:
        x = _as_list(values, "Discrete: values")
        p = np.full(len(x), 1 / len(x))
        if probabilities is not None:
            p = as_real(probabilities, "Discrete: probabilities")
        require(
            p.shape == x.shape,
            f"Discrete: probabilities must hold one number for each of the {len(x)} "
            f"values, got shape {p.shape}.",
        )
        xp = namespace(x, p)
        order = xp.argsort(x, stable=True)
        self.values, self.probabilities = xp.take(x, order), xp.take(p, order)

    @property
    def mean(self) -> Scalar:
        return namespace(self).average(self.values, weights=self.probabilities)

    @property
    def std(self) -> Scalar:
        width = self.values[-1] - self.values[0]
        squares = ((self.values - self.mean) / width) ** 2
        return (
            width * namespace(self).average(squares, weights=self.probabilities) ** 0.5
        )

    @property
    def support(self) -> Support:
        xp, occurs = namespace(self), self.probabilities > 0
        return (
            xp.where(occurs, self.values, np.inf).min(),
            xp.where(occurs, self.values, -np.inf).max(),
        )

    def rules(self) -> list[Rule]:
        whole = abs(self.probabilities.sum() - 1) < _SUM_TOLERANCE
        return [
            (
                (self.probabilities >= 0).all(),
                "probabilities must not be negative or NaN",
            ),
            (whole, "probabilities must sum to 1; divide weights by their sum"),
            _varies(*self.support),
        ]

    def density(self, x: Values) -> Values:
        first, last = (count_below(self.values, x, side) for side in ("left", "right"))
        below, above = _cumulative(self.probabilities)
        lower = below[first] < above[last]
        return jnp.where(lower, below[last] - below[first], above[first] - above[last])

    def tails(self, x: Values) -> tuple[Values, Values]:
        below, above = _cumulative(self.probabilities)
        count = count_below(self.values, x, "right")
        return below[count], above[count]

    def inverse_tails(self, p: Values, q: Values) -> Values:
        below, above = (tail[1:-1] for tail in _cumulative(self._fixed_probabilities))
        # The slack keeps ppf(cdf(x)) and isf(sf(x)) at x, where the sums have rounded.
        slack = 8 * jnp.finfo(p.dtype).eps
        from_below = count_below(below, p * (1 - slack) - slack * (p == 1 - q))
        from_above = count_below(-above, -q * (1 + slack) - slack * (q == 1 - p))
        return jnp.asarray(self.values)[jnp.where(p < q, from_below, from_above)]

    @property
    def _fixed_probabilities(self) -> Float[Array, " n"]:
        return undifferentiable(
            self.probabilities,
            "A sample of a Discrete input jumps as its probabilities change, so their "
            "automatic gradient would be zero whatever the true one. Find the result for "
            "each value and weight those, or use jax.lax.stop_gradient.",
        )

    def steps(self) -> Float[Array, " n-1"]:
        """The normal scores at which the variable moves on to its next value."""
        below, above = _cumulative(self._fixed_probabilities)
        return score_of_tails(below[1:-1], above[1:-1])

    def _from_normal(self, z: Values) -> Values:
        return self.sampling_map()(z)

    def sampling_map(self) -> Callable[[Array], Array]:
        steps, values = self.steps(), self.values + self._nan_if_invalid()
        return lambda z: jnp.where(jnp.isnan(z), z, values[count_below(steps, z)])

    def _edges(self, x: Values) -> tuple[Array, Array]:
        lower, upper = self.support
        return x < lower, x >= upper


def _cumulative(probabilities: Float[Array, " n"]) -> tuple[Array, Array]:
    """The probability below and above each of the n + 1 gaps, summed from its own end."""
    padded = jnp.pad(probabilities / jnp.sum(probabilities), 1)
    return jnp.cumsum(padded)[:-1], jnp.cumsum(padded[::-1])[::-1][1:]


class Empirical(Distribution):
    """The distribution of measured values, with straight lines between their quantiles.

    Its `ppf` is `numpy.quantile`. It never leaves the range of the samples, so with n of them
    it says nothing about events rarer than 1 / n: fit a distribution for those. To
    draw only the samples themselves, use `Discrete(samples)`.
    """

    samples: Float[Array, " n"]

    _elementwise: ClassVar[bool] = False

    def __init__(self, samples: Numbers) -> None:
        x = _as_list(samples, "Empirical: samples")
        self.samples = namespace(x).sort(x)

    @property
    def mean(self) -> Scalar:
        return (self.samples[:-1] + self.samples[1:]).mean() / 2

    @property
    def std(self) -> Scalar:
        width = self.samples[-1] - self.samples[0]
        x = (self.samples - self.mean) / width
        return width * ((x[:-1] ** 2 + x[:-1] * x[1:] + x[1:] ** 2).mean() / 3) ** 0.5

    @property
    def support(self) -> Support:
        return self.samples[0], self.samples[-1]

    def rules(self) -> list[Rule]:
        return [_varies(*self.support)]

    def _gap(self, x: Values) -> tuple[Array, Array, Array]:
        """The number of the gap between unequal samples that holds x, and its ends."""
        samples = jnp.asarray(self.samples)
        last = count_below(samples, samples[-1])
        gap = jnp.clip(count_below(samples, x, "right"), 1, last) - 1
        return gap, samples[gap], samples[gap + 1]

    def density(self, x: Values) -> Values:
        _, left, right = self._gap(x)
        return 1 / ((len(self.samples) - 1) * (right - left))

    def tails(self, x: Values) -> tuple[Values, Values]:
        gaps = len(self.samples) - 1
        gap, left, right = self._gap(x)
        below = gap + (x - left) / (right - left)
        above = gaps - 1 - gap + (right - x) / (right - left)
        return below / gaps, above / gaps

    def inverse_tails(self, p: Values, q: Values) -> Values:
        samples, gaps = jnp.asarray(self.samples), len(self.samples) - 1
        place = jnp.where(p < q, p, q) * gaps
        whole = place.astype(jnp.int32)
        near = jnp.where(p < q, whole, gaps - whole)
        far = near + jnp.where(p < q, 1, -1)
        return samples[near] + (place - whole) * (samples[far] - samples[near])

    def _edges(self, x: Values) -> tuple[Array, Array]:
        lower, upper = self.support
        return x < lower, x >= upper
