"""The normal quantile of points that never leave a sampling loop.

It is within 4e-14 of `normal_score`, and spares a square root and a division, which are slow.
Points that a user can see, and so may have stored, keep every digit of `normal_score`.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from .._inputs.special import polynomial
from .stages import stage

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
# fmt: on
# Derived: so many terms give a logarithm to 2e-14, which moves a score by 5e-15 of itself.
_LOG_TERMS = 17


@functools.cache
def _log_series() -> np.ndarray:
    """log(3/2 + u) for |u| <= 1/2: Taylor's series, shortened by way of Chebyshev's."""
    taylor = [math.log(1.5), *(-((-1 / 3) ** k) / k for k in range(1, 2 * _LOG_TERMS))]
    short = chebyshev.cheb2poly(chebyshev.poly2cheb(taylor)[:_LOG_TERMS])
    return short * 2.0 ** np.arange(_LOG_TERMS)


def _minus_log(x: Array) -> Array:
    """-log x with a small absolute error, in one loop: XLA ends a loop at a division."""
    if x.dtype != jnp.float64:
        return -jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.uint64)

    def as_fraction_of(power: float, digits: Array) -> Array:
        return lax.bitcast_convert_type(
            digits | np.array(power).view(np.uint64), x.dtype
        )

    mantissa = as_fraction_of(1.0, bits & (2**52 - 1))
    halvings = (2.0**52 + 1023) - as_fraction_of(2.0**52, bits >> 52)
    return halvings * math.log(2) - polynomial(_log_series().tolist(), mantissa - 1.5)


def quick_scores(tail: Array, step: Array) -> Array:
    """`normal_score` in two `stage`s, for tails that a stream can give."""
    numerator, denominator = _QUANTILE_64 if tail.dtype == jnp.float64 else _QUANTILE_32
    t = stage(lambda: _minus_log(abs(tail) * (2 - abs(tail))), step)

    def scores() -> Array:
        centred = tail - jnp.where(tail < 0, -1.0, 1.0)
        return centred * polynomial(numerator, t) / polynomial(denominator, t)

    return stage(scores, step)
