"""The derivative of a failure probability, as an integral over the failure boundary.

If the margin g changes by dg, the boundary moves by dg / |∇g| into the failure region. So

    dP = -∮ φ dg / |∇g| dS,

which a sample of the boundary turns into a weighted sum of dg at fixed points.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray, PyTree, Scalar

from .._numerics.transpose import split_moving
from .._numerics.undifferentiable import undifferentiable
from .arcs import Points
from .boundary import Boundary, Effort, from_lines, from_scratch
from .limit_state import ClosedLimitState, LimitState
from .line_sample import LineSample
from .outcome import REPLICATES, Details, EstimateStatus, Outcome, flag, with_details

# With any of these, the derivative is NaN.
_NO_GRADIENT = (
    EstimateStatus.GRADIENT_AT_JUMP
    | EstimateStatus.WRONG_DERIVATIVE
    | EstimateStatus.BOUNDARY_MISSED
)
# The points of one backward pass. Few, so that those of no weight can be skipped.
_BLOCK = 128

Locate = Callable[[ClosedLimitState, Any, PRNGKeyArray], Boundary]


def with_line_gradient(
    limit: LimitState, outcome: Outcome, sample: LineSample, key: PRNGKeyArray
) -> Outcome:
    """Give an estimate the derivative that its own lines find."""
    return _attach(outcome, *_carrier(limit, from_lines, sample, key))


def with_gradient(
    limit: LimitState, outcome: Outcome, effort: Effort, key: PRNGKeyArray
) -> Outcome:
    """Give any estimate a derivative, from a sample that is drawn for it."""
    estimate = outcome.value, outcome.std_error, effort
    return _attach(outcome, *_carrier(limit, from_scratch, estimate, key))


def _attach(
    outcome: Outcome, deviations: Float[Array, " replicates"], status: Scalar
) -> Outcome:
    outcome = outcome._replace(
        value=outcome.value + deviations.mean(),
        status=outcome.status | status.astype(jnp.int32),
    )
    return with_details(outcome, Details(deviations))


def _weighted_gradients(moving: PyTree, fixed: PyTree, points: Points) -> PyTree:
    """Σ weight × dg over each replicate, by the `moving` arrays of a limit state."""

    def total(moving: PyTree, z: Float[Array, "d k"], weights: Array) -> Scalar:
        return eqx.combine(moving, fixed)._margins(z) @ weights

    def replicate(row: tuple[Float[Array, "d k"], Float[Array, " k"]]) -> PyTree:
        z, weights = row
        block, count = min(len(weights), _BLOCK), jnp.count_nonzero(weights)
        order = jnp.nonzero(weights, size=len(weights))[0]

        def add(number: Array, sums: PyTree) -> PyTree:
            # A point of no weight may lie where the model is NaN, so the last is repeated.
            ranks = number * block + jnp.arange(block)
            rows = order[jnp.minimum(ranks, count - 1)]
            part = jax.grad(total)(moving, z[:, rows], weights[rows] * (ranks < count))
            return jax.tree.map(jnp.add, sums, part)

        zeros = jax.tree.map(jnp.zeros_like, moving)
        return lax.fori_loop(0, -(-count // block), add, zeros)

    return lax.map(replicate, (jnp.moveaxis(points.z, 1, 0), points.weights))


@eqx.filter_jit
def _carrier(
    limit: LimitState, locate: Locate, data: Any, key: PRNGKeyArray
) -> tuple[Float[Array, " replicates"], Scalar]:
    """Zeros whose derivatives are the replicates' estimates of dP, and a status.

    `locate(limit, data, key)` is traced and run only if a derivative is asked for, and the
    status is zero otherwise. The gradient is formed whole before it meets a tangent, so
    the caller may use either mode of autodiff, whichever the model has.
    """

    @eqx.filter_custom_jvp
    def carrier(limit: LimitState, data: Any, words: Array) -> tuple[Array, Array]:
        return jnp.zeros(REPLICATES), jnp.zeros(())

    @carrier.def_jvp
    def rule(primals: Any, tangents: Any) -> Any:
        arrays, rest = eqx.partition(primals, eqx.is_array)
        message = "A failure probability has a first derivative only. Difference two gradients."
        limit, data, words = eqx.combine(undifferentiable(arrays, message), rest)
        boundary = locate(limit, data, jax.random.wrap_key_data(words))
        moving, fixed = split_moving(limit, tangents[0])
        slopes = _weighted_gradients(moving, fixed, boundary.points)
        slopes = jax.tree.leaves(slopes)

        finite = jnp.all(jnp.array([jnp.isfinite(each).all() for each in slopes]))
        status = boundary.status | flag(~finite, EstimateStatus.WRONG_DERIVATIVE)
        scale = jnp.where(
            status & _NO_GRADIENT.value, jnp.nan, -REPLICATES * boundary.area
        )
        change = jnp.zeros(REPLICATES)
        for slope, tangent in zip(slopes, jax.tree.leaves(tangents[0]), strict=True):
            change += slope.reshape(REPLICATES, -1) @ tangent.ravel()
        return (jnp.zeros(REPLICATES), status.astype(float)), (
            scale * change,
            jnp.zeros(()),
        )

    words = jax.random.bits(key, (2,), jnp.uint32)
    return carrier(ClosedLimitState.of(limit), data, words)
