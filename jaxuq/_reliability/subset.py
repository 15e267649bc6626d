"""Subset simulation (Au and Beck 2001)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Scalar
from scipy.special import ndtri

from .._errors import as_count, require
from .._sampling.memory import as_chunk_size
from .._sampling.monte_carlo import normal_scores
from .._sampling.stages import tuned_jit
from .limit_state import Estimator, LimitState
from .margin import Margin
from .outcome import EstimateStatus, Outcome, flag, log_normal_interval

# Each level keeps one point in CHAIN, so the last reaches a probability of 1e-20.
CHAIN = 10
MOST_LEVELS = 20
# The constants below were chosen by judgement.
_USUAL_LEVELS = 4
# The first step of a chain, the acceptance that it is steered to, and how hard.
_FIRST_STEP = 0.6
_ACCEPTANCE = 0.4
_STEERING = 0.6
# The least relative standard error, as a number of the n points.
_LEAST_ERROR = 2
# Few ancestors make the variance uncertain, and too small on average. So the half-width
# grows by z² plus this, over their effective number.
_SMALL_SAMPLE = 3
# The weights are uneven above this sum of squared shares: under five effective ancestors.
_MOST_CONCENTRATION = 0.2


class SubsetSimulation(Estimator):
    """Close in on the failure region by levels, each a tenth as likely as the last.

    It needs no gradient and copes with many inputs and any shape, but is less accurate
    for its cost than the methods that use one. It reaches probabilities of 1e-20. The
    error comes from how unevenly the last level descends from the first.

    Args:
        n: The points in each level, at least 100, rounded up to a multiple of 10.
        chunk_size: The most points that the model gets at once, a power of two. By
            default it is chosen from the memory that the model needs.
    """

    n: int = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)

    def __init__(self, n: int, *, chunk_size: int | None = None) -> None:
        self.n = -(-as_count(n, "n", 100, 2**24) // CHAIN) * CHAIN
        self.chunk_size = as_chunk_size(chunk_size)

    @property
    def _usual_calls(self) -> int:
        return _USUAL_LEVELS * self.n

    def estimate(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        require(
            self.n * limit.dimension <= 2**27,
            "SubsetSimulation stores a level, so n times the number of inputs is at most "
            f"2^27; got {self.n:,} by {limit.dimension}.",
        )
        limit = limit._in_chunks(self.chunk_size)
        return subset_simulation(limit, key, self.n, MOST_LEVELS, confidence)[0]


class Population(NamedTuple):
    """Points, and their margins with NaN as minus infinity."""

    z: Float[Array, "d k"]
    values: Float[Array, " k"]

    @classmethod
    def at(cls, margin: Margin, z: Float[Array, "d k"]) -> "Population":
        values = margin(z)
        return cls(z, jnp.where(jnp.isnan(values), -jnp.inf, values))

    def select(self, rows: Array) -> "Population":
        return Population(self.z[:, rows], self.values[rows])


class _Level(NamedTuple):
    """One level of subset simulation."""

    points: Population
    ancestors: Int[Array, " n"]  # The point of the first level that each descends from.
    probability: Scalar
    step: Scalar
    number: Any
    shrank: Bool[Array, ""]


def markov_chains(
    margin: Margin,
    seeds: Population,
    level: Scalar,
    step: Float[Array, "*chains"],
    length: int,
    key: PRNGKeyArray,
) -> tuple[Population, Array]:
    """Markov chains that keep the normal distribution within margin <= level.

    The moves are Crank-Nicolson, whose acceptance does not fall with the dimension. The
    step, one for all chains or one for each, is steered towards 40% acceptance. Returns
    every state along a new leading axis, and the final step.
    """

    def move(
        state: tuple[Population, Array], key: PRNGKeyArray
    ) -> tuple[tuple[Population, Array], Population]:
        now, step = state
        noise = normal_scores(key, *now.z.shape)
        trial = Population.at(margin, jnp.sqrt(1 - step**2) * now.z + step * noise)
        accepted = trial.values <= level
        now = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), trial, now)
        rate = accepted if step.ndim else accepted.mean()
        return (
            now,
            jnp.minimum(step * jnp.exp(_STEERING * (rate - _ACCEPTANCE)), 1).astype(
                step.dtype
            ),
        ), now

    (_, step), states = lax.scan(move, (seeds, step), jax.random.split(key, length))
    return states, step


@tuned_jit
def subset_simulation(
    limit: LimitState, key: PRNGKeyArray, n: int, most_levels: int, confidence: float
) -> tuple[Outcome, Population]:
    """The estimate, and the points of the last level."""
    margin, seeds = limit._margin(), n // CHAIN

    def deepen(state: _Level) -> _Level:
        points, ancestors, probability, step, count, _ = state
        order = jnp.argsort(points.values)
        level = points.values[order[seeds - 1]]
        # On a plateau the tenth may take in every point. Then go strictly below it.
        lower = jnp.where(points.values < level, points.values, -jnp.inf).max()
        level = jnp.where(
            (points.values <= level).all() & (points.values < level).any(), lower, level
        )
        inside = jnp.sum(points.values <= level)
        rows = order[((jnp.arange(seeds) + 0.5) * (inside / seeds)).astype(int)]
        chains, step = markov_chains(
            margin,
            points.select(rows),
            level,
            step,
            CHAIN,
            jax.random.fold_in(key, count),
        )
        points = Population(
            jnp.moveaxis(chains.z, 0, 1).reshape(-1, n), chains.values.ravel()
        )
        ancestors = jnp.tile(ancestors[rows], CHAIN)
        return _Level(
            points, ancestors, probability * (inside / n), step, count + 1, inside < n
        )

    def unfinished(state: _Level) -> Bool[Array, ""]:
        return (
            (jnp.sum(state.points.values < 0) < seeds)
            & (state.number < most_levels)
            & state.shrank
        )

    first = Population.at(
        margin, normal_scores(jax.random.fold_in(key, 0), limit.dimension, n)
    )
    state = _Level(
        first,
        jnp.arange(n),
        jnp.ones(()),
        jnp.array(_FIRST_STEP, float),
        1,
        jnp.array(True),
    )
    points, ancestors, probability, _, levels, _ = lax.while_loop(
        unfinished, deepen, state
    )

    failed, nan = points.values < 0, points.values == -jnp.inf
    hits = failed.sum()
    value = probability * hits / n
    # Chan and Lai (2013): the relative variance from each ancestor's share of the failures.
    shares = jnp.zeros(n).at[ancestors].add(failed / jnp.maximum(hits, 1))
    concentration = jnp.sum(shares**2)
    error = value * jnp.sqrt(jnp.maximum(concentration - 1 / n, _LEAST_ERROR**2 / n**2))
    z = float(ndtri((1 + confidence) / 2))
    half = z * error * (1 + (z * z + _SMALL_SAMPLE) * concentration)
    lower, upper = log_normal_interval(value, half)
    ceiling = (
        probability * -jnp.log((1 - confidence) / 2) / jnp.where(levels > 1, seeds, n)
    )
    status = (
        flag(hits == 0, EstimateStatus.NO_FAILURES)
        | flag(nan.any(), EstimateStatus.NAN)
        | flag(concentration > _MOST_CONCENTRATION, EstimateStatus.UNEVEN_WEIGHTS)
    )
    outcome = Outcome.of(
        value,
        jnp.where(hits > 0, error, probability / n),
        lower * (1 - nan.sum() / jnp.maximum(hits, 1)),
        jnp.where(hits > 0, upper, jnp.minimum(ceiling, 1)),
        levels * n,
        nan.sum(),
        jnp.sum(failed & limit._outside(points.z)) / jnp.maximum(hits, 1),
        status,
    )
    return outcome, points
