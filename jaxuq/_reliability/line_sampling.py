"""Line sampling, towards each design point."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._errors import as_count, require
from .._inputs.special import normal_tails
from .._sampling.binomial import student
from .._sampling.sobol import Sobol
from .._sampling.stages import outermost, tuned_jit
from .design_points import STARTS, DesignPoints, find_design_points
from .gradient import Boundary, derivative_carrier
from .limit_state import (
    REACH,
    LimitState,
    Margin,
    Outcome,
    RareEventMethod,
    Trouble,
    flag,
    log_normal_interval,
    with_slopes,
)
from .lines import Lines, integrate_lines

REPLICATES = 16
_MOST_NUMBERS = 2**25
_GRADIENT_LINES = 4096


class LineSampling(RareEventMethod):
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

    def __init__(self, n: int, *, starts: int = STARTS) -> None:
        self.n = -(-as_count(n, "n", most=2**22) // REPLICATES) * REPLICATES
        self.starts = as_count(starts, "starts", most=256)

    def _estimate(self, limit: LimitState, key: Array, confidence: float) -> Outcome:
        require(
            self.n * limit.dimension <= _MOST_NUMBERS,
            "LineSampling stores its lines, so n times the number of inputs is at most "
            f"2^25; got {self.n:,} by {limit.dimension}.",
        )
        return _line_sampling(self, limit, key, confidence, not outermost())


class _Sweep(NamedTuple):
    """All the lines, along the last axis of each array."""

    feet: Array
    directions: Array
    weights: Array
    whole_moment: Array  # The integral of c over the part of each line that counts.
    lines: Lines

    @property
    def points(self) -> Array:
        """The roots in standard normal space, of shape (d, roots × lines)."""
        points = self.feet[:, None] + self.lines.roots * self.directions[:, None]
        return points.reshape(len(points), -1)

    @property
    def likely(self) -> Array:
        """Whether failure is the rule. It is then the safe side that the lines measure."""
        return self.lines.probability.sum() > self.lines.safe.sum()

    @property
    def terms(self) -> Array:
        """Each line's part of the probability of the rarer side."""
        return (
            jnp.where(self.likely, self.lines.safe, self.lines.probability)
            * self.weights
        )

    @property
    def value(self) -> Array:
        return jnp.clip(
            jnp.where(self.likely, 1 - self.terms.sum(), self.terms.sum()), 0, 1
        )


def _std_error(terms: Array) -> Array:
    """The standard error of a sum over the lines, which run along the last axis."""
    totals = terms.reshape(*terms.shape[:-1], REPLICATES, -1).sum(-1)
    size = jnp.maximum(jnp.abs(totals).max(), 1e-37)
    return size * jnp.std(totals / size, axis=-1, ddof=1) * REPLICATES**0.5


def _sweep(margin: Margin, found: DesignPoints, n: int, key: Array) -> _Sweep:
    d, shares = len(found.points), found.shares
    scores = Sobol(n, replicates=REPLICATES).replicated_scores(d + 1, key)
    selector = normal_tails(scores[-1])[0] * (1 - 1e-6)
    chosen = jnp.sum(jnp.cumsum(shares)[:, None] <= selector, axis=0)
    directions = found.directions[:, chosen]
    probe = jnp.sum(scores[:-1] * directions, axis=0)
    feet = scores[:-1] - probe * directions
    # A point belongs to the direction on which it projects furthest. Along a line, that
    # holds from some distance on.
    others = (shares > 0)[:, None] & (jnp.arange(len(shares))[:, None] != chosen)
    overtakes = found.directions.T @ feet / (1 - found.directions.T @ directions)
    start = jnp.where(others, overtakes, -30).max(axis=0)
    expected = jnp.clip(found.distances[chosen], -REACH, REACH)

    batches = 1
    while n % (2 * batches) == 0 and n * d > 2**13 * batches:
        batches *= 2
    arguments = jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], batches, -1), -2, 0),
        (feet, directions, expected, start, probe),
    )
    lines = lax.map(lambda each: integrate_lines(margin, *each), arguments)
    lines = jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), -2), lines)
    return _Sweep(
        feet,
        directions,
        1 / (n * shares[chosen]),
        jax.scipy.stats.norm.pdf(start),
        lines,
    )


def _boundary(margin: Margin, sweep: _Sweep) -> Boundary:
    """The roots and their weights, which are NaN if the model jumps anywhere that matters.

    The motion of a jump is hidden from autodiff. One that the lines cross shows as a root
    that is not a zero. One that runs along them shows in a shift of the scores, whose
    effect on the probability is also the mean of z over the failures.
    """
    points, density = sweep.points, sweep.lines.density * sweep.weights
    slopes = with_slopes(margin)(points)[1].reshape(-1, *density.shape)
    slopes = jnp.where(density > 0, slopes, 0)
    along = jnp.abs(jnp.sum(slopes * sweep.directions[:, None], axis=0))
    weights = jnp.where(density > 0, -density / along, 0)
    crossed = sweep.lines.unknown @ sweep.weights > 0.01 * density.sum() + 1e-37

    sign = jnp.where(sweep.likely, -1, 1)
    # The safe side's moment is the whole line's less the failing part's.
    moment = (sweep.lines.moment - sweep.likely * sweep.whole_moment) * sweep.weights
    shift = sign * sweep.feet * sweep.terms + sweep.directions * moment
    gap = shift - jnp.sum(weights * slopes, axis=1)
    slack = 7 * _std_error(gap) + 0.02 * density.sum() + 1e-15
    hidden = crossed | jnp.any(jnp.abs(gap.sum(axis=1)) > slack)
    return Boundary(points, jnp.where(hidden, jnp.nan, weights.ravel()))


@tuned_jit
def _line_sampling(
    method: LineSampling, limit: LimitState, key: Array, confidence: float, traced: bool
) -> Outcome:
    search, place = jax.random.split(key)
    found = find_design_points(
        limit.differentiable_margin(), limit.dimension, method.starts, search
    )
    sweep = _sweep(limit.margin(), found, method.n, place)
    lines, terms = sweep.lines, sweep.terms
    value, rare = sweep.value, jnp.clip(terms.sum(), 0, 1)
    # The roots are only so exact, even if every line agrees.
    error = jnp.hypot(_std_error(terms), max(1e-7, 1e3 * jnp.finfo(float).eps) * rare)
    lower, upper = log_normal_interval(rare, student(REPLICATES, confidence) * error)
    # If no line crosses, only the share of lines that might is bounded.
    upper = jnp.where(
        rare > 0, upper, -jnp.expm1(jnp.log((1 - confidence) / 2) / method.n)
    )
    lower, upper = (
        jnp.where(sweep.likely, 1 - upper, lower),
        jnp.where(sweep.likely, 1 - lower, upper),
    )
    unsure = lines.unsure @ sweep.weights
    trouble = (
        flag(value == 0, Trouble.NO_FAILURES)
        | flag(unsure > 1e-4 * value, Trouble.NAN)
        | flag(
            jnp.abs(terms).max() > max(0.1, 8 / method.n) * rare,
            Trouble.UNEVEN_WEIGHTS,
        )
    )
    density = (lines.density * sweep.weights).ravel()
    outside = density @ limit.outside(sweep.points) / jnp.maximum(density.sum(), 1e-37)
    if traced:
        value += derivative_carrier(limit, _boundary, sweep)
    calls = found.calls + lines.calls.sum()
    bounds = jnp.maximum(lower - unsure, 0), upper
    error = jnp.where(error > 0, error, 1 / method.n)
    return Outcome.of(
        value, error, *bounds, calls, lines.nan_count.sum(), outside, trouble
    )


@eqx.filter_jit
def differentiable(limit: LimitState, outcome: Outcome, key: Array) -> Outcome:
    """Give another method's estimate the derivative that line sampling finds.

    The derivative is NaN unless the lines reproduce the estimate itself.
    """

    def locate(margin: Margin, data: tuple[Array, ...]) -> Boundary:
        value, error, words = data
        search, place = jax.random.split(jax.random.wrap_key_data(words))
        found = find_design_points(margin, limit.dimension, STARTS, search)
        sweep = _sweep(margin, found, _GRADIENT_LINES, place)
        points, weights = _boundary(margin, sweep)
        slack = 5 * jnp.hypot(error, _std_error(sweep.terms)) + 0.02 * value
        agrees = (jnp.abs(sweep.value - value) <= slack) & (
            _std_error(sweep.terms) <= 0.1 * value + error
        )
        return Boundary(points, jnp.where(agrees, weights, jnp.nan))

    data = (outcome.value, outcome.std_error, jax.random.bits(key, (2,), jnp.uint32))
    return outcome._replace(
        value=outcome.value + derivative_carrier(limit, locate, data)
    )
