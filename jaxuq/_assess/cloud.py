"""Weighted points that resolve a failure event and its uncertainty."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._reliability.explore import explore
from .._reliability.limit_state import LimitState
from .._reliability.mixture import Mixture
from .._sampling.sobol import Sobol
from .._sampling.stages import tuned_jit
from .event import Event

REPLICATES = 16
_SELECTED = 4096
_FEW_FAILURES = 300


class Cloud(NamedTuple):
    """The probability on the central surface, and the points where a draw could differ.

    The arrays run from the surest failure to the surest survival. A weighted sum over
    the points estimates the change in probability.
    """

    value: Array
    std_error: Array
    ceiling: Array  # An upper bound for a probability that no point has seen.
    hits: Array
    x: Array
    weights: Array
    mean: Array
    std: Array


@tuned_jit
def _cloud(event: Event, mixture: Mixture | None, key: Array) -> Cloud:
    p, d = event.posterior, len(event.inputs)
    n = 2**17 if len(p.u) <= 128 else 2**16 if len(p.u) <= 512 else 2**15
    z = Sobol(n, replicates=REPLICATES).replicated_scores(
        d + (mixture is not None), key
    )
    z, weights = (z, jnp.ones(n)) if mixture is None else mixture.sample(z)
    x, weights = event.inputs.sampling_map()(z).T, weights / n
    batches = event.coded(x).reshape(-1, 1024, d)
    mean, std = (
        a.ravel() for a in lax.map(lambda u: (p.mean(u, None), p.std(u, None)), batches)
    )
    distance = event.margin(mean) / std
    totals = (weights * (distance < 0)).reshape(REPLICATES, -1).sum(axis=1)
    value, hits = totals.sum(), jnp.sum(distance < 0)
    error = jnp.maximum(
        jnp.std(totals, ddof=1) * REPLICATES**0.5, value / jnp.maximum(hits, 1)
    )

    # Keep points evenly in log probability, but few that no likely draw would move.
    order = _rank(distance)
    reach = jnp.exp(-(jnp.maximum(jnp.abs(distance[order]) - 2.5, 0) ** 2) / 2) + 1e-12
    before = jnp.cumsum(weights[order]) + 1e-3 * value
    priority = weights[order] / before * reach + 1e-300
    chosen = pick(priority, _SELECTED)
    rows = order[chosen]
    kept = weights[rows] * priority.sum() / (priority[chosen] * _SELECTED)
    ceiling = 1 / (n * (1 if mixture is None else mixture.shares[0]))
    return Cloud(
        value, error, jnp.float64(ceiling), hits, x[rows], kept, mean[rows], std[rows]
    )


def _rank(values: Array) -> Array:
    """`argsort` to float32 accuracy, by one sort of integers, which XLA does far faster."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    keys = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits).astype(jnp.int64) << 32
    return jnp.sort(keys + jnp.arange(len(values)), stable=False) & 0xFFFFFFFF


class _Pessimist(eqx.Module):
    """The margin of a surface that is worse than the central one by so many spreads."""

    event: Event
    spreads: Any

    def __call__(self, x: Array) -> Array:
        u, p = self.event.coded(x)[None], self.event.posterior
        return (self.event.margin(p.mean(u, None)) - self.spreads * p.std(u, None))[0]


def resolve(event: Event, key: Array) -> Cloud:
    """Sample the event plainly, or as `Adaptive` does if it sees too few failures."""
    cloud = _cloud(event, None, key)
    if int(cloud.hits) >= _FEW_FAILURES:
        return cloud
    parts = [Mixture.plain(len(event.inputs))]
    for spreads in (0.0, 2.0):
        limit = LimitState(
            _Pessimist(event, np.array(spreads)),
            event.inputs,
            np.array(0.0),
            None,
            np.array(0),
        )
        parts.append(explore(limit, jax.random.fold_in(key, 1), 2**11, 0.95).mixture)
    return _cloud(event, _blend(parts, np.array([0.2, 0.5, 0.3])), key)


@jax.jit
def _blend(parts: list[Mixture], shares: Array) -> Mixture:
    """One mixture from several, which all start with the standard normal."""
    weighted = [share * part.shares for share, part in zip(shares, parts, strict=True)]
    first, second = (jax.tree.map(lambda x: x[..., 1:], part) for part in parts[1:])
    return Mixture(
        jnp.r_[sum(each[0] for each in weighted), weighted[1][1:], weighted[2][1:]],
        jnp.hstack([parts[0].means[:, :1], first.means, second.means]),
        jnp.hstack([parts[0].stds[:, :1], first.stds, second.stds]),
    )


def boundary_weights(event: Event, cloud: Cloud) -> Array:
    """Each point's share of the probability that is gained as the margin falls."""
    distance = event.margin(cloud.mean) / cloud.std
    # Relative to the nearest point, since the boundary may be many spreads from all.
    log_weights = (
        jnp.log(cloud.weights / cloud.std) - jnp.minimum(distance**2, 1e12) / 2
    )
    return jax.nn.softmax(log_weights)


def pick(weights: Array, count: int) -> Array:
    """The indices of an even sample, in proportion to the weights."""
    passed = jnp.cumsum(weights)
    return jnp.searchsorted(passed, passed[-1] * (jnp.arange(count) + 0.5) / count)
