"""Factoring a covariance matrix that is singular but for rounding."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy.linalg import lapack

from ..._errors import is_traced
from .kernel import Matrix

# Derived: the rounding error of a Cholesky factor, over the largest diagonal entry, is a
# few machine epsilons for each row. The constant part covers the kernel's own rounding.
_JITTER, _JITTER_PER_ROW = 2e-14, 4e-16
_RETRIES = 6


def whitening(matrix: Matrix) -> Matrix:
    """The inverse Cholesky factor, with the least jitter that rounding calls for.

    It is NaN if the matrix is not a covariance.
    """
    n = len(matrix)
    jitter = (_JITTER + _JITTER_PER_ROW * n) * matrix.diagonal().max() * np.eye(n)
    if is_traced(matrix):
        factor = jnp.linalg.cholesky(matrix + jitter)
        return solve_triangular(factor, jnp.eye(n), lower=True)
    for retry in range(_RETRIES):
        factor, failed = lapack.dpotrf(matrix + 10**retry * jitter, lower=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return np.full_like(matrix, np.nan)


def low_rank_root(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """R with R Rᵀ = matrix, but for variances below the tolerance: shape (n, rank)."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=tolerance, lower=True)
    return np.tril(factor)[np.argsort(pivots), :rank]
