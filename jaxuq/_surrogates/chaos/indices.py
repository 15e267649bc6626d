"""Sobol indices from the coefficients of an expansion.

The first-order index of an input is Var E[y | x_i] / Var y, and its total index is
E Var[y | every other input] / Var y. For independent inputs each is a sum of squared
coefficients. For correlated ones the terms are Hermite polynomials in independent scores
z, and both are still exact: x_i is a function of z along one direction, and the other
inputs leave z free along another.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import factorial

from ..._numerics.arrays import namespace
from .basis import ChaosBasis
from .terms import Term, as_degrees

Coefficients = Float[Any, "terms m"]


def first_variances(
    basis: ChaosBasis, terms: Sequence[Term], coefficients: Coefficients
) -> Float[Any, "d m"]:
    """Var E[y | x_i] for each input."""
    xp, degrees = namespace(basis, coefficients), as_degrees(terms, len(basis.names))
    total = degrees.sum(axis=1)
    variances = list(((total == degrees.T) & (total > 0)) @ coefficients**2)
    if basis.whitening is not None:
        tied = degrees[:, basis.correlated]
        # Given a·z = s, a term averages to sqrt(k! / α!) a^α times ψ_k(s), where k = |α|.
        ways = np.sqrt(factorial(total) / factorial(tied).prod(axis=1))
        orders = np.arange(1, total.max() + 1)[:, None]
        by_order = ways * (total == orders) * (tied.sum(axis=1) == total)
        for i, a in zip(basis.correlated, xp.linalg.inv(basis.whitening), strict=True):
            averages = (by_order * (a**tied).prod(axis=1)) @ coefficients
            variances[i] = (averages**2).sum(axis=0)
    return xp.stack(variances)


def total_variances(
    basis: ChaosBasis, terms: Sequence[Term], coefficients: Coefficients
) -> Float[Any, "d m"]:
    """E Var[y | every other input] for each input."""
    xp, degrees = namespace(basis, coefficients), as_degrees(terms, len(basis.names))
    variances = list((degrees.T > 0) @ coefficients**2)
    if basis.whitening is not None:
        steps = _derivatives(terms, basis.correlated)
        for i, column in zip(basis.correlated, basis.whitening, strict=True):
            # Along a unit vector b, the variance is Σ (-1)^(k+1) E[(∂_b^k y)²] / k!.
            b, slope, variance = (
                column / xp.linalg.norm(column),
                coefficients,
                0 * variances[i],
            )
            for k, (source, target, variable, root) in enumerate(steps, 1):
                parts = (b[variable] * root / np.sqrt(k))[:, None] * slope[source]
                slope = _sums(parts, target)
                variance = variance - (-1) ** k * (slope**2).sum(axis=0)
            variances[i] = variance
    return xp.stack(variances)


def _derivatives(
    terms: Sequence[Term], variables: Sequence[int]
) -> list[list[np.ndarray]]:
    """For each further derivative, the entries of its matrix: ψ_k' = sqrt(k) ψ_(k-1)."""
    steps: list[list[np.ndarray]] = []
    while True:
        lowered: dict[Term, int] = {}
        entries = []
        for source, term in enumerate(terms):
            for place, (i, k) in enumerate(term):
                if i in variables:
                    lower = (*term[:place], *[(i, k - 1)][: k - 1], *term[place + 1 :])
                    target = lowered.setdefault(lower, len(lowered))
                    entries.append((source, target, variables.index(i), np.sqrt(k)))
        if not entries:
            return steps
        steps.append([np.array(column) for column in zip(*entries, strict=True)])
        terms = list(lowered)


def _sums(parts: Float[Any, "k m"], target: np.ndarray) -> Float[Any, "targets m"]:
    sums = namespace(parts).zeros((target.max() + 1, parts.shape[1]))
    if not isinstance(sums, np.ndarray):
        return sums.at[target].add(parts)
    np.add.at(sums, target, parts)
    return sums
