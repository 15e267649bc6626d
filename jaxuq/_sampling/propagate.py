"""The distribution of a model's output."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, Scalar

from .._display import show_fields
from .._errors import as_confidence, as_count, as_positive, known, require, warn
from .._inputs.inputs import Inputs
from .binomial import scatter, student
from .devices import Job
from .histogram import Bins, extents
from .loop import Chunk, Loop, Summary, counted, prepare, sample
from .model import Model
from .sampler import Sampler
from .stages import tuned_jit
from .tallies import Count, Sum

MOST_OUTPUTS = 5_000
# Silverman's rule of thumb, and the interquartile range of a standard normal.
_SILVERMAN = 0.9
_NORMAL_IQR = 1.349


class Propagation(eqx.Module):
    """The output's distribution, summarised in memory that does not grow with n.

    For a model with m outputs, every field and every method's result ends in an axis of
    length m. The moments are differentiable. The methods read a histogram, so they
    refuse to be differentiated with respect to the model or the inputs.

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
    _edges: Float[Array, "outputs 2*bins"] = eqx.field(repr=False)
    _counts: Float[Array, "outputs bins"] = eqx.field(repr=False)

    __repr__ = show_fields

    def quantile(self, q: ArrayLike) -> Array:
        """The output that a share q of the samples fall below."""
        q = jnp.asarray(q, dtype=float)
        require((q >= 0) & (q <= 1), "q must lie between 0 and 1.")
        return self._read(_quantile, q)

    def cdf(self, y: ArrayLike) -> Array:
        """The share of samples up to y. `failure_probability` adds an interval."""
        return self._read(_cdf, jnp.asarray(y, dtype=float))

    def density(self, y: ArrayLike, *, bandwidth: float | None = None) -> Array:
        """A Gaussian kernel density estimate, by default with Silverman's bandwidth."""
        width = jnp.nan if bandwidth is None else as_positive(bandwidth, "bandwidth")
        return self._read(_density, jnp.asarray(y, dtype=float), jnp.asarray(width))

    def histogram(self, bins: int = 100) -> tuple[Array, Array]:
        """Counts and edges of equal bins between the extremes, as `numpy.histogram`.

        The counts are interpolated from finer bins, so they need not be whole numbers.
        """
        steps = jnp.linspace(0, 1, as_count(bins, "bins", most=10**6) + 1)
        edges = self.minimum + jnp.multiply.outer(steps, self.maximum - self.minimum)
        shares = jax.vmap(_cdf, (0, 0, -1), -1)(
            self._edges, self._counts, edges.reshape(len(steps), -1)
        )
        shares = shares.at[0].set(0).at[-1].set(1).reshape(edges.shape)
        counts = jnp.diff(shares, axis=0) * (float(self.model_calls) - self.nan_count)
        return counts + 0 * counted(self.mean, "A histogram"), edges

    def _read(self, function: Callable[..., Array], at: Array, *rest: Array) -> Array:
        # The mean carries a tangent exactly when the samples do.
        guard = 0 * counted(self.mean, "A quantile, CDF or density")
        axes = (0, 0, None, *[None] * len(rest))
        values = jax.vmap(function, axes, -1)(self._edges, self._counts, at, *rest)
        return values.reshape(at.shape + self.mean.shape) + guard


def _cumulative(counts: Float[Array, " bins"]) -> Float[Array, " 2*bins"]:
    """The share of samples below each bin, then up to its end, in one row."""
    total = jnp.cumsum(counts)
    return jnp.concatenate([jnp.zeros(1), jnp.repeat(total / total[-1], 2)[:-1]])


def _interpolate(at: Array, knots: Array, values: Array, side: str) -> Array:
    """Piecewise linear interpolation through knots that may repeat."""
    i = jnp.clip(jnp.searchsorted(knots, at, side=side), 1, len(knots) - 1)
    gap = knots[i] - knots[i - 1]
    share = jnp.where(gap > 0, (at - knots[i - 1]) / jnp.where(gap > 0, gap, 1), 0)
    value = values[i - 1] + jnp.clip(share, 0, 1) * (values[i] - values[i - 1])
    return jnp.where(jnp.isnan(at), jnp.nan, value)


@jax.jit
def _quantile(
    edges: Float[Array, " 2*bins"], counts: Float[Array, " bins"], q: Array
) -> Array:
    value = _interpolate(q, _cumulative(counts), edges, "left")
    return jnp.where((q < 0) | (q > 1), jnp.nan, jnp.where(q == 1, edges[-1], value))


@jax.jit
def _cdf(
    edges: Float[Array, " 2*bins"], counts: Float[Array, " bins"], y: Array
) -> Array:
    value = _interpolate(y, edges, _cumulative(counts), "right")
    return jnp.where(y >= edges[-1], 1, jnp.where(y < edges[0], 0, value))


@jax.jit
def _density(
    edges: Float[Array, " 2*bins"],
    counts: Float[Array, " bins"],
    y: Array,
    bandwidth: Array,
) -> Array:
    middles, shares = (edges[::2] + edges[1::2]) / 2, counts / counts.sum()
    std = jnp.sqrt(shares @ (middles - shares @ middles) ** 2)
    low, high = _quantile(edges, counts, jnp.array([0.25, 0.75]))
    spread = jnp.where(high > low, jnp.minimum(std, (high - low) / _NORMAL_IQR), std)
    silverman = _SILVERMAN * spread * counts.sum() ** -0.2
    # A kernel narrower than its bin would draw the bins.
    width = jnp.where(jnp.isnan(bandwidth), silverman, bandwidth)
    width = jnp.maximum(width, (edges[1::2] - edges[::2]) / 2)

    def at(point: Array) -> Array:
        return shares @ jax.scipy.stats.norm.pdf(point, middles, width)

    return lax.map(at, y.ravel(), batch_size=256).reshape(y.shape)


def propagate(
    model: Model,
    inputs: Inputs,
    *,
    method: Sampler | None = None,
    confidence: float = 0.95,
    key: PRNGKeyArray,
) -> Propagation:
    """Sample a model, and summarise the distribution of its output.

    Args:
        model: A JAX function from one point of shape (d,) to a scalar or a 1-D array.
        inputs: The distribution of the point.
        method: A `Sampler`, such as `MonteCarlo`; by default `Sobol(2**20)`.
        confidence: The level of the interval for the mean.
        key: A JAX random key.

    Example:
        >>> inputs = uq.Inputs({"a": uq.Normal(1, 3), "b": uq.Normal(2, 4)})
        >>> result = uq.propagate(jnp.sum, inputs, key=jax.random.key(0))
        >>> print(f"{result.mean:.2f} {result.std:.2f} {result.quantile(0.975):.1f}")
        3.00 5.00 12.8
    """
    job = prepare(model, inputs, method, key)
    result = sample(_propagate, job, inputs, as_confidence(confidence))
    if (count := known(result.nan_count)) is not None and count.any():
        warn(
            f"The model gave NaN or infinity at {count.max():,.0f} of "
            f"{result.model_calls:,} points. The statistics leave those out, and so "
            "describe only the inputs where the model works."
        )
    return result


@tuned_jit
def _propagate(job: Job, confidence: float) -> Propagation:
    loop = Loop(job, reused=True)
    pilot = loop.pilot()
    shape = pilot.y.shape[:-1]
    require(
        pilot.y[..., 0].size <= MOST_OUTPUTS,
        f"propagate takes at most {MOST_OUTPUTS:,} outputs, got {shape}.",
    )
    bins = Bins.around(jnp.atleast_2d(pilot.y), pilot.valid)

    def summarise(chunk: Chunk) -> Summary:
        y = jnp.atleast_2d(chunk.y)
        good = chunk.valid & jnp.isfinite(y)
        y = jnp.where(good, y, bins.centre)
        # Powers about the median, in units of the spread, neither cancel nor overflow.
        t, fixed = (y - bins.centre) / bins.scale, lax.stop_gradient(y)
        return Summary(
            (Count.where(good), Sum.of(t)),
            (
                [Sum.of(t**power) for power in (2, 3, 4)],
                *bins.tally(fixed, good),
                Count.where(chunk.valid & ~good),
                None
                if chunk.outside is None
                else Count.where(chunk.outside & chunk.valid),
            ),
        )

    (sizes, sums), (powers, counts, peaks, bad, outside) = loop.run(summarise)
    n = sizes.value.sum(0)
    m1 = sums.value.sum(0) / n
    m2, m3, m4 = (power.value / n for power in powers)
    variance = jnp.maximum(m2 - m1**2, 0)
    scale = bins.scale[:, 0]
    mean = bins.centre[:, 0] + scale * m1
    std = scale * _safe_sqrt(variance * n / (n - 1))
    if loop.method.replicates > 1:
        error = scale * _safe_sqrt(scatter(sums.value, sizes.value)) / n
        half = student(loop.method.replicates, confidence) * error
    else:
        error = std / jnp.sqrt(n)
        half = student(loop.method.n, confidence) * error
    edges = extents(peaks.value)
    third = m3 - 3 * m1 * m2 + 2 * m1**3
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    return Propagation(
        mean=mean.reshape(shape),
        std=std.reshape(shape),
        skewness=(third / variance**1.5).reshape(shape),
        kurtosis=(fourth / variance**2).reshape(shape),
        std_error=error.reshape(shape),
        interval=((mean - half).reshape(shape), (mean + half).reshape(shape)),
        minimum=edges[:, 0].reshape(shape),
        maximum=edges[:, -1].reshape(shape),
        nan_count=bad.value.reshape(shape),
        outside_share=None if outside is None else outside.value / float(loop.method.n),
        model_calls=loop.method.n,
        _edges=edges,
        _counts=counts.value,
    )


def _safe_sqrt(x: Array) -> Array:
    """A square root whose gradient at zero does not turn the others into NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
