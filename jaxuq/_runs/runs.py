"""A table of finished runs."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .._display import show_fields
from .._errors import as_real, is_traced, require
from ..designs._design import checked_points, checked_size_names, refuse_rows


class Runs(eqx.Module):
    """The inputs, outputs and mesh sizes of finished solver runs.

    An output may be NaN, to record a run that failed. `fit` refuses such runs.

    Attributes:
        x: The inputs, of shape (n, d). A 1-D array is taken as n values of one input.
        y: The outputs, of shape (n,) or (n, m).
        h: The mesh size of each run, of shape (n,), or None. With k discretisation
            sizes, such as mesh size and time step, its shape is (n, k); k is at most 4.
        names: The name of each input, or None.
        size_names: The name of each of the k sizes, or None.

    Example:
        >>> runs = uq.Runs([1, 2, 3], [1.1, 4.1, 9.4], [0.1, 0.1, 0.2])
        >>> len(runs.select(runs.h == 0.1))
        2
    """

    x: Float[Array, "n d"]
    y: Float[Array, " n *outputs"]
    h: Float[Array, " n *sizes"] | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    size_names: tuple[str, ...] | None = eqx.field(static=True)

    __repr__ = show_fields

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        h: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
        size_names: Sequence[str] | None = None,
    ) -> None:
        self.x, self.h, self.names = checked_points(x, h, names)
        self.size_names = checked_size_names(size_names, self.h)
        self.y = as_real(y, "y")
        n = len(self.x)
        require(
            self.y.ndim in (1, 2) and len(self.y) == n and self.y.size > 0,
            f"y must have shape ({n},) or ({n}, outputs), one row for each row of x; "
            f"got {self.y.shape}.",
        )

    def __len__(self) -> int:
        return len(self.x)

    def select(self, rows: Any) -> "Runs":
        """The runs at these indices, or where this mask is true."""
        h = None if self.h is None else self.h[rows]
        return Runs(
            self.x[rows], self.y[rows], h, names=self.names, size_names=self.size_names
        )

    def join(self, other: "Runs") -> "Runs":
        """These runs, followed by others of the same inputs and outputs."""
        require(
            isinstance(other, Runs)
            and (self.x.shape[1:], self.y.shape[1:])
            == (other.x.shape[1:], other.y.shape[1:])
            and (self.h is None) == (other.h is None)
            and (self.names == other.names or None in (self.names, other.names)),
            "Runs can be joined only if they have the same inputs in the same order, the "
            "same outputs, and mesh sizes in both or in neither.",
        )
        named = {self.size_names, other.size_names} - {None}
        require(
            np.shape(self.h)[1:] == np.shape(other.h)[1:] and len(named) < 2,  # type: ignore[arg-type]
            "Runs can be joined only if they have the same sizes in the same order.",
        )
        stack: Any = jnp.concatenate if is_traced(self, other) else np.concatenate
        pairs = ((self.x, other.x), (self.y, other.y), (self.h, other.h))
        x, y, h = (None if a is None else stack([a, b]) for a, b in pairs)
        names, sizes = self.names or other.names, self.size_names or other.size_names
        return Runs(x, y, h, names=names, size_names=sizes)  # type: ignore[arg-type]

    def finite(self) -> "Runs":
        """The runs whose outputs are all finite."""
        return self.select(np.isfinite(self.y).reshape(len(self), -1).all(axis=1))


def require_usable(runs: Any) -> None:
    """Refuse anything but `Runs` with finite outputs."""
    if not isinstance(runs, Runs):
        raise ValueError(
            f"runs must come from evaluate or Runs(x, y, h), got {type(runs).__name__}."
        )
    refuse_rows(
        ~(abs(runs.y) < np.inf),
        "y is NaN or infinite in {}. Run the solver there again, or use runs.finite() "
        "if you know that it did not fail for being near the failure region.",
    )
