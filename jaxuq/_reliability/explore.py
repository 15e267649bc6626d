"""Find every failure region, and fit a mixture that samples them all."""

from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import PRNGKeyArray, Scalar

from .._numerics.eager import eagerly, first_true, library, scan
from .._numerics.golden import GOLDEN
from .._sampling.keys import split
from .._sampling.monte_carlo import normal_scores
from .limit_state import LimitState
from .margin import MOST_SCORE, fails
from .mixture import Mixture, fit_mixture
from .outcome import Outcome
from .subset import CHAIN, MOST_LEVELS, Population, markov_chains, subset_simulation

# All chosen by judgement: the length of each Markov chain, the number of refits of the
# mixture, the share of each fit that the first failures keep, and the cap on one weight.
_CHAIN_STEPS = 48
_FITS = 5
_SEED_SHARE = 0.15
_MOST_WEIGHT = 0.02
# The most calls that an exploration makes, in multiples of its size.
COST = MOST_LEVELS + 2 + _CHAIN_STEPS / 16 + _FITS / 2


class Exploration(NamedTuple):
    """A mixture, the subset estimate made on the way, and the calls that both took."""

    mixture: Mixture
    subset: Outcome
    calls: Scalar


@eagerly
def explore(
    limit: LimitState, key: PRNGKeyArray, size: int, confidence: float
) -> Exploration:
    """Search in two independent ways, with `size` points at a time.

    Subset simulation follows the margin downhill, and so can be led away from a region
    that the margin gives no hint of. Sampling with inflated variances ignores the margin's
    slope. If neither meets a failure, the mixture is the standard normal.
    """
    xp, margin, d = library(), limit._margin(), limit.dimension
    keys = split(key, 4)
    n = size // CHAIN * CHAIN
    subset, deep = subset_simulation(limit, keys[0], n, MOST_LEVELS, confidence)
    deep = deep.select(xp.arange(n - size // 4, n))

    scales = 1.3 + 2.7 * (xp.arange(2 * size) * GOLDEN % 1)
    wide = Population.at(
        margin,
        xp.clip(scales * normal_scores(keys[1], d, 2 * size), -MOST_SCORE, MOST_SCORE),
    )
    wide = wide.select(first_true(wide.values < 0, size // 16))
    # Let these failures sink to the likeliest part of whichever region they are in.
    below_zero = xp.asarray(-xp.finfo(float).tiny)
    chains, _ = markov_chains(
        margin, wide, below_zero, xp.full(size // 16, 0.3), _CHAIN_STEPS, keys[2]
    )
    late = jax.tree.map(lambda x: xp.hstack(list(x[-10::3])), chains)

    seeds = xp.hstack([deep.z, late.z])
    shares = xp.concatenate(
        [(p.values < 0) / xp.maximum(xp.sum(p.values < 0), 1) for p in (deep, late)]
    )
    any_failure = shares.sum() > 0
    shares = xp.where(any_failure, shares, 1)
    shares /= shares.sum()

    def refit(
        state: tuple[Array, Array], key: PRNGKeyArray
    ) -> tuple[tuple[Array, Array], Mixture]:
        # The weights of a trial sample show how the probability splits between regions.
        # The first failures keep a share, so that no region is dropped.
        z, weights = state
        mixture = fit_mixture(
            xp.hstack([seeds, z]), xp.r_[_SEED_SHARE * shares, weights]
        ).with_wide_twins()
        z, weights = mixture.sample(normal_scores(key, d + 1, size // 2))
        weights = xp.where(fails(margin(z)), weights, 0)
        weights = xp.minimum(weights / xp.maximum(weights.sum(), 1e-37), _MOST_WEIGHT)
        return (z, weights), mixture.reweighted(z, weights)

    start = (xp.zeros((d, size // 2)), xp.zeros(size // 2))
    mixtures = scan(refit, start, split(keys[3], _FITS))[1]
    mixture = jax.tree.map(
        lambda a, b: xp.where(any_failure, a[-1], b), mixtures, Mixture.plain(d)
    )
    calls = subset.calls + 2 * size + size // 16 * _CHAIN_STEPS + size // 2 * _FITS
    return Exploration(mixture, subset, calls)
