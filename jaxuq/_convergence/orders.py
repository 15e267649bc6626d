"""Stated orders of convergence, one for each discretisation size."""

from collections.abc import Sequence

from .._errors import require
from ..designs._design import per_size
from .extrapolate import as_order

# As users give them, and as they are kept. None stands for an order that is not known.
OrdersLike = float | Sequence[float | None] | None
Orders = float | tuple[float | None, ...] | None


def as_orders(order: OrdersLike) -> Orders:
    """One checked order, or a tuple of them."""
    return per_size(order, "order", as_order)


def order_of_each(order: Orders, sizes: int) -> tuple[float | None, ...]:
    """The order of each of so many sizes."""
    if order is None:
        return (None,) * sizes
    each = order if isinstance(order, tuple) else (order,)
    require(
        len(each) == sizes,
        f"order must hold one order for each mesh size, which makes {sizes}; got {order}. "
        "Give None for any that is not known.",
    )
    return each
