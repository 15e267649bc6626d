"""Add samples where they remove the most variance for their cost.

Each round doubles one level, which keeps its Sobol points balanced (Giles and Waterhouse
2009). The rounds are one `while_loop`, so a call under `jit` takes the same samples.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from .._errors import require
from .._reliability.outcome import REPLICATES
from .._sampling.devices import Job
from .answer import Answer, Goal, Terms, answer_of, terms_of
from .batches import MOST_POINTS, replicate_sums
from .bias import Bias, bias_of
from .ladder import Number
from .quantity import Quantity, Totals, pooled, totals_of

# The constants below were chosen by judgement.
# A level starts with as many samples as cost this share of the finest level's first batch,
# up to a limit. Level 0, which alone sees the output's tails, starts with some in any case.
_PILOT_SHARE, _MOST_PILOT, _LEAST_BASE = 0.25, 1024, 128


class Allotment(NamedTuple):
    """The samples that were taken, and what they give."""

    totals: Totals  # With first axes of levels and replicates.
    batches: Int[Array, " levels"]
    terms: Terms
    bias: Bias
    answer: Answer


class _Round(NamedTuple):
    done: Allotment
    floor: Float[Array, "levels m"]  # The least squared error that is believed.
    level: Number  # The level to sample next, and its added batches.
    more: Number


def solves(quantity: Quantity, totals: Totals) -> Float[Array, " meshes"]:
    """All the solves so far on each mesh."""
    return quantity.setup_calls + totals.reading.calls.sum((0, 1))


def batch_costs(done: Allotment, goal: Goal) -> Float[Array, " levels"]:
    """The measured cost of one batch of each level."""
    return done.totals.reading.calls.sum(1) @ np.array(goal.costs) / done.batches


def _first_batches(quantity: Quantity, goal: Goal) -> Int[np.ndarray, " levels"]:
    size = goal.batch_size
    costs = size * np.cumsum(quantity.usual_calls() * goal.costs)
    wanted = np.minimum(_PILOT_SHARE * costs[-1] / costs, _MOST_PILOT / size)
    wanted[0] = max(wanted[0], _LEAST_BASE / size)
    batches = 2 ** np.log2(np.maximum(wanted, 1)).astype(np.int32)
    least = batches @ costs + sum(goal.costs)
    require(
        least <= goal.budget,
        f"max_cost allows {goal.budget:.4g} for each estimate, but the first samples of "
        f"the levels cost about {least:.4g}, where a solve on the finest mesh costs "
        f"{goal.costs[-1]:.4g}. Raise max_cost, or drop that mesh.",
    )
    return batches


def allot(job: Job, quantity: Quantity, goal: Goal) -> Allotment:
    """Sample until the goal is met, or more samples would not help, or cannot be afforded."""
    first, top = _first_batches(quantity, goal), len(goal.h) - 1
    ratios = np.r_[1, np.divide(goal.h[1:], goal.h[:-1])]

    def finest_bias(totals: Totals) -> Bias:
        finest = jax.tree.map(lambda each: each[top], totals)
        return bias_of(quantity, finest, goal.h, goal.order, goal.confidence)

    def informed(totals: Totals) -> Quantity:
        return quantity.after(pooled(totals.reading, (0, 1)))

    def choose(done: Allotment) -> tuple[Number, Number]:
        costs, batches = batch_costs(done, goal), done.batches
        left = goal.budget - solves(quantity, done.totals) @ np.array(goal.costs)
        more = jnp.minimum(batches, MOST_POINTS // goal.batch_size - batches)
        more = jnp.clip(left // costs, 0, more).astype(jnp.int32)
        worth = done.answer.needs.sum(1) / (batches * costs)
        worth = worth.at[top].add(jnp.where(done.answer.noisy.any(), jnp.inf, 0))
        few = batches * goal.batch_size < informed(done.totals).least_samples()
        worth = jnp.where(few, jnp.inf, worth)
        worth = jnp.where((more > 0) & (worth > 0), worth, 0)
        fresh = (batches == 0).any()
        level = jnp.argmax(jnp.where(fresh, batches == 0, worth)).astype(jnp.int32)
        more = jnp.where(fresh, first, more * (worth > 0))
        return level, more[level].astype(jnp.int32)

    def advance(state: _Round) -> _Round:
        done, floor, level, more = state
        start, sample = (
            done.batches[level],
            eqx.Partial(totals_of, informed(done.totals), level),
        )
        new = replicate_sums(
            job, sample, quantity.dimension, level, start, start + more
        )
        totals = jax.tree.map(lambda old, new: old.at[level].add(new), done.totals, new)
        bias = lax.cond(level == top, finest_bias, lambda _: done.bias, totals)

        # Stopping at the first small variance favours those that are small by luck. So the
        # last round is believed to gain no more than independent points would.
        fall = start / (start + more)
        before = jnp.nan_to_num(terms_of(done.totals).squared_error[level])
        floor, terms = floor.at[level].set(fall * before), terms_of(totals)
        batches = done.batches.at[level].add(more)
        falls = jnp.nan_to_num(ratios[:, None] ** bias.order)
        least = informed(totals).least_variance(terms.variance, falls)
        least = jnp.maximum(floor, least / (goal.batch_size * batches[:, None]))
        terms = terms._replace(squared_error=jnp.maximum(terms.squared_error, least))
        answer = answer_of(quantity, terms, bias, goal)
        done = Allotment(totals, batches, terms, bias, answer)
        return _Round(done, floor, *choose(done))

    def blank() -> Allotment:
        one = totals_of(quantity, jnp.int32(0), jnp.zeros(quantity.dimension))
        totals = jax.tree.map(
            lambda each: jnp.zeros((top + 1, REPLICATES, *each.shape)), one
        )
        terms, bias = terms_of(totals), finest_bias(totals)
        answer = answer_of(quantity, terms, bias, goal)
        return Allotment(totals, jnp.zeros(top + 1, jnp.int32), terms, bias, answer)

    none = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(blank))
    start = _Round(none, none.terms.mean, jnp.int32(0), jnp.int32(first[0]))
    return lax.while_loop(lambda state: state.more > 0, advance, start).done
