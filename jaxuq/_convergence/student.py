"""Quantiles of a mixture of Student's t distributions."""

import math

import jax.numpy as jnp
from jax import Array

from .._numerics.roots import bisect


def student_cdf(t: Array, freedom: int) -> Array:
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
    levels: Array, weights: Array, centres: Array, scales: Array, freedom: int
) -> Array:
    """The quantiles of Σ weight × t(centre, scale), where centres are of order 1."""

    def excess(u: Array) -> Array:
        t = (1e-6 * jnp.sinh(u)[:, None] - centres) / scales
        return student_cdf(t, freedom) @ weights - levels

    # Searching in asinh reaches far tails and tiny widths in the same few steps.
    reach = jnp.full_like(levels, 40.0)
    return 1e-6 * jnp.sinh(bisect(excess, -reach, reach, steps=40))
