"""Linear least squares by a QR factorisation of scaled columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Scalar

from .arrays import constant, namespace

# Beyond this condition number of the scaled columns, the columns count as dependent.
# Chosen by judgement: it leaves about six of float64's sixteen digits.
MOST_CONDITION = 1e10
# A run whose leverage is this close to 1, to rounding, cannot be left out.
FULL_LEVERAGE = 1e-9


class Factored(NamedTuple):
    """A matrix A with `A[:, keep] = q @ inv(root)`, ready for any right-hand side.

    `root @ root.T` is the inverse of AᵀA. Its rows are zero for dropped columns.
    """

    q: Float[Array, "n terms"]
    root: Float[Array, "terms terms"]

    def solve(self, y: Float[Array, " n *m"]) -> Float[Array, " terms *m"]:
        """The coefficients that minimise |A c - y|."""
        return self.root @ (self.q.T @ y)


class Dependence(NamedTuple):
    """How nearly dependent a matrix's scaled columns are."""

    condition: Scalar
    weakest: Float[Array, " terms"]  # The combination of them that is nearest zero.


def _scaled(
    matrix: Float[Array, "n terms"], keep: Bool[Array, " terms"] | None
) -> tuple[Array, Array]:
    """Unit columns, and their factors. A dropped column is moved to a row of its own.

    That keeps the shape fixed and the rank full, so the choice may be traced.
    """
    size = lax.stop_gradient(jnp.linalg.norm(matrix, axis=0))
    factor = 1 / jnp.where(size > 0, size, 1)
    if keep is None:
        return matrix * factor, factor
    factor = jnp.where(keep, factor, 0)
    return jnp.vstack([matrix * factor, jnp.diag(~keep).astype(matrix.dtype)]), factor


def factor(
    matrix: Float[Array, "n terms"], keep: Bool[Array, " terms"] | None = None
) -> Factored:
    """Factor a tall matrix, leaving out the columns where `keep` is false.

    QR is used, and not the SVD, whose derivative is NaN at the repeated singular values
    that every symmetric design has.
    """
    scaled, scale = _scaled(matrix, keep)
    q, r = jnp.linalg.qr(scaled)
    inverse = solve_triangular(r, jnp.eye(len(r), dtype=r.dtype))
    return Factored(q[: len(matrix)], scale[:, None] * inverse)


def least_squares(
    matrix: Float[Array, "n terms"],
    y: Float[Array, " n *m"],
    keep: Bool[Array, " terms"] | None = None,
) -> Float[Array, " terms *m"]:
    """The coefficients that minimise |matrix @ c - y|, refined once."""
    factored = factor(matrix, keep)
    coefficients = factored.solve(y)
    return coefficients + factored.solve(y - matrix @ coefficients)


def left_out(
    q: Float[Any, "rows terms"], residuals: Float[Any, " rows"], runs: int
) -> Float[Any, " runs"]:
    """Each run's residual in a fit without it, or NaN if the fit cannot do without it.

    q has orthonormal columns. The rows come in blocks of one for each run, and all of a
    run's rows are left out together. The residual is that in the first block.
    """
    xp = namespace(q, residuals)
    own = q.reshape(-1, runs, q.shape[1]).swapaxes(0, 1)
    if own.shape[1] == 1:
        spare = 1 - (q**2).sum(axis=1)
        return residuals / xp.where(spare > FULL_LEVERAGE, spare, np.nan)
    identity = xp.eye(own.shape[1])
    spare = identity - own @ own.mT
    free = xp.linalg.eigvalsh(constant(spare))[:, 0] > FULL_LEVERAGE
    spare = xp.where(free[:, None, None], spare, identity)
    errors = xp.linalg.solve(spare, residuals.reshape(-1, runs).T[..., None])
    return xp.where(free, errors[:, 0, 0], np.nan)


def dependence(
    matrix: Float[Array, "n terms"], keep: Bool[Array, " terms"] | None = None
) -> Dependence:
    """The condition number of the scaled columns, and their weakest combination."""
    scaled, _ = _scaled(lax.stop_gradient(matrix), keep)
    _, singular, right = jnp.linalg.svd(scaled, full_matrices=False)
    return Dependence(singular[0] / singular[-1], right[-1])
