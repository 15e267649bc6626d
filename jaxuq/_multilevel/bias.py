"""The mesh error beyond the finest mesh.

Every sample of the finest level is solved on all the meshes. Their means are then an exact
convergent series, that of a solver which averages over those points, with no sampling noise
from one mesh to the next. `extrapolate` takes it to h = 0.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._convergence.extrapolate import posterior
from .._convergence.hypotheses import hypotheses
from .._convergence.series import observed_order
from .._reliability.outcome import REPLICATES
from .quantity import Quantity, Totals, averaged, differences, pooled

# The constants below were chosen by judgement.
# Differences shrink if their order is at least this: half of a crack's.
_LEAST_ORDER = 0.25
# The slowest order that weights a sample of the last difference, by 3.4 if h halves.
_SLOWEST_ORDER = 0.5
# A mean difference is no accident once it is this many standard errors.
_SIGNIFICANT = 3


class Limit(NamedTuple):
    """A series at h = 0."""

    lower: Float[Array, " m"]
    value: Float[Array, " m"]
    upper: Float[Array, " m"]
    order: Float[Array, " m"]


@eqx.filter_jit
def limit_of(
    series: Float[Array, "meshes m"],
    h: tuple[float, ...],
    order: float | None,
    confidence: float,
) -> Limit:
    """`extrapolate`, for a series from coarse to fine."""
    sizes, prior = jnp.array(h[::-1]), hypotheses(order)
    found = posterior(sizes, series[::-1], jnp.zeros(()), prior, confidence)
    return Limit(found.lower, found.median, found.upper, found.order)


class Bias(NamedTuple):
    """What the finest level says of the meshes, on the linked scale.

    Attributes:
        correction: What takes the sum of the levels to h = 0.
        below, above: How far its interval reaches to each side.
        mesh_error: That of each mesh.
        order: The observed order, or NaN if the meshes agree.
        gain: The correction's derivative by the last difference, at that order.
        noise_gain: The same for the scatter of single samples, which may fade slower.
        step, step_error: The size of the last mean difference, and its standard error.
        stalled: The size of the last differences if they do not shrink, or else 0.
    """

    correction: Float[Array, " m"]
    below: Float[Array, " m"]
    above: Float[Array, " m"]
    mesh_error: Float[Array, "meshes m"]
    order: Float[Array, " m"]
    gain: Float[Array, " m"]
    noise_gain: Float[Array, " m"]
    step: Float[Array, " m"]
    step_error: Float[Array, " m"]
    stalled: Float[Array, " m"]


def bias_of(
    quantity: Quantity,
    finest: Totals,
    h: tuple[float, ...],
    order: float | None,
    confidence: float,
) -> Bias:
    """The bias, from each replicate's totals on the finest level."""
    total = pooled(finest)
    mean, n = averaged(total.reading), jnp.maximum(total.reading.counted, 1)
    series, change = jax.linearize(
        lambda sums: quantity.series(averaged(sums)), total.reading
    )
    moves = jax.vmap(change)(finest.reading)
    steps = jnp.abs(jnp.diff(series, axis=0))
    step_error = jnp.std(moves[:, -1] - moves[:, -2], 0, ddof=1) * REPLICATES**0.5
    variances = total.squares / n - differences(mean.value) ** 2
    spreads = jnp.sqrt(jnp.maximum(variances[1:], 0))

    def stalls(sizes: Float[Array, "steps m"]) -> Bool[Array, " m"]:
        return _order_of(h, sizes) < _LEAST_ORDER

    found = limit_of(series, h, order, confidence)
    drifts = stalls(steps) & (steps[-1] > _SIGNIFICANT * step_error)
    scatter = jnp.where(stalls(spreads), step_error * jnp.sqrt(n), 0)
    slowest = jnp.fmin(found.order, _order_of(h, spreads))
    return Bias(
        found.value - quantity.link(mean.value[-1]),
        found.value - found.lower,
        found.upper - found.value,
        series - found.value,
        found.order,
        # Meshes that agree in value may yet differ in a derivative.
        _gain(h, jnp.where(jnp.isnan(found.order), order or jnp.nan, found.order)),
        _gain(h, slowest),
        steps[-1],
        step_error,
        jnp.maximum(jnp.where(drifts, steps[-1], 0), scatter),
    )


def _order_of(h: tuple[float, ...], sizes: Float[Array, "steps m"]) -> Array:
    """The order at which the last two differences shrink, or NaN if they give none."""
    if len(sizes) < 2:
        return jnp.full_like(sizes[0], jnp.nan)
    series = jnp.stack([0 * sizes[-1], sizes[-1], sizes[-1] + sizes[-2]])
    found = observed_order(jnp.array(h[:-4:-1]), series)
    return jnp.where((sizes[-2] == 0) & (sizes[-1] > 0), -np.inf, found)


def _gain(h: tuple[float, ...], order: Float[Array, " m"]) -> Float[Array, " m"]:
    """Richardson's: all later differences together, over the last one."""
    ratio = (h[-2] / h[-1]) ** jnp.maximum(order, _SLOWEST_ORDER)
    return jnp.nan_to_num(1 / (ratio - 1))
