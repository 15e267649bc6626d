"""A decaying exponential whose chain of dependent operations is short.

A processor overlaps only a few passes of a long loop, so the time of XLA's own `exp` is
its latency. In a covariance, that is twice the time of this one.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from .unrolled import estrin

# 2^x for |x| <= 1/2. Derived: at this degree its error is float64's rounding.
_SERIES = Chebyshev.interpolate(np.exp2, 10, (-0.5, 0.5)).convert(kind=Polynomial).coef
# Of float64: the bias of the exponent, and the bits of the mantissa.
_BIAS, _MANTISSA = 1023, 52


@jax.custom_jvp
def decay(x: Array) -> Array:
    """exp(-x) for finite float64 x >= 0, with a relative error of a few (1 + x) epsilons."""
    power = x * (-1 / math.log(2))
    whole = jnp.round(power)
    # The sum holds the biased exponent in its lowest bits.
    biased = jnp.where(whole > -_BIAS, whole, -_BIAS) + (2.0**_MANTISSA + _BIAS)
    bits = lax.bitcast_convert_type(biased, jnp.int64) << _MANTISSA
    return estrin(_SERIES.tolist(), power - whole) * lax.bitcast_convert_type(
        bits, jnp.float64
    )


decay.defjvps(lambda tangent, value, _: -tangent * value)
