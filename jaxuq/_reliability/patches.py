"""A weighted sample of the failure boundary, and what the margin does there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Bool, Float, Scalar

from .arcs import Points
from .design_points import DesignPoints
from .line_sample import LineSample, by_replicate
from .margin import Margin, Planes, tangent_planes

# The constants below were chosen by judgement. Lengths are in standard deviations.
# The margin jumps at a crossing that is this far from its tangent plane's zero. An adaptive
# ODE solver's jumps are smaller.
_LEAST_JUMP = 5e-3
# Autodiff is wrong where a central difference over this step departs from it by this share
# of the slope.
_DIFFERENCE_STEP = 0.01
_MOST_DEPARTURE = 0.03
# A line's roots count in full up to this many times the mean weight, and not at all at twice.
_MOST_WEIGHT = 6


class Patches(NamedTuple):
    """Points of the boundary, each standing for some of its Gaussian area."""

    z: Float[Array, "d replicates k"]
    areas: Float[Array, "replicates k"]
    slopes: Float[Array, "replicates k"]
    # The area that a root here would stand for if there were just one line.
    line_weights: Float[Array, "replicates k"]
    jumps: Bool[Array, "replicates k"]
    departs: Bool[Array, "replicates k"]  # Whether differences contradict autodiff.

    @property
    def speeds(self) -> Float[Array, "replicates k"]:
        """How far the boundary moves for a unit change of the margin; 0 if unknown."""
        known = (self.areas > 0) & ~self.jumps & jnp.isfinite(self.slopes)
        return jnp.where(known, 1 / self.slopes, 0)

    def suit_lines(self, area: Scalar) -> Float[Array, "replicates k"]:
        """From 1 where lines sample a boundary of this area well, to 0 where they do not.

        That is where they graze it, or where few of them pass.
        """
        suit = jnp.clip(2 - self.line_weights / (_MOST_WEIGHT * area), 0, 1)
        return jnp.nan_to_num(suit)

    def share(self, marked: Bool[Array, "replicates k"]) -> Scalar:
        """The marked share of the area, which is NaN if there is none."""
        return jnp.sum(self.areas * marked) / self.areas.sum()


def _patches(points: Points, planes: Planes, found: DesignPoints) -> Patches:
    z, shares = lax.collapse(points.z, 1), found.shares
    distances = jnp.where(shares[:, None] > 0, found.directions.T @ z, -jnp.inf)
    owner = jnp.argmax(distances, axis=0)
    cosine = jnp.abs(jnp.sum(found.directions[:, owner] * planes.normal, axis=0))
    line_weights = norm.pdf(distances.max(axis=0)) / (shares[owner] * cosine)
    undefined = ~jnp.isfinite(planes.slope) & jnp.isfinite(planes.value)
    jumps = ~(jnp.abs(planes.value) / planes.slope < _LEAST_JUMP) & ~undefined
    rest = (planes.slope, line_weights, jumps, jnp.zeros_like(jumps))
    return Patches(*points, *(each.reshape(points.weights.shape) for each in rest))


def line_patches(margin: Margin, sample: LineSample) -> Patches:
    """The roots of the lines. One with no normal gets the area of a square crossing."""
    z = jnp.moveaxis(by_replicate(sample.at(sample.lines.roots)), 0, 1)
    density = by_replicate(sample.lines.density * sample.weights)
    points = Points(lax.collapse(z, 2), lax.collapse(density, 1))
    planes = tangent_planes(margin, lax.collapse(z, 1))
    patches = _patches(points, planes, sample.found)
    areas = patches.line_weights / len(sample.weights)
    counts = (points.weights > 0) & jnp.isfinite(areas)
    return patches._replace(areas=jnp.where(counts, areas, points.weights))


def arc_patches(
    margin: Margin,
    points: Points,
    found: DesignPoints,
    scores: Float[Array, "d replicates k"],
) -> Patches:
    """The crossings of arcs, with the margin's derivative checked along `scores`."""
    z = lax.collapse(points.z, 1)
    planes = tangent_planes(margin, z)
    patches = _patches(points, planes, found)
    step = _DIFFERENCE_STEP * lax.collapse(scores, 1)
    ahead, behind = jnp.split(margin(jnp.hstack([z + step, z - step])), 2)
    departure = (behind - ahead) / planes.slope / 2 - jnp.sum(step * planes.normal, 0)
    departs = jnp.abs(departure) > _MOST_DEPARTURE * _DIFFERENCE_STEP
    return patches._replace(departs=departs.reshape(points.weights.shape))


def joined(*parts: Patches) -> Patches:
    """All the patches of each replicate."""
    return jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *parts)
