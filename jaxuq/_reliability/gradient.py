"""The derivative of a failure probability, as an integral over the failure boundary.

If the margin g moves by dg, a root c of a line moves by -dg / (∂g/∂c). So the probability
changes by a weighted sum of dg over roots, with the roots themselves held fixed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Scalar

from .._sampling.loop import undifferentiable
from .limit_state import LimitState, Margin


class Boundary(NamedTuple):
    """Points and weights, such that dP = Σ weight × dg(point)."""

    points: Float[Array, "d k"]
    weights: Float[Array, " k"]


def derivative_carrier(
    limit: LimitState, locate: Callable[[Margin, Any], Boundary], data: Any
) -> Scalar:
    """Zero, with the probability's derivative. Add it to an estimate that has none.

    `locate(margin, data)` is traced and run only if a derivative is asked for.
    """
    margin = limit._differentiable_margin()
    point = eqx.filter_closure_convert(
        lambda z: margin(z[:, None])[0], jnp.zeros(limit.dimension)
    )
    leaves, rest = eqx.partition(point, eqx.is_array)

    def batched(leaves: Any) -> Margin:
        return jax.vmap(eqx.combine(leaves, rest), 1)

    @jax.custom_jvp
    def carrier(leaves: Any, data: Any) -> Array:
        return jnp.zeros(())

    @carrier.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        message = "A failure probability has a first derivative only. Difference two gradients."
        fixed, data = undifferentiable(primals, message)
        points, weights = locate(batched(fixed), data)
        # A point of no weight may lie where the model is NaN.
        points = jnp.where(
            weights != 0, points, points[:, jnp.argmax(jnp.abs(weights)), None]
        )
        change = jax.jvp(lambda each: batched(each)(points), (fixed,), tangents[:1])[1]
        # A parameter that only moves a jump has no path to the margin, yet must get NaN.
        moved = sum(
            t.sum() for t in jax.tree.leaves(tangents[0]) if eqx.is_inexact_array(t)
        )
        return jnp.zeros(()), change @ weights + 0 * weights.sum() * moved

    return carrier(leaves, lax.stop_gradient(data))
