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

# Numerator and denominator of z / (1 - 2p) in t = -log(4p(1 - p)), fitted for p >= 2^-66
# by `examples/benchmarks/fit_quantile.py`. The relative error is 4e-15 in float64 and
# 5e-8 in float32. No coefficient is negative, so nothing cancels.
# fmt: off
_QUANTILE_64 = (
    (1.2533141373154977, 0.4755487485187501, 0.13136430923109815, 0.025827653219216224,
     0.003891494692463897, 0.0004642217537810626, 4.407369348732838e-05,
     3.3378472823526302e-06, 2.0341459917662402e-07, 1.004845728905386e-08,
     3.544041260442926e-10, 1.015566921591631e-11, 6.640331484434512e-14,
     4.1733402418975683e-17),
    (1.0, 0.11763361655288816, 0.06098510843132593, 0.005743496082397288,
     0.001260991502920718, 9.050793614273349e-05, 1.0515986138609583e-05,
     5.497942580911975e-07, 3.7457832363663157e-08, 1.2965259187752866e-09,
     4.948801595938312e-11, 7.276703813048345e-13, 1.7680471827011155e-15),
)
_QUANTILE_32 = (
    (1.2533140788554094, 0.46071062879553354, 0.09718435022047443, 0.013946467094552183,
     0.0013520732232645738, 8.514828864080644e-05, 6.180761682605434e-07),
    (1.0, 0.10579322238827318, 0.03681883078695499, 0.002735728061142537,
     0.0003130508644631777, 6.985479994017991e-06, 1.1562799568302616e-08),
)
# log((1 + s) / (1 - s)) / s in powers of s², to 5e-18 for |s| <= 0.172, from the same file.
_LOG_RATIO = (
    2.0, 0.666666666666667, 0.3999999999989889, 0.28571428626253836, 0.22222211089379496,
    0.1818289243253687, 0.15331611722055008, 0.14617807153417325,
)
# fmt: on


def _polynomial(coefficients: Sequence[float], t: Array) -> Array:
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
    return s * _polynomial(_LOG_RATIO, s * s)


def _log_positive(x: Array) -> Array:
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2^exponent * mantissa, with the mantissa between sqrt(1/2) and sqrt(2).
    one, root_half, large = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    biased = (bits + (one - root_half)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (biased << 52) + one, jnp.float64)
    # The last bits of 2^52 count in ones, which converts them with no change of width.
    exponent = lax.bitcast_convert_type(biased | large, jnp.float64) - (2.0**52 + 1023)
    return exponent * math.log(2) + _log_ratio((mantissa - 1) / (mantissa + 1))


@jax.custom_jvp
def log(x: Array) -> Array:
    """The natural logarithm, to a few units in the last place."""
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), _log_positive(x), edge)


log.defjvps(lambda tangent, _, x: tangent / x)


def log_probability(p: Array, q: Array) -> Array:
    """log p, where q = 1 - p supplies the digits that p loses near 1."""
    return jnp.where(q < 0.25, _log_ratio(q / (q - 2)), log(p))


def normal_score(tail: Array) -> Array:
    """The standard normal quantile of a signed tail probability.

    A value 2p in (0, 1] stands for the lower tail p, and -2q for the upper tail q, so
    both tails keep every digit. This is a probability read in two's complement.
    """
    return score_at_depth(tail, tail_depth(tail))


def tail_depth(tail: Array) -> Array:
    """-log(4p(1 - p)): the first half of `normal_score`."""
    size = jnp.abs(tail)
    return -_log_positive(size * (2 - size))


def score_at_depth(tail: Array, depth: Array) -> Array:
    """The second half of `normal_score`."""
    numerator, denominator = _QUANTILE_64 if tail.dtype == jnp.float64 else _QUANTILE_32
    centred = tail - jnp.where(tail < 0, -1.0, 1.0)
    return centred * _polynomial(numerator, depth) / _polynomial(denominator, depth)


def normal_tails(z: Array) -> tuple[Array, Array]:
    """P(Z < z) and P(Z > z), each accurate in its own tail."""
    below = z < 0
    tail = 0.5 * lax.erfc(jnp.where(below, -z, z) * math.sqrt(0.5))
    return jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail)


def score_of_tails(p: Array, q: Array) -> Array:
    """The inverse of `normal_tails`."""
    z = ndtri(jnp.where(p < q, p, q))
    return jnp.where(p < q, z, -z)
