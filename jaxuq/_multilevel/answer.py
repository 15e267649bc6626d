"""The sum of the levels, its interval, and what it still lacks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._reliability.outcome import REPLICATES, EstimateStatus, flag
from .._sampling.binomial import scatter, student
from .bias import Bias
from .quantity import Quantity, Totals, differences, own_mesh, pooled

# A skewed sample that lacks its rare large values also looks precise, and so stops early.
# This widens Student's interval for that. Tuned on the benchmark's curved boundary.
_EARLY_STOP = 1.15
# The constants below were chosen by judgement.
# Sampling stops once its part of the interval is this share of the bias's part.
_SMALL_BESIDE_BIAS = 0.25
# Fewer nonzero differences than this say little of their variance.
_FEW_NONZERO = 4
# The last difference is too noisy to extrapolate while its standard error is over the
# first share of itself, and over the second of the bias's part of the interval.
_NOISY_STEP, _NOISY_BIAS = 0.1, 0.02
# Differences under this share of the tolerance need not shrink, as rounding does not.
_NEGLIGIBLE = 0.01


class Goal(NamedTuple):
    """What is asked for, and what may be spent on it."""

    h: tuple[float, ...]
    order: float | None
    rtol: float
    atol: float
    confidence: float
    costs: tuple[float, ...]  # Of one solve on each mesh.
    budget: float
    batch_size: int


class Terms(NamedTuple):
    """The terms of the telescoping sum."""

    mean: Float[Array, "levels m"]
    variance: Float[Array, "levels m"]  # Of one sample.
    squared_error: Float[Array, "levels m"]  # Of the mean, from the replicates.


def terms_of(totals: Totals) -> Terms:
    """Each level's term, from the totals of each level and replicate."""
    sums, counts = own_mesh(differences(totals.reading.value)), totals.reading.counted
    n, total = counts.sum(1), pooled(totals, 1)
    mean, squares, nonzero = sums.sum(1) / n, *map(own_mesh, total[1:])
    variance = jnp.maximum(squares / n - mean**2, 0) * n / (n - 1)

    # An output that jumps differs between meshes at few points, perhaps none so far. So
    # allow for one more, as large as those of the nearest coarser level that had some.
    def inherit(size: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        squares, nonzero = level
        size = jnp.where(nonzero < _FEW_NONZERO, size, squares / nonzero)
        return size, size

    sizes = lax.scan(inherit, variance[0], (squares[1:], nonzero[1:]))[1]
    unseen = jnp.where(nonzero[1:] < _FEW_NONZERO, sizes, 0)
    summed = jax.vmap(scatter)(sums, counts).at[1:].add(unseen)
    return Terms(mean, variance, summed / n**2)


class Answer(NamedTuple):
    """The estimate at h = 0.

    Attributes:
        total: The sum of the levels.
        correction, below, above: On the linked scale, the step from there to the
            estimate, and from the estimate to each end of its interval.
        mesh_half_width: The part of the interval's half-width that is due to the bias.
        tolerance: The half-width that is sought.
        needs: Each level's share of the variance, where more samples would help.
        noisy: Whether the finest level has too few samples to extrapolate.
    """

    total: Float[Array, " m"]
    correction: Float[Array, " m"]
    below: Float[Array, " m"]
    above: Float[Array, " m"]
    std_error: Float[Array, " m"]
    mesh_half_width: Float[Array, " m"]
    tolerance: Float[Array, " m"]
    needs: Float[Array, "levels m"]
    noisy: Bool[Array, " m"]
    status: Int[Array, " m"]


def answer_of(quantity: Quantity, terms: Terms, bias: Bias, goal: Goal) -> Answer:
    """Add up the levels, and judge the result against the goal.

    The intervals of sampling and of the bias are added, not combined in quadrature: for
    a given solver the error of extrapolation is not random, and may lie near its bound.
    """
    slope = quantity.unlink_slope

    def half_width(below: Array, above: Array) -> Array:
        return (quantity.unlink(centre + above) - quantity.unlink(centre - below)) / 2

    total = terms.mean.sum(0)
    centre = quantity.link(total) + bias.correction
    variances = terms.squared_error.at[-1].mul((1 + bias.noise_gain) ** 2)
    error = jnp.sqrt(variances.sum(0)) / slope(quantity.link(total))
    reach = _EARLY_STOP * student(REPLICATES, goal.confidence) * error
    below, above = reach + bias.below, reach + bias.above
    half, sampling = half_width(below, above), half_width(reach, reach)

    value = quantity.unlink(centre)
    asked = jnp.maximum(goal.rtol * jnp.abs(value), goal.atol)
    # No sample is large enough to give a mean of zero to a relative tolerance.
    zero = (quantity.unlink(centre - below) < 0) & (quantity.unlink(centre + above) > 0)
    spread = goal.rtol * jnp.sqrt(terms.variance[0]) * (zero & (goal.atol == 0))
    tolerance = jnp.maximum(asked, spread)

    wide = half > tolerance
    stalled = bias.stalled * slope(centre) > _NEGLIGIBLE * tolerance
    wanting = wide & (sampling > _SMALL_BESIDE_BIAS * (half - sampling))
    coarse = half - sampling > tolerance / (1 + _SMALL_BESIDE_BIAS)
    noisy = (wide & coarse | stalled) & (
        (bias.step_error > _NOISY_STEP * bias.step)
        & (bias.step_error > _NOISY_BIAS * (bias.below + bias.above) / 2)
    )
    finer = wide & coarse & ~noisy
    short = ~(half <= asked) & (wanting | ~finer)
    status = jnp.where(
        stalled,
        EstimateStatus.NOT_CONVERGING.value,
        flag(finer, EstimateStatus.NEEDS_FINER_MESH)
        | flag(short, EstimateStatus.TOLERANCE_NOT_MET),
    )
    return Answer(
        total,
        bias.correction + jnp.where(stalled, bias.mesh_error[-1], 0),
        jnp.where(stalled, jnp.inf, below),
        jnp.where(stalled, jnp.inf, above),
        error * slope(centre),
        jnp.where(stalled, jnp.inf, half - sampling),
        tolerance,
        jnp.where(wanting, variances / variances.sum(0), 0),
        noisy,
        status.astype(jnp.int32),
    )
