"""The prior of `GaussianProcess`, over coded inputs u and scaled mesh size t.

    y = c + f(u) + m(t) + g(u, t) + noise

f is the continuum surface, m the mesh error at an anchor point, and g the way that
this error changes with the inputs. f is zero at the middle of the box, g at the anchor,
and m and g at t = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

KNOTS = 7
_CONSTANT = 25.0
# Meshes closer than this in log h are told apart by interpolation, not by a knot each.
_LEAST_GAP = 0.03


class Hyperparameters(NamedTuple):
    """Logarithms of amplitudes, in units of the outputs' spread, and of lengths."""

    linear: Array
    smooth: Array
    additive: Array
    interaction: Array
    coupling: Array
    mesh: Array
    noise: Array
    remeshing: Array
    additive_length: Array
    coupling_length: Array
    order: Array
    drift: Array
    lengths: Array


def _anchored(square_a: Array, square_b: Array, square_gap: Array) -> Array:
    """The covariance of F(a) - F(0) and F(b) - F(0), for F with kernel (1 + r²/4)^-2.

    The Taylor terms of such an F fall geometrically, as those of roots and quotients do.
    Working with 1 - kernel keeps the digits of a nearly linear F.
    """

    def fall(square: Array) -> Array:
        q = square / 4
        return q * (2 + q) / (1 + q) ** 2

    return fall(square_a) + fall(square_b) - fall(square_gap)


def _smooth(a: Array, b: Array, lengths: Array) -> Array:
    a, b = a / lengths, b / lengths
    first, second = jnp.sum(a * a, 1)[:, None], jnp.sum(b * b, 1)
    gap = jnp.maximum(first + second - 2 * _inner(a, b), 0)
    reach = jnp.sum(jnp.broadcast_to(lengths, a.shape[1:]) ** -2)
    return _anchored(first, second, gap) * (1 + 1 / reach)


def _additive(a: Array, b: Array, length: Array) -> Array:
    def one(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        first, second = pair[0][:, None], pair[1]
        return total + _anchored(first**2, second**2, (first - second) ** 2), None

    start = jnp.zeros((len(a), len(b)), jnp.result_type(a, b, length))
    total = lax.scan(
        one, start, (a.T / length, b.T / length), unroll=min(a.shape[1], 5)
    )[0]
    return total * (1 + length**2) / a.shape[1]


def _pairs(a: Array, b: Array) -> Array:
    """The covariance of a sum of products of two different inputs."""
    return (_inner(a, b) ** 2 - _inner(a * a, b * b)) / (2 * max(a.shape[1] - 1, 1))


def _inner(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b.T, precision="highest")


def continuum(hyper: Hyperparameters, a: Array, b: Array) -> Array:
    """The covariance of c + f between two sets of points.

    Three levels of an input cannot show its cubic term. The additive part keeps a prior
    for that term when the mixed terms, which they can show, turn out to be zero. Runs
    along the axes cannot show an interaction, so that has a prior of its own too.
    """
    return (
        _CONSTANT
        + jnp.exp(2 * hyper.linear) * _inner(a, b) / a.shape[1]
        + jnp.exp(2 * hyper.interaction) * _pairs(a, b)
        + jnp.exp(2 * hyper.smooth) * _smooth(a, b, jnp.exp(hyper.lengths))
        + jnp.exp(2 * hyper.additive) * _additive(a, b, jnp.exp(hyper.additive_length))
    )


def _power(hyper: Hyperparameters, t: Array) -> Array:
    return jnp.where(t > 0, jnp.where(t > 0, t, 1) ** jnp.exp(hyper.order), 0)


def _drifting(s: Array, t: Array, size: Array) -> Array:
    """The covariance of a constant plus a process of this size that drifts in log t."""
    gap = jnp.abs(
        jnp.log(jnp.where(s > 0, s, 1))[:, None] - jnp.log(jnp.where(t > 0, t, 1))
    )
    return 1 + size**2 * (1 + gap) * jnp.exp(-gap)


def mesh_shape(
    hyper: Hyperparameters, s: Array, t: Array, least_drift: float = 0.0
) -> Array:
    """The covariance between mesh sizes of an error of unit amplitude."""
    size = jnp.exp(hyper.drift) + least_drift
    return jnp.outer(_power(hyper, s), _power(hyper, t)) * _drifting(s, t, size)


def coupling(
    hyper: Hyperparameters, anchor: Array, a: Array, s: Array, b: Array, t: Array
) -> Array:
    """The covariance of g.

    Many designs vary two inputs together on one mesh only. So a share of an interaction
    may be mesh error, in proportion to the mesh error that is seen elsewhere.
    """
    seen = jnp.exp(2 * hyper.mesh) + jnp.exp(2 * hyper.coupling)
    unseen = jnp.exp(2 * hyper.interaction) * seen / (seen + 0.01)
    first, second = a - anchor, b - anchor
    across = jnp.exp(2 * hyper.coupling) * _smooth(
        first, second, jnp.exp(hyper.coupling_length)
    )
    return (across + unseen * _pairs(a, b)) * mesh_shape(hyper, s, t, 0.3)


def noise(hyper: Hyperparameters, t: Array) -> Array:
    """The variance of each run's own error, from solver tolerance and from remeshing."""
    fading = jnp.where(
        t > 0, jnp.where(t > 0, t, 1) ** jnp.minimum(jnp.exp(hyper.order), 2), 0
    )
    return jnp.exp(2 * hyper.noise) + (jnp.exp(hyper.remeshing) * fading) ** 2


def isolate(matrix: Array, real: Array) -> Array:
    """Cut the rows that are padding off from the real runs."""
    return jnp.where(real[:, None] & real, matrix, jnp.eye(len(matrix)))


def whitening(matrix: Array) -> Array:
    """The inverse Cholesky factor, with the least jitter that rounding calls for."""
    n, identity = len(matrix), jnp.eye(len(matrix))
    matrix += (2e-14 + 4e-16 * n) * jnp.diagonal(matrix).max() * identity
    if n > 64:
        return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)

    # For a small matrix, LAPACK spends far longer on its threads when the cores are busy.
    def eliminate(pair: Array, j: Array) -> tuple[Array, Array]:
        row = pair[j] / jnp.sqrt(pair[j, j])
        return pair - jnp.where(jnp.arange(n) > j, row[:n], 0)[:, None] * row, row[n:]

    return lax.scan(eliminate, jnp.hstack([matrix, identity]), jnp.arange(n))[1]


def place_knots(t: Array) -> Array:
    """The mesh sizes at which m is represented, with the finest mesh first.

    They are the runs' meshes, or a well-spread few of many. Spare knots go to ever finer
    meshes, so that their number is fixed.
    """
    logs = jnp.log(t)

    def add(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        distance, finest = state
        far = jnp.argmax(distance)
        real = distance[far] > _LEAST_GAP
        knot = jnp.where(real, t[far], finest / 2)
        distance = jnp.minimum(distance, jnp.abs(logs - jnp.log(knot)))
        return (distance, jnp.minimum(finest, knot)), knot

    rest = lax.scan(add, (logs - logs.min(), t.min()), length=KNOTS - 1)[1]
    return jnp.r_[t.min(), rest]


def interpolation(hyper: Hyperparameters, knots: Array, t: Array) -> Array:
    """Weights of shape (len(t), KNOTS) that give m(t) from m at the knots."""
    size = jnp.exp(hyper.drift)
    factor = jnp.linalg.cholesky(_drifting(knots, knots, size))
    weights = cho_solve((factor, True), _drifting(knots, t, size)).T
    weights *= _power(hyper, t)[:, None] / _power(hyper, knots)
    on_knot = jnp.abs(t[:, None] - knots) <= 1e-9 * knots
    return jnp.where(on_knot.any(axis=1, keepdims=True), on_knot, weights)
