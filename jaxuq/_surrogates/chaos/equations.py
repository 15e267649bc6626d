"""The runs as linear equations in an expansion's coefficients, and their solution."""

import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.arrays import constant, namespace
from ..._numerics.linear import left_out
from ..._runs.runs import Runs
from .basis import ChaosBasis
from .mesh_factors import MeshFactors
from .terms import Factors

# A slope in a standardised variable counts as this many times a value. Derived: the
# slopes of the terms that a fit omits are together about twice as large as their values.
SLOPE_WEIGHT = 0.5


class Equations(NamedTuple):
    """A block of n rows for the values, and with gradients one more for each variable.

    Attributes:
        values, slopes: Each variable's polynomials at the runs, and their weighted slopes.
        factors, mixing: From `MeshFactors.orthonormal`.
        y: The right-hand side of each output.
        known: False, with a y of 0, where an entry of a gradient is missing.
    """

    values: Float[Any, "degrees d n"]
    slopes: Float[Any, "degrees d n"] | None
    factors: Float[Any, "factors n"]
    mixing: Float[Any, "factors factors"]
    y: Float[Any, "m rows"]
    known: Bool[Any, "m rows"]

    @classmethod
    def of(cls, basis: ChaosBasis, mesh: MeshFactors, runs: Runs, degree: int) -> Self:
        xp, (n, d) = namespace(basis, runs), runs.x.shape
        x, y = xp.asarray(runs.x).T, xp.asarray(runs.y).reshape(1, n, -1)
        h = xp.ones((1, n)) if runs.h is None else xp.asarray(runs.h).reshape(n, -1).T
        u, each = xp.stack(basis.variables(x)), np.arange(d)[:, None]
        values, slopes = basis.polynomials(each, u, degree), None
        known = xp.ones(y.shape, bool)
        if runs.gradient is not None:
            slopes = SLOPE_WEIGHT * xp.stack(basis.derivatives(each, u, values))
            gradient = xp.asarray(runs.gradient).reshape(n, -1, d).transpose(2, 0, 1)
            observed, given = basis.slopes(x, gradient)
            y = xp.concatenate([y, SLOPE_WEIGHT * observed])
            known = xp.concatenate([known, given])
        y, known = (each.reshape(-1, each.shape[-1]).T for each in (y, known))
        factors, mixing = mesh.orthonormal(h / h.max(axis=1, keepdims=True))
        return cls(xp.stack(values), slopes, factors, mixing, y, known)

    def _blocks(self, terms: Factors) -> list[Float[Any, "terms n"]]:
        """The terms at the runs, and with gradients their slopes in each of their places."""
        places = list(zip(terms.degrees.T, terms.variables.T, strict=True))
        values = [self.values[place] for place in places]
        if len(self.factors) > 1:
            values.append(self.factors[terms.mesh])
        blocks = [math.prod(values[1:], start=values[0])]
        if self.slopes is not None:
            for j, place in enumerate(places):
                others = values[:j] + values[j + 1 :]
                blocks.append(math.prod(others, start=self.slopes[place]))
        return blocks

    def candidates(self, terms: Factors, known: Bool[np.ndarray, " rows"]) -> Any:
        """A row for each term. With gradients it is sparse: a term has few variables."""
        blocks = self._blocks(terms)
        if self.slopes is None:
            return blocks[0]
        from scipy.sparse import csr_array

        count, n = blocks[0].shape
        block = np.c_[np.zeros(count, int), 1 + terms.variables]
        columns = (n * block[..., None] + np.arange(n)).reshape(count, -1)
        entries = np.hstack(blocks) * known[columns]
        starts = np.arange(count + 1) * columns.shape[1]
        return csr_array(
            (entries.ravel(), columns.ravel(), starts), (count, len(known))
        )

    def matrix(self, terms: Factors) -> Float[Any, "rows terms"]:
        """A column for each term, for NumPy or JAX."""
        xp, (values, *slopes) = namespace(self, terms), self._blocks(terms)
        if not slopes:
            return values.T
        chooses = terms.variables[:, None] == np.arange(self.values.shape[1])[:, None]
        by_variable = chooses.astype(values.dtype) @ xp.stack(slopes, axis=1)
        return xp.hstack([values, by_variable.reshape(len(values), -1)]).T


class Solution(NamedTuple):
    """The least-squares fit of each of m outputs.

    Attributes:
        coefficients: Those of the output's own terms, with orthonormal mesh factors.
        loo_residuals: Each run's error in a fit of the same terms without it.
        correction: The factor by which their mean square understates that over the inputs.
    """

    coefficients: Float[Any, "m terms"]
    residuals: Float[Any, "m n"]
    loo_residuals: Float[Any, "m n"]
    correction: Float[Any, " m"]


def correction(rows: Any, terms: Any, trace: Any) -> Any:
    """Chapelle's factor for small samples, as Blatman and Sudret use it.

    `trace` is that of the inverse of AᵀA, which is the variance that unit residuals give
    the expansion. It grows where the runs cover the inputs badly.
    """
    return rows / (rows - terms) * (1 + trace)


def solve(equations: Equations, terms: Factors, used: Bool[Any, "m terms"]) -> Solution:
    """Fit each output's own terms, which are padded to one length where `used` is false."""
    n = equations.values.shape[-1]

    def one_output(terms: Factors, used: Any, y: Any, known: Any) -> Solution:
        xp = namespace(equations, y)
        matrix = equations.matrix(terms) * known[:, None] * used
        # A spare column gets a row of its own, which keeps the rank full.
        q, r = xp.linalg.qr(xp.vstack([matrix, xp.diag(~used)]))
        q, root = q[: len(y)], xp.linalg.inv(r) * used[:, None]
        coefficients = root @ (y @ q)
        coefficients = coefficients + root @ ((y - matrix @ coefficients) @ q)
        residuals = y - matrix @ coefficients
        trace = (terms.mesh == 0) @ (root**2).sum(axis=1)
        factor = correction(known.sum(), used.sum(), trace)
        loo = left_out(constant(q), constant(residuals), n)
        return Solution(coefficients, residuals[:n], loo, factor)

    arguments = (terms, used, equations.y, equations.known)
    if namespace(equations) is not np:
        return jax.vmap(one_output)(*arguments)
    each = [
        one_output(Factors(*(a[j] for a in terms)), *(a[j] for a in arguments[1:]))
        for j in range(len(used))
    ]
    return Solution(*map(np.stack, zip(*each, strict=True)))
