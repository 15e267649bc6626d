"""A rational function of the mesh size."""

from collections.abc import Sequence

import equinox as eqx

from ..._errors import as_count, as_positive
from .basis import Basis, Block
from .richardson import MOST_MESH_TERMS, couplings, series
from .surface import SurfaceMethod


class Rational(SurfaceMethod):
    """y = (P(x) + P1(x) h^q + ...) / (1 + γ1 h^q + γ2 h^2q + ...).

    The default is Kammer's eq. 33, and `numerator=1` is his eq. 13. The fit starts from
    the linearised problem and ends with Levenberg-Marquardt. A denominator that reaches
    zero between h = 0 and the coarsest mesh is reported as a failed fit.

    The mesh error is taken as a share of y. So the zero of y must be meaningful (kelvin,
    not Celsius), and an output that changes sign is better served by `Richardson`.
    It takes only one size. If the runs have gradients it fits those too.

    Args:
        order: The solver's order of convergence q.
        numerator, denominator: The number of powers of h in each.
        degree, coupling, step: As for `Richardson`.
        refine: False keeps the linearised fit, as the paper does.
        prune, significance: As for `Polynomial`. The tests use the linearised problem.
    """

    order: float = eqx.field(static=True)
    numerator: int = eqx.field(static=True)
    denominator: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    coupling: tuple[int, ...] = eqx.field(static=True)
    step: float = eqx.field(static=True)
    refine: bool = eqx.field(static=True)
    prune: bool = eqx.field(static=True)
    significance: float = eqx.field(static=True)

    def __init__(
        self,
        order: float = 2,
        numerator: int = 0,
        denominator: int = 2,
        *,
        degree: int = 2,
        coupling: int | Sequence[int] = 1,
        step: float | None = None,
        refine: bool = True,
        prune: bool = False,
        significance: float = 0.05,
    ) -> None:
        self.order = as_positive(order, "order")
        self.numerator = as_count(numerator, "numerator", 0, MOST_MESH_TERMS)
        self.denominator = as_count(denominator, "denominator", 1, MOST_MESH_TERMS)
        self.degree = as_count(degree, "degree", 0, 30)
        self.coupling = couplings(coupling, self.numerator)
        self.step = self.order if step is None else as_positive(step, "step")
        self.refine = bool(refine)
        self._set_pruning(prune, significance)

    def basis(self, dimension: int) -> Basis:
        above = series(self.order, self.step, self.numerator)
        return Basis(
            dimension,
            self.degree,
            tuple(map(Block, above, self.coupling)),
            series(self.order, self.step, self.denominator),
        )
