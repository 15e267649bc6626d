"""The result of `propagate`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Scalar

from .._display import show_fields
from .._errors import Numbers, as_count, as_positive, is_traced, outermost, require
from .._numerics.eager import eagerly_if, library, to_device, to_host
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
        value = self._look_up(readings.quantile, q)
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
        at = library().asarray(y, jnp.result_type(float))
        return self._counted(self._look_up(readings.cdf, at))

    def density(self, y: Numbers, *, bandwidth: float | None = None) -> Array:
        """A Gaussian kernel density estimate, by default with Silverman's bandwidth."""
        width = jnp.nan if bandwidth is None else as_positive(bandwidth, "bandwidth")
        at = jnp.asarray(y, dtype=float)
        return self._counted(self._read(readings.density, at, jnp.asarray(width)))

    def histogram(self, bins: int = 100) -> tuple[Array, Array]:
        """Counts and edges of equal bins between the extremes, as `numpy.histogram`.

        The counts are interpolated from finer bins, so they need not be whole numbers.
        """
        count = as_count(bins, "bins", most=10**6)
        counts, edges = to_device(eagerly_if(True, _histogram)(self, count), self.mean)
        return self._counted(counts), edges

    def _look_up(self, function: Callable[..., Array], at: Array) -> Array:
        """`_read` for a reading that NumPy can take, so that a plain call compiles nothing."""
        if not outermost():
            return self._read(function, at)
        with np.errstate(all="ignore"):
            rows = [function(h, at) for h in _each(to_host(self._histograms))]
        values: Any = np.stack(rows, axis=-1).reshape(at.shape + self.mean.shape)
        return to_device(values, like=self.mean)

    def _read(self, function: Callable[..., Array], at: Array, *rest: Array) -> Array:
        values = _for_each_output(function, self._histograms, at, *rest)
        return values.reshape(at.shape + self.mean.shape)

    # The mean carries a tangent exactly when the samples do, so it stands guard for them.
    def _counted(self, values: Array) -> Array:
        if outermost():
            return values
        return values + 0 * counted(self.mean, "A CDF, density or histogram")

    def _once(self, values: Array) -> Array:
        if outermost():
            return values
        return values + 0 * first_order(
            self.mean,
            "A quantile or superquantile has a first derivative only. Difference two "
            "gradients.",
        )


def _level(q: Numbers) -> Array:
    q = library().asarray(q, dtype=float)
    require((q >= 0) & (q <= 1), "q must lie between 0 and 1.")
    return q


def _each(histograms: Histogram) -> Iterator[Histogram]:
    return map(Histogram._make, zip(*histograms, strict=True))


def _histogram(result: Propagation, bins: int) -> tuple[Array, Array]:
    xp, low, high = library(), result.minimum, result.maximum
    edges = low + xp.multiply.outer(xp.linspace(0, 1, bins + 1), high - low)
    inner = edges[1:-1].reshape(bins - 1, low.size).T
    if xp is np:
        shares: Any = np.stack(
            list(map(readings.cdf, _each(result._histograms), inner))
        )
    else:
        shares = jax.vmap(readings.cdf)(result._histograms, inner)
    shares = xp.diff(shares, prepend=0.0, append=1.0).T.reshape(bins, *low.shape)
    return shares * (float(result.model_calls) - result.nan_count), edges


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
