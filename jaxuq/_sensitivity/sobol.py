"""Variance-based sensitivity indices, streamed through the sampling loop."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from .._errors import as_confidence, is_traced, known, listing, require, warn
from .._inputs.inputs import Inputs
from .._inputs.transform import Transform
from .._sampling.binomial import scatter, student
from .._sampling.devices import Job, on_devices
from .._sampling.loop import Chunk, Loop, Model, Summary, call_model, prepare
from .._sampling.sampler import Sampler
from .._sampling.sobol import Sobol
from .._sampling.stages import tuned_jit
from .._sampling.tallies import Count, Sum

MOST_INPUTS = 1000
# An output is constant if it varies by fewer rounding errors than this. Chosen by judgement.
_ROUNDING_ERRORS = 8


class SobolIndices(eqx.Module):
    """Shares of the output's variance, of shape (d,), or (m, d) for m outputs.

    Sampling error can take an estimate a little below 0 or above 1.

    Attributes:
        first: The share that each input causes on its own.
        total: The share that it has a part in, interactions included.
        first_interval, total_interval: (lower, upper) for each.
        variance: The output's variance.
        nan_count: Points left out because the model gave NaN or infinity.
        names: The inputs' names.
        model_calls: n (d + 2).
    """

    first: Float[Array, "*m d"]
    total: Float[Array, "*m d"]
    first_interval: tuple[Float[Array, "*m d"], Float[Array, "*m d"]]
    total_interval: tuple[Float[Array, "*m d"], Float[Array, "*m d"]]
    variance: Float[Array, "*m"]
    nan_count: Float[Array, "*m"]
    names: tuple[str, ...] = eqx.field(static=True)
    model_calls: int = eqx.field(static=True)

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
        return "\n".join([f"{'input':<{width}} {'first':>15} {'total':>15}", *lines])


class _PickFreeze(eqx.Module):
    """The model at A, at B, and at A with each input in turn taken from B."""

    model: Any

    def __call__(self, pair: Float[Array, " 2*d"]) -> Float[Array, " (d+2)*m"]:
        d = len(pair) // 2
        from_b = np.vstack([np.zeros(d, bool), np.ones(d, bool), np.eye(d, dtype=bool)])
        points = jnp.where(from_b, pair[d:], pair[:d])
        return jax.vmap(partial(call_model, self.model))(points).ravel()


def sobol_indices(
    model: Model,
    inputs: Inputs,
    *,
    method: Sampler | None = None,
    confidence: float = 0.95,
    key: PRNGKeyArray,
) -> SobolIndices:
    """First-order and total Sobol indices, in memory that does not grow with n.

    The estimators are Saltelli's (2010) and Jansen's (1999). Prefer `local_sensitivity`
    for a nearly linear model of very many inputs.

    Args:
        model: A JAX function from one point to a scalar or a 1-D array.
        inputs: At most 1000 inputs, which must be independent.
        method: A sampler of n points, each of which costs d + 2 model calls. The default
            is `Sobol(2**17)`.
        confidence: The level of the intervals.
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
    result = on_devices(_indices, job, inputs.names, as_confidence(confidence))
    if (count := known(result.nan_count)) is not None and count.any():
        warn(
            f"The model gave NaN or infinity at {count.max():,.0f} of {job.method.n:,} "
            "points. The indices leave those out, and so are biased."
        )
    if (variance := known(result.variance)) is not None:
        which = (
            f"Output {listing(np.flatnonzero(variance == 0))}"
            if variance.ndim
            else "The output"
        )
        require(
            variance != 0, f"{which} is constant, so it has no variance to share out."
        )
    return result


@tuned_jit
def _indices(job: Job, names: tuple[str, ...], confidence: float) -> SobolIndices:
    model, inputs, method = job.model, job.inputs, job.method
    d = len(inputs)
    output = jax.eval_shape(partial(call_model, model), jnp.zeros(d)).shape
    pair = Transform(inputs.blocks * 2, inputs.counts * 2, None)
    loop = Loop(
        job._replace(model=_PickFreeze(model), inputs=pair), copies=d + 2, reused=True
    )

    pilot = lax.stop_gradient(loop.pilot())
    seen = pilot.y.reshape(d + 2, -1, pilot.y.shape[-1])[0]
    seen = jnp.where(pilot.valid & jnp.isfinite(seen), seen, jnp.nan)
    centre = jnp.nan_to_num(jnp.nanmean(seen, axis=-1, keepdims=True))
    scale = jnp.nan_to_num(jnp.nanmax(jnp.abs(seen - centre), axis=-1, keepdims=True))
    scale = jnp.where(scale > 0, scale, 1)

    def summarise(chunk: Chunk) -> Summary:
        y = chunk.y.reshape(d + 2, -1, chunk.y.shape[-1])
        good = chunk.valid & jnp.isfinite(y).all(axis=0)
        y = (jnp.where(good, y, centre) - centre) / scale
        a, b, change = y[0], y[1], y[2:] - y[0]
        parts, whole = jnp.stack([b * change, change**2 / 2]), (a * a + b * b) / 2
        sums = [parts, whole, (a + b) / 2]
        if method.replicates == 1:
            sums += [parts**2, parts * whole, whole**2]
        return Summary(
            (Count.where(good), [Sum.of(each) for each in sums]),
            Count.where(chunk.valid & ~good),
        )

    (counts, sums), bad = loop.run(summarise)
    sizes, (parts, whole, mean, *products) = counts.value, [each.value for each in sums]
    n = sizes.sum(0)
    variance = whole.sum(0) / n - (mean.sum(0) / n) ** 2
    # Differences at the level of rounding are not variance.
    rounding = _ROUNDING_ERRORS * jnp.finfo(seen.dtype).eps * (centre / scale)[:, 0]
    variance = jnp.where(variance <= rounding**2, 0, variance)
    shares = parts.sum(0) / n / jnp.where(variance == 0, jnp.nan, variance)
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
        / variance
    )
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
        (variance * scale[:, 0] ** 2).reshape(output),
        bad.value.reshape(output),
        names,
        method.n * (d + 2),
    )
