"""Failure probabilities of a solver at h = 0."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .._errors import require
from .._reliability.counting import Limits, event_shape
from .._reliability.outcome import NAN_SHARE, REPLICATES, EstimateStatus, flag
from .._sampling.devices import Job
from .allot import allot, solves
from .answer import Goal
from .gradient import constant, deviations
from .ladder import Ladder
from .levels import Levels
from .line_probability import LEAST_PROBABILITY, LineProbability
from .quantity import pooled
from .results import MultilevelEstimate

MOST_EVENTS = 1000
# The constants below were chosen by judgement.
# The share of the boundary at which a level may lose its roots.
_MOST_LOST = 0.05
# The lines are uneven if they are worth fewer equal ones than the first, and it takes more
# than the second to be worth one.
_LEAST_EFFECTIVE, _UNEVEN_RATIO = 200, 100


class _Found(NamedTuple):
    """One probability. Each array ends in an axis of length 1."""

    value: Array
    std_error: Array
    lower: Array
    upper: Array
    nan_count: Array
    status: Array
    calls: Array
    deviations: Array
    levels: Levels


def _one_event(job: Job, goal: Goal, limits: Limits, output: Int[Array, ""]) -> _Found:
    def margins(y: Float[Array, "*m"]) -> Float[Array, " sides"]:
        signed = zip((1, -1), limits, strict=True)
        y = jnp.atleast_1d(y)[output]
        return jnp.stack([sign * (y - at) for sign, at in signed if at is not None])

    method: Any = job.method
    ladder = Ladder.of(job.model, job.inputs, margins)
    search = jax.random.fold_in(job.key, ladder.meshes)
    lines = LineProbability.of(constant(ladder), goal, method.chunk_size, search)
    done = allot(job, lines, goal)
    answer, sums = done.answer, pooled(done.totals.reading, 1)
    zeros, status = deviations(job, ladder, lines, done, 1)

    linked, none = lines.link(answer.total), answer.total <= LEAST_PROBABILITY
    centre = linked + answer.correction
    reaches = jnp.stack([-answer.below, jnp.zeros(1), answer.above])
    lower, value, upper = lines.unlink(centre + reaches)
    # The correction scales the derivative as it does the density at the boundary.
    zeros = zeros[:, 0] * lines.unlink_slope(centre) / lines.unlink_slope(linked)
    value = jnp.where(none, 0, value) + zeros.mean(0)
    # If no line crosses, only the share of lines that might is bounded.
    unseen = -jnp.expm1(math.log((1 - goal.confidence) / 2) / sums.counted[-1])
    agreed = answer.std_error == 0
    upper = jnp.where(none, jnp.maximum(upper, unseen), upper)
    lower = jnp.where(agreed & (answer.total >= 1), 1 - unseen, lower * ~none)
    nan_part = (sums.extra.nan_part / sums.counted).max(0)
    lost = (sums.extra.lost > _MOST_LOST * sums.extra.density).any(0)
    rare = jnp.minimum(answer.total, 1 - answer.total)
    effective = rare**2 / (done.terms.variance / sums.counted).sum(0)
    uneven = effective < jnp.minimum(
        _LEAST_EFFECTIVE, sums.counted.sum(0) / _UNEVEN_RATIO
    )
    unaimed = ~lines.survey.reached & (rare > LEAST_PROBABILITY)
    status |= (
        answer.status
        | flag(none, EstimateStatus.NO_FAILURES)
        | flag(nan_part > NAN_SHARE * value, EstimateStatus.NAN)
        | flag(unaimed, EstimateStatus.NO_DESIGN_POINT)
        | flag(uneven & ~none, EstimateStatus.UNEVEN_WEIGHTS)
        | flag(lost, EstimateStatus.LOST_ROOTS)
    )
    # A traced limit could not be checked, and must not read as "always fails".
    invalid = sum(
        jnp.where(jnp.isnan(at), jnp.nan, 0) for at in jax.tree.leaves(limits)
    )
    return _Found(
        value + invalid,
        jnp.where(agreed & none, 1 / sums.counted[-1], answer.std_error) + invalid,
        jnp.maximum(lower - nan_part, 0) + invalid,
        upper + invalid,
        sums.nan_count.sum(0),
        status,
        solves(lines, done.totals).sum()[None],
        zeros,
        Levels.of(lines, done, goal),
    )


def multilevel_probability(job: Job, goal: Goal, limits: Limits) -> MultilevelEstimate:
    """The kernel of `failure_probability`, for a job of a `Solver` and `Batches`."""
    outputs = job.model.output_shape(len(job.inputs))
    shape = event_shape(outputs, *limits)
    count = math.prod(shape)
    require(
        count <= MOST_EVENTS,
        f"Multilevel treats each threshold and output on its own, at most {MOST_EVENTS}; "
        f"got {count:,}.",
    )
    goal = goal._replace(budget=goal.budget / count)
    events = (limits, jnp.arange(math.prod(outputs)).reshape(outputs))
    events = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), events)
    found: _Found = jax.tree.map(
        lambda x: jnp.moveaxis(x[..., 0], 0, -1).reshape(x.shape[1:-1] + shape),
        lax.map(lambda event: _one_event(job, goal, *event), events),
    )
    return MultilevelEstimate(
        value=found.value,
        std_error=found.std_error,
        interval=(found.lower, found.upper),
        nan_count=found.nan_count,
        outside_share=None,
        outside_failure_share=None,
        status=found.status,
        below=limits.below,
        above=limits.above,
        confidence=goal.confidence,
        _fixed_calls=0,
        _searched_calls=found.calls.sum(),
        _deviations=jnp.moveaxis(found.deviations, 0, -1).reshape(*shape, REPLICATES),
        levels=found.levels,
    )
