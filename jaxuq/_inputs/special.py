"""A logarithm and a normal quantile made of arithmetic that XLA vectorises on a CPU.

XLA calls the C library for each float64 `log`, one value at a time, which would cost
more than the rest of drawing a sample.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

# Numerator and denominator of z / (1 - 2p) in t = sqrt(16 - log(4p(1 - p))) - 4, fitted
# for p >= 2^-66 by reweighted least squares. The relative error is 3e-14
# in float64 and 2e-7 in float32. No coefficient is negative, so nothing cancels.
# Stored runs are found by every digit of a design's points, so neither these nor `log` may change.
# fmt: off
_QUANTILE_64 = (
    (1.2533141373154637, 2.8342201403047365, 6.3262848982992335, 9.176007772601862,
     11.080182124067353, 10.768500208043385, 8.742745425270515, 6.001937765572722,
     3.5589751584086975, 1.8403834302770747, 0.6179985083674303, 0.3552044029311974,
     0.041279230666124496),
    (1.0, 0.16698538945177183, 3.6020619155852396, 0.7348090819410126,
     4.629524841910477, 1.0158181476139059, 2.675987022436532, 0.6451615645152223,
     0.8304074583672659, 0.15859631937019722, 0.1356037252144004, 0.029170604535120954),
)
_QUANTILE_32 = (
    (1.2533139086345177, 3.2964746590040916, 5.788984856775844, 7.189229411827374,
     6.449691890989614, 4.699410261632535, 0.573631384057118),
    (1.0, 0.5357713982833622, 2.402336226285481, 1.2408823429087734,
     1.7161259446921997, 0.4058233412825857),
)
# fmt: on


def polynomial(coefficients: Sequence[float], t: Array) -> Array:
    """Its value at t, from the constant term up."""
    # Two Horner chains in t^2 halve the time spent waiting on the previous product.
    square = t * t

    def chain(terms: Sequence[float]) -> Array:
        total = jnp.full_like(t, terms[-1])
        for term in terms[-2::-1]:
            total = total * square + term
        return total

    return chain(coefficients[0::2]) + t * chain(coefficients[1::2])


def _log_ratio(s: Array) -> Array:
    """log((1 + s) / (1 - s)) for |s| <= 0.172."""
    return s * polynomial([2 / (2 * k + 1) for k in range(10)], s * s)


def log_positive(x: Array) -> Array:
    """`log` of numbers that are known to be positive and finite."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2^exponent * mantissa, with the mantissa between sqrt(1/2) and sqrt(2).
    one, root_half = np.array([1.0, math.sqrt(0.5)]).view(np.uint64)
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    biased = (bits + (one - root_half)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (biased << 52) + one, jnp.float64)
    exponent = (biased.astype(jnp.int32) - 1023).astype(x.dtype)
    return exponent * math.log(2) + _log_ratio((mantissa - 1) / (mantissa + 1))


@jax.custom_jvp
def log(x: Array) -> Array:
    """The natural logarithm, to a few units in the last place."""
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), log_positive(x), edge)


log.defjvps(lambda tangent, _, x: tangent / x)


def log_probability(p: Array, q: Array) -> Array:
    """log p, where q = 1 - p supplies the digits that p loses near 1."""
    return jnp.where(q < 0.25, _log_ratio(q / (q - 2)), log(p))


def normal_score(tail: Array) -> Array:
    """The standard normal quantile of a signed tail probability.

    A value 2p in (0, 1] stands for the lower tail p, and -2q for the upper tail q, so
    both tails keep every digit. This is a probability read in two's complement.
    """
    numerator, denominator = _QUANTILE_64 if tail.dtype == jnp.float64 else _QUANTILE_32
    size = jnp.abs(tail)
    t = jnp.sqrt(16 - log_positive(size * (2 - size))) - 4
    centred = jnp.where(tail < 0, 1 + tail, tail - 1)
    return centred * polynomial(numerator, t) / polynomial(denominator, t)


def normal_tails(z: Array) -> tuple[Array, Array]:
    """P(Z < z) and P(Z > z), each accurate in its own tail."""
    below = z < 0
    tail = 0.5 * lax.erfc(jnp.where(below, -z, z) * math.sqrt(0.5))
    return jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail)


def score_of_tails(p: Array, q: Array) -> Array:
    """The inverse of `normal_tails`."""
    z = ndtri(jnp.where(p < q, p, q))
    return jnp.where(p < q, z, -z)
