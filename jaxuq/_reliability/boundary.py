"""Sample the failure boundary by lines and by arcs, and judge the sample.

Lines are all but exact where they cross the boundary squarely, and have unbounded variance
where they graze it. Arcs are equally good everywhere. So each takes its part of the boundary.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Scalar

from .._inputs.special import normal_tails
from .._sampling.monte_carlo import MonteCarlo
from .._sampling.sobol import Sobol
from .arcs import CALLS_PER_ARC, Points, cross_boundary
from .design_points import STARTS, find_design_points
from .explore import explore
from .limit_state import ClosedLimitState, LimitState
from .line_sample import LineSample, by_replicate, sample_lines
from .margin import Margin, fails
from .mixture import Mixture
from .outcome import REPLICATES, EstimateStatus, flag, replicate_error
from .patches import Patches, arc_patches, joined, line_patches

# The constants below were chosen by judgement. examples/benchmarks/gradients.py measures
# the errors that they give together.
_LINES = 2048
# A round follows so many arcs for each replicate, from seeds picked among more points.
_ARCS = 128
_POINTS_PER_ARC = 32
_MOST_ROUNDS = 12
# With many inputs a round is smaller, so that a replicate's seeds hold so many numbers.
_ROUND_NUMBERS = 2**16
# LineSampling follows one arc for every two lines, and at least so many for each replicate.
_LEAST_ARCS = 8
# Rounds stop at this relative standard error, and above the second it is called noisy.
_GOAL = 0.008
_MOST_SCATTER = 0.1
# The default calls it noisy from here on, since all its rounds then fell far short. On a
# boundary of many small pockets, a scatter of 7% came with a gradient a fifth too low.
_MOST_SCATTER_AFTER_ROUNDS = 0.04
# From this probability on, plain points find enough seeds for every round.
_COMMON = 0.04
# So many are enough for the first round, which is the last if the lines suffice.
_LEAST_PLAIN_SEEDS = 256
# The points in each step of an exploration, at least and for each input.
_LEAST_EXPLORED = 4096
_EXPLORED_PER_INPUT = 256
# The share of the area that may jump, have no derivative, or escape the lines' scan.
_MOST_UNKNOWN = 0.01
# The share at which differences may contradict autodiff, as they do beside each kink.
_MOST_DEPARTING = 0.5
# Two estimates agree within so many standard errors, plus a share for two probabilities.
_AGREEMENT_ERRORS = 4.5
_SLACK = 0.02


class Effort(NamedTuple):
    """The most that a sample of the boundary may spend on exploring, and on arcs."""

    size: int
    calls: int


class Boundary(NamedTuple):
    """Points and weights, such that dP = -area × Σ weight × dg(point).

    The area stands apart so that, in float32, a small one times a small speed is not zero.
    """

    points: Points
    area: Scalar
    scatter: Scalar  # The relative standard error of the area, or of the weights' sum.
    status: Int[Array, ""]


class _Seeds(NamedTuple):
    """Where arcs start: on the rarer side of the boundary."""

    # From a round's number, uniform numbers and the last round's mixture, to a point for
    # each of those numbers and this round's mixture.
    draw: Callable[
        [Int[Array, ""], Float[Array, "replicates count"], Any], tuple[Points, Any]
    ]
    mixture: Mixture | None  # Before the first round.
    size: int  # For each replicate.
    rounds: int  # At most.
    failing: Bool[Array, ""]
    probability: Scalar  # Of that side, roughly.


class _Rounds(NamedTuple):
    """The arcs so far, and the boundary that they and the lines give."""

    done: Int[Array, ""]
    arcs: Patches
    probability: Float[Array, " replicates"]  # Of the seeds, summed over the rounds.
    boundary: Boundary
    mixture: Mixture | None


def _power_of_two(most: float) -> int:
    return 2 ** int(np.log2(max(most, 1)))


def _scatter(areas: Float[Array, "replicates k"], speeds: Array) -> Scalar:
    totals = jnp.stack([areas.sum(1), jnp.sum(areas / areas.sum() * speeds, 1)], axis=1)
    return jnp.nan_to_num(replicate_error(totals) / totals.sum(0)).max()


def _combine(lines: Patches, arcs: Patches, unknown: Scalar, beta: Scalar) -> Boundary:
    """Give the lines the part that suits them, unless the arcs do better alone."""
    # No region has less area than a half-space of its probability.
    area = jnp.maximum(arcs.areas.sum(), norm.pdf(beta))
    lines = lines._replace(areas=lines.areas * lines.suit_lines(area))
    ceded = arcs.areas * arcs.suit_lines(area)
    both = joined(lines, arcs)
    shared = jnp.hstack([lines.areas, arcs.areas - ceded])
    alone = jnp.hstack([0 * lines.areas, arcs.areas])
    errors = [_scatter(areas, both.speeds) for areas in (shared, alone)]
    # Either sample can only lose area: lines by stepping over roots, and arcs by having
    # no seeds in a region. So one that finds clearly more is right.
    excess = ceded.sum(1) - lines.areas.sum(1)
    clear = jnp.abs(excess.sum()) > _AGREEMENT_ERRORS * replicate_error(excess)
    precise = errors[0] <= jnp.maximum(errors[1], _GOAL)
    sound = jnp.where(
        clear, excess.sum() < 0, precise & (unknown <= _MOST_UNKNOWN * area)
    )
    both = both._replace(areas=jnp.where(sound, shared, alone))
    scatter = jnp.where(sound, errors[0], errors[1])

    # At a jump the normal means nothing, so the arcs' whole view counts too.
    jumps = jnp.fmax(both.share(both.jumps), arcs.share(arcs.jumps)) > _MOST_UNKNOWN
    wrong = both.share(~jnp.isfinite(both.slopes) & ~both.jumps) > _MOST_UNKNOWN
    wrong |= ~jumps & (arcs.share(arcs.departs) > _MOST_DEPARTING)
    noisy = (scatter > _MOST_SCATTER) & ~jumps & ~wrong
    status = (
        flag(jumps, EstimateStatus.GRADIENT_AT_JUMP)
        | flag(wrong, EstimateStatus.WRONG_DERIVATIVE)
        | flag(noisy, EstimateStatus.NOISY_GRADIENT)
    )
    return Boundary(
        Points(both.z, both.areas / area * both.speeds), area, scatter, status
    )


def _sample(
    margin: Margin, sample: LineSample, seeds: _Seeds, key: PRNGKeyArray
) -> tuple[Boundary, Float[Array, " replicates"]]:
    """Add rounds of arcs to the lines, until the boundary is known well enough.

    Also returns each replicate's part of the probability that the seeds found.
    """
    d, lines = len(sample.origins), line_patches(margin, sample)
    unknown = sample.lines.unknown @ sample.weights
    beta = -ndtri(jnp.clip(seeds.probability, jnp.finfo(float).tiny, 0.5))
    size, rounds = REPLICATES * seeds.size, seeds.rounds
    draw = MonteCarlo(size).draw(key, d + 1, size, np.array([rounds * size]))

    def add(state: _Rounds) -> _Rounds:
        scores = draw(jnp.int32(0), state.done).reshape(d + 1, REPLICATES, -1)
        places = normal_tails(scores[-1])[0]
        starts, mixture = seeds.draw(state.done, places, state.mixture)
        points = cross_boundary(margin, starts, scores[:-1], seeds.failing, beta)
        # Another arc's velocity is independent of this one's crossings.
        others = jnp.tile(scores[:-1, ::-1], 2)
        new = arc_patches(margin, points, sample.found, others)
        place, done = state.done * 2 * seeds.size, state.done + 1
        arcs = jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, place, -1),
            state.arcs,
            new,
        )
        boundary = _combine(
            lines, arcs._replace(areas=arcs.areas / done), unknown, beta
        )
        probability = state.probability + starts.weights.sum(1)
        return _Rounds(done, arcs, probability, boundary, mixture)

    def unfinished(state: _Rounds) -> Bool[Array, ""]:
        rough = (state.boundary.scatter > _GOAL) & (state.done < rounds)
        return rough | (state.done == 0)

    arcs = jax.tree.map(
        lambda x: jnp.zeros((*x.shape[:-1], 2 * rounds * seeds.size), x.dtype), lines
    )
    blank = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(_combine, lines, arcs, unknown, beta)
    )
    start = _Rounds(jnp.int32(0), arcs, jnp.zeros(REPLICATES), blank, seeds.mixture)
    end = lax.while_loop(unfinished, add, start)
    return end.boundary, end.probability / end.done


def from_lines(limit: LimitState, sample: LineSample, key: PRNGKeyArray) -> Boundary:
    """The boundary by these lines, and by arcs that start on them."""
    side = (~sample.likely).astype(int)
    z = jnp.moveaxis(by_replicate(sample.at(sample.lines.draws[side])), 0, 1)
    masses = by_replicate(sample.lines.masses[side] * sample.weights)
    points = Points(lax.collapse(z, 2), lax.collapse(masses, 1))
    seeds = _Seeds(
        lambda _, places, mixture: (points.resampled(places), mixture),
        None,
        max(_power_of_two(len(sample.weights) / (2 * REPLICATES)), _LEAST_ARCS),
        1,
        ~sample.likely,
        sample.terms.sum(),
    )
    return _sample(limit._margin(), sample, seeds, key)[0]


def _importance_seeds(
    limit: ClosedLimitState, value: Scalar, effort: Effort, key: PRNGKeyArray
) -> _Seeds:
    """Seeds from an importance sample, which owes nothing to the design points."""
    margin, d, keys = limit._margin(), limit.dimension, jax.random.split(key)
    failing, rare = value <= 0.5, jnp.minimum(value, 1 - value)
    size = min(effort.size, max(_LEAST_EXPLORED, _EXPLORED_PER_INPUT * d))
    rarer = dataclasses.replace(limit, sign=jnp.where(failing, 1.0, -1.0))
    count = _power_of_two(min(_ROUND_NUMBERS / d, _ARCS))
    chunk = count * _POINTS_PER_ARC
    cost = REPLICATES * count * (_POINTS_PER_ARC + CALLS_PER_ARC)
    rounds = min(max(effort.calls // cost, 1), _MOST_ROUNDS)
    # A first round of few seeds needs many others to make up for it.
    least = _LEAST_PLAIN_SEEDS / (REPLICATES * chunk) * (_MOST_ROUNDS / rounds)
    # The round from which on the seeds come from an exploration.
    explored_from = jnp.select([rare >= _COMMON, rare >= least], [rounds, 1], 0)
    sobol = Sobol(REPLICATES * chunk)
    scores = sobol.draw(keys[1], d + 1, chunk, sobol.sizes)

    def draw(number: Array, places: Array, mixture: Mixture) -> tuple[Points, Mixture]:
        mixture = lax.cond(
            number == explored_from,
            lambda: explore(rarer, keys[0], size, 0.95).mixture,
            lambda: mixture,
        )

        def pick(replicate: Array) -> Points:
            z, weights = lax.cond(
                number < explored_from,
                lambda scores: (scores[:-1], jnp.ones(chunk)),
                mixture.sample,
                scores(replicate, number),
            )
            weights *= (fails(margin(z)) == failing) / sobol.n
            return Points(z[:, None], weights[None]).resampled(places[replicate, None])

        z, weights = lax.map(pick, jnp.arange(REPLICATES, dtype=jnp.int32))
        return Points(jnp.moveaxis(z[:, :, 0], 0, 1), weights[:, 0]), mixture

    return _Seeds(draw, Mixture.plain(d), count, rounds, failing, rare)


def from_scratch(
    limit: ClosedLimitState, estimate: tuple[Scalar, Scalar, Effort], key: PRNGKeyArray
) -> Boundary:
    """The boundary of an event whose probability another method has estimated.

    It counts as missed unless the arcs' seeds or the lines reproduce that estimate.
    """
    value, error, effort = estimate
    margin, keys = limit._margin(), jax.random.split(key, 4)
    found = find_design_points(margin, limit.dimension, STARTS, keys[0])
    sample = sample_lines(margin, found, _LINES, keys[1])
    seeds = _importance_seeds(limit, value, effort, keys[2])
    boundary, parts = _sample(margin, sample, seeds, keys[3])

    failing, rare = seeds.failing, seeds.probability
    # 1 - value has lost the digits of a small safe side.
    slack = _SLACK * rare + jnp.where(failing, 0, jnp.finfo(float).eps)

    def agrees(probability: Scalar, its_error: Scalar) -> Bool[Array, ""]:
        allowed = _AGREEMENT_ERRORS * jnp.hypot(error, its_error) + slack
        precise = its_error <= _MOST_SCATTER * jnp.maximum(rare, probability)
        return precise & (jnp.abs(probability - rare) <= allowed)

    by_lines = jnp.where(failing, sample.value, 1 - sample.value)
    seen = agrees(parts.sum(), replicate_error(parts)) | agrees(
        by_lines, sample.std_error
    )
    missed = flag(
        ~seen | (boundary.scatter > _MOST_SCATTER), EstimateStatus.BOUNDARY_MISSED
    )
    noisy = flag(
        boundary.scatter > _MOST_SCATTER_AFTER_ROUNDS, EstimateStatus.NOISY_GRADIENT
    )
    status = boundary.status & (~EstimateStatus.NOISY_GRADIENT).value
    doubt = jnp.where(missed == 0, noisy, missed)
    return boundary._replace(status=jnp.where(status == 0, doubt, status))
