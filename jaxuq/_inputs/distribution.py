"""What every one-dimensional distribution offers."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._errors import as_real, known, require
from .special import normal_tails

Rule = tuple[Any, str]


def _as_float(x: ArrayLike) -> Array:
    return jnp.asarray(x, dtype=float)


class Distribution(eqx.Module):
    """A continuous random variable whose parameters are pytree leaves.

    Every method acts elementwise, and is differentiable in its argument and in the
    parameters. Invalid parameters raise when they are concrete, and give NaN when they
    are traced.
    """

    if TYPE_CHECKING:  # Each is a field in some subclasses and a property in others.

        @property
        def mean(self) -> Array: ...

        @property
        def std(self) -> Array: ...

    else:
        mean: eqx.AbstractVar[Array]
        std: eqx.AbstractVar[Array]

    @property
    @abc.abstractmethod
    def support(self) -> tuple[Any, Any]:
        """The least and greatest possible values, which may be infinite."""

    @abc.abstractmethod
    def _rules(self) -> list[Rule]:
        """Conditions on the parameters, each with the words for a broken one."""

    @abc.abstractmethod
    def _density(self, x: Array) -> Array:
        """The density at a point of the support."""

    @abc.abstractmethod
    def _tails(self, x: Array) -> tuple[Array, Array]:
        """P(X < x) and P(X > x) strictly inside the support."""

    @abc.abstractmethod
    def _quantile(self, p: Array, q: Array) -> Array:
        """The point with lower tail p and upper tail q, both strictly in (0, 1)."""

    def _from_normal(self, z: Array) -> Array:
        return self._quantile(*normal_tails(z))

    def pdf(self, x: ArrayLike) -> Array:
        """The probability density at x."""
        return self._pdf(_as_float(x))

    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x), accurate far into the lower tail."""
        return self._probabilities(_as_float(x))[0]

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x), accurate far into the upper tail."""
        return self._probabilities(_as_float(x))[1]

    def ppf(self, p: ArrayLike) -> Array:
        """The inverse of `cdf`. For the far upper tail prefer `isf`."""
        p = self._probability(p)
        return self._inverse(p, 1 - p)

    def isf(self, q: ArrayLike) -> Array:
        """The inverse of `sf`."""
        q = self._probability(q)
        return self._inverse(1 - q, q)

    @eqx.filter_jit
    def from_normal(self, z: ArrayLike) -> Array:
        """The value with the same rank as the standard normal score z, for |z| < 37."""
        return self._from_normal(_as_float(z)) + self._poison()

    def sampling_map(self) -> Callable[[Array], Array]:
        """`from_normal` prepared for use on many scores, all within ±10."""
        poison = self._poison()
        return lambda z: self._from_normal(z) + poison

    def _poison(self) -> Array:
        """0 for valid parameters and NaN otherwise, without changing a dtype."""
        valid = jnp.stack([jnp.asarray(holds) for holds, _ in self._rules()]).all(0)
        return jnp.where(valid, 0.0, jnp.nan)

    def _probability(self, p: ArrayLike) -> Array:
        p = _as_float(p)
        require(~((p < 0) | (p > 1)), "A probability must lie between 0 and 1.")
        return p

    @eqx.filter_jit
    def _pdf(self, x: Array) -> Array:
        lower, upper = self.support
        outside = (x < lower) | (x > upper) | jnp.isinf(x)
        # The unused branch of a `where` must be finite, or its gradient is NaN.
        density = self._density(jnp.where(outside, self.mean, x))
        return jnp.where(outside, 0.0, density) + self._poison() + _nan_of(x)

    @eqx.filter_jit
    def _probabilities(self, x: Array) -> tuple[Array, Array]:
        lower, upper = self.support
        outside = (x <= lower) | (x >= upper)
        p, q = self._tails(jnp.where(outside, self.mean, x))
        poison = self._poison() + _nan_of(x)
        p = jnp.where(outside, x >= upper, p)
        return p + poison, jnp.where(outside, x <= lower, q) + poison

    @eqx.filter_jit
    def _inverse(self, p: Array, q: Array) -> Array:
        lower, upper = self.support
        inside = (p > 0) & (q > 0)
        x = self._quantile(jnp.where(inside, p, 0.5), jnp.where(inside, q, 0.5))
        edge = jnp.where(p == 0, lower, jnp.where(q == 0, upper, jnp.nan))
        return jnp.where(inside, x, edge) + self._poison()

    def _set(self, **parameters: Any) -> None:
        """Store the parameters from `__init__`, and check them."""
        for name, value in parameters.items():
            label = f"{type(self).__name__}: {name}"
            array = as_real(value, label)
            require(
                array.ndim == 0,
                f"{label} must be one number, got shape {array.shape}. Give each input "
                "its own distribution, or use jax.vmap.",
            )
            setattr(self, name, array)
        for holds, words in self._rules():
            if (value := known(holds)) is not None and not value:
                raise ValueError(f"{self!r}: {words}.")

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            number = known(value)
            return str(value if number is None else number.tolist())

        fields = (f.name for f in dataclasses.fields(self))
        arguments = ", ".join(f"{name}={show(getattr(self, name))}" for name in fields)
        return f"{type(self).__name__}({arguments})"


def _nan_of(x: Array) -> Array:
    return jnp.where(jnp.isnan(x), jnp.nan, 0.0)


def finite(value: Any, name: str) -> Rule:
    """The rule for a location parameter."""
    return abs(value) < np.inf, f"{name} must be finite"


def positive(value: Any, name: str) -> Rule:
    """The rule for a scale or shape parameter."""
    return (value > 0) & (value < np.inf), f"{name} must be positive and finite"


def ordered(lower: Any, upper: Any) -> Rule:
    """The rule for a pair of bounds."""
    return lower < upper, "lower must be less than upper; swap them if reversed"


def bounded(lower: Any, upper: Any) -> list[Rule]:
    """The rules for a pair of finite bounds."""
    return [finite(lower, "lower"), finite(upper, "upper"), ordered(lower, upper)]
