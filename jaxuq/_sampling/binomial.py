"""Intervals for a probability that was estimated by counting."""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.special import ndtri, stdtrit

from .._numerics.eager import library, while_loop

Interval = tuple[Float[Array, "*shape"], Float[Array, "*shape"]]

# The binomial sum is exact below this count, and Paulson's approximation takes over above.
_EXACT_TERMS = 128
# Enough for that sum to settle from the worst start, at a count of 0 or 1.
_NEWTON_STEPS = 16
# After a step this small, Newton's method has only its square left to go.
_SETTLED = 1e-7
# Keeps an effective count that is whole, up to rounding, from being floored to one less.
_WHOLE_MARGIN = 1e-3


def _upper_log_odds(
    hits: Float[Array, "*shape"], misses: Float[Array, "*shape"], tail: float
) -> Float[Array, "*shape"]:
    """The log odds at which `hits` or fewer has probability `tail`, for misses > 0.

    This is a beta quantile, but incomplete beta functions fail for 1e12 trials or in
    float32. Paulson's cube-root approximation is within 1e-5 once both counts are
    large. Otherwise it starts Newton's method on the short binomial sum.
    """
    xp, z = library(), -float(ndtri(tail))
    a, b = 1 / (9 * (hits + 1)), 1 / (9 * misses)
    lead = xp.maximum((1 - b) ** 2 - z * z * b, 0.05)
    root = xp.sqrt(xp.maximum(a * (1 - b) ** 2 + b * (1 - a) ** 2 - z * z * a * b, 0))
    cube_root = ((1 - a) * (1 - b) + z * root) / lead
    start = 3 * xp.log(cube_root) + xp.log((hits + 1) / misses)

    # Sum over whichever outcome is rare: at most `hits` hits, or under `misses` misses.
    direct = hits < misses
    last = xp.where(direct, hits, misses - 1)
    trials = (hits + misses)[..., None]
    j = np.arange(_EXACT_TERMS, dtype=start.dtype)
    sign = xp.where(direct, 1.0, -1.0)
    target = xp.where(direct, np.log(tail), np.log1p(-tail)).astype(start.dtype)
    ratios = xp.log(xp.maximum(trials - j + 1, 1) / np.maximum(j, 1))

    def newton(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        v, steps, _ = state
        odds = (sign * v)[..., None]
        terms = xp.cumsum(xp.where(j > 0, ratios + odds, 0), -1)
        terms = xp.where(j <= last[..., None], terms, -np.inf)
        terms -= trials * xp.logaddexp(odds, 0)
        peak = terms.max(-1)
        total = peak + xp.log(xp.exp(terms - peak[..., None]).sum(-1))
        final = xp.where(j == last[..., None], terms, 0).sum(-1)
        slope = -(hits + misses - last) * _sigmoid(sign * v) * xp.exp(final - total)
        change = xp.clip((total - target) / slope, -1, 1)
        change = xp.where(last < _EXACT_TERMS, change, 0)
        return v - sign * change, steps + 1, xp.any(abs(change) > _SETTLED)

    first = start, 0, xp.any(last < _EXACT_TERMS)
    return while_loop(lambda s: s[2] & (s[1] < _NEWTON_STEPS), newton, first)[0]


def _sigmoid(odds: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 1 / (1 + library().exp(-odds))


def clopper_pearson(
    hits: Float[Array, "*shape"], misses: Float[Array, "*shape"], confidence: float
) -> Interval:
    """The exact two-sided binomial interval, for whole numbers of hits and misses."""
    xp = library()
    first, second = xp.stack([misses, hits]), xp.stack([hits, misses])
    odds = _upper_log_odds(first, xp.maximum(second, 1), (1 - confidence) / 2)
    odds = xp.where(second > 0, odds, np.inf)
    return _sigmoid(-odds[0]), _sigmoid(odds[1])


def scatter(
    totals: Float[Any, " replicates *shape"], sizes: Float[Any, "replicates ..."]
) -> Float[Array, "*shape"]:
    """The variance of a sum over independent replicates, from their leading axis."""
    count = len(totals)
    expected = sizes * (totals.sum(0) / sizes.sum(0))
    return ((totals - expected) ** 2).sum(0) * (count / (count - 1))


def student(replicates: int, confidence: float) -> float:
    """The half-width of an interval from so many replicates, in standard errors."""
    return float(stdtrit(replicates - 1, (1 + confidence) / 2))


def proportion(
    hits: Float[Array, " replicates *shape"],
    sizes: Int[np.ndarray, " replicates"],
    confidence: float,
) -> tuple[Float[Array, "*shape"], Interval]:
    """The standard error and interval of a proportion, from counts in each replicate.

    One replicate means independent points. With several, their scatter gives the number
    of independent points that would be as precise, and the binomial interval is taken
    at that size (Korn and Graubard 1998). It stays valid when failures are few.
    """
    xp, n = library(), float(sizes.sum())
    size = sizes.astype(hits.dtype).reshape(-1, *[1] * (hits.ndim - 1))
    total, rest = hits.sum(0), (size - hits).sum(0)
    rare, common = xp.minimum(total, rest), xp.maximum(total, rest)
    variance = binomial = rare * (common / n)
    if len(sizes) > 1:
        variance = scatter(hits, size)
        z = float(ndtri((1 + confidence) / 2))
        wide = variance * (student(len(sizes), confidence) / z) ** 2
        # Counts are whole numbers, so replicates can agree by luck, most of all when
        # there are few hits. Then fall back towards the binomial variance.
        wide += xp.minimum(binomial, z * z)
        wide = xp.where(rare < len(sizes), xp.maximum(variance, binomial), wide)
        effective = xp.maximum(xp.floor(rare * (binomial / wide) + _WHOLE_MARGIN), 1)
        gain = xp.where(rare > 0, effective / rare, 1)
        total, rest = xp.round(total * gain), xp.round(rest * gain)
    # Even with no hits, the next point might have been one.
    return xp.sqrt(xp.maximum(variance, 1 - 1 / (n + 1))) / n, clopper_pearson(
        total, rest, confidence
    )
