"""One eigenvalue of a chain of linear elements, from its tridiagonal structure.

A sweep from the fixed end carries displacement u and force f through each element, of
compliance c and mass m. With μ = λ c m, and up to the positive factor 1 + μ/6,

    u' = (1 - μ/3) u + c f,        f' = (1 - μ/3) f - λ m (1 - μ/12) u.

The force at the free end is det(K - λM), up to a positive factor. The sign changes
along the way count the eigenvalues below λ (Sturm). Unlike the usual three-term
recurrence, this form does not cancel on fine meshes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.unrolled import fold

# Longer sweeps stay loops, since unrolling them takes seconds to compile.
_MOST_UNROLLED = 32
_NEWTON_STEPS = 10


def _sweep(
    step: Callable[..., Any], state: Any, c: Array, m: Array, unroll: bool
) -> Any:
    if unroll and len(c) <= _MOST_UNROLLED:
        for i in range(len(c)):
            state = step(state, c[i], m[i])
        return state
    return lax.scan(lambda s, element: (step(s, *element), None), state, (c, m))[0]


def _advance(lam: Array, u: Array, f: Array, c: Array, m: Array) -> tuple[Array, Array]:
    inertia = lam * m
    mu = inertia * c
    diagonal = 1 - mu * (1 / 3)
    return diagonal * u + c * f, diagonal * f - inertia * (1 - mu * (1 / 12)) * u


def _advance_scaled(
    lam: Array, u: Array, f: Array, c: Array, m: Array
) -> tuple[Array, Array]:
    """`_advance`, times a constant that keeps the state near 1 at any contrast."""
    inertia = lam * m
    mu = inertia * c
    shrink = 1 / (1 + lax.stop_gradient(mu))
    diagonal, coupling = (1 - mu / 3) * shrink, (1 - mu / 12) * shrink
    u, f = diagonal * u + c * shrink * f, diagonal * f - inertia * coupling * u
    size = lax.stop_gradient(jnp.abs(u) + jnp.abs(f))
    return u / size, f / size


def _count(lam: Array, c: Array, m: Array, safe: bool) -> Array:
    """The number of eigenvalues below lam, or NaN if the sweep overflowed."""
    advance = _advance_scaled if safe else _advance

    def step(state: tuple[Array, ...], c: Array, m: Array) -> tuple[Array, ...]:
        u, f, changes = state
        new, f = advance(lam, u, f, c, m)
        return new, f, jnp.where((new < 0) != (u < 0), changes + 1, changes)

    zero = jnp.zeros_like(lam)
    u, f, changes = _sweep(step, (zero, zero + 1, zero), c, m, unroll=not safe)
    total = jnp.where((f < 0) != (u < 0), changes + 1, changes)
    return jnp.where(jnp.isfinite(f), total, jnp.nan)


def _end_force(lam: Array, c: Array, m: Array) -> Array:
    start = (jnp.zeros_like(lam), jnp.ones_like(lam))
    return _sweep(
        lambda s, c, m: _advance_scaled(lam, s[0], s[1], c, m), start, c, m, False
    )[1]


def _newton_step(lam: Array, c: Array, m: Array) -> Array:
    """The end force over its derivative in log λ.

    The derivative is written out because XLA does not fuse what `jax.jvp` makes of it.
    """

    def step(state: tuple[Array, ...], c: Array, m: Array) -> tuple[Array, ...]:
        u, f, du, df = state
        inertia = lam * m
        mu = inertia * c
        diagonal, coupling = 1 - mu * (1 / 3), inertia * (1 - mu * (1 / 12))
        d_diagonal, d_coupling = diagonal - 1, inertia * (1 - mu * (1 / 6))
        return (
            diagonal * u + c * f,
            diagonal * f - coupling * u,
            diagonal * du + c * df + d_diagonal * u,
            diagonal * df - coupling * du + d_diagonal * f - d_coupling * u,
        )

    zero = jnp.zeros_like(lam)
    _, f, _, df = _sweep(step, (zero, zero + 1, zero, zero), c, m, unroll=True)
    return f / df


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _eigenvalue(c: Array, m: Array, mode: int) -> Array:
    eps = float(jnp.finfo(c.dtype).eps)
    tolerance = 0.3 * math.sqrt(eps)

    # Start from the travel time along the bar, corrected for the mesh's dispersion.
    times = jnp.sqrt(c * m)
    time = fold(jnp.add, times)
    guess = ((mode - 0.5) * math.pi / time) ** 2
    guess *= 1 + guess * fold(jnp.add, times * (c * m)) / (12 * time)

    def unsettled(state: tuple[Array, Array, int]) -> Array:
        return (jnp.abs(state[1]) > tolerance) & (state[2] < _NEWTON_STEPS)

    def newton(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        lam = state[0] * (1 - jnp.clip(state[1], -0.5, 0.5))
        return lam, _newton_step(lam, c, m), state[2] + 1

    lam, step, _ = lax.while_loop(
        unsettled,
        newton,
        (guess / (1 - 2 * tolerance), jnp.full_like(guess, 2 * tolerance), 0),
    )
    lam *= 1 - step

    # Newton's method may have found another mode, or stopped early beside a close pair.
    # Accept it only if the Sturm count steps to `mode` within rounding error of it.
    margin = eps * (32 + 2 * len(c))
    accepted = (_count(lam * (1 - margin), c, m, False) == mode - 1) & (
        _count(lam * (1 + margin), c, m, False) == mode
    )

    def halve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        low, high, count = state
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        found = _count(middle, c, m, True)
        low = jnp.where(found < mode, middle, low) + 0 * found
        return low, jnp.where(found < mode, high, middle), count + 1

    def wide(state: tuple[Array, Array, int]) -> Array:
        return (state[1] > state[0] * (1 + 4 * eps)) & (state[2] < 80)

    # Otherwise bisect the whole spectrum. Under vmap this loop takes no step unless
    # some member of the batch was rejected.
    least = 0.5 / fold(jnp.add, c) / fold(jnp.add, m)
    most = 13 / fold(jnp.minimum, c * m)
    bracket = (jnp.where(accepted, lam, least), jnp.where(accepted, lam, most), 0)
    low, high, _ = lax.while_loop(wide, halve, bracket)
    return (low + high) / 2


@_eigenvalue.defjvp
def _eigenvalue_jvp(mode: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The reverse sweep builds the eigenvector from the free end, so these partials are
    # the usual φᵀ(dK - λ dM)φ / φᵀMφ. The rule is itself differentiable.
    lam = _eigenvalue(*primals, mode)
    by_lam, by_c, by_m = jax.grad(_end_force, (0, 1, 2))(lam, *primals)
    return lam, -jnp.sum(by_c / by_lam * tangents[0] + by_m / by_lam * tangents[1])


@functools.partial(jax.jit, static_argnums=3)
def angular_frequency(
    modulus: Array, density: Array, lengths: Array, mode: int
) -> Array:
    """The square root of an eigenvalue of K φ = λ M φ, counted from 1."""
    # Relative to the first element, no choice of units can overflow.
    stiff, heavy, long = (
        lax.stop_gradient(v.ravel()[0]) for v in (modulus, density, lengths)
    )

    def relative(values: Array, first: Array) -> Array:
        return jnp.where(
            (values > 0) & (values < jnp.inf), values * (1 / first), jnp.nan
        )

    lengths = relative(lengths, long)
    c, m = lengths / relative(modulus, stiff), lengths * relative(density, heavy)
    return jnp.sqrt(_eigenvalue(c, m, mode)) * (
        jnp.sqrt(stiff) / jnp.sqrt(heavy) / long
    )
