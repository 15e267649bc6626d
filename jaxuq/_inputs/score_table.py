"""A distribution held as a table of normal scores, which JAX can evaluate."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Scalar

from .._numerics.arrays import namespace
from .coordinate import Coordinate, OnCoordinate
from .distribution import Values
from .listed import count_below
from .special import normal_tails, score_of_tails


def hermite(at: Any, x: Any, y: Any, slopes: Any) -> Any:
    """The rising cubic through two points with these slopes, and a line beyond them.

    `x`, `y` and `slopes` are pairs. Holding each slope under three times the chord's keeps
    the cubic monotone (Fritsch and Carlson).
    """
    xp = namespace(at, x, y, slopes)
    run, rise = x[1] - x[0], y[1] - y[0]
    t = (at - x[0]) / xp.where(run > 0, run, 1)
    left, right = (xp.fmin(slope * run, 3 * rise) - rise for slope in slopes)
    bend = t * (1 - t) * (left * (1 - t) - right * t)
    return y[0] + t * rise + xp.where((t >= 0) & (t <= 1), bend, 0)


def _interpolate(at: Array, x: Array, y: Array, slopes: Array) -> Array:
    # The last knot is repeated as padding.
    left = jnp.clip(count_below(x, at, "right"), 1, jnp.sum(x < x[-1])) - 1
    pairs = (
        (jnp.asarray(row)[left], jnp.asarray(row)[left + 1]) for row in (x, y, slopes)
    )
    return hermite(at, *pairs)


class ScoreTable(OnCoordinate):
    """Cubics between knots, at each of which a coordinate and its normal score are known.

    Attributes:
        slopes: The derivative of the coordinate in the score.
    """

    coordinate: Coordinate
    knots: Float[Array, " n"]
    scores: Float[Array, " n"]
    slopes: Float[Array, " n"]
    mean: Scalar
    std: Scalar

    _elementwise: ClassVar[bool] = False

    def _score(self, x: Values) -> Values:
        v = self.coordinate.of(x)
        return _interpolate(v, self.knots, self.scores, 1 / self.slopes)

    def density(self, x: Values) -> Values:
        # On a bound the coordinate is infinite, so take the limit from the last knot.
        x = jnp.clip(x, *self._ends())
        z, slope = jax.jvp(self._score, (x,), (jnp.ones_like(x),))
        return jax.scipy.stats.norm.pdf(z) * slope

    def _ends(self) -> tuple[Any, Any]:
        lower, upper = (jnp.asarray(end, float) for end in self.support)
        first, last = self.coordinate.value(jnp.asarray(self.knots)[np.array([0, -1])])
        return (
            jnp.where(
                lower > -np.inf, jnp.maximum(first, jnp.nextafter(lower, upper)), lower
            ),
            jnp.where(
                upper < np.inf, jnp.minimum(last, jnp.nextafter(upper, lower)), upper
            ),
        )

    def tails(self, x: Values) -> tuple[Values, Values]:
        return normal_tails(self._score(x))

    def inverse_tails(self, p: Values, q: Values) -> Values:
        return self._from_normal(score_of_tails(p, q))

    def _from_normal(self, z: Values) -> Values:
        return self.coordinate.value(
            _interpolate(z, self.scores, self.knots, self.slopes)
        )

    def __repr__(self) -> str:
        return f"ScoreTable(mean={self.mean}, std={self.std})"
