"""A power series in the mesh size."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from ..._errors import as_count, require
from ...designs._design import per_size
from .basis import Basis, Block
from .surface import SurfaceMethod

MOST_MESH_TERMS = 8


def series(order: float, step: float, terms: int) -> tuple[float, ...]:
    """The powers of h in a series."""
    return tuple(order + k * step for k in range(terms))


def couplings(coupling: int | Sequence[int], terms: int) -> tuple[int, ...]:
    """The degree in the inputs of each term in h."""
    if not isinstance(coupling, Sequence):
        return (as_count(coupling, "coupling", 0, 30), *[0] * terms)[:terms]
    require(
        len(coupling) == terms,
        f"coupling must be one degree, or one for each of the {terms} terms in h; got "
        f"{coupling!r}.",
    )
    return tuple(as_count(degree, "coupling", 0, 30) for degree in coupling)


class Richardson(SurfaceMethod):
    """y = P(x) + P1(x) h^q + P2(x) h^2q + ..., by linear least squares.

    The default is Alvin's eq. 3. `terms=2` is Kammer's eq. 9, and `terms=2, coupling=2`
    his eq. 30. It needs one more mesh than it has terms. On coarse meshes `Rational` is
    often more accurate, unless the output passes through zero.

    With several sizes, such as mesh size and time step, each has a series of its own and
    their errors add. Any interaction between them is not modelled.

    If the runs have gradients it fits those too. Their mesh error is the slope of the terms
    in h, so it takes a `coupling` of 1 or more to remove it.

    Args:
        order: The solver's order of convergence q, any positive number; or one for
            each size, such as (2, 1). `verify_order(runs).order` observes them.
        terms: The number of powers of h.
        degree: The degree of P, the continuum surface.
        coupling: The degree of P1, with the later terms constant; or one degree for each.
        step: The difference between successive powers of h. The default is `order`; use
            1 for a scheme whose error has odd powers too. Several sizes may have one each.
        prune, significance: As for `Polynomial`.
    """

    order: float | tuple[float, ...] = eqx.field(static=True)
    terms: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    coupling: tuple[int, ...] = eqx.field(static=True)
    step: float | tuple[float, ...] = eqx.field(static=True)
    prune: bool = eqx.field(static=True)
    significance: float = eqx.field(static=True)

    def __init__(
        self,
        order: float | Sequence[float] = 2,
        terms: int = 1,
        *,
        degree: int = 2,
        coupling: int | Sequence[int] = 1,
        step: float | Sequence[float] | None = None,
        prune: bool = False,
        significance: float = 0.05,
    ) -> None:
        orders = per_size(order, "order")
        steps = orders if step is None else per_size(step, "step")
        require(
            np.size(steps) in (1, np.size(orders)),
            f"step must be one number, or one for each order; got {step!r}.",
        )
        # One power is kept as a number, which the first version of the file can hold.
        self.order, self.step = (
            p if np.size(p) > 1 else np.asarray(p).item() for p in (orders, steps)
        )
        self.terms = as_count(terms, "terms", 1, MOST_MESH_TERMS)
        self.degree = as_count(degree, "degree", 0, 30)
        self.coupling = couplings(coupling, self.terms)
        self._set_pruning(prune, significance)

    def basis(self, dimension: int) -> Basis:
        blocks = (
            Block(float(power), degree, size)
            for size, (order, step) in enumerate(np.broadcast(self.order, self.step))
            for power, degree in zip(
                series(order, step, self.terms), self.coupling, strict=True
            )
        )
        return Basis(dimension, self.degree, tuple(blocks))
