"""Student's t distribution."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Scalar

from .._errors import Numbers
from . import incomplete
from .distribution import Rule, Support, Values, finite, positive
from .inverted import InvertedDistribution


class StudentT(InvertedDistribution):
    """Student's t distribution with `df` degrees of freedom, shifted and scaled.

    `scale` is not the standard deviation, which is scale √(df / (df - 2)). That is
    infinite for df <= 2, and for df <= 1 both it and the mean are NaN. `df` must lie
    between 0.1 and 1e6.
    """

    df: Scalar
    loc: Scalar
    scale: Scalar

    def __init__(self, df: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set(df=df, loc=loc, scale=scale)

    @property
    def mean(self) -> Scalar:
        return jnp.where(self.df > 1, self.loc, jnp.nan)

    @property
    def std(self) -> Scalar:
        std = self.scale * jnp.sqrt(self.df / jnp.where(self.df > 2, self.df - 2, 1))
        return jnp.where(self.df > 2, std, jnp.where(self.df > 1, jnp.inf, jnp.nan))

    @property
    def support(self) -> Support:
        return -np.inf, np.inf

    @property
    def _interior(self) -> Scalar:
        return self.loc

    @property
    def _unit(self) -> Array:
        return self.scale * jnp.sqrt(self.df)

    def rules(self) -> list[Rule]:
        # Below 0.1, the quantile at ten normal scores overflows float64.
        within = (self.df >= 0.1) & (self.df <= 1e6)
        return [
            (within, "df must lie between 0.1 and 1e6"),
            finite(self.loc, "loc"),
            positive(self.scale, "scale"),
        ]

    def density(self, x: Values) -> Values:
        v = self._coordinate(x)
        return 2 * jnp.exp(self._log_weight(v)) / (self._unit * jnp.cosh(v / 2))

    # This coordinate is the logit of a beta variable whose shapes are both df / 2.
    def _coordinate(self, x: Values) -> Values:
        return 2 * jnp.arcsinh((x - self.loc) / self._unit)

    def _value(self, v: Values) -> Values:
        return self.loc + self._unit * jnp.sinh(v / 2)

    def _log_weight(self, v: Values) -> Values:
        return incomplete.beta_log_weight(self.df / 2, self.df / 2, v)

    def _log_tails(self, v: Values) -> tuple[Values, Values]:
        return incomplete.beta_log_tails(self.df / 2, self.df / 2, v)

    def _search(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        return jnp.asarray(0.0), jnp.asarray(-np.inf), jnp.asarray(np.inf)
