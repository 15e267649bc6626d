"""Nonlinear least squares."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array, lax


def marquardt(
    residual: Callable[[Array, Any], Array], start: Array, data: Any = None
) -> tuple[Array, Array]:
    """Minimise |residual(parameters, data)|² by Levenberg-Marquardt.

    Jacobians come from autodiff. The minimiser is differentiable in `data` by the
    implicit function theorem. The tolerances suit parameters and residuals of order 1.

    Returns:
        The parameters, and whether they are a stationary point.
    """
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
    return solution.value, removable <= 1e-4 * jnp.linalg.norm(left) + 1e-11
