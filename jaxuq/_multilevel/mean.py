"""The mean and standard deviation of a solver's output at h = 0."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._errors import require
from .._reliability.outcome import REPLICATES, EstimateStatus, flag
from .._sampling.devices import Job
from .allot import Allotment, allot, solves
from .answer import Goal
from .gradient import constant, deviations
from .ladder import Ladder, Number, difference
from .levels import Levels
from .quantity import Quantity, Reading, Slopes, averaged, differences, own_mesh, pooled
from .results import MultilevelPropagation

MOST_OUTPUTS = 1000


class Output(Quantity):
    """The solver's output, and as `extra` its squared distance from each mesh's centre."""

    centres: Float[Array, "meshes m"]

    @classmethod
    def of(cls, ladder: Ladder) -> "Output":
        """With the coarsest mesh's output at the medians as every centre."""
        median = ladder.coarsest(jnp.zeros(ladder.dimension))
        centres = jnp.tile(
            jnp.where(jnp.isfinite(median), median, 0), (ladder.meshes, 1)
        )
        return cls(ladder, jnp.eye(ladder.meshes)[0], centres)

    def usual_calls(self) -> Float[np.ndarray, " meshes"]:
        return np.ones(self.ladder.meshes)

    def read(self, level: Number, z: Float[Array, " d"]) -> Reading:
        y, run = self.ladder.climb(z, level), jnp.arange(self.ladder.meshes) <= level
        good = jnp.isfinite(y).all(0)
        kept = good & run[:, None]
        squares = jnp.where(kept, (y - self.centres) ** 2, 0)
        calls, counted = run.astype(float), good.astype(float)
        return Reading(jnp.where(kept, y, 0), calls, counted, 1 - counted, squares)

    def slopes(self, level: Number, z: Float[Array, " d"]) -> Slopes:
        def on(mesh: Number) -> tuple[Array, Array]:
            y, change, _ = self.ladder.linearise(mesh, z, jnp.zeros_like(z))
            return y, jnp.stack(
                [change, 2 * (y - self.centres[mesh])[:, None] * change]
            )

        step, change = difference(level, on)
        return Slopes(jnp.where(jnp.isfinite(step)[:, None], change, 0))


def _std(output: Output, done: Allotment, moved: Float[Array, " m"]) -> Array:
    """From each mesh's squares about its own mean, extrapolated at the mean's order."""
    mean = jax.vmap(averaged)(pooled(done.totals.reading, 1))
    shift = done.terms.mean.cumsum(0) - output.centres
    squares = mean.extra - 2 * shift * (mean.value - output.centres) + shift**2
    terms = own_mesh(differences(squares))
    variance = terms.sum(0) + done.bias.gain * terms[-1] + moved
    # The root has no derivative at zero, which would make other outputs' NaN.
    return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))


def multilevel_mean(job: Job, goal: Goal) -> MultilevelPropagation:
    """The kernel of `propagate`, for a job of a `Solver` and `Batches`."""
    shape = job.model.output_shape(len(job.inputs))
    require(
        math.prod(shape) <= MOST_OUTPUTS,
        f"Multilevel takes at most {MOST_OUTPUTS:,} outputs, got {shape}.",
    )
    ladder = Ladder.of(job.model, job.inputs, jnp.atleast_1d)
    output = Output.of(constant(ladder))
    done = allot(job, output, goal)
    centred = dataclasses.replace(output, centres=done.terms.mean.cumsum(0))
    answer, zeros = done.answer, deviations(job, ladder, centred, done, 2)[0]
    mean = answer.total + answer.correction + zeros[:, 0].mean(0)
    nan_count = done.totals.reading.nan_count.sum((0, 1))
    status = answer.status | flag(nan_count > 0, EstimateStatus.NAN)
    # The terms know the coarse meshes' errors better than the finest level's few samples.
    errors = centred.centres - answer.total + done.bias.mesh_error[-1]
    levels = dataclasses.replace(Levels.of(output, done, goal), mesh_error=errors)
    return MultilevelPropagation(
        mean.reshape(shape),
        _std(output, done, zeros[:, 1].mean(0)).reshape(shape),
        answer.std_error.reshape(shape),
        ((mean - answer.below).reshape(shape), (mean + answer.above).reshape(shape)),
        nan_count.reshape(shape),
        status.reshape(shape),
        solves(output, done.totals).sum(),
        levels._reshaped(shape),
        goal.confidence,
        zeros[:, 0].reshape(REPLICATES, *shape),
    )
