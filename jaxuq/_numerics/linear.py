"""Linear least squares by a QR factorisation of scaled columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

# Beyond this condition number of the scaled columns, the columns count as dependent.
MOST_CONDITION = 1e10


class Factored(NamedTuple):
    """A matrix A with `A[:, keep] = q @ inv(root)`, ready for any right-hand side.

    `root @ root.T` is the inverse of AᵀA. Its rows are zero for dropped columns.
    """

    q: Array
    root: Array

    def solve(self, y: Array) -> Array:
        """The coefficients that minimise |A c - y|, for y of shape (n,) or (n, m)."""
        return self.root @ (self.q.T @ y)

    @property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix."""
        return jnp.sum(self.q**2, axis=1)


def _scaled(matrix: Array, keep: Array | None) -> tuple[Array, Array]:
    """Unit columns, and their factors. A dropped column is moved to a row of its own.

    That keeps the shape fixed and the rank full, so the choice may be traced.
    """
    size = lax.stop_gradient(jnp.linalg.norm(matrix, axis=0))
    factor = 1 / jnp.where(size > 0, size, 1)
    if keep is None:
        return matrix * factor, factor
    factor = jnp.where(keep, factor, 0)
    return jnp.vstack([matrix * factor, jnp.diag(~keep).astype(matrix.dtype)]), factor


def factor(matrix: Array, keep: Array | None = None) -> Factored:
    """Factor a tall matrix, leaving out the columns where `keep` is false.

    QR is used, and not the SVD, whose derivative is NaN at the repeated singular values
    that every symmetric design has.
    """
    scaled, scale = _scaled(matrix, keep)
    q, r = jnp.linalg.qr(scaled)
    inverse = solve_triangular(r, jnp.eye(len(r), dtype=r.dtype))
    return Factored(q[: len(matrix)], scale[:, None] * inverse)


def least_squares(matrix: Array, y: Array, keep: Array | None = None) -> Array:
    """The coefficients that minimise |matrix @ c - y|, refined once."""
    factored = factor(matrix, keep)
    coefficients = factored.solve(y)
    return coefficients + factored.solve(y - matrix @ coefficients)


def dependence(matrix: Array, keep: Array | None = None) -> tuple[Array, Array]:
    """The condition number of the scaled columns, and their weakest combination."""
    scaled, _ = _scaled(lax.stop_gradient(matrix), keep)
    _, singular, right = jnp.linalg.svd(scaled, full_matrices=False)
    return singular[0] / singular[-1], right[-1]
