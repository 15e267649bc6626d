"""Factoring a covariance matrix that is singular but for rounding."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy.linalg import blas, lapack

from ..._errors import is_traced
from .kernel import Matrix

# Derived: the rounding error of a Cholesky factor, over the largest diagonal entry, is a
# few machine epsilons for each row. The constant part covers the kernel's own rounding.
_JITTER, _JITTER_PER_ROW = 2e-14, 4e-16
_RETRIES = 6


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, with the least jitter that rounding calls for.

    It is NaN if the matrix is not a covariance. Of a NumPy array, the lower triangle is read.
    """
    n = len(matrix)
    jitter = (_JITTER + _JITTER_PER_ROW * n) * matrix.diagonal().max()
    if is_traced(matrix):
        return jnp.linalg.cholesky(matrix + jitter * np.eye(n))
    for retry in range(_RETRIES):
        lifted = np.array(matrix, order="F")
        lifted.flat[:: n + 1] += 10**retry * jitter
        factor, failed = lapack.dpotrf(lifted, lower=True, overwrite_a=True)
        if not failed:
            return factor
    return np.full_like(matrix, np.nan)


def whitening(matrix: Matrix) -> Matrix:
    """The inverse of `cholesky`."""
    factor = cholesky(matrix)
    if is_traced(matrix):
        return solve_triangular(factor, jnp.eye(len(matrix)), lower=True)
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def whitened(rows: Matrix, whiten: Matrix) -> Matrix:
    """`rows @ whiten.T`, for half the work. NumPy rows are overwritten."""
    if is_traced(rows, whiten):
        return rows @ whiten.T
    return blas.dtrmm(1.0, whiten, rows.T, lower=True, overwrite_b=True).T


def low_rank_root(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """R with R Rᵀ = matrix, but for variances below the tolerance: shape (n, rank)."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=tolerance, lower=True)
    return np.tril(factor)[np.argsort(pivots), :rank]
