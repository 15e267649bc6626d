"""A table of finished runs."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from .._display import show_fields
from .._errors import Numbers, as_real, require
from .._numerics.arrays import finite_rows, namespace
from ..designs._design import checked_points, checked_size_names, refuse_rows

# The attributes that have a row for each run.
_COLUMNS = ("x", "y", "h", "gradient")


class Runs(eqx.Module):
    """The inputs, outputs and mesh sizes of finished solver runs.

    An output may be NaN, to record a run that failed. `fit` refuses such runs. An
    entry of the gradient may be NaN, where it is not known; the run's other numbers count.

    Attributes:
        x: The inputs, of shape (n, d). A 1-D array is taken as n values of one input.
        y: The outputs, of shape (n,) or (n, m).
        h: The mesh size of each run, of shape (n,), or None. With k discretisation
            sizes, such as mesh size and time step, its shape is (n, k); k is at most 4.
        names: The name of each input, or None.
        size_names: The name of each of the k sizes, or None.
        gradient: The derivative of each output by each input, on the run's own mesh
            and in the units of y and x, of shape y.shape + (d,); or None.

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
    gradient: Float[Array, " n *outputs d"] | None

    __repr__ = show_fields

    def __init__(
        self,
        x: Numbers,
        y: Numbers,
        h: Numbers | None = None,
        *,
        names: Sequence[str] | None = None,
        size_names: Sequence[str] | None = None,
        gradient: Numbers | None = None,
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
        shape = (*self.y.shape, self.x.shape[1])
        self.gradient = None if gradient is None else _as_gradient(gradient, shape)

    def __len__(self) -> int:
        return len(self.x)

    def replace(self, **changes: Any) -> "Runs":
        """A copy with some attributes replaced, checked as new runs are.

        Gradients belong to x and y, so to replace either, say what `gradient` becomes.
        """
        require(
            self.gradient is None
            or "gradient" in changes
            or not changes.keys() & {"x", "y"},
            "These runs have gradients, which would not suit a new x or y. Give "
            "gradient= too, or gradient=None to drop them.",
        )
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(Runs)}
        return Runs(**fields | changes)

    def select(self, rows: Any) -> "Runs":
        """The runs at these indices, or where this mask is true."""
        columns = {name: getattr(self, name) for name in _COLUMNS}
        return self.replace(**{k: v[rows] for k, v in columns.items() if v is not None})

    def output(self, column: int) -> "Runs":
        """The runs with just one of their outputs, as a y of shape (n,)."""
        n, d = self.x.shape
        y, gradient = self.y.reshape(n, -1)[:, column], self.gradient
        if gradient is not None:
            gradient = gradient.reshape(n, -1, d)[:, column]
        return self.replace(y=y, gradient=gradient)

    def join(self, other: "Runs") -> "Runs":
        """These runs, followed by others of the same inputs and outputs.

        If only one of the two has gradients, those of the other are NaN: not known.
        """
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
        xp, joined = namespace(self, other), {}
        for name in _COLUMNS:
            parts = [getattr(self, name), getattr(other, name)]
            if given := [part for part in parts if part is not None]:
                blank = (
                    np.full((len(r), *given[0].shape[1:]), np.nan)
                    for r in (self, other)
                )
                joined[name] = xp.concatenate(
                    [b if a is None else a for a, b in zip(parts, blank, strict=True)]
                )
        names, sizes = self.names or other.names, self.size_names or other.size_names
        return Runs(**joined, names=names, size_names=sizes)

    def finite(self) -> "Runs":
        """The runs whose outputs are all finite, whatever their gradients."""
        return self.select(finite_rows(self.y))


def _as_gradient(gradient: Numbers, shape: tuple[int, ...]) -> Any:
    array = as_real(gradient, "gradient")
    if (*array.shape, 1) == shape:  # One input needs no axis, as in x.
        return array[..., None]
    require(
        array.shape == shape,
        f"gradient must have shape {shape}, that of y and then one entry for each input; "
        f"got {array.shape}.",
    )
    return array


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
