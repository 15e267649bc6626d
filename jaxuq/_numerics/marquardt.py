"""Nonlinear least squares."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

# The fit has converged if a further step could remove no more than this share of the
# residual, plus a rounding error. Both were chosen by judgement.
_REMOVABLE_SHARE = 1e-4
_ROUNDING = 1e-11


def marquardt(
    residual: Callable[[Float[Array, " p"], Any], Float[Array, " n"]],
    start: Float[Array, " p"],
    data: Any = None,
) -> tuple[Float[Array, " p"], Bool[Array, ""]]:
    """Minimise |residual(parameters, data)|² by Levenberg-Marquardt.

    Jacobians come from autodiff. The minimiser is differentiable in `data` by the
    implicit function theorem. The tolerances suit parameters and residuals of order 1.

    Returns:
        The parameters, and whether they are a stationary point.
    """
    import optimistix as optx  # Slow to import.

    solver: Any = optx.LevenbergMarquardt(rtol=1e-13, atol=1e-14)
    solution: Any = optx.least_squares(
        residual, solver, lax.stop_gradient(start), data, max_steps=500, throw=False
    )
    # The solver can circle at rounding level without meeting its own test, so judge by
    # the part of the residual that a further step could still remove.
    found, fixed = lax.stop_gradient((solution.value, data))
    left = residual(found, fixed)
    jacobian = jax.jacfwd(residual)(found, fixed)
    removable = jnp.linalg.norm(jnp.linalg.qr(jacobian)[0].T @ left)
    return solution.value, removable <= _REMOVABLE_SHARE * jnp.linalg.norm(
        left
    ) + _ROUNDING
