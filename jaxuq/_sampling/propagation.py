"""The result of `propagate`."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Scalar

from .._display import show_fields
from .._errors import Numbers, as_count, as_positive, is_traced, require
from .._numerics.undifferentiable import first_order
from . import readings
from .loop import counted
from .readings import Histogram

# The levels that are read together. Each takes a few arrays as large as the histogram.
_LEVELS_AT_ONCE = 16


class Propagation(eqx.Module):
    """The output's distribution, summarised in memory that does not grow with n.

    For a model with m outputs, every field and every method's result ends in an axis of
    length m. The moments, quantiles and superquantiles are differentiable, if the model is
    continuous. `cdf`, `density` and `histogram` count samples, so they refuse to be
    differentiated with respect to the model or the inputs.

    Attributes:
        mean, std, skewness, kurtosis: Sample moments. A normal has kurtosis 3.
        std_error, interval: The sampling error of `mean`.
        minimum, maximum: The extremes that were seen.
        nan_count: Outputs that were NaN or infinite. All else leaves them out.
        outside_share: The share of points beyond the region where a surrogate was
            fitted, or None for any other model.
        model_calls: The number of points.
    """

    mean: Float[Array, "*m"]
    std: Float[Array, "*m"]
    skewness: Float[Array, "*m"]
    kurtosis: Float[Array, "*m"]
    std_error: Float[Array, "*m"]
    interval: tuple[Float[Array, "*m"], Float[Array, "*m"]]
    minimum: Float[Array, "*m"]
    maximum: Float[Array, "*m"]
    nan_count: Float[Array, "*m"]
    outside_share: Scalar | None
    model_calls: int = eqx.field(static=True)
    _histograms: Histogram = eqx.field(repr=False)  # With a leading axis of outputs.

    __repr__ = show_fields

    def quantile(self, q: Numbers) -> Array:
        """The output that a share q of the samples fall below.

        Its derivative is E[dy | y = quantile], from the samples nearest to it in rank.
        """
        q = _level(q)
        value = self._read(readings.quantile, q)
        if not is_traced(self):
            return value
        return self._once(value + self._read(_quantile_change, q))

    def superquantile(self, q: Numbers) -> Array:
        """The mean of the outputs above quantile q: the conditional value at risk.

        Its derivative is the mean of theirs, so it is less noisy than a quantile's. For
        the lower tail, negate the model.
        """
        return self._once(self._read(_superquantile, _level(q)))

    def cdf(self, y: Numbers) -> Array:
        """The share of samples up to y. `failure_probability` adds an interval."""
        return self._counted(self._read(readings.cdf, jnp.asarray(y, dtype=float)))

    def density(self, y: Numbers, *, bandwidth: float | None = None) -> Array:
        """A Gaussian kernel density estimate, by default with Silverman's bandwidth."""
        width = jnp.nan if bandwidth is None else as_positive(bandwidth, "bandwidth")
        at = jnp.asarray(y, dtype=float)
        return self._counted(self._read(readings.density, at, jnp.asarray(width)))

    def histogram(self, bins: int = 100) -> tuple[Array, Array]:
        """Counts and edges of equal bins between the extremes, as `numpy.histogram`.

        The counts are interpolated from finer bins, so they need not be whole numbers.
        """
        steps = jnp.linspace(0, 1, as_count(bins, "bins", most=10**6) + 1)
        edges = self.minimum + jnp.multiply.outer(steps, self.maximum - self.minimum)
        shares = _cdf_of_each(self._histograms, edges.reshape(len(steps), -1))
        shares = shares.at[0].set(0).at[-1].set(1).reshape(edges.shape)
        counts = jnp.diff(shares, axis=0) * (float(self.model_calls) - self.nan_count)
        return self._counted(counts), edges

    def _read(self, function: Callable[..., Array], at: Array, *rest: Array) -> Array:
        values = _for_each_output(function, self._histograms, at, *rest)
        return values.reshape(at.shape + self.mean.shape)

    # The mean carries a tangent exactly when the samples do, so it stands guard for them.
    def _counted(self, values: Array) -> Array:
        return values + 0 * counted(self.mean, "A CDF, density or histogram")

    def _once(self, values: Array) -> Array:
        return values + 0 * first_order(
            self.mean,
            "A quantile or superquantile has a first derivative only. Difference two "
            "gradients.",
        )


def _level(q: Numbers) -> Array:
    q = jnp.asarray(q, dtype=float)
    require((q >= 0) & (q <= 1), "q must lie between 0 and 1.")
    return q


@partial(jax.jit, static_argnums=0)
def _for_each_output(
    function: Callable[..., Array], histograms: Histogram, *arguments: Array
) -> Array:
    return jax.vmap(lambda h: function(h, *arguments), out_axes=-1)(histograms)


def _for_each_level(function: Callable[..., Scalar], h: Histogram, q: Array) -> Array:
    if q.ndim == 0:
        return function(h, q)
    one = jax.checkpoint(partial(function, h))
    return lax.map(one, q.ravel(), batch_size=_LEVELS_AT_ONCE).reshape(q.shape)


_superquantile = partial(_for_each_level, readings.superquantile)
_quantile_change = partial(_for_each_level, readings.quantile_change)
_cdf_of_each = jax.jit(jax.vmap(readings.cdf, (0, -1), -1))
