"""Points of the failure boundary, where random arcs cross it.

With z and v independent and standard normal, z cos t + v sin t is a stationary Gaussian
process. By Rice's formula it leaves a region at the rate ∮ φ dS / √(2π), whichever way the
boundary faces. So its exits sample the boundary's Gaussian area with no factor for the angle
of crossing, which for a straight line is unbounded.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Scalar

from .margin import Brackets, Margin, crossings, fails

# The constants below were chosen by judgement.
# An arc is followed each way for this time over β, in which most leave a half-space.
_WINDOW = 1.5
_SCAN_STEPS = 8
_ROOT_TOLERANCE = 1e-5
# About the model calls that an arc takes, with the checks on its two crossings.
CALLS_PER_ARC = 40
# Derived: the next term of a cosine is 1 / 18!, which is float64's rounding.
_SERIES_TERMS = 8


class Points(NamedTuple):
    """Weighted points, in a row for each replicate. The weights add up to a measure."""

    z: Float[Array, "d replicates k"]
    weights: Float[Array, "replicates k"]

    def resampled(self, places: Float[Array, "replicates count"]) -> "Points":
        """Points of equal weight, one from each stratum, at these uniform places in it."""
        passed, count = jnp.cumsum(self.weights, axis=1), places.shape[1]
        total = passed[:, -1:]
        targets = (jnp.arange(count) + places) / count * total
        rows = jax.vmap(jnp.searchsorted)(passed, targets)
        z = jnp.take_along_axis(self.z, rows[None], axis=2, mode="clip")
        return Points(z, jnp.broadcast_to(total / count, rows.shape))


def _circle(angle: Array) -> tuple[Array, Array]:
    """The cosine and sine of at most 1 radian, by series. XLA's own do not vectorise."""
    square, cosine, sine = angle * angle, jnp.ones_like(angle), jnp.ones_like(angle)
    for n in range(2 * _SERIES_TERMS, 0, -2):
        cosine = 1 - cosine * square * (1 / (n * (n - 1)))
        sine = 1 - sine * square * (1 / (n * (n + 1)))
    return cosine, angle * sine


def cross_boundary(
    margin: Margin,
    seeds: Points,
    velocities: Float[Array, "d replicates k"],
    failing: Bool[Array, ""],
    beta: Scalar,
) -> Points:
    """Sample the boundary's area, by following an arc both ways from each seed.

    Args:
        seeds: A sample of the probability on one side of the boundary. Any that lie on
            the other side are dropped.
        velocities: Independent standard normal scores.
        failing: Whether theirs is the failing side.
        beta: Roughly the reliability index of that side.
    """
    z = seeds.z[:, :, None]
    velocity = jnp.stack([velocities, -velocities], axis=2)
    window = _WINDOW / jnp.maximum(beta, _WINDOW)
    step = window / _SCAN_STEPS

    def at(time: Array) -> Float[Array, "d replicates 2 k"]:
        cosine, sine = _circle(time)
        return z * cosine + velocity * sine

    def along(time: Array) -> Float[Array, "replicates 2 k"]:
        return margin(lax.collapse(at(time), 1)).reshape(velocity.shape[1:])

    values = lax.map(along, step * jnp.arange(_SCAN_STEPS + 1))
    left = fails(values) != failing
    first = jnp.argmax(left, axis=0)
    exits = (first > 0) & (seeds.weights[:, None] > 0)
    ends = jnp.take_along_axis(values, jnp.stack([first - 1, first]), axis=0)
    brackets = Brackets((first - 1) * step, first * step, ends[0], ends[1], exits)
    times = jnp.where(exits, crossings(along, brackets, _ROOT_TOLERANCE)[0], window)
    # An exit could have been reached from any seed on the stretch of arc before it.
    stretch = jnp.minimum(times.sum(axis=1, keepdims=True), window)
    areas = jnp.where(
        exits, math.sqrt(math.pi / 2) * seeds.weights[:, None] / stretch, 0
    )
    return Points(lax.collapse(at(times), 2), lax.collapse(areas, 1))
