"""Quantiles of a mixture of Student's t distributions."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._numerics.roots import bisect

# Numerical: quantiles are sought as 1e-6 sinh(u) for |u| < 40, which reaches 1e11. Forty
# halvings then leave a relative error under 1e-10.
_LINEAR_RANGE, _REACH, _HALVINGS = 1e-6, 40.0, 40


def student_cdf(t: Float[Array, "*shape"], freedom: int) -> Float[Array, "*shape"]:
    """The distribution function for whole degrees of freedom, by its finite series."""
    cosine2 = freedom / (freedom + t * t)
    sine = t / jnp.sqrt(freedom + t * t)
    series = jnp.ones_like(t)
    for k in range(freedom - 2, 1, -2):
        series = 1 + series * cosine2 * ((k - 1) / k)
    if freedom % 2 == 0:
        return 0.5 + 0.5 * sine * series
    rest = sine * jnp.sqrt(cosine2) * series if freedom > 1 else 0
    return 0.5 + (jnp.arctan(t / math.sqrt(freedom)) + rest) / math.pi


def mixture_quantiles(
    levels: Float[Array, " q"],
    weights: Float[Array, " k"],
    centres: Float[Array, " k"],
    scales: Float[Array, " k"],
    freedom: int,
) -> Float[Array, " q"]:
    """The quantiles of Σ weight × t(centre, scale), where centres are of order 1."""

    def excess(u: Float[Array, " q"]) -> Float[Array, " q"]:
        t = (_LINEAR_RANGE * jnp.sinh(u)[:, None] - centres) / scales
        return student_cdf(t, freedom) @ weights - levels

    # Searching in asinh reaches far tails and tiny widths in the same few steps.
    reach = jnp.full_like(levels, _REACH)
    return _LINEAR_RANGE * jnp.sinh(bisect(excess, -reach, reach, steps=_HALVINGS))
