"""What every one-dimensional distribution offers."""

import abc
import dataclasses
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Scalar

from .._errors import Numbers, as_real, known, require
from .._numerics.arrays import namespace
from .special import normal_tails

Values = Float[Array, "*shape"]
# The least and greatest possible values.
Support = tuple[ArrayLike, ArrayLike]
# A condition on the parameters, and the words for when it is broken.
Rule = tuple[ArrayLike, str]

# The names under which release 0.1.0 took these methods from a subclass.
_FORMER_NAMES = {
    "rules": "_rules",
    "density": "_density",
    "tails": "_tails",
    "inverse_tails": "_quantile",
}
# A longer array is shown by its shape.
_MOST_SHOWN = 12


class Distribution(eqx.Module):
    """A random variable whose parameters are pytree leaves.

    Every method acts elementwise, and is differentiable in its argument and in the
    parameters. Invalid parameters raise when they are concrete, and give NaN when they
    are traced. With arrays as parameters, a built-in one is an array of independent
    variables.

    A subclass declares its parameters as fields, and defines `mean`, `std`, `support`,
    `density`, `tails`, `inverse_tails` and perhaps `rules`. Those see only arguments
    within range; `pdf`, `cdf` and the rest handle the edges. See docs/extending.md.
    """

    # Whether it takes only separate values, so that a model has no slope along it.
    discrete: ClassVar[bool] = False
    # Whether its formulas take an array for each parameter, as most of ours do.
    _elementwise: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("jaxuq."):
            cls._elementwise = False
        own = dict(vars(cls))
        for name, former in _FORMER_NAMES.items():
            if former in own:
                setattr(cls, name, own[former])
            elif name in own:
                setattr(cls, former, own[name])

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            # A Python number would be compiled in, and an integer has no derivative.
            numeric = isinstance(value, numbers.Real | list) or eqx.is_array(value)
            whole = field.type in (int, bool, "int", "bool")
            if numeric and not whole and not field.metadata.get("static"):
                label = f"{type(self).__name__}: {field.name}"
                object.__setattr__(self, field.name, as_real(value, label))
        for holds, words in self.rules():
            if np.ndim(holds) and not self._elementwise:
                raise ValueError(
                    f"{self!r}: the rule {words!r} must be one truth value. Give each "
                    "input its own distribution, or reduce the rule with .all()."
                )
            if (value := known(holds)) is not None and not value.all():
                raise ValueError(f"{self!r}: {words}.")

    if TYPE_CHECKING:  # Each is a field in some subclasses and a property in others.

        @property
        def mean(self) -> Scalar: ...

        @property
        def std(self) -> Scalar: ...

    else:
        mean: eqx.AbstractVar[Scalar]
        std: eqx.AbstractVar[Scalar]

    @property
    @abc.abstractmethod
    def support(self) -> Support:
        """The least and greatest possible values, which may be infinite."""

    def rules(self) -> list[Rule]:
        """Conditions on the parameters, each with the words for a broken one."""
        return []

    @abc.abstractmethod
    def density(self, x: Values) -> Values:
        """The density at a point of the support."""

    @abc.abstractmethod
    def tails(self, x: Values) -> tuple[Values, Values]:
        """P(X < x) and P(X > x) strictly inside the support."""

    @abc.abstractmethod
    def inverse_tails(self, p: Values, q: Values) -> Values:
        """The point with lower tail p and upper tail q, both strictly in (0, 1).

        They sum to 1, but only the smaller keeps its digits far out, so work from it.
        """

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the array of independent variables that this is, usually ()."""
        return np.shape(jax.tree.leaves(self)[0]) if self._elementwise else ()

    def _argument(self, x: Numbers) -> Values:
        x = jnp.asarray(x, dtype=float)
        shape = self.batch_shape
        return jnp.broadcast_to(x, np.broadcast_shapes(x.shape, shape)) if shape else x

    def _from_normal(self, z: Values) -> Values:
        return self.inverse_tails(*normal_tails(z))

    @property
    def _interior(self) -> Scalar:
        """A finite point inside the support."""
        return self.mean

    def _edges(self, x: Values) -> tuple[Array, Array]:
        """Where P(X <= x) is 0, and where it is 1."""
        lower, upper = self.support
        return x <= lower, x >= upper

    def pdf(self, x: Numbers) -> Values:
        """The probability density at x."""
        return self._pdf(self._argument(x))

    def cdf(self, x: Numbers) -> Values:
        """P(X <= x), accurate far into the lower tail."""
        return self._probabilities(self._argument(x))[0]

    def sf(self, x: Numbers) -> Values:
        """P(X > x), accurate far into the upper tail."""
        return self._probabilities(self._argument(x))[1]

    def ppf(self, p: Numbers) -> Values:
        """The inverse of `cdf`. For the far upper tail prefer `isf`."""
        p = self._probability(p)
        return self._inverse(p, 1 - p)

    def isf(self, q: Numbers) -> Values:
        """The inverse of `sf`."""
        q = self._probability(q)
        return self._inverse(1 - q, q)

    @eqx.filter_jit
    def from_normal(self, z: Numbers) -> Values:
        """The value with the same rank as the standard normal score z, for |z| < 37."""
        return self._from_normal(self._argument(z)) + self._nan_if_invalid()

    def sampling_map(self) -> Callable[[Array], Array]:
        """`from_normal` prepared for use on many scores, all within ±10."""
        invalid = self._nan_if_invalid()
        return lambda z: self._from_normal(z) + invalid

    def _nan_if_invalid(self) -> Array:
        """0 for valid parameters and NaN otherwise, without changing a dtype."""
        rules = self.rules() or [(True, "")]
        valid = jnp.stack([jnp.asarray(holds) for holds, _ in rules]).all(0)
        return jnp.where(valid, 0.0, jnp.nan)

    def _probability(self, p: Numbers) -> Values:
        p = self._argument(p)
        require(~((p < 0) | (p > 1)), "A probability must lie between 0 and 1.")
        return p

    @eqx.filter_jit
    def _pdf(self, x: Values) -> Values:
        lower, upper = self.support
        outside = (x < lower) | (x > upper) | jnp.isinf(x)
        # The unused branch of a `where` must be finite, or its gradient is NaN.
        density = self.density(jnp.where(outside, self._interior, x))
        return jnp.where(outside, 0.0, density) + self._nan_if_invalid() + _nan_of(x)

    @eqx.filter_jit
    def _probabilities(self, x: Values) -> tuple[Values, Values]:
        under, over = self._edges(x)
        outside = under | over
        p, q = self.tails(jnp.where(outside, self._interior, x))
        invalid = self._nan_if_invalid() + _nan_of(x)
        p = jnp.where(outside, over, p)
        return p + invalid, jnp.where(outside, under, q) + invalid

    @eqx.filter_jit
    def _inverse(self, p: Values, q: Values) -> Values:
        lower, upper = self.support
        inside = (p > 0) & (q > 0)
        x = self.inverse_tails(jnp.where(inside, p, 0.5), jnp.where(inside, q, 0.5))
        edge = jnp.where(p == 0, lower, jnp.where(q == 0, upper, jnp.nan))
        return jnp.where(inside, x, edge) + self._nan_if_invalid()

    def _set(self, **parameters: Any) -> None:
        """Store the parameters from `__init__`, broadcast to one shape."""
        kind = type(self).__name__
        arrays = {name: as_real(x, f"{kind}: {name}") for name, x in parameters.items()}
        shapes = {name: array.shape for name, array in arrays.items()}
        try:
            shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"{kind}: the shapes {shapes} do not broadcast.") from None
        require(
            0 not in shape, f"{kind}: a parameter is empty; the shapes are {shapes}."
        )
        require(
            self._elementwise or not shape,
            f"{kind}: each parameter must be one number, got the shapes {shapes}. For an "
            "array, give Inputs a list of distributions.",
        )
        for name, array in arrays.items():
            setattr(
                self,
                name,
                namespace(array).broadcast_to(array, shape) if shape else array,
            )

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            number = known(value)
            if number is None:
                return str(value)
            if number.size > _MOST_SHOWN:
                return f"<{' x '.join(map(str, number.shape))} numbers>"
            return str(number.tolist())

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
