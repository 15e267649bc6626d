"""Spread the lines as the boundary's curvature spreads the failures.

At a distance t along a principal axis of curvature κ, a line's root lies κ t² / 2 beyond the
design point, and its probability is about exp(-β κ t² / 2) times as large. So the failures
have the variance 1 / (1 + β κ) along that axis, as in second-order reliability.
Lines that are drawn with that variance, and weighted, are nearly equal.

With many curved axes the usual root lies well away from the design point. So in place of β
stands the saddlepoint θ of the quadratic boundary, which minimises

    θ² / 2 - β θ - log θ - Σ log(1 + θ κ) / 2.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Scalar

from .._reliability.design_points import DesignPoints
from .._reliability.margin import Margin, tangent_planes

# These constants were chosen by judgement, and change an estimate's variance but not its mean.
# The most curved axes that are sought, and the passes of subspace iteration that seek them.
_MOST_AXES, _PASSES = 32, 3
# Gradients are differenced over this many standard deviations to each side: the lines' scale.
_STEP = 1.0
# The range of 1 + β κ that is believed. A sphere about the origin has 0.
_STIFFNESS = (0.2, 10.0)
# The share of lines that ignore the curvature. It caps every weight at its inverse, and
# keeps looking for failures where the curvature predicts none.
_PLAIN_SHARE = 1 / 8
# The rates at which a line's probability may fall with its root, 2% apart.
_RATES = np.geomspace(0.2, 30, 256)


class Spread(NamedTuple):
    """Orthonormal axes, the most curved first, and the failures' deviation along each."""

    axes: Float[Array, "*starts d axes"]
    stds: Float[Array, "*starts axes"]
    lag: Float[Array, "*starts"]  # How far the usual root lies beyond the design point.

    def sample(
        self, choice: Scalar, along: Float[Array, " axes"], z: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Scalar]:
        """A point and its importance weight, from a uniform number and normal scores.

        The axes have scores of their own, so that they can be Sobol's first and best.
        """
        t = jnp.where(choice < _PLAIN_SHARE, 1, self.stds) * along
        ratio = jnp.exp(jnp.sum((t**2 - (t / self.stds) ** 2) / 2)) / self.stds.prod()
        weight = 1 / (_PLAIN_SHARE + (1 - _PLAIN_SHARE) * ratio)
        return z + self.axes @ (t - z @ self.axes), weight


def _saddlepoint(distance: Scalar, curvatures: Float[Array, " axes"]) -> Scalar:
    """θ, or 0 if the boundary is too sharply curved to have one."""
    stiffness = 1 + jnp.outer(_RATES, curvatures)
    exponent = _RATES * (_RATES / 2 - distance) - np.log(_RATES)
    exponent -= jnp.log(stiffness).sum(1) / 2
    possible = (stiffness > 0).all(1)
    best = jnp.argmin(jnp.where(possible, exponent, jnp.inf))
    return jnp.asarray(_RATES)[best] * possible[best]


def spreads(
    margin: Margin, found: DesignPoints, likely: Bool[Array, ""]
) -> tuple[Spread, Scalar]:
    """The spread at each design point, and the calls made.

    If failure is `likely`, it is that of the safe points.
    """
    d, sign = len(found.points), jnp.where(likely, -1, 1)
    count = min(d, _MOST_AXES)
    # Any start will do that is not orthogonal to a curved axis.
    first = np.linalg.qr(np.random.default_rng(0).normal(size=(d, count)))[0]

    def curved(point: Array, normal: Array, distance: Scalar, slope: Scalar) -> Spread:
        def across(v: Float[Array, "d axes"]) -> Float[Array, "d axes"]:
            return v - jnp.outer(normal, normal @ v)

        def multiply(axes: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            steps = _STEP * across(axes)
            planes = tangent_planes(
                margin, point[:, None] + jnp.hstack([-steps, steps])
            )
            before, after = jnp.split(planes.slope * planes.normal, 2, axis=1)
            turn = (before - after) / (2 * _STEP * slope)
            turn = across(jnp.where(jnp.isfinite(turn).all(0), turn, 0))
            return jnp.linalg.qr(turn)[0], (axes, axes.T @ turn)

        axes, products = lax.scan(multiply, jnp.asarray(first), length=_PASSES)[1]
        curvatures, rotation = jnp.linalg.eigh(products[-1])
        order = jnp.argsort(-jnp.abs(curvatures))
        curvatures = curvatures[order]
        rate = sign * _saddlepoint(sign * distance, sign * curvatures)
        stiffness = 1 + rate * curvatures
        variances = 1 / jnp.clip(stiffness, *_STIFFNESS)
        lag = curvatures @ jnp.minimum(variances, 1 / stiffness) / 2
        return Spread(axes[-1] @ rotation[:, order], jnp.sqrt(variances), lag)

    def flat(*_: Array) -> Spread:
        return Spread(jnp.eye(d, count), jnp.ones(count), jnp.zeros(()))

    used = found.shares > 0
    each = (used, found.points.T, found.directions.T, found.distances, found.slopes)
    spread = lax.map(lambda own: lax.cond(own[0], curved, flat, *own[1:]), each)
    return spread, 2 * _PASSES * count * used.sum()
