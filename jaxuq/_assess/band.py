"""The interval of a failure probability, from posterior draws of the surface."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from scipy.special import stdtrit

from .._sampling.stages import tuned_jit
from .._surrogates.process.mesh_error import DRAWS
from .cloud import REPLICATES, Cloud, boundary_weights, pick
from .event import Event

_SUPPORT = 128


class Band(NamedTuple):
    """A probability, its interval, and the evidence for a verdict."""

    value: Array
    lower: Array
    upper: Array
    shares: Array  # Of mesh, surrogate and sampling error.
    point: Array  # A typical point of the failure boundary.
    overreach: Array  # The boundary's median distance from the box, in half-widths.


@tuned_jit
def band(event: Event, cloud: Cloud, key: Array, confidence: Any) -> Band:
    """Compute the probability on each of many surfaces, and take the middle of them."""
    p, u = event.posterior, event.coded(cloud.x)
    drawing = jax.random.fold_in(key, 2)
    near = boundary_weights(event, cloud)
    support = u[pick(near + 0.3 / len(near), _SUPPORT)]
    failed = event.margin(cloud.mean) < 0
    levels = jnp.array([1 - confidence, 1 + confidence]) / 2

    def probabilities(size: Array | None) -> Array:
        t, own = (
            None if size is None else jnp.full(k, size) for k in (len(u), _SUPPORT)
        )
        paths = p.paths(support, own, 2 * DRAWS, drawing)
        drawn = cloud.mean[:, None] + p.departure(paths, u, t, own)
        change = (event.margin(drawn) < 0).astype(float) - failed[:, None]
        return jnp.clip(cloud.value + cloud.weights @ change, 0, 1)

    # The finest mesh has no extrapolation in it, so its spread is the surrogate's own.
    if p.t is None:
        whole = surface = probabilities(None)
    else:
        whole, surface = jax.lax.map(probabilities, jnp.array([0, p.t.min()]))
    noise = stdtrit(REPLICATES - 1, (np.arange(len(whole)) + 0.5) * 0.7548776662 % 1)
    blur = jnp.exp(noise * cloud.std_error / jnp.maximum(cloud.value, 1e-300))
    draws = jnp.minimum(
        jnp.stack([whole * blur, whole, surface, cloud.value * blur]), 1
    )
    ends = jnp.quantile(draws, levels, axis=1)
    unseen = -jnp.log(levels[0]) * cloud.ceiling
    lower = jnp.minimum(ends[0, 0], jnp.minimum(cloud.value, 1 - unseen))
    upper = jnp.maximum(ends[1, 0], jnp.where(cloud.hits > 0, cloud.value, unseen))

    # Widths add in squares on the scale of the reliability index.
    index = ndtri(jnp.clip(ends, 1e-4 * ends[1].max() + 1e-300, 1 - 1e-9))
    _, both, own, sampled = (index[1] - index[0]) ** 2
    parts = jnp.array(
        [jnp.maximum(both - own, 0), jnp.minimum(own, both), sampled + 1e-30]
    )
    extent = jnp.abs(u).max(axis=1)
    by_extent = jnp.argsort(extent)
    typical = by_extent[pick(near[by_extent], 1)[0]]
    value = jnp.minimum(cloud.value, 1)
    return Band(
        value, lower, upper, parts / parts.sum(), cloud.x[typical], extent[typical] - 1
    )
