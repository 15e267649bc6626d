"""A polynomial in the inputs alone."""

import equinox as eqx

from ..._errors import as_count
from .basis import Basis
from .surface import SurfaceMethod


class Polynomial(SurfaceMethod):
    """The full polynomial of a total degree (Alvin eq. 1), for runs on one mesh.

    It keeps that mesh's bias, and ignores h. Prefer `Richardson` or `Rational` when the
    runs cover several meshes. If the runs have gradients it fits those too, and a quadratic
    in d inputs then needs d + 1 runs in place of (d + 1) (d + 2) / 2.

    Args:
        degree: The total degree in the inputs.
        prune: Drop terms that fail a t-test, one at a time, weakest first.
        significance: The level of that test.
    """

    degree: int = eqx.field(static=True)
    prune: bool = eqx.field(static=True)
    significance: float = eqx.field(static=True)

    def __init__(
        self, degree: int = 2, *, prune: bool = False, significance: float = 0.05
    ) -> None:
        self.degree = as_count(degree, "degree", 0, 30)
        self._set_pruning(prune, significance)

    def basis(self, dimension: int) -> Basis:
        return Basis(dimension, self.degree)
