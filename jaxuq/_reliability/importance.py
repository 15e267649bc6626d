"""Importance sampling from a mixture, with Sobol points."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, Scalar

from .._errors import as_count
from .._numerics.eager import eagerly, library, scan, to_host, while_loop
from .._sampling.binomial import student
from .._sampling.memory import as_chunk_size
from .._sampling.sobol import Sobol
from .._sampling.stages import tuned_jit
from .design_points import STARTS, find_design_points
from .limit_state import Estimator, LimitState
from .margin import fails
from .mixture import Mixture
from .outcome import (
    NAN_SHARE,
    REPLICATES,
    EstimateStatus,
    Outcome,
    flag,
    log_normal_interval,
)

# The constants below were chosen by judgement. examples/benchmarks/rare_events.py measures
# the coverage that they give together.
# Stopping when an interval first looks narrow favours samples that understate it, so it
# is widened by this factor.
_STOPPING_INFLATION = 1.3
# Sampling stops at this share of the tolerance, which leaves room to spare.
_STOPPING_SHARE = 0.85
# With a smaller effective sample size among the failures, the weights are called uneven.
_LEAST_EFFECTIVE = 30
# With more inputs than this, the time that NumPy loses would pay for a compilation.
_MOST_EAGER = 8


class ImportanceSampling(Estimator):
    """Sample around each design point, and weight the failures.

    Unlike `LineSampling` it needs no roots, so it suits a rough boundary. A failure
    region that no search finds is seen only by chance; `Adaptive` looks harder.

    Args:
        n: The number of points, rounded up to fill whole chunks.
        starts: The number of searches for design points.
        chunk_size: The most points that the model gets at once, a power of two. By
            default it is chosen from the memory that the model needs.
    """

    n: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)

    _needs_slopes: ClassVar[bool] = True

    def __init__(
        self, n: int, *, starts: int = STARTS, chunk_size: int | None = None
    ) -> None:
        self.n = as_count(n, "n", most=2**30)
        self.starts = as_count(starts, "starts", most=256)
        self.chunk_size = as_chunk_size(chunk_size)

    def estimate(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        limit = limit._in_chunks(self.chunk_size)
        return _around_design_points(self, limit, key, confidence)


def chunk_for(n: int, dimension: int) -> int:
    """The points that a replicate draws at once, for a sample of about n."""
    return 2 ** int(np.log2(max(min(n / REPLICATES / 16, 4096, 2**17 / dimension), 2)))


@tuned_jit
def _around_design_points(
    method: ImportanceSampling, limit: LimitState, key: PRNGKeyArray, confidence: float
) -> Outcome:
    search, place = jax.random.split(key)
    found = find_design_points(limit._margin(), limit.dimension, method.starts, search)
    # If the origin fails, failure is common and there is nowhere better to look.
    means = jnp.where(found.distances[0] > 0, found.points, 0)
    mixture = Mixture.defensive(found.shares, means, jnp.ones_like(means))
    chunk = chunk_for(method.n, limit.dimension)
    calls = jnp.asarray(-(-method.n // (REPLICATES * chunk)) * REPLICATES * chunk)
    outcome = importance_sample(
        limit, mixture, place, calls, jnp.zeros(()), chunk, confidence
    )
    return outcome._replace(calls=outcome.calls + found.calls)


class _Totals(NamedTuple):
    """Sums over the failures of each replicate."""

    weight: Float[Array, " replicates"]
    square: Float[Array, " replicates"]
    nan_part: Float[Array, " replicates"]
    outside: Float[Array, " replicates"]
    nan_count: Float[Array, " replicates"]


def importance_sample(
    limit: LimitState,
    mixture: Mixture,
    key: PRNGKeyArray,
    most_calls: Scalar,
    rtol: Scalar,
    chunk: int,
    confidence: float,
) -> Outcome:
    """Add rounds of points until the interval is within `rtol`, or the calls run out."""
    sample = _eager if limit.dimension <= _MOST_EAGER else _compiled
    return to_host(sample(limit, mixture, key, most_calls, rtol, chunk, confidence))


def _add_rounds(
    limit: LimitState,
    mixture: Mixture,
    key: PRNGKeyArray,
    most_calls: Scalar,
    rtol: Scalar,
    chunk: int,
    confidence: float,
) -> Outcome:
    xp, margin, size = library(), limit._margin(), REPLICATES * chunk
    draw = Sobol(size).draw(key, limit.dimension + 1, chunk, np.full(REPLICATES, chunk))
    # Weights are summed in a unit near the probability, so float32 can square them.
    unit = xp.maximum(xp.exp(-xp.sum(mixture.means**2, 0) / 2)[1:].max(), 1e-30)
    rule_of_three = -float(np.log((1 - confidence) / 2))

    def one_chunk(replicate: Array, number: Array) -> _Totals:
        z, weights = mixture.sample(draw(replicate, number))
        values = margin(z)
        weights, nan = xp.where(fails(values), weights / unit, 0), xp.isnan(values)
        parts = (
            weights,
            weights**2,
            weights * nan,
            weights * limit._outside(z),
            1.0 * nan,
        )
        return _Totals(*(part.sum() for part in parts))

    def spread(totals: _Totals, rounds: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The estimate, its standard error and its half-width, in `unit`."""
        n, total = rounds.astype(float) * size, totals.weight.sum()
        error = xp.std(totals.weight, ddof=1) * REPLICATES**0.5
        # Replicates can agree by luck, so allow for a few more failures of usual weight.
        usual = totals.square.sum() / xp.where(total > 0, total, 1)
        half = xp.hypot(student(REPLICATES, confidence) * error, rule_of_three * usual)
        half *= xp.where(rtol > 0, _STOPPING_INFLATION, 1)
        return total / n, xp.maximum(error, usual) / n, half / n

    def unfinished(state: tuple[_Totals, Array]) -> Array:
        totals, rounds = state
        value, _, half = spread(totals, rounds)
        # Looking only at doublings keeps Sobol's balance, and limits lucky stops.
        settled = (rounds & (rounds - 1) == 0) & (half < _STOPPING_SHARE * rtol * value)
        return ~settled & (rounds < most_calls // size)

    def add_round(state: tuple[_Totals, Array]) -> tuple[_Totals, Array]:
        totals, rounds = state
        replicates = np.arange(REPLICATES, dtype=np.int32)
        _, new = scan(lambda _, r: (None, one_chunk(r, rounds)), None, replicates)
        return jax.tree.map(xp.add, totals, new), rounds + 1

    start = (_Totals(*xp.zeros((5, REPLICATES))), xp.int32(0))
    totals, rounds = while_loop(unfinished, add_round, start)
    n, total = rounds.astype(float) * size, totals.weight.sum()
    value, error, half = (unit * each for each in spread(totals, rounds))
    lower, upper = log_normal_interval(value, half)
    nan_part = unit * totals.nan_part.sum() / n
    ceiling = xp.minimum(rule_of_three / (n * mixture.shares[0]), 1)
    uneven = (total**2 < _LEAST_EFFECTIVE * totals.square.sum()) & (
        mixture.shares[0] < 1
    )
    status = (
        flag(total == 0, EstimateStatus.NO_FAILURES)
        | flag(nan_part > NAN_SHARE * value, EstimateStatus.NAN)
        | flag(uneven, EstimateStatus.UNEVEN_WEIGHTS)
    )
    return Outcome.of(
        xp.minimum(value, 1),
        xp.where(total > 0, error, ceiling / rule_of_three),
        xp.maximum(lower - nan_part, 0),
        xp.where(total > 0, upper, ceiling),
        n,
        totals.nan_count.sum(),
        totals.outside.sum() / xp.where(total > 0, total, 1),
        status,
    )


_eager, _compiled = eagerly(_add_rounds), tuned_jit(_add_rounds)
