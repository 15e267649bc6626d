"""The search for a point of the boundary that is locally nearest the origin.

It is sequential quadratic programming on |z|² / 2 + λ g(z). With the identity as that
function's Hessian, a step is Hasofer and Lind's, which overshoots by the factor 1 + β κ
on a boundary of curvature κ. Limited-memory BFGS learns the factor from the gradients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Scalar

from .margin import MOST_SCORE, Margin, tangent_planes

# Lengths are in standard deviations. The constants were chosen on random boundaries in 8
# inputs, with β κ up to about 3000.
_STEPS = 100
_MEMORY = 16
_LONGEST_STEP = 3.0
# The shares of a full step that the line search tries.
_FRACTIONS = (1.0, 0.5, 0.2, 0.05, 0.01)
# BFGS needs a positive Hessian, so it skips a step along which 1 + β κ is below this.
_LEAST_STIFFNESS = 0.05
# Within this gap, the line search's penalty turns from linear to quadratic.
_NEAR = 0.3
# A search has stalled, as it does at a corner, at a step of this share of the tolerance.
_STALL = 1e-4


class Ends(NamedTuple):
    """Where the searches stand."""

    z: Float[Array, "d starts"]
    normal: Float[Array, "d starts"]
    slope: Float[Array, " starts"]
    gap: Float[Array, " starts"]  # To the linearised boundary.
    miss: Float[Array, " starts"]  # The length of a Hasofer-Lind step, or NaN if lost.
    calls: Scalar


class _History(NamedTuple):
    """Past steps, newest first, and how each changed the Lagrangian's gradient."""

    steps: Float[Array, "memory d starts"]
    changes: Float[Array, "memory d starts"]

    def extended(
        self, step: Float[Array, "d starts"], change: Float[Array, "d starts"]
    ) -> "_History":
        useful = _dot(step, change) > _LEAST_STIFFNESS * _dot(step, step)
        return _History._make(
            jnp.where(useful, jnp.concatenate([new[None], old[:-1]]), old)
            for new, old in zip((step, change), self, strict=True)
        )

    def solve(self, v: Float[Array, "d starts"]) -> Float[Array, "d starts"]:
        """The inverse Hessian times v, by the two-loop recursion."""
        products = jnp.sum(self.steps * self.changes, axis=1)
        inverses = jnp.where(products > 0, 1 / products, 0)

        def remove(v: Array, past: tuple[Array, ...]) -> tuple[Array, Array]:
            step, change, inverse = past
            share = inverse * _dot(step, v)
            return v - share * change, share

        def restore(v: Array, past: tuple[Array, ...]) -> tuple[Array, None]:
            step, change, inverse, share = past
            return v + (share - inverse * _dot(change, v)) * step, None

        v, shares = lax.scan(remove, v, (*self, inverses))
        return lax.scan(restore, v, (*self, inverses, shares), reverse=True)[0]


class _Search(NamedTuple):
    """The searches, all of which step together."""

    last: Ends
    z: Float[Array, "d starts"]
    history: _History
    multiplier: Float[Array, " starts"]  # λ times the last slope, which tends to β.
    busy: Bool[Array, " starts"]


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=0)


def lengths(v: Float[Array, "d ..."]) -> Float[Array, "..."]:
    """The length of each column."""
    return jnp.linalg.norm(v, axis=0)


def nearest_points(margin: Margin, first: Float[Array, "d starts"]) -> Ends:
    """Search from each of these points."""
    d, starts = first.shape
    tolerance = 30 * float(jnp.finfo(float).eps) ** 0.5
    cost = starts * (1 + len(_FRACTIONS))

    def advance(state: _Search) -> _Search:
        last, z, history, multiplier, busy = state
        value, slope, normal = tangent_planes(margin, z)
        gap = value / slope
        miss = lengths(normal * (_dot(normal, z) + gap) - z)
        miss = jnp.where(lengths(z) < 2 * MOST_SCORE, miss, jnp.nan)

        step, turn = z - last.z, slope / last.slope * normal - last.normal
        history = history.extended(step, step - multiplier * turn)
        outward, along = jax.vmap(history.solve)(jnp.stack([z, normal]))
        multiplier = (gap + _dot(normal, outward)) / _dot(normal, along)
        move = multiplier * along - outward
        move *= jnp.minimum(1, _LONGEST_STEP / lengths(move))

        trials = z[:, None] + jnp.array(_FRACTIONS)[:, None] * move[:, None]
        gaps = margin(trials.reshape(d, -1)).reshape(-1, starts) / slope
        # An augmented Lagrangian. A penalty on |gap| would refuse the good steps along a
        # curved boundary, which leave it by the square of their length.
        penalty = 2 * (jnp.abs(multiplier) + 1) / jnp.maximum(jnp.abs(gap), _NEAR)
        merit = _dot(trials, trials) / 2 + multiplier * gaps + penalty * gaps**2
        best = jnp.argmin(jnp.where(jnp.isnan(merit), jnp.inf, merit), axis=0)
        best = jnp.take_along_axis(trials, best[None, None], axis=1)[:, 0]
        # A finished or lost search stays where its normal was taken.
        busy &= (miss > tolerance) & (lengths(move) > _STALL * tolerance)
        ends = Ends(z, normal, slope, gap, miss, last.calls + cost)
        return _Search(ends, jnp.where(busy, best, z), history, multiplier, busy)

    ones = jnp.ones(starts)
    ends = Ends(first, first, ones, ones, ones, jnp.int32(0))
    history = _History(*jnp.zeros((2, _MEMORY, d, starts)))
    return lax.while_loop(
        lambda state: state.busy.any() & (state.last.calls < _STEPS * cost),
        advance,
        _Search(ends, first, history, ones, ones > 0),
    ).last
