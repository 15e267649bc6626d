"""A decaying exponential whose chain of dependent operations is short.

A processor overlaps only a few passes of a long loop, so the time of XLA's own `exp` is
its latency. In a covariance, that is twice the time of this one.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .unrolled import estrin

# The Taylor series of 2^x. Derived: for |x| <= 1/2 the next term is below float64's rounding.
_SERIES = [math.log(2) ** k / math.factorial(k) for k in range(13)]
# Of float64: the bias of the exponent, and the bits of the mantissa.
_BIAS, _MANTISSA = 1023, 52


@jax.custom_jvp
def decay(x: Array) -> Array:
    """exp(-x) for finite float64 x >= 0, with a relative error of a few (1 + x) epsilons."""
    power = x * (-1 / math.log(2))
    whole = jnp.round(power)
    # The sum holds the biased exponent in its lowest bits.
    biased = jnp.maximum(whole, -_BIAS) + (2.0**_MANTISSA + _BIAS)
    bits = lax.bitcast_convert_type(biased, jnp.int64) << _MANTISSA
    return estrin(_SERIES, power - whole) * lax.bitcast_convert_type(bits, jnp.float64)


decay.defjvps(lambda tangent, value, _: -tangent * value)
