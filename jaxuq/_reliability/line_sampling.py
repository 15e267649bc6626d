"""Line sampling, towards each design point."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray, Scalar, UInt32

from .._errors import as_count, require
from .._inputs.special import normal_tails
from .._sampling.binomial import student
from .._sampling.sobol import Sobol
from .._sampling.stages import outermost, tuned_jit
from .design_points import STARTS, DesignPoints, find_design_points
from .gradient import Boundary, derivative_carrier
from .limit_state import (
    MOST_SCORE,
    NAN_SHARE,
    EstimateStatus,
    Estimator,
    LimitState,
    Margin,
    Outcome,
    flag,
    log_normal_interval,
    with_gradients,
)
from .lines import Lines, integrate_lines

REPLICATES = 16
_MOST_NUMBERS = 2**25
# The constants below were chosen by judgement.
_GRADIENT_LINES = 4096
# The least relative error, since the roots are only so exact even if every line agrees.
_ROOT_ERROR = 1e-7
# The weights are uneven if one line holds this share, and this many times its even one.
_UNEVEN_SHARE = 0.1
_UNEVEN_RATIO = 8
# The gradient is NaN if jumps hold this share of the density on the boundary,
_MOST_JUMPS = 0.01
# or its two forms for a shift differ by so many standard errors plus _SLACK of that density,
_SHIFT_ERRORS = 7
# or its lines miss another method's estimate by so many plus _SLACK of the estimate,
_AGREEMENT_ERRORS = 5
_SLACK = 0.02
# or their relative standard error is above that of the estimate by this much.
_MOST_SCATTER = 0.1


class LineSampling(Estimator):
    """Integrate exactly along n lines that cross the failure boundary.

    The lines run towards the design points, each within the part of space nearest its
    own, and pass through Sobol points. It is by far the most accurate method for a
    smooth boundary, and its estimate is differentiable. It costs about 40 model calls a
    line. A failure region that no search finds is seen only by chance; `Adaptive` looks
    harder.

    Args:
        n: The number of lines, rounded up to a multiple of 16.
        starts: The number of searches for design points.
    """

    n: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    differentiable: ClassVar[bool] = True

    def __init__(self, n: int, *, starts: int = STARTS) -> None:
        self.n = -(-as_count(n, "n", most=2**22) // REPLICATES) * REPLICATES
        self.starts = as_count(starts, "starts", most=256)

    def estimate(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        require(
            self.n * limit.dimension <= _MOST_NUMBERS,
            "LineSampling stores its lines, so n times the number of inputs is at most "
            f"2^25; got {self.n:,} by {limit.dimension}.",
        )
        return _line_sampling(self, limit, key, confidence, not outermost())


class _LineSample(NamedTuple):
    """All the lines, along the last axis of each array."""

    origins: Float[Array, "d n"]
    directions: Float[Array, "d n"]
    weights: Float[Array, " n"]
    # The integral of c over the part of each line that counts.
    whole_moment: Float[Array, " n"]
    lines: Lines

    @property
    def points(self) -> Float[Array, "d roots*n"]:
        """The roots in standard normal space."""
        points = self.origins[:, None] + self.lines.roots * self.directions[:, None]
        return points.reshape(len(points), -1)

    @property
    def likely(self) -> Bool[Array, ""]:
        """Whether failure is the rule. It is then the safe side that the lines measure."""
        return self.lines.probability.sum() > self.lines.safe.sum()

    @property
    def terms(self) -> Float[Array, " n"]:
        """Each line's part of the probability of the rarer side."""
        return (
            jnp.where(self.likely, self.lines.safe, self.lines.probability)
            * self.weights
        )

    @property
    def value(self) -> Scalar:
        return jnp.clip(
            jnp.where(self.likely, 1 - self.terms.sum(), self.terms.sum()), 0, 1
        )


def _std_error(terms: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The standard error of a sum over the lines, which run along the last axis."""
    totals = terms.reshape(*terms.shape[:-1], REPLICATES, -1).sum(-1)
    size = jnp.maximum(jnp.abs(totals).max(), 1e-37)
    return size * jnp.std(totals / size, axis=-1, ddof=1) * REPLICATES**0.5


def _sample_lines(
    margin: Margin, found: DesignPoints, n: int, key: PRNGKeyArray
) -> _LineSample:
    d, shares = len(found.points), found.shares
    scores = Sobol(n, replicates=REPLICATES).replicated_scores(d + 1, key)
    selector = normal_tails(scores[-1])[0] * (1 - 1e-6)
    chosen = jnp.sum(jnp.cumsum(shares)[:, None] <= selector, axis=0)
    directions = found.directions[:, chosen]
    probe = jnp.sum(scores[:-1] * directions, axis=0)
    origins = scores[:-1] - probe * directions
    # A point belongs to the direction on which it projects furthest. Along a line, that
    # holds from some distance on.
    others = (shares > 0)[:, None] & (jnp.arange(len(shares))[:, None] != chosen)
    overtakes = found.directions.T @ origins / (1 - found.directions.T @ directions)
    start = jnp.where(others, overtakes, -30).max(axis=0)
    expected = jnp.clip(found.distances[chosen], -MOST_SCORE, MOST_SCORE)

    batches = 1
    while n % (2 * batches) == 0 and n * d > 2**13 * batches:
        batches *= 2
    arguments = jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], batches, -1), -2, 0),
        (origins, directions, expected, start, probe),
    )
    lines = lax.map(lambda each: integrate_lines(margin, *each), arguments)
    lines = jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), -2), lines)
    return _LineSample(
        origins,
        directions,
        1 / (n * shares[chosen]),
        jax.scipy.stats.norm.pdf(start),
        lines,
    )


def _boundary(margin: Margin, sample: _LineSample) -> Boundary:
    """The roots and their weights, which are NaN if the model jumps anywhere that matters.

    The motion of a jump is hidden from autodiff. One that the lines cross shows as a root
    that is not a zero. One that runs along them shows in a shift of the scores, whose
    effect on the probability is also the mean of z over the failures.
    """
    points, density = sample.points, sample.lines.density * sample.weights
    slopes = with_gradients(margin)(points)[1].reshape(-1, *density.shape)
    slopes = jnp.where(density > 0, slopes, 0)
    along = jnp.abs(jnp.sum(slopes * sample.directions[:, None], axis=0))
    weights = jnp.where(density > 0, -density / along, 0)
    crossed = (
        sample.lines.unknown @ sample.weights > _MOST_JUMPS * density.sum() + 1e-37
    )

    sign = jnp.where(sample.likely, -1, 1)
    # The safe side's moment is the whole line's less the failing part's.
    moment = (
        sample.lines.moment - sample.likely * sample.whole_moment
    ) * sample.weights
    shift = sign * sample.origins * sample.terms + sample.directions * moment
    gap = shift - jnp.sum(weights * slopes, axis=1)
    slack = _SHIFT_ERRORS * _std_error(gap) + _SLACK * density.sum() + 1e-15
    hidden = crossed | jnp.any(jnp.abs(gap.sum(axis=1)) > slack)
    return Boundary(points, jnp.where(hidden, jnp.nan, weights.ravel()))


@tuned_jit
def _line_sampling(
    method: LineSampling,
    limit: LimitState,
    key: PRNGKeyArray,
    confidence: float,
    traced: bool,
) -> Outcome:
    search, place = jax.random.split(key)
    found = find_design_points(
        limit._differentiable_margin(), limit.dimension, method.starts, search
    )
    sample = _sample_lines(limit._margin(), found, method.n, place)
    lines, terms = sample.lines, sample.terms
    value, rare = sample.value, jnp.clip(terms.sum(), 0, 1)
    error = jnp.hypot(
        _std_error(terms), max(_ROOT_ERROR, 1e3 * jnp.finfo(float).eps) * rare
    )
    lower, upper = log_normal_interval(rare, student(REPLICATES, confidence) * error)
    # If no line crosses, only the share of lines that might is bounded.
    upper = jnp.where(
        rare > 0, upper, -jnp.expm1(jnp.log((1 - confidence) / 2) / method.n)
    )
    lower, upper = (
        jnp.where(sample.likely, 1 - upper, lower),
        jnp.where(sample.likely, 1 - lower, upper),
    )
    nan_part = lines.nan_part @ sample.weights
    status = (
        flag(value == 0, EstimateStatus.NO_FAILURES)
        | flag(nan_part > NAN_SHARE * value, EstimateStatus.NAN)
        | flag(
            jnp.abs(terms).max() > max(_UNEVEN_SHARE, _UNEVEN_RATIO / method.n) * rare,
            EstimateStatus.UNEVEN_WEIGHTS,
        )
    )
    density = (lines.density * sample.weights).ravel()
    outside = (
        density @ limit._outside(sample.points) / jnp.maximum(density.sum(), 1e-37)
    )
    if traced:
        value += derivative_carrier(limit, _boundary, sample)
    calls = found.calls + lines.calls.sum()
    bounds = jnp.maximum(lower - nan_part, 0), upper
    error = jnp.where(error > 0, error, 1 / method.n)
    return Outcome.of(
        value, error, *bounds, calls, lines.nan_count.sum(), outside, status
    )


@eqx.filter_jit
def with_derivative(limit: LimitState, outcome: Outcome, key: PRNGKeyArray) -> Outcome:
    """Give another method's estimate the derivative that line sampling finds.

    The derivative is NaN unless the lines reproduce the estimate itself.
    """

    def locate(
        margin: Margin, data: tuple[Scalar, Scalar, UInt32[Array, "2"]]
    ) -> Boundary:
        value, error, words = data
        search, place = jax.random.split(jax.random.wrap_key_data(words))
        found = find_design_points(margin, limit.dimension, STARTS, search)
        sample = _sample_lines(margin, found, _GRADIENT_LINES, place)
        points, weights = _boundary(margin, sample)
        slack = (
            _AGREEMENT_ERRORS * jnp.hypot(error, _std_error(sample.terms))
            + _SLACK * value
        )
        agrees = (jnp.abs(sample.value - value) <= slack) & (
            _std_error(sample.terms) <= _MOST_SCATTER * value + error
        )
        return Boundary(points, jnp.where(agrees, weights, jnp.nan))

    data = (outcome.value, outcome.std_error, jax.random.bits(key, (2,), jnp.uint32))
    return outcome._replace(
        value=outcome.value + derivative_carrier(limit, locate, data)
    )
