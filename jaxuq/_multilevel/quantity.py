"""What is averaged on each mesh, and the sums that a level keeps of it."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .ladder import Ladder, Number


class Reading(NamedTuple):
    """One sample on the meshes up to its level. Finer meshes hold zeros."""

    value: Float[Array, "meshes m"]
    calls: Float[Array, " meshes"]
    counted: Float[Array, " m"]  # 1, or 0 for a sample that is left out.
    nan_count: Float[Array, " m"]
    extra: Any  # Arrays that end in an axis of m, for the quantity's own use.


class Slopes(NamedTuple):
    """The derivative of one sample's terms, and what the quantity needs to judge it."""

    change: Float[Array, "terms m moving"]
    evidence: Any = None


class Quantity(eqx.Module):
    """A function of normal scores on each mesh, whose mean at h = 0 is wanted.

    Attributes:
        setup_calls: The solves on each mesh that were spent before sampling.
    """

    ladder: Ladder
    setup_calls: Float[Array, " meshes"]

    @property
    def dimension(self) -> int:
        """The scores in one sample."""
        return self.ladder.dimension

    @abc.abstractmethod
    def usual_calls(self) -> Float[np.ndarray, " meshes"]:
        """About how many solves a sample takes on each mesh."""

    def after(self, sums: Reading) -> "Quantity":
        """The quantity that takes the next samples, given the sum of all before."""
        return self

    def least_samples(self) -> Int[Array, " levels"]:
        """The samples that each level needs before its variance can be believed."""
        return jnp.zeros(self.ladder.meshes, int)

    def least_variance(
        self, variance: Float[Array, "levels m"], falls: Float[Array, "levels m"]
    ) -> Float[Array, "levels m"]:
        """The least that is believed of each level's variance.

        `falls` is each mesh's error over that of the one before.
        """
        return jnp.zeros_like(variance)

    @abc.abstractmethod
    def read(self, level: Number, z: Float[Array, " d"]) -> Reading:
        """One sample of a level."""

    @abc.abstractmethod
    def slopes(self, level: Number, z: Float[Array, " d"]) -> Slopes:
        """The derivative of that sample's difference between its two finest meshes."""

    def gradient_status(self, evidence: Any) -> Int[Array, ""]:
        """What is wrong with the derivative, given one level's summed evidence."""
        return jnp.int32(0)

    def link(self, value: Array) -> Array:
        """The value on the scale where mesh error is additive."""
        return value

    def unlink(self, linked: Array) -> Array:
        """The inverse of `link`."""
        return linked

    def unlink_slope(self, linked: Array) -> Array:
        """The derivative of `unlink`."""
        return jnp.ones_like(linked)

    def series(self, mean: Reading) -> Float[Array, "meshes m"]:
        """The linked value on each mesh, from the mean reading of the finest level."""
        return mean.value


class Totals(NamedTuple):
    """Sums over samples. Each array has first axes of levels, or of replicates, or both."""

    reading: Reading
    # Of the differences from one mesh to the next, and of the value on mesh 0.
    squares: Float[Array, "... meshes m"]
    nonzero: Float[Array, "... meshes m"]


@eqx.filter_jit  # The sampling loop asks several times for its shape.
def totals_of(quantity: Quantity, level: Number, z: Float[Array, " d"]) -> Totals:
    """The totals of one sample."""
    reading = quantity.read(level, z)
    steps = differences(reading.value)
    return Totals(reading, steps**2, (steps != 0).astype(float))


def differences(value: Float[Array, "... meshes m"]) -> Float[Array, "... meshes m"]:
    """The value on mesh 0, and then each mesh's minus that of the one before."""
    return jnp.diff(value, axis=-2, prepend=0.0)


def own_mesh(
    value: Float[Array, "levels ... meshes m"],
) -> Float[Array, "levels ... m"]:
    """Each level's entries for its own finest mesh."""
    return jnp.stack([each[..., mesh, :] for mesh, each in enumerate(value)])


def pooled(sums: Any, axis: int | tuple[int, ...] = 0) -> Any:
    """The sums of all replicates."""
    return jax.tree.map(lambda each: each.sum(axis), sums)


def averaged(sums: Reading) -> Reading:
    """The mean of the readings with these sums."""
    value, extra = jax.tree.map(
        lambda each: each / jnp.maximum(sums.counted, 1), (sums.value, sums.extra)
    )
    return sums._replace(value=value, extra=extra)
