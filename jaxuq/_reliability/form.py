"""First- and second-order reliability."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Float, PRNGKeyArray, Scalar

from .._errors import as_count
from .._sampling.memory import as_chunk_size
from .._sampling.stages import tuned_jit
from .design_points import STARTS, DesignPoints, find_design_points
from .limit_state import Estimator, LimitState
from .margin import Margin, tangent_planes
from .outcome import Details, EstimateStatus, Outcome, flag, with_details

# The paraboloid is doubted if it multiplies a probability by more than _MOST_FACTOR, or if
# its mean miss at _PROBES points changes the log probability by more than _MOST_MISFIT. A
# design point is warned of if it holds _LEAST_SHARE of the total. All chosen by judgement.
_PROBES = 16
_MOST_FACTOR = 30
_MOST_MISFIT = 0.3
_LEAST_SHARE = 0.01
# Across a strong curve, the probes spread over this many times the width of its probability.
_REACH = 2
# The Hessian is a central difference of gradients over this step, in standard deviations,
# since many models have no second derivative. It is wide enough for float32.
_STEP = 0.01


class Form(Estimator):
    """The probability beyond a plane or a paraboloid at each design point.

    It takes a few hundred model calls, and is good when the boundary is smooth and
    nearly flat. It warns of a corner, but cannot measure its error, so `std_error` is
    NaN and the interval is (0, 1). `LineSampling` starts the same way, and can. The
    result has `beta`, `design_point` and `importance_factors`.

    Args:
        starts: The number of searches. Several design points are joined as a series
            system, by Ditlevsen's upper bound.
        second_order: Correct for the boundary's curvature (Hohenbichler and Rackwitz).
        chunk_size: The most points that the model gets at once, a power of two. By
            default it is chosen from the memory that the model needs.
    """

    starts: int = eqx.field(static=True)
    second_order: bool = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)

    _needs_slopes: ClassVar[bool] = True

    def __init__(
        self,
        *,
        starts: int = STARTS,
        second_order: bool = True,
        chunk_size: int | None = None,
    ) -> None:
        self.starts = as_count(starts, "starts", most=256)
        self.second_order = bool(second_order)
        self.chunk_size = as_chunk_size(chunk_size)

    def estimate(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        return with_details(*_form(self, limit._in_chunks(self.chunk_size), key))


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


def _paraboloid(
    margin: Margin,
    point: Float[Array, " d"],
    normal: Float[Array, " d"],
    slope: Scalar,
    hazard: Scalar,
    key: PRNGKeyArray,
) -> tuple[Scalar, Scalar]:
    """The factor by which curvature changes a design point's probability, and its misfit."""
    d = len(point)
    across = jnp.eye(d) - jnp.outer(normal, normal)
    beside = point[:, None] + _STEP * jnp.hstack([across, -across])
    planes = tangent_planes(margin, beside)
    behind, ahead = jnp.split(planes.slope / slope * planes.normal, 2, axis=1)
    curvature = across @ (ahead - behind) / (2 * _STEP)
    root, widths = (
        jnp.linalg.cholesky(jnp.eye(d) + hazard * curvature / reach**2)
        for reach in (1, _REACH)
    )
    # A corner looks flat or sharply curved, so see whether the paraboloid is there.
    scores = jax.random.normal(key, (d, _PROBES // 2))
    steps = across @ solve_triangular(widths.T, jnp.hstack([scores, -scores]))
    expected = jnp.sum(steps * (curvature @ steps), axis=0) / 2
    misfit = hazard * (margin(point[:, None] + steps) / slope - expected)
    return 1 / jnp.diagonal(root).prod(), jnp.abs(misfit).mean()


def _details(limit: LimitState, found: DesignPoints) -> Details:
    """The nearest design point. It is NaN if that search did not converge."""
    inputs = lax.stop_gradient(limit.inputs)
    invalid = jnp.where(found.converged[0] & found.distinct[0], 0, jnp.nan)
    # The slopes by the inputs' own normal scores do not depend on the inputs' order.
    slopes = found.directions[:, 0]
    if inputs.correlation is not None:
        slopes = solve_triangular(jnp.linalg.cholesky(inputs.correlation).T, slopes)
    return Details(
        beta=found.distances[0] + invalid,
        design_point=inputs.sampling_map()(found.points[:, :1])[:, 0] + invalid,
        importance_factors=slopes**2 / (slopes @ slopes) + invalid,
    )


@tuned_jit
def _form(
    method: Form, limit: LimitState, key: PRNGKeyArray
) -> tuple[Outcome, Details]:
    margin, d = limit._margin(), limit.dimension
    found = find_design_points(margin, d, method.starts, key)
    # If the origin fails, it is the safe region that lies beyond the design points.
    inverted = found.distances[0] < 0
    distances = jnp.abs(found.distances)
    counts = found.distinct & found.converged & ((found.distances < 0) == inverted)
    factor, misfit = jnp.ones_like(distances), jnp.zeros_like(distances)
    if method.second_order:
        hazards = jnp.exp(norm.logpdf(distances) - norm.logsf(distances))
        hazards *= jnp.where(inverted, -1, 1)

        def correction(row: tuple[Array, ...]) -> tuple[Scalar, Scalar]:
            counted, point, normal, slope, hazard = row
            probes = jax.random.fold_in(key, 1)
            return lax.cond(
                counted,
                lambda: _paraboloid(margin, point, normal, slope, hazard, probes),
                lambda: (factor[0], misfit[0]),
            )

        rows = counts, found.points.T, found.directions.T, found.slopes, hazards
        factor, misfit = lax.map(correction, rows)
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
    calls = found.calls + method.second_order * counts.sum() * (2 * d + _PROBES)
    outcome = Outcome.of(value, jnp.nan, 0, 1, calls, 0, outside, status)
    return outcome, _details(limit, found)
