"""The distribution of a model's output."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from .._errors import as_confidence, known, require, warn
from .._inputs.inputs import Inputs
from .._numerics.eager import eagerly_if, library, to_device
from .binomial import scatter, student
from .devices import Job
from .histogram import Bins, extents
from .lanes import in_lanes
from .loop import Chunk, Loop, Summary, prepare, sample
from .model import Model
from .propagation import Propagation
from .readings import Histogram
from .sampler import Sampler
from .scheme import Scheme
from .stages import tuned_jit
from .tallies import Change, Count, Peak, Sum

MOST_OUTPUTS = 5_000
# A guessed scale may be off by this factor, whose fourth power float32 still holds.
_MOST_MISJUDGED = 2.0**20
# NumPy sums up so many outputs sooner than XLA compiles that work.
_MOST_EAGER = 64


def propagate(
    model: Model,
    inputs: Inputs,
    *,
    method: Sampler | Scheme | None = None,
    confidence: float = 0.95,
    key: PRNGKeyArray,
) -> Propagation:
    """Sample a model, and summarise the distribution of its output.

    Args:
        model: A function from one point of shape (d,) to a scalar or a 1-D array. One
            that JAX cannot trace runs on the host; see docs/models.md.
        inputs: The distribution of the point.
        method: A `Sampler`, such as `MonteCarlo`; by default `Sobol(2**20)`. Or
            `Multilevel`, for a `solver(x, h)` in place of the model.
        confidence: The level of the interval for the mean.
        key: A JAX random key.

    Example:
        >>> inputs = uq.Inputs({"a": uq.Normal(1, 3), "b": uq.Normal(2, 4)})
        >>> result = uq.propagate(jnp.sum, inputs, key=jax.random.key(0))
        >>> print(f"{result.mean:.2f} {result.std:.2f} {result.quantile(0.975):.1f}")
        3.00 5.00 12.8
    """
    confidence = as_confidence(confidence)
    if isinstance(method, Scheme):
        return method._propagate(model, inputs, confidence, key)
    job = prepare(model, inputs, method, key)
    result, misjudged = sample(_propagate, job, inputs, confidence, 0.0)
    if (again := known(misjudged)) is not None and again.any():
        # A rare output in extreme units. Its range is known now.
        span = known(result.maximum - result.minimum)
        result, _ = sample(_propagate, job, inputs, confidence, span)
    if (count := known(result.nan_count)) is not None and count.any():
        warn(
            f"The model gave NaN or infinity at {count.max():,.0f} of "
            f"{result.model_calls:,} points. The statistics leave those out, and so "
            "describe only the inputs where the model works."
        )
    return result


class _Tallies(NamedTuple):
    """The totals of the outputs, with powers in the units of the bins."""

    sizes: Count  # These two have a leading axis of replicates.
    sums: Sum
    powers: list[Sum]
    counts: Count
    peaks: Peak
    changes: Change
    bad: Count
    outside: Count | None


def _propagate(
    job: Job, confidence: float, span: float | Float[np.ndarray, "*m"]
) -> tuple[Propagation, Bool[Array, " outputs"]]:
    """The result, and where the pilot missed all variation and guessed its size badly."""
    y, valid, _ = _pilot(job)
    shape = y.shape[:-1]
    small = math.prod(shape) <= _MOST_EAGER
    bins = eagerly_if(small, _bins)(y, valid, span)
    result = eagerly_if(small, _statistics)(
        _tally(job, bins), bins, shape, job.method, confidence
    )
    return to_device(result, like=y)


@partial(tuned_jit, brief=True)
def _pilot(job: Job) -> Chunk:
    loop = Loop(job)
    require(
        math.prod(loop.output) <= MOST_OUTPUTS,
        f"propagate takes at most {MOST_OUTPUTS:,} outputs, got {loop.output}.",
    )
    return loop.pilot()


def _bins(y: Float[Array, "*m k"], valid: Bool[Array, " k"], span: Any) -> Bins:
    span = library().reshape(span, (-1, 1))
    return Bins.around(y.reshape(-1, len(valid)), valid, span)


@in_lanes
def _tally(job: Job, bins: Bins) -> _Tallies:
    def summarise(chunk: Chunk) -> Summary:
        y = jnp.atleast_2d(chunk.y)
        good = chunk.valid & jnp.isfinite(y)
        y = jnp.where(good, y, bins.centre)
        # Powers about the median, in units of the spread, neither cancel nor overflow.
        t = (y - bins.centre) / bins.scale
        return Summary(
            (Count.where(good), Sum.of(t)),
            (
                [Sum.of(t**power) for power in (2, 3, 4)],
                *bins.tally(y, good),
                Count.where(chunk.valid & ~good),
                None
                if chunk.outside is None
                else Count.where(chunk.outside & chunk.valid),
            ),
        )

    by_replicate, pooled = Loop(job, reused=True).run(summarise)
    return _Tallies(*by_replicate, *pooled)


def _statistics(
    tallies: _Tallies,
    bins: Bins,
    shape: tuple[int, ...],
    method: Sampler,
    confidence: float,
) -> tuple[Propagation, Bool[Array, " outputs"]]:
    xp = library()
    sizes, sums, powers, counts, peaks, changes, bad, outside = tallies
    n = sizes.value.sum(0)
    m1 = sums.value.sum(0) / n
    m2, m3, m4 = (power.value / n for power in powers)
    variance = xp.maximum(m2 - m1**2, 0)
    scale = bins.scale[:, 0]
    mean = bins.centre[:, 0] + scale * m1
    std = scale * _safe_sqrt(variance * n / (n - 1))
    if method.replicates > 1:
        error = scale * _safe_sqrt(scatter(sums.value, sizes.value)) / n
        half = student(method.replicates, confidence) * error
    else:
        error = std / xp.sqrt(n)
        half = student(method.n, confidence) * error
    histograms = Histogram(
        extents(peaks.value), counts.value, changes.value.astype(float)
    )
    minimum, maximum = _extremes(histograms)
    reach = (maximum - minimum) / scale
    misjudged = (reach > _MOST_MISJUDGED) | (reach > 0) & (reach < 1 / _MOST_MISJUDGED)
    # Under `jit` nothing is run again, and squares that underflowed must not read as 0.
    std += xp.where((reach > 0) & (variance == 0), np.nan, 0)
    third = m3 - 3 * m1 * m2 + 2 * m1**3
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    result = Propagation(
        mean=mean.reshape(shape),
        std=std.reshape(shape),
        skewness=(third / variance**1.5).reshape(shape),
        kurtosis=(fourth / variance**2).reshape(shape),
        std_error=error.reshape(shape),
        interval=((mean - half).reshape(shape), (mean + half).reshape(shape)),
        minimum=minimum.reshape(shape),
        maximum=maximum.reshape(shape),
        nan_count=bad.value.reshape(shape),
        outside_share=None if outside is None else outside.value / float(method.n),
        model_calls=method.n,
        _histograms=histograms,
    )
    return result, misjudged & bins.guessed[:, 0]


def _extremes(h: Histogram) -> Float[Array, "2 outputs"]:
    """The least and greatest value, each of which moves with the samples of its bin."""
    ends = h.edges[:, np.array([0, -1])].T
    sides = h.edges.reshape(*h.counts.shape, 2).transpose(2, 0, 1)
    return ends + h.weighted_change((h.counts > 0) & (ends[..., None] == sides))


def _safe_sqrt(x: Array) -> Array:
    """A square root whose gradient at zero does not turn the others into NaN."""
    xp = library()
    return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))
