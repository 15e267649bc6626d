"""First- and second-order reliability."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Float, PRNGKeyArray, Scalar

from .._errors import as_count
from .._sampling.stages import tuned_jit
from .design_points import STARTS, find_design_points
from .limit_state import EstimateStatus, Estimator, LimitState, Outcome, flag

# The paraboloid is doubted if it multiplies a probability by more than _MOST_FACTOR, or if
# its mean miss at _PROBES points changes the log probability by more than _MOST_MISFIT. A
# design point is warned of if it holds _LEAST_SHARE of the total. All chosen by judgement.
_PROBES = 16
_MOST_FACTOR = 30
_MOST_MISFIT = 0.3
_LEAST_SHARE = 0.01


class Form(Estimator):
    """The probability beyond a plane or a paraboloid at each design point.

    It takes a few hundred model calls, and is good when the boundary is smooth and
    nearly flat. It warns of a corner, but cannot measure its error, so `std_error` is
    NaN and the interval is (0, 1). `LineSampling` starts the same way, and can.

    Args:
        starts: The number of searches. Several design points are joined as a series
            system, by Ditlevsen's upper bound.
        second_order: Correct for the boundary's curvature (Hohenbichler and Rackwitz).
    """

    starts: int = eqx.field(static=True)
    second_order: bool = eqx.field(static=True)

    def __init__(self, *, starts: int = STARTS, second_order: bool = True) -> None:
        self.starts = as_count(starts, "starts", most=256)
        self.second_order = bool(second_order)

    def estimate(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        return _form(self, limit, key)


def _joint_probability(
    distances: Float[Array, " k"], correlation: Float[Array, "k k"]
) -> Float[Array, "k k"]:
    """The probability beyond each pair of planes, by Plackett's identity."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    a, b = distances[:, None, None], distances[:, None]
    end = jnp.arcsin(jnp.clip(correlation, -1, 1))[..., None]
    angle = end * (nodes + 1) / 2
    exponent = (a * a + b * b - 2 * a * b * jnp.sin(angle)) / (2 * jnp.cos(angle) ** 2)
    gain = jnp.sum(jnp.exp(-exponent) * weights * end, -1) / (4 * np.pi)
    return jnp.maximum(jnp.outer(ndtr(-distances), ndtr(-distances)) + gain, 0)


@tuned_jit
def _form(method: Form, limit: LimitState, key: PRNGKeyArray) -> Outcome:
    margin, d = limit._differentiable_margin(), limit.dimension
    found = find_design_points(margin, d, method.starts, key)
    # If the origin fails, it is the safe region that lies beyond the design points.
    inverted = found.distances[0] < 0
    distances = jnp.abs(found.distances)
    counts = found.distinct & found.converged & ((found.distances < 0) == inverted)
    factor, misfit = jnp.ones_like(distances), jnp.zeros_like(distances)
    if method.second_order:
        hessian = jax.hessian(lambda z: margin(z[:, None])[0])

        scores = jax.random.normal(jax.random.fold_in(key, 1), (d, _PROBES // 2))

        def correction(
            point: Float[Array, " d"], normal: Float[Array, " d"], ratio: Scalar
        ) -> tuple[Scalar, Scalar]:
            across = jnp.eye(d) - jnp.outer(normal, normal)
            curvature = across @ lax.stop_gradient(hessian(point)) @ across
            root = jnp.linalg.cholesky(jnp.eye(d) + ratio * curvature)
            # Derivatives are blind to a corner, so see whether the paraboloid is there.
            steps = across @ jnp.hstack([scores, -scores])
            misfit = (
                margin(point[:, None] + steps)
                - jnp.sum(steps * (curvature @ steps), 0) / 2
            )
            return 1 / jnp.diagonal(root).prod(), jnp.abs(
                ratio * lax.stop_gradient(misfit)
            ).mean()

        hazard = jnp.exp(norm.logpdf(distances) - norm.logsf(distances))
        ratios = jnp.where(inverted, -1, 1) * hazard / found.slopes
        factor, misfit = jax.vmap(correction)(
            found.points.T, found.directions.T, ratios
        )
    curved = jnp.isfinite(factor) & (factor < _MOST_FACTOR)
    factor = jnp.where(counts, jnp.where(curved, factor, 1), 0)
    shared = _joint_probability(distances, found.directions.T @ found.directions)
    shared = jnp.tril(shared * jnp.minimum(factor[:, None], factor), -1).max(axis=1)
    each = jnp.maximum(ndtr(-distances) * factor - shared, 0)
    value = jnp.minimum(each.sum(), 1)
    value = jnp.where(counts.any(), jnp.where(inverted, 1 - value, value), jnp.nan)
    doubtful = ~(curved & (misfit < _MOST_MISFIT)) & (each > _LEAST_SHARE * each.sum())
    status = (
        EstimateStatus.NO_ERROR_ESTIMATE.value
        | flag(~counts[0], EstimateStatus.NO_DESIGN_POINT)
        | flag(doubtful.any(), EstimateStatus.NO_CURVATURE)
    )
    outside = each @ limit._outside(found.points) / jnp.maximum(each.sum(), 1e-37)
    calls = found.calls + method.second_order * method.starts * (d + _PROBES)
    return Outcome.of(value, jnp.nan, 0, 1, calls, 0, outside, status)
