"""Subset simulation (Au and Beck 2001)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Scalar
from scipy.special import ndtri

from .._errors import as_count, require
from .._numerics.eager import eagerly, library, scan, sum_by, to_host, while_loop
from .._sampling.keys import fold_in, split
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
    for its cost than the methods that use one. It reaches probabilities of 1e-20. Its
    error is estimated from how unevenly the first level's points share the last level's
    failures as descendants.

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
        return _compiled(limit, key, self.n, MOST_LEVELS, confidence)[0]


class Population(NamedTuple):
    """Points, and their margins with NaN as minus infinity."""

    z: Float[Array, "d k"]
    values: Float[Array, " k"]

    @classmethod
    def at(cls, margin: Margin, z: Float[Array, "d k"]) -> "Population":
        values = margin(z)
        return cls(z, library().where(values == values, values, -np.inf))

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


@jax.jit
def _steered(step: Float[Array, "*chains"], accepted: Bool[Array, " k"]) -> Array:
    """The next step. JAX takes this mean in float32, which NumPy would round otherwise."""
    rate = accepted if step.ndim else accepted.mean()
    factor = jnp.exp(_STEERING * (rate - _ACCEPTANCE))
    return jnp.minimum(step * factor, 1).astype(step.dtype)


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
    xp = library()

    def move(
        state: tuple[Population, Array], key: PRNGKeyArray
    ) -> tuple[tuple[Population, Array], Population]:
        now, step = state
        noise = normal_scores(key, *now.z.shape)
        trial = Population.at(margin, xp.sqrt(1 - step**2) * now.z + step * noise)
        accepted = trial.values <= level
        now = jax.tree.map(lambda a, b: xp.where(accepted, a, b), trial, now)
        return (now, to_host(_steered(step, accepted))), now

    (_, step), states = scan(move, (seeds, step), split(key, length))
    return states, step


@eagerly
def subset_simulation(
    limit: LimitState, key: PRNGKeyArray, n: int, most_levels: int, confidence: float
) -> tuple[Outcome, Population]:
    """The estimate, and the points of the last level."""
    xp, margin, seeds = library(), limit._margin(), n // CHAIN

    def deepen(state: _Level) -> _Level:
        points, ancestors, probability, step, count, _ = state
        order = xp.argsort(points.values, stable=True)
        level = points.values[order[seeds - 1]]
        # On a plateau the tenth may take in every point. Then go strictly below it.
        lower = xp.where(points.values < level, points.values, -np.inf).max()
        level = xp.where(
            (points.values <= level).all() & (points.values < level).any(), lower, level
        )
        inside = xp.sum(points.values <= level)
        rows = order[((xp.arange(seeds) + 0.5) * (inside * (1 / seeds))).astype(int)]
        chains, step = markov_chains(
            margin,
            points.select(rows),
            level,
            step,
            CHAIN,
            fold_in(key, count),
        )
        points = Population(
            xp.moveaxis(chains.z, 0, 1).reshape(-1, n), chains.values.ravel()
        )
        ancestors = xp.tile(ancestors[rows], CHAIN)
        return _Level(
            points, ancestors, probability * (inside / n), step, count + 1, inside < n
        )

    def unfinished(state: _Level) -> Bool[Array, ""]:
        return (
            (xp.sum(state.points.values < 0) < seeds)
            & (state.number < most_levels)
            & state.shrank
        )

    first = Population.at(margin, normal_scores(fold_in(key, 0), limit.dimension, n))
    state = _Level(
        first,
        xp.arange(n),
        xp.ones(()),
        xp.array(_FIRST_STEP, float),
        1,
        xp.array(True),
    )
    points, ancestors, probability, _, levels, _ = while_loop(unfinished, deepen, state)

    failed, nan = points.values < 0, points.values == -np.inf
    hits = failed.sum()
    value = probability * hits / n
    # Chan and Lai (2013): the relative variance from each ancestor's share of the failures.
    shares = sum_by(ancestors, failed / xp.maximum(hits, 1), n)
    concentration = xp.sum(shares**2)
    error = value * xp.sqrt(xp.maximum(concentration - 1 / n, _LEAST_ERROR**2 / n**2))
    z = float(ndtri((1 + confidence) / 2))
    half = z * error * (1 + (z * z + _SMALL_SAMPLE) * concentration)
    lower, upper = log_normal_interval(value, half)
    ceiling = (
        probability * -xp.log((1 - confidence) / 2) / xp.where(levels > 1, seeds, n)
    )
    status = (
        flag(hits == 0, EstimateStatus.NO_FAILURES)
        | flag(nan.any(), EstimateStatus.NAN)
        | flag(concentration > _MOST_CONCENTRATION, EstimateStatus.UNEVEN_WEIGHTS)
    )
    outcome = Outcome.of(
        value,
        xp.where(hits > 0, error, probability / n),
        lower * (1 - nan.sum() / xp.maximum(hits, 1)),
        xp.where(hits > 0, upper, xp.minimum(ceiling, 1)),
        levels * n,
        nan.sum(),
        xp.sum(failed & limit._outside(points.z)) / xp.maximum(hits, 1),
        status,
    )
    return outcome, points


_compiled = tuned_jit(subset_simulation)
