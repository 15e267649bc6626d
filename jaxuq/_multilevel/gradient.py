"""The derivative of a multilevel sum, from a second pass over the same samples."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from .._numerics.undifferentiable import undifferentiable
from .._reliability.outcome import REPLICATES
from .._sampling.devices import Job
from .allot import Allotment
from .batches import replicate_sums
from .ladder import Ladder, Number
from .quantity import Quantity, Slopes, pooled

_ONCE = "Multilevel has a first derivative only. Difference two gradients."


def constant(tree: Any) -> Any:
    """The pytree, with no derivative passing through its arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)


def deviations(
    job: Job, ladder: Ladder, quantity: Quantity, done: Allotment, terms: int
) -> tuple[Float[Array, "replicates terms m"], Int[Array, ""]]:
    """Zeros, whose derivatives are each replicate's estimate of the sum's; and a status.

    The finest level's derivative is extrapolated at the order that its values showed.
    The second pass is traced and run only if a derivative by `ladder` is asked for. The
    gradient is formed whole before it meets a tangent, so the caller may use either mode
    of autodiff, whichever the solver has.
    """
    weights = REPLICATES / done.totals.reading.counted.sum(1)
    weights = weights.at[-1].mul(1 + done.bias.gain)
    shape = (REPLICATES, terms, weights.shape[1])

    @eqx.filter_custom_jvp
    def carrier(solve: Any, rest: Any) -> tuple[Array, Array]:
        return jnp.zeros(shape), jnp.zeros(())

    @carrier.def_jvp
    def rule(primals: Any, tangents: Any) -> Any:
        arrays, static = eqx.partition(primals, eqx.is_array)
        solve, rest = eqx.combine(undifferentiable(arrays, _ONCE), static)
        quantity, key, batches, weights = rest
        changes = tangents[0].constants
        moves = tuple(change is not None for change in changes)
        ladder = dataclasses.replace(quantity.ladder, solve=solve, moves=moves)
        quantity = dataclasses.replace(quantity, ladder=ladder)
        tangent = ravel_pytree(changes)[0]

        def add(level: Number, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            sample = eqx.Partial(type(quantity).slopes, quantity, level)
            own = job._replace(key=key)
            new: Slopes = replicate_sums(
                own, sample, quantity.dimension, level, jnp.int32(0), batches[level]
            )
            return (
                sums[0] + weights[level][:, None] * new.change,
                sums[1] | quantity.gradient_status(pooled(new.evidence)),
            )

        start = jnp.zeros((*shape, len(tangent))), jnp.int32(0)
        slopes, status = lax.fori_loop(
            jnp.int32(0), jnp.int32(len(batches)), add, start
        )
        change = jnp.where(status == 0, slopes, jnp.nan) @ tangent
        return (jnp.zeros(shape), status.astype(float)), (change, jnp.zeros(()))

    zeros, status = carrier(ladder.solve, (quantity, job.key, done.batches, weights))
    return zeros, status.astype(jnp.int32)
