"""The powers of the discretisation sizes that multiply an expansion's terms."""

import itertools
import math
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from ..._convergence.orders import order_of_each
from ..._errors import known, require
from ..._numerics.arrays import namespace
from ..._runs.meshes import distinct_meshes, refined_sizes, size_count
from ..._runs.runs import Runs
from ..._runs.sizes import require_separable

# A power is left out if the earlier ones give all but this share of it on these meshes.
# Chosen by judgement: it would multiply the runs' errors ten thousand times.
_INDEPENDENT = 1e-4


class MeshFactors(NamedTuple):
    """1, then h^q for each size that the runs refine, then what else their meshes allow.

    Those are h^2q, which takes three meshes, and the product for each pair of sizes.

    Attributes:
        powers: For each factor, the power of each size.
        leading: The number of factors up to the last h^q. Every fit has these.
    """

    powers: tuple[tuple[float, ...], ...]
    leading: int

    @classmethod
    def of(cls, runs: Runs, order: Any) -> Self:
        k, refined = size_count(runs), refined_sizes(runs)
        if not refined:
            return cls(((0.0,) * k,), 1)
        first = np.diag(np.array(order_of_each(order, k), float))
        require_separable(runs)
        h = np.asarray(runs.h).reshape(len(runs), k)
        leading = [np.zeros(k), *first[list(refined)]]
        later = [2 * first[j] for j in refined if len(distinct_meshes(h[:, j])) > 2]
        later += [a + b for a, b in itertools.combinations(leading[1:], 2)]
        powers: list[np.ndarray] = []
        for place, power in enumerate(leading + later):
            matrix = ((h / h.max(axis=0))[:, None] ** [*powers, power]).prod(axis=-1)
            r = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0)).R
            if len(r) > len(powers) and abs(r[-1, -1]) > _INDEPENDENT:
                powers.append(power)
            else:
                require(
                    place >= len(leading),
                    "These meshes cannot tell the error of each size from the others' and "
                    "from the continuum. Add runs that change one size at a time.",
                )
        return cls(tuple(tuple(power.tolist()) for power in powers), len(leading))

    def require_suits(self, runs: Runs) -> None:
        """Refuse runs whose meshes do not determine these factors, or call for others."""
        if runs.h is not None and (h := known(runs.h)) is not None:
            h = h.reshape(len(h), -1)
            factors = self.at((h / h.max(axis=0)).T)
            require(
                np.linalg.matrix_rank(factors) == len(factors)
                and len(refined_sizes(runs)) == self.leading - 1,
                "refit needs runs on as many meshes as the first.",
            )

    def at(self, h: Float[Any, " sizes *batch"]) -> Float[Any, " factors *batch"]:
        """Each factor, for sizes that are divided by the coarsest."""

        def factor(power: tuple[float, ...]) -> Any:
            # A whole power is a product, which is quick and has a derivative at h = 0.
            each = (
                h[j] ** (int(q) if q.is_integer() else q) for j, q in enumerate(power)
            )
            return math.prod(each)

        return namespace(h).stack([factor(power) for power in self.powers])

    def orthonormal(
        self, h: Float[Any, "sizes n"]
    ) -> tuple[Float[Any, "factors n"], Float[Any, "factors factors"]]:
        """Combinations that are orthonormal over the runs, and the matrix that makes them.

        With most runs on one mesh, a term times h^q is nearly the term itself. A search
        could then take it in the term's place, and lose that part of the continuum.
        """
        xp, factors = namespace(h), self.at(h)
        mixing = xp.linalg.inv(xp.linalg.cholesky(factors @ factors.T / h.shape[1]))
        return mixing @ factors, mixing
