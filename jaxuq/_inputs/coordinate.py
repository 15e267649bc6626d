"""A coordinate that spreads any support over the whole line."""

from typing import Any

import equinox as eqx
from jaxtyping import Scalar

from .._numerics.arrays import namespace
from .distribution import Distribution, Support


class Coordinate(eqx.Module):
    """v(x), which is 0 at `centre` and logarithmic towards each end of the support.

    A tail that falls as a power, of x or of the distance to a bound, is exponential in
    v. A bound that is absent is None, and `scale` matters only if both are.
    """

    lower: Any
    upper: Any
    centre: Scalar
    scale: Scalar

    @property
    def support(self) -> tuple[Any, Any]:
        lower = -float("inf") if self.lower is None else self.lower
        return lower, float("inf") if self.upper is None else self.upper

    def of(self, x: Any) -> Any:
        """v(x)."""
        xp = namespace(self, x)
        if self.lower is None and self.upper is None:
            return xp.arcsinh((x - self.centre) / self.scale)
        ends = ((1, self.lower), (-1, self.upper))
        return sum(
            sign * xp.log((x - end) / (self.centre - end))
            for sign, end in ends
            if end is not None
        )

    def value(self, v: Any) -> Any:
        """x(v)."""
        xp = namespace(self, v)
        if self.lower is None and self.upper is None:
            return self.centre + self.scale * xp.sinh(v)
        if self.upper is None:
            return self.lower + (self.centre - self.lower) * xp.exp(v)
        if self.lower is None:
            return self.upper - (self.upper - self.centre) * xp.exp(-v)
        low, odds = self._odds(v)
        gap = (self.upper - self.lower) * odds / (1 + odds)
        return xp.where(low, self.lower + gap, self.upper - gap)

    def slope(self, v: Any) -> Any:
        """dx/dv, which keeps its digits where x has rounded to a bound."""
        xp = namespace(self, v)
        if self.lower is None and self.upper is None:
            return self.scale * xp.cosh(v)
        if self.upper is None:
            return (self.centre - self.lower) * xp.exp(v)
        if self.lower is None:
            return (self.upper - self.centre) * xp.exp(-v)
        _, odds = self._odds(v)
        return (self.upper - self.lower) * odds / (1 + odds) ** 2

    def _odds(self, v: Any) -> tuple[Any, Any]:
        """Whether the lower bound is the nearer, and the ratio of the two distances."""
        xp, (lower, upper) = namespace(self, v), self.support
        logit = v + xp.log((self.centre - lower) / (upper - self.centre))
        return logit < 0, xp.exp(xp.where(logit < 0, logit, -logit))


class OnCoordinate(Distribution):
    """A distribution whose support is that of its `Coordinate`."""

    coordinate: eqx.AbstractVar[Coordinate]

    @property
    def support(self) -> Support:
        return self.coordinate.support

    @property
    def _interior(self) -> Scalar:
        return self.coordinate.centre
