"""Line sampling, towards each design point."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from .._errors import as_count, outermost, require
from .._sampling.binomial import student
from .._sampling.memory import as_chunk_size
from .._sampling.stages import tuned_jit
from .design_points import STARTS, find_design_points
from .gradient import with_line_gradient
from .limit_state import Estimator, LimitState
from .line_sample import LineSample, sample_lines
from .outcome import (
    NAN_SHARE,
    REPLICATES,
    EstimateStatus,
    Outcome,
    flag,
    log_normal_interval,
)

_MOST_NUMBERS = 2**25
# The constants below were chosen by judgement.
# The least relative error, since the roots are only so exact even if every line agrees.
_ROOT_ERROR = 1e-7
# The weights are uneven if one line holds this share, and this many times its even one.
_UNEVEN_SHARE = 0.1
_UNEVEN_RATIO = 8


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
        chunk_size: The most points that the model gets at once, a power of two. By
            default it is chosen from the memory that the model needs.
    """

    n: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)

    differentiable: ClassVar[bool] = True
    _needs_slopes: ClassVar[bool] = True

    def __init__(
        self, n: int, *, starts: int = STARTS, chunk_size: int | None = None
    ) -> None:
        self.n = -(-as_count(n, "n", most=2**22) // REPLICATES) * REPLICATES
        self.starts = as_count(starts, "starts", most=256)
        self.chunk_size = as_chunk_size(chunk_size)

    def estimate(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        require(
            self.n * limit.dimension <= _MOST_NUMBERS,
            "LineSampling stores its lines, so n times the number of inputs is at most "
            f"2^25; got {self.n:,} by {limit.dimension}.",
        )
        limit = limit._in_chunks(self.chunk_size)
        outcome, sample = _line_sampling(self, limit, key, confidence, not outermost())
        if sample is None:
            return outcome
        return with_line_gradient(limit, outcome, sample, key)


@tuned_jit
def _line_sampling(
    method: LineSampling,
    limit: LimitState,
    key: PRNGKeyArray,
    confidence: float,
    traced: bool,
) -> tuple[Outcome, LineSample | None]:
    """The estimate, and its lines if it is `traced`, for a derivative."""
    search, place = jax.random.split(key)
    margin = limit._margin()
    found = find_design_points(margin, limit.dimension, method.starts, search)
    sample = sample_lines(margin, found, method.n, place)
    lines, terms = sample.lines, sample.terms
    value, rare = sample.value, jnp.clip(terms.sum(), 0, 1)
    error = jnp.hypot(
        sample.std_error, max(_ROOT_ERROR, 1e3 * jnp.finfo(float).eps) * rare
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
    roots = lax.collapse(sample.at(lines.roots), 1)
    outside = density @ limit._outside(roots) / jnp.maximum(density.sum(), 1e-37)
    calls = found.calls + lines.calls.sum()
    bounds = jnp.maximum(lower - nan_part, 0), upper
    error = jnp.where(error > 0, error, 1 / method.n)
    outcome = Outcome.of(
        value, error, *bounds, calls, lines.nan_count.sum(), outside, status
    )
    return outcome, sample if traced else None
