"""A failure probability as the share of samples that fail."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, UInt32

from .._numerics.eager import eagerly_if, library, to_device
from .._sampling.binomial import proportion
from .._sampling.devices import Job
from .._sampling.lanes import in_lanes
from .._sampling.loop import Chunk, Loop, Summary, counted
from .._sampling.sampler import Sampler
from .._sampling.tallies import Count
from .estimate import Estimate
from .outcome import EstimateStatus, flag

# Above this many thresholds, a binary search beats comparing with each.
_MOST_COMPARED = 64
# NumPy finds the intervals of so many probabilities sooner than XLA compiles them.
_MOST_EAGER = 256


class Limits(NamedTuple):
    """Failure is y < below or y >= above. Each is an array of thresholds, or None."""

    below: Any
    above: Any


def _count_together(*masks: Bool[Array, "... chunk"]) -> UInt32[Array, "masks ..."]:
    """Count several masks along their last axis, in one pass.

    XLA would evaluate the model again for each separate sum.
    """
    ones = [mask.astype(jnp.uint32) for mask in jnp.broadcast_arrays(*masks)]
    zeros, last = [np.uint32(0)] * len(ones), ones[0].ndim - 1
    return jnp.stack(
        lax.reduce(ones, zeros, lambda a, b: list(map(lax.add, a, b)), [last])
    )


def _count_sorted(
    y: Float[Array, " chunk"],
    masks: Bool[Array, "masks chunk"],
    limits: Float[Array, " k"],
    above: bool,
) -> UInt32[Array, "masks k"]:
    """Count y >= limit, or y < limit, under each mask, for one output."""
    order = jnp.argsort(limits)
    rank = jnp.searchsorted(limits[order], y, side="right")
    bins = jnp.zeros((len(masks), len(order) + 1), jnp.uint32)
    below = bins.at[:, rank].add(masks.astype(jnp.uint32)).cumsum(-1, jnp.uint32)
    counts = below[:, -1:] - below[:, :-1] if above else below[:, :-1]
    return jnp.zeros_like(counts).at[:, order].set(counts)


def _count(
    y: Float[Array, "outputs chunk"],
    valid: Bool[Array, " chunk"],
    outside: Bool[Array, "*chunk"],
    limits: dict[bool, Float[Array, "k outputs"]],
) -> UInt32[Array, "4 k outputs"]:
    """Count failures, those of them that are outside, NaNs, and all points outside.

    `limits` maps "is an upper limit" to the thresholds.
    """
    nan, outside = valid & jnp.isnan(y), valid & outside
    if len(next(iter(limits.values()))) <= _MOST_COMPARED:
        hit = jnp.array(False)
        for above, limit in limits.items():
            hit |= valid & (y >= limit[..., None] if above else y < limit[..., None])
        return _count_together(hit, hit & outside, nan, outside)
    masks = jnp.stack([valid & ~nan, outside & ~nan])
    hits = sum(
        jax.vmap(partial(_count_sorted, above=above), (0, 1, 1), -1)(y, masks, limit)
        for above, limit in limits.items()
    )
    rest = jnp.broadcast_to(_count_together(nan, outside)[:, None], jnp.shape(hits))
    return jnp.concatenate([jnp.asarray(hits), rest])


def event_shape(output: tuple[int, ...], *thresholds: Array | None) -> tuple[int, ...]:
    """The shape of the result: the thresholds broadcast against the output."""
    shapes = [t.shape for t in thresholds if t is not None]
    try:
        return jnp.broadcast_shapes(output, *shapes)
    except ValueError:
        raise ValueError(
            f"Thresholds of shape {shapes[0]} do not broadcast against a model output "
            f"of shape {output}. Give one threshold for each output, or shape (k, 1) "
            "for k thresholds on every output."
        ) from None


def count_failures(
    job: Job,
    below: Array | None,
    above: Array | None,
    confidence: float,
) -> Estimate:
    """The kernel of `failure_probability` for a `Sampler`. Differentiating it raises."""
    counts = _counts(job, below, above)
    small = math.prod(counts.low.shape[2:]) <= _MOST_EAGER
    result = eagerly_if(small, _estimate)(
        counts, below, above, job.method, hasattr(job.model, "outside"), confidence
    )
    return to_device(result, like=counts.low)


@in_lanes
def _counts(job: Job, below: Array | None, above: Array | None) -> Count:
    """The four counts of `_count`, in the shape (replicates, 4, *events)."""
    loop = Loop(job)
    fixed = partial(counted, quantity="This failure probability")
    limits = fixed((below, above))

    def summarise(chunk: Chunk) -> Summary:
        shape = event_shape(chunk.y.shape[:-1], *limits)
        y = jnp.atleast_2d(fixed(chunk.y))
        rows = {
            is_above: jnp.broadcast_to(limit, shape).reshape(-1, len(y))
            for is_above, limit in zip((False, True), limits, strict=True)
            if limit is not None
        }
        outside = jnp.array(False) if chunk.outside is None else chunk.outside
        counts = _count(y, chunk.valid, outside, rows).reshape(4, *shape)
        return Summary(Count.of(counts), None)

    return loop.run(summarise).by_replicate


def _estimate(
    counts: Count,
    below: Array | None,
    above: Array | None,
    method: Sampler,
    has_region: bool,
    confidence: float,
) -> Estimate:
    xp, n = library(), float(method.n)
    hits, hits_outside, nans, outside = xp.moveaxis(counts.value, 1, 0)
    errors, (lower, upper) = proportion(
        xp.stack([hits, hits + nans], axis=1), method.sizes, confidence
    )
    # A traced threshold could not be checked, and must not read as "never fails".
    valid = True if below is None or above is None else below <= above
    for limit in jax.tree.leaves((below, above)):
        valid = valid & ~xp.isnan(limit)
    invalid = xp.where(valid, 0, np.nan)
    return Estimate(
        value=(hits + nans).sum(0) / n + invalid,
        std_error=errors[1] + invalid,
        interval=(lower[0] + invalid, upper[1] + invalid),
        nan_count=nans.sum(0),
        outside_share=outside.sum(0).ravel()[0] / n if has_region else None,
        outside_failure_share=(
            hits_outside.sum(0) / xp.maximum(hits.sum(0), 1) if has_region else None
        ),
        below=below,
        above=above,
        status=flag(nans.sum(0) > 0, EstimateStatus.NAN)
        | flag((hits + nans).sum(0) == 0, EstimateStatus.NO_FAILURES),
        _fixed_calls=method.n,
        _searched_calls=None,
        confidence=confidence,
    )
