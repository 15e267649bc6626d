"""Intervals for a probability that was estimated by counting."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import sigmoid, softplus
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int
from scipy.special import ndtri, stdtrit

Interval = tuple[Float[Array, "*shape"], Float[Array, "*shape"]]

# The binomial sum is exact below this count, and Paulson's approximation takes over above.
_EXACT_TERMS = 128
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
    z = -float(ndtri(tail))
    a, b = 1 / (9 * (hits + 1)), 1 / (9 * misses)
    lead = jnp.maximum((1 - b) ** 2 - z * z * b, 0.05)
    root = jnp.sqrt(jnp.maximum(a * (1 - b) ** 2 + b * (1 - a) ** 2 - z * z * a * b, 0))
    cube_root = ((1 - a) * (1 - b) + z * root) / lead
    start = 3 * jnp.log(cube_root) + jnp.log((hits + 1) / misses)

    # Sum over whichever outcome is rare: at most `hits` hits, or under `misses` misses.
    direct = hits < misses
    last = jnp.where(direct, hits, misses - 1)
    trials = (hits + misses)[..., None]
    j = np.arange(_EXACT_TERMS, dtype=start.dtype)
    sign = jnp.where(direct, 1.0, -1.0)
    target = jnp.where(direct, np.log(tail), np.log1p(-tail)).astype(start.dtype)

    def newton(_: int, v: Array) -> Array:
        odds = (sign * v)[..., None]
        ratios = jnp.log(jnp.maximum(trials - j + 1, 1) / np.maximum(j, 1)) + odds
        terms = jnp.cumsum(jnp.where(j > 0, ratios, 0), -1) - trials * softplus(odds)
        terms = jnp.where(j <= last[..., None], terms, -jnp.inf)
        total = logsumexp(terms, -1)
        final = jnp.sum(jnp.where(j == last[..., None], terms, 0), -1)
        slope = -(hits + misses - last) * sigmoid(sign * v) * jnp.exp(final - total)
        return v - sign * jnp.clip((total - target) / slope, -1, 1)

    return jnp.where(last < _EXACT_TERMS, lax.fori_loop(0, 16, newton, start), start)


def clopper_pearson(
    hits: Float[Array, "*shape"], misses: Float[Array, "*shape"], confidence: float
) -> Interval:
    """The exact two-sided binomial interval, for whole numbers of hits and misses."""
    first, second = jnp.stack([misses, hits]), jnp.stack([hits, misses])
    odds = _upper_log_odds(first, jnp.maximum(second, 1), (1 - confidence) / 2)
    odds = jnp.where(second > 0, odds, jnp.inf)
    return sigmoid(-odds[0]), sigmoid(odds[1])


def scatter(
    totals: Float[Array, " replicates *shape"], sizes: Float[Array, "replicates ..."]
) -> Float[Array, "*shape"]:
    """The variance of a sum over independent replicates, from their leading axis."""
    count = len(totals)
    expected = sizes * (totals.sum(0) / sizes.sum(0))
    return jnp.sum((totals - expected) ** 2, axis=0) * (count / (count - 1))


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
    n = float(sizes.sum())
    size = sizes.astype(hits.dtype).reshape(-1, *[1] * (hits.ndim - 1))
    total, rest = hits.sum(0), (size - hits).sum(0)
    rare, common = jnp.minimum(total, rest), jnp.maximum(total, rest)
    variance = binomial = rare * (common / n)
    if len(sizes) > 1:
        variance = scatter(hits, jnp.asarray(size))
        z = float(ndtri((1 + confidence) / 2))
        wide = variance * (student(len(sizes), confidence) / z) ** 2
        # Counts are whole numbers, so replicates can agree by luck, most of all when
        # there are few hits. Then fall back towards the binomial variance.
        wide += jnp.minimum(binomial, z * z)
        wide = jnp.where(rare < len(sizes), jnp.maximum(variance, binomial), wide)
        effective = jnp.maximum(jnp.floor(rare * (binomial / wide) + _WHOLE_MARGIN), 1)
        gain = jnp.where(rare > 0, effective / rare, 1)
        total, rest = jnp.round(total * gain), jnp.round(rest * gain)
    # Even with no hits, the next point might have been one.
    return jnp.sqrt(jnp.maximum(variance, 1 - 1 / (n + 1))) / n, clopper_pearson(
        total, rest, confidence
    )
