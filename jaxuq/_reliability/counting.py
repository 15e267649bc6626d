"""A failure probability as the share of samples that fail."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._sampling.binomial import proportion
from .._sampling.loop import Chunk, Loop, counted
from .._sampling.stages import tuned_jit
from .._sampling.tallies import Count
from .estimate import Estimate

# Above this many thresholds, a binary search beats comparing with each.
_MOST_COMPARED = 64


def _beyond(y: Array, masks: Array, threshold: Array, above: bool) -> Array:
    """Count y >= threshold, or y < threshold, under each mask.

    y has shape (outputs, chunk), masks (masks, outputs, chunk), and threshold
    (thresholds, outputs). The counts have shape (masks, thresholds, outputs).
    """
    if len(threshold) <= _MOST_COMPARED:
        hit = y >= threshold[..., None] if above else y < threshold[..., None]
        return jnp.stack([jnp.sum(hit & m, axis=-1, dtype=jnp.int32) for m in masks])

    def one_output(y: Array, masks: Array, threshold: Array) -> Array:
        order = jnp.argsort(threshold)
        rank = jnp.searchsorted(threshold[order], y, side="right")
        bins = jnp.zeros((len(masks), len(order) + 1), jnp.int32)
        below = bins.at[:, rank].add(masks.astype(jnp.int32)).cumsum(-1, jnp.int32)
        counts = below[:, -1:] - below[:, :-1] if above else below[:, :-1]
        return jnp.zeros_like(counts).at[:, order].set(counts)

    return jax.vmap(one_output, (0, 1, 1), -1)(y, masks, threshold)


def _shape(output: tuple[int, ...], *thresholds: Array | None) -> tuple[int, ...]:
    shapes = [t.shape for t in thresholds if t is not None]
    try:
        return jnp.broadcast_shapes(output, *shapes)
    except ValueError:
        raise ValueError(
            f"Thresholds of shape {shapes[0]} do not broadcast against a model output "
            f"of shape {output}. Give one threshold for each output, or shape (k, 1) "
            "for k thresholds on every output."
        ) from None


@tuned_jit
def count_failures(
    arguments: tuple[Any, ...],
    below: Array | None,
    above: Array | None,
    confidence: float,
) -> Estimate:
    """The kernel of `failure_probability` for the three samplers."""
    loop = Loop(*arguments)
    quantity = "This failure probability"
    limits = counted((below, above), quantity)

    def summarise(chunk: Chunk) -> tuple[Any, Any]:
        shape = _shape(chunk.y.shape[:-1], *limits)
        y = jnp.atleast_2d(counted(chunk.y, quantity))
        nan = jnp.isnan(y)
        masks = (chunk.valid & ~nan)[None]
        if chunk.outside is not None:
            masks = jnp.concatenate([masks, masks & chunk.outside])
        counts = sum(
            _beyond(y, masks, jnp.broadcast_to(t, shape).reshape(-1, len(y)), is_above)
            for t, is_above in zip(limits, (False, True), strict=True)
            if t is not None
        )
        counts = jnp.reshape(counts, (len(masks), *shape))
        missing = (nan & chunk.valid).reshape(chunk.y.shape)
        apart = (Count.of(counts[0]), Count.where(missing))
        if chunk.outside is None:
            return apart, None
        return apart, (Count.where(chunk.outside & chunk.valid), Count.of(counts[1]))

    (failed, missing), outside = loop.run(summarise)
    sure = failed.value
    unsure = jax.vmap(lambda row: jnp.broadcast_to(row, sure.shape[1:]))(missing.value)
    errors, (lower, upper) = proportion(
        jnp.stack([sure, sure + unsure], axis=1), loop.method.sizes, confidence
    )
    n = float(loop.method.n)
    # A traced threshold could not be checked, and must not read as "never fails".
    valid = jnp.array(True) if below is None or above is None else below <= above
    for limit in jax.tree.leaves(limits):
        valid &= ~jnp.isnan(limit)
    poison = lax.stop_gradient(jnp.where(valid, 0, jnp.nan))
    return Estimate(
        value=(sure + unsure).sum(0) / n + poison,
        std_error=errors[1] + poison,
        interval=(lower[0] + poison, upper[1] + poison),
        nan_count=missing.value.sum(0),
        outside_share=outside and outside[0].value / n,
        outside_failure_share=outside
        and outside[1].value / jnp.maximum(sure.sum(0), 1),
        model_calls=loop.method.n,
        confidence=confidence,
    )
