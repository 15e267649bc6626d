"""Incomplete gamma and beta functions in logarithms, differentiable in every argument.

JAX's own underflow in the tails, and its beta has no derivative in the shapes. The
continued fractions are those of DLMF 8.9.1, 8.9.2 and 8.17.22.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import gammaln


def _forward_differentiated(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give reverse mode to an elementwise function with a loop of varying length."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        def along(direction: Array) -> tuple[Array, Array]:
            seeds = [jnp.full_like(x, direction[i]) for i, x in enumerate(primals)]
            return jax.jvp(function, tuple(primals), tuple(seeds))

        value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(primals)))
        terms = [slope * dx for slope, dx in zip(slopes, tangents, strict=True)]
        return value, sum(terms[1:], terms[0])

    return wrapped


def _unwind(step: Callable[[Array, Array], Array], shape: Array, like: Array) -> Array:
    # The depth is set beforehand. A test on the value would stop at a whole-number
    # shape, where the fraction ends but its derivative in the shape does not.
    depth = 100 + 3 * jnp.sqrt(jnp.clip(jnp.max(lax.stop_gradient(shape)), 0, 1e6))
    count = jnp.nan_to_num(depth).astype(jnp.int32)
    return lax.fori_loop(
        0,
        count,
        lambda i, rest: step((count - i).astype(like.dtype), rest),
        jnp.zeros_like(like),
    )


@_forward_differentiated
def _gamma_fraction(a: Array, x: Array) -> Array:
    """x^a e^-x over the lower incomplete gamma if x < a + 1, else over the upper."""
    low = x < a + 1

    def step(n: Array, rest: Array) -> Array:
        lower = -(a + n - 1) * x / (a + 2 * n - 1 + n * x / (a + 2 * n + rest))
        return jnp.where(low, lower, n * (a - n) / (x + 2 * n + 1 - a + rest))

    return jnp.where(low, a, x + 1 - a) + _unwind(step, a, x)


@_forward_differentiated
def _beta_fraction(a: Array, b: Array, x: Array) -> Array:
    """x^a (1 - x)^b over the incomplete beta, for x < (a + 1) / (a + b + 2)."""

    def step(n: Array, rest: Array) -> Array:
        odd = -(a + n - 1) * (a + b + n - 1) * x / ((a + 2 * n - 2) * (a + 2 * n - 1))
        even = n * (b - n) * x / ((a + 2 * n - 1) * (a + 2 * n))
        return odd / (1 + even / (1 + rest))

    return a * (1 + _unwind(step, jnp.minimum(a, b), x))


def _both_tails(low: Array, log_tail: Array) -> tuple[Array, Array]:
    other = jnp.log1p(-jnp.exp(log_tail))
    return jnp.where(low, log_tail, other), jnp.where(low, other, log_tail)


def gamma_log_weight(a: Array, v: Array) -> Array:
    """The log density of v = log x, for a standard gamma variable x."""
    return a * v - jnp.exp(v) - gammaln(a)


def gamma_log_tails(a: Array, v: Array) -> tuple[Array, Array]:
    """log P(a, x) and log Q(a, x) at x = exp(v)."""
    x = jnp.exp(v)
    fraction = _gamma_fraction(a, x)
    return _both_tails(x < a + 1, gamma_log_weight(a, v) - jnp.log(fraction))


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b). JAX's `betaln` loses half its digits once a shape passes 8."""
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def beta_log_weight(a: Array, b: Array, v: Array) -> Array:
    """The log density of v = logit x, for a standard beta variable x."""
    return a * log_sigmoid(v) + b * log_sigmoid(-v) - log_beta(a, b)


def beta_log_tails(a: Array, b: Array, v: Array) -> tuple[Array, Array]:
    """log I(x; a, b) and the log of its complement, at x = sigmoid(v)."""
    low = v < jnp.log((a + 1) / (b + 1))
    fraction = _beta_fraction(
        jnp.where(low, a, b), jnp.where(low, b, a), sigmoid(jnp.where(low, v, -v))
    )
    return _both_tails(low, beta_log_weight(a, b, v) - jnp.log(fraction))
