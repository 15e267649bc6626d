"""First- and second-order reliability."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from .._errors import as_count
from .._sampling.stages import tuned_jit
from .design_points import STARTS, find_design_points
from .limit_state import LimitState, Outcome, RareEventMethod, Trouble, flag

_PROBES = 16


class Form(RareEventMethod):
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

    def _estimate(self, limit: LimitState, key: Array, confidence: float) -> Outcome:
        return _form(self, limit, key)


def _both_fail(distances: Array, correlation: Array) -> Array:
    """The probability beyond each pair of planes, by Plackett's identity."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    a, b = distances[:, None, None], distances[:, None]
    end = jnp.arcsin(jnp.clip(correlation, -1, 1))[..., None]
    angle = end * (nodes + 1) / 2
    exponent = (a * a + b * b - 2 * a * b * jnp.sin(angle)) / (2 * jnp.cos(angle) ** 2)
    gain = jnp.sum(jnp.exp(-exponent) * weights * end, -1) / (4 * np.pi)
    return jnp.maximum(jnp.outer(ndtr(-distances), ndtr(-distances)) + gain, 0)


@tuned_jit
def _form(method: Form, limit: LimitState, key: Array) -> Outcome:
    margin, d = limit.differentiable_margin(), limit.dimension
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
            point: Array, normal: Array, ratio: Array
        ) -> tuple[Array, Array]:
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
    curved = jnp.isfinite(factor) & (factor < 30)
    factor = jnp.where(counts, jnp.where(curved, factor, 1), 0)
    shared = _both_fail(distances, found.directions.T @ found.directions)
    shared = jnp.tril(shared * jnp.minimum(factor[:, None], factor), -1).max(axis=1)
    each = jnp.maximum(ndtr(-distances) * factor - shared, 0)
    value = jnp.minimum(each.sum(), 1)
    value = jnp.where(counts.any(), jnp.where(inverted, 1 - value, value), jnp.nan)
    doubtful = ~(curved & (misfit < 0.3)) & (each > 0.01 * each.sum())
    trouble = (
        Trouble.NO_ERROR_ESTIMATE.value
        | flag(~counts[0], Trouble.NO_DESIGN_POINT)
        | flag(doubtful.any(), Trouble.NO_CURVATURE)
    )
    outside = each @ limit.outside(found.points) / jnp.maximum(each.sum(), 1e-37)
    calls = found.calls + method.second_order * method.starts * (d + _PROBES)
    return Outcome.of(value, jnp.nan, 0, 1, calls, 0, outside, trouble)
