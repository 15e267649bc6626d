"""The numerical fit of one output to a `Basis`."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc
from jaxtyping import Bool, Float, Int, Scalar

from ..._numerics.linear import (
    MOST_CONDITION,
    Factored,
    dependence,
    factor,
    least_squares,
)
from ..._numerics.marquardt import marquardt
from .basis import Basis
from .equations import Above, Below, Equations

# Residuals below this share of the largest output are rounding error: 45 times float64's
# epsilon, chosen by judgement.
ROUNDING = 1e-14
# A pole is sought on a grid, with a margin for a dip between two of its points. The margin
# is a little over the square of the spacing.
_POLE_GRID = 4097
_POLE_MARGIN = 1e-7


class Status(enum.IntFlag):
    """What went wrong in a fit. The numbers are stored in files, and never change."""

    OK = 0
    RANK_DEFICIENT = 1
    POLE = 2
    NOT_CONVERGED = 4
    MIXED_MESHES = 8
    ILL_CONDITIONED = 16
    BAD_RUNS = 32


class TTest(NamedTuple):
    """A two-sided test of each term. It is NaN for a term that was dropped."""

    std_errors: Float[Array, " terms"]
    t_values: Float[Array, " terms"]
    p_values: Float[Array, " terms"]


class Solution(NamedTuple):
    """The fit of one output, or of m along a last axis."""

    coefficients: Float[Array, " terms *m"]
    kept: Bool[Array, " terms *m"]
    close_to_linear: Bool[Array, "*m"]
    status: Int[Array, "*m"]


def flag(condition: Any, status: Status) -> Array:
    """The status where the condition holds, and zero elsewhere."""
    return jnp.where(condition, jnp.int32(status.value), jnp.int32(0))


def t_test(
    factored: Factored,
    coefficients: Float[Array, " terms"],
    residuals: Float[Array, " n"],
    kept: Bool[Array, " terms"],
    size: Scalar,
    observed: Scalar,
) -> TTest:
    """Test each coefficient against the lack of fit of so many observed numbers."""
    freedom = observed - kept.sum()
    variance = jnp.maximum(residuals @ residuals / freedom, (ROUNDING * size) ** 2)
    errors = jnp.sqrt(variance) * jnp.linalg.norm(factored.root, axis=1)
    errors = jnp.where(kept & (freedom > 0), errors, jnp.nan)
    t = coefficients / errors
    return TTest(
        errors,
        t,
        betainc(freedom / 2, 0.5, lax.stop_gradient(freedom / (freedom + t * t))),
    )


def _prune(
    matrix: Float[Array, "n terms"],
    y: Float[Array, " n"],
    kept: Bool[Array, " terms"],
    observed: Scalar,
    significance: float,
) -> Array:
    """Drop the least significant term and refit, until every term passes its t-test.

    Dropping all the failures at once would lose each of a collinear pair.
    """

    def drop_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = state[0]
        factored = factor(matrix, kept)
        coefficients = factored.solve(y)
        residuals = y - matrix @ coefficients
        p = t_test(
            factored, coefficients, residuals, kept, jnp.ones(()), observed
        ).p_values
        p = jnp.nan_to_num(p).at[0].set(0)
        worst = jnp.argmax(p)
        fails = p[worst] > significance
        return kept.at[worst].set(kept[worst] & ~fails), fails

    return lax.while_loop(lambda state: state[1], drop_one, (kept, jnp.array(True)))[0]


def linearised(above: Above, below: Below, y: Float[Array, " n"]) -> Array:
    """The matrix of y = N - y (D - 1), which is linear in every coefficient (eq. 15)."""
    return jnp.hstack([above, -y[:, None] * below])


def predictions(
    coefficients: Float[Array, " terms"], above: Above, below: Below
) -> Array:
    """N / D at each run."""
    split = above.shape[1]
    return above @ coefficients[:split] / (1 + below @ coefficients[split:])


def jacobian(coefficients: Float[Array, " terms"], above: Above, below: Below) -> Array:
    """The derivative of `predictions` in the coefficients."""
    denominator = 1 + below @ coefficients[above.shape[1] :]
    fitted = predictions(coefficients, above, below)
    return linearised(above, below, fitted) / denominator[:, None]


def _refine(
    start: Float[Array, " terms"],
    kept: Bool[Array, " terms"],
    above: Above,
    below: Below,
    y: Float[Array, " n"],
) -> tuple[Array, Array]:
    """Minimise the true residual, which the linearised fit weights by the denominator."""
    # In these coordinates the Jacobian is orthonormal at the start. Otherwise collinear
    # terms in h would spoil both the damping and the implicit derivative.
    start, fixed_above, fixed_below = lax.stop_gradient((start, above, below))
    root = factor(jacobian(start, fixed_above, fixed_below), kept).root

    def residual(step: Array, data: tuple[Array, ...]) -> Array:
        start, root, dropped, above, below, y = data
        misfit = predictions(start + root @ step, above, below) - y
        return jnp.concatenate([misfit, dropped * step])

    data = (start, root, (~kept).astype(y.dtype), above, below, y)
    step, converged = marquardt(residual, jnp.zeros_like(start), data)
    return start + root @ step, converged


def _has_pole(basis: Basis, gammas: Array) -> Array:
    """Whether the denominator reaches zero between h = 0 and the coarsest mesh."""
    t = jnp.linspace(0, 1, _POLE_GRID) ** (1 / basis.denominator[0])
    return (
        jnp.min(1 + basis.below(t[:, None]) @ gammas)
        <= _POLE_MARGIN * jnp.abs(gammas).sum()
    )


def solve(
    basis: Basis,
    equations: Equations,
    significance: float | None,
    refine: bool,
) -> Solution:
    """Fit one output, pruning at this significance level if it is not None."""
    (above, below, y), observed = equations.masked(), equations.known.sum()
    size = lax.stop_gradient(jnp.abs(y).max())
    y = y / jnp.where(size > 0, size, 1)
    matrix = linearised(above, below, y)
    # An output that is zero in every run has no denominator to find.
    kept = (jnp.arange(basis.size) < basis.linear_size) | (size > 0)
    status = jnp.int32(0)
    if basis.denominator:
        singular = ~(dependence(matrix, kept).condition < MOST_CONDITION)
        status |= flag(singular, Status.RANK_DEFICIENT)
    if significance is not None:
        kept = _prune(*lax.stop_gradient((matrix, y)), kept, observed, significance)
    close = jnp.array(True)
    if not basis.denominator and significance is None:
        # Under vmap, every output then shares one factorisation.
        coefficients = least_squares(above, y)
    else:
        coefficients = least_squares(matrix, y, kept)
    if basis.denominator:
        before = jnp.sum((predictions(coefficients, above, below) - y) ** 2)
        refined, converged = _refine(coefficients, kept, above, below, y)
        after = jnp.sum((predictions(refined, above, below) - y) ** 2)
        # A gain of one residual variance is a move of one standard error.
        variance = after / jnp.maximum(observed - kept.sum(), 1)
        close = before - after <= variance + len(y) * (100 * ROUNDING) ** 2
        coefficients = refined if refine else coefficients
        pole = _has_pole(basis, lax.stop_gradient(coefficients[basis.linear_size :]))
        status |= flag(refine & ~converged, Status.NOT_CONVERGED) | flag(
            pole, Status.POLE
        )
    units = jnp.where(jnp.arange(basis.size) < basis.linear_size, size, 1)
    units = jnp.where(size > 0, units, 1)
    return Solution(coefficients * units, kept, close, status)
