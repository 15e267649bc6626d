"""Variance-based sensitivity indices, streamed through the sampling loop."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray

from .._display import show_fields
from .._errors import (
    as_confidence,
    as_positive,
    is_traced,
    known,
    listing,
    require,
    warn,
)
from .._inputs.inputs import Inputs
from .._numerics.arrays import namespace
from .._sampling.binomial import scatter, student
from .._sampling.devices import Job
from .._sampling.loop import Chunk, Loop, Summary, prepare, sample
from .._sampling.model import Model
from .._sampling.sampler import Sampler
from .._sampling.sobol import Sobol
from .._sampling.stages import tuned_jit
from .._sampling.tallies import Count, Peak, Sum

MOST_INPUTS = 1000
# An output is constant if it varies by fewer rounding errors than this. Chosen by judgement.
ROUNDING_ERRORS = 8


class SobolIndices(eqx.Module):
    """Shares of the output's variance, of shape (d,), or (m, d) for m outputs.

    Sampling error can take an estimate a little below 0 or above 1.

    Attributes:
        first: The share that each input causes on its own.
        total: The share that it has a part in, interactions included.
        first_interval, total_interval: (lower, upper) for each.
        variance: The output's variance. Float32 holds it only from 1e-38 to 3e38, but
            the indices do not depend on that.
        nan_count: Points left out because the model gave NaN or infinity.
        names: The inputs' names.
        model_calls: n (d + 2).
        converged: Whether every interval is within the tolerance of its index, and no
            one point holds more than that share of the variance.
        constant: Whether the output is constant. Its indices are then NaN.
    """

    first: Float[Array, "*m d"]
    total: Float[Array, "*m d"]
    first_interval: tuple[Float[Array, "*m d"], Float[Array, "*m d"]]
    total_interval: tuple[Float[Array, "*m d"], Float[Array, "*m d"]]
    variance: Float[Array, "*m"]
    nan_count: Float[Array, "*m"]
    names: tuple[str, ...] = eqx.field(static=True)
    model_calls: int = eqx.field(static=True)
    converged: Bool[Array, "*m"] = eqx.field(default=True)
    constant: Bool[Array, "*m"] = eqx.field(default=False)

    __repr__ = show_fields

    def __str__(self) -> str:
        if is_traced(self) or self.first.ndim > 1:
            return repr(self)
        width = max(map(len, (*self.names, "input")))
        columns = (self.first, self.first_interval[1] - self.first)
        columns += (self.total, self.total_interval[1] - self.total)  # type: ignore[assignment]
        rows = zip(self.names, *map(np.asarray, columns), strict=True)
        lines = [
            "{:<{w}} {:7.3f} ± {:.3f} {:7.3f} ± {:.3f}".format(*r, w=width)
            for r in rows
        ]
        if not self.converged:
            lines.append("NOT CONVERGED")
        return "\n".join([f"{'input':<{width}} {'first':>15} {'total':>15}", *lines])


class _PickFreeze(Loop):
    """The model at A, at B, and at A with each input in turn taken from B."""

    sets = 2

    def _outputs(
        self, x: Float[Array, "2*d k"], valid: Bool[Array, " k"]
    ) -> Float[Array, "d+2 outputs k"]:
        d, k = len(x) // 2, len(valid)
        from_b = np.c_[np.zeros(d, bool), np.ones(d, bool), np.eye(d, dtype=bool)]
        points = jnp.where(from_b[..., None], x[d:, None], x[:d, None])
        y = self._run(points.reshape(d, -1), jnp.tile(valid, d + 2))
        return y.reshape(-1, d + 2, k).swapaxes(0, 1)


def variance_parts(
    y: Float[Any, "... k"],
) -> tuple[Float[Any, "2 ... k"], Float[Any, "... k"]]:
    """Each point's term of the first-order and total variances, and of the whole.

    The outputs are centred, and in the order of `_PickFreeze`.
    """
    a, b, change = y[0], y[1], y[2:] - y[0]
    return namespace(y).stack([b * change, change**2 / 2]), (a * a + b * b) / 2


def sobol_indices(
    model: Model,
    inputs: Inputs,
    *,
    method: Sampler | None = None,
    confidence: float = 0.95,
    tolerance: float = 0.05,
    key: PRNGKeyArray,
) -> SobolIndices:
    """First-order and total Sobol indices, in memory that does not grow with n.

    The estimators are Saltelli's (2010) and Jansen's (1999). Prefer `local_sensitivity`
    for a nearly linear model of very many inputs.

    Args:
        model: A function from one point to a scalar or a 1-D array. One that JAX cannot
            trace runs on the host; see docs/models.md.
        inputs: At most 1000 inputs, which must be independent.
        method: A sampler of n points, each of which costs d + 2 model calls. The default
            is `Sobol(2**17)`.
        confidence: The level of the intervals.
        tolerance: The error of an index beyond which the result is not `converged`.
        key: A JAX random key.

    Example:
        >>> inputs = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Normal(0, 2)})
        >>> indices = uq.sobol_indices(jnp.sum, inputs, key=jax.random.key(0))
        >>> print(indices.first.round(2))
        [0.2 0.8]
    """
    job = prepare(model, inputs, Sobol(2**17) if method is None else method, key)
    require(
        len(inputs) <= MOST_INPUTS,
        f"sobol_indices takes at most {MOST_INPUTS} inputs, got {len(inputs)}.",
    )
    if inputs.correlation is not None:
        require(
            inputs.correlation == np.eye(len(inputs)),
            "Sobol indices need independent inputs: correlated ones share their effect, so "
            "the variance does not split between them. Drop the correlation to see the "
            "model's own structure, or use local_sensitivity.",
        )
    settings = (
        inputs.names,
        as_confidence(confidence),
        as_positive(tolerance, "tolerance"),
    )
    result = sample(_indices, job, inputs, *settings, copies=len(inputs) + 2)
    if known(result.constant) is not None:
        _report(result, job.method.n, tolerance)
    return result


def _report(result: SobolIndices, n: int, tolerance: float) -> None:
    """Refuse an output that has no variance, and warn of whatever else went wrong."""
    constant, converged, nans = (
        np.asarray(known(x))
        for x in (result.constant, result.converged, result.nan_count)
    )

    def which(outputs: np.ndarray) -> str:
        return (
            f"output {listing(np.flatnonzero(outputs))}"
            if outputs.ndim
            else "the output"
        )

    if nans.any():
        warn(
            f"The model gave NaN or infinity at {nans.max():,.0f} of {n:,} points. The "
            "indices leave those out, and so are biased."
        )
    flat = f"{which(constant).capitalize()} is constant, so it has no variance to share out."
    require(not constant.all(), flat)
    if constant.any():
        warn(f"{flat} Its indices are NaN.")
    if (unsure := ~converged & ~constant).any():
        warn(
            f"The Sobol indices of {which(unsure)} have not converged to ±{tolerance:g} in "
            f"{n:,} points. Raise n. If a few large values hold most of the variance, "
            "take the indices of the output's logarithm instead."
        )


@tuned_jit
def _indices(
    job: Job, names: tuple[str, ...], confidence: float, tolerance: float
) -> SobolIndices:
    inputs, method, d = job.inputs, job.method, len(job.inputs)
    loop = _PickFreeze(job, copies=d + 2, reused=True)
    output = loop.output

    pilot = loop.pilot()
    seen = jnp.atleast_2d(pilot.y)
    seen = jnp.where(pilot.valid & jnp.isfinite(seen), seen, jnp.nan)
    centre = jnp.nan_to_num(jnp.nanmean(seen, axis=-1, keepdims=True))
    scale = jnp.nan_to_num(jnp.nanmax(jnp.abs(seen - centre), axis=-1, keepdims=True))
    scale = jnp.where(scale > 0, scale, 1)

    def summarise(chunk: Chunk) -> Summary:
        y = chunk.y
        good = chunk.valid & jnp.isfinite(y).all(axis=0)
        y = (jnp.where(good, y, centre) - centre) / scale
        parts, whole = variance_parts(y)
        sums = [parts, whole, (y[0] + y[1]) / 2]
        if method.replicates == 1:
            sums += [parts**2, parts * whole, whole**2]
        return Summary(
            (Count.where(good), [Sum.of(each) for each in sums]),
            (Count.where(chunk.valid & ~good), Peak(lax.stop_gradient(whole).max(-1))),
        )

    (counts, sums), (bad, largest) = loop.run(summarise)
    sizes, (parts, whole, mean, *products) = counts.value, [each.value for each in sums]
    n = sizes.sum(0)
    variance = whole.sum(0) / n - (mean.sum(0) / n) ** 2
    # Differences at the level of rounding are not variance.
    rounding = ROUNDING_ERRORS * jnp.finfo(seen.dtype).eps * (centre / scale)[:, 0]
    constant = variance <= rounding**2
    # A NaN is added last, so that it does not reach the other outputs' gradients.
    variance = jnp.where(constant, 1, variance)
    shares = parts.sum(0) / n / variance + jnp.where(constant, jnp.nan, 0)
    # The error of a ratio is that of its numerator less the ratio times its denominator.
    if method.replicates == 1:
        squares, mixed, last = (each[0] for each in products)
        spread = squares - 2 * shares * mixed + shares**2 * last
    else:
        below = (whole - 2 * mean * mean.sum(0) / n)[:, None, None]
        spread = scatter(parts - shares * below, sizes[:, None, None])
    freedom = method.replicates if method.replicates > 1 else method.n
    half = (
        student(freedom, confidence)
        * jnp.sqrt(jnp.maximum(lax.stop_gradient(spread), 0))
        / n
        / lax.stop_gradient(variance)
    )
    # With a heavy tail the scatter is itself unsure, and intervals can be far too narrow.
    error = jnp.maximum(half.max(axis=(0, 1)), largest.value / n / variance)
    if inputs.correlation is not None:
        shares += jnp.where(jnp.all(inputs.correlation == jnp.eye(d)), 0, jnp.nan)
    (first, total), (first_half, total_half) = (
        jnp.swapaxes(each, 1, 2).reshape(2, *output, d) for each in (shares, half)
    )
    return SobolIndices(
        first,
        total,
        (first - first_half, first + first_half),
        (total - total_half, total + total_half),
        (jnp.where(constant, 0, variance) * scale[:, 0] * scale[:, 0]).reshape(output),
        bad.value.reshape(output),
        names,
        method.n * (d + 2),
        (error <= tolerance).reshape(output),
        constant.reshape(output),
    )
