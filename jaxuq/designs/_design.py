"""`Design`, and the rules that every design follows."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._display import show_fields
from .._errors import Numbers, as_positive, as_real, is_traced, known, listing, require
from .._inputs.inputs import Inputs, require_continuous, require_inputs

MOST_RUNS = 1_000_000
# Three directions and time. Each size, and each pair of them, needs runs of its own.
MOST_SIZES = 4
# The budget has a share under each size's name, beside these.
_OTHER_SHARES = ("surrogate", "sampling")

# The levels of one discretisation size, or of several by name.
MeshSizes = Sequence[float] | Mapping[str, Sequence[float]]


class Design(eqx.Module):
    """Points at which to run a solver.

    Attributes:
        x: The inputs, of shape (n, d). A 1-D array is taken as n values of one input.
        h: The mesh size of each run, of shape (n,), or None. With k discretisation
            sizes, such as mesh size and time step, its shape is (n, k); k is at most 4.
        names: The name of each input, or None.
        size_names: The name of each of the k sizes, or None.
    """

    x: Float[Array, "n d"]
    h: Float[Array, " n *sizes"] | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    size_names: tuple[str, ...] | None = eqx.field(static=True)

    __repr__ = show_fields

    def __init__(
        self,
        x: Numbers,
        h: Numbers | None = None,
        *,
        names: Sequence[str] | None = None,
        size_names: Sequence[str] | None = None,
    ) -> None:
        self.x, self.h, self.names = checked_points(x, h, names)
        self.size_names = checked_size_names(size_names, self.h)

    def __len__(self) -> int:
        return len(self.x)


def refuse_rows(bad: Any, message: str) -> None:
    """Raise for the runs where `bad` is true, naming them at `{}` in the message."""
    if (flags := known(bad)) is not None and flags.any():
        rows = np.flatnonzero(flags.reshape(len(flags), -1).any(axis=1))
        noun = "run" if len(rows) == 1 else "runs"
        raise ValueError(message.format(f"{noun} {listing(rows)} (counting from 0)"))


class Points(NamedTuple):
    """Checked inputs, with their mesh sizes and names if they have them."""

    x: Float[Array, "n d"]
    h: Float[Array, " n *sizes"] | None
    names: tuple[str, ...] | None


def checked_points(x: Any, h: Any, names: Sequence[str] | None) -> Points:
    """The points of a design or of runs, as arrays."""
    x = as_real(x, "x")
    x = x[:, None] if x.ndim == 1 else x
    require(
        x.ndim == 2 and x.size > 0,
        f"x must have shape (runs, inputs), with at least one of each; got {x.shape}.",
    )
    refuse_rows(~(abs(x) < np.inf), "x is NaN or infinite in {}. Correct or remove it.")
    if h is not None:
        h = as_real(h, "h")
        h = h * np.ones(len(x)) if h.ndim == 0 else h
        require(
            h.ndim <= 2 and len(h) == len(x),
            f"h must hold one mesh size, or one row of sizes, for each of the {len(x)} "
            f"rows of x, got shape {h.shape}.",
        )
        _require_size_count(h.size // len(h), "h")
        refuse_rows(
            ~((h > 0) & (h < np.inf)),
            "h must be a positive mesh size, such as 1 / elements, but is not in {}.",
        )
    if names is not None:
        require(
            not isinstance(names, str)
            and len(names) == x.shape[1]
            and all(isinstance(name, str) for name in names),
            f"names must hold one string for each of the {x.shape[1]} inputs.",
        )
        names = tuple(names)
    return Points(x, h, names)


def _require_size_count(count: int, name: str) -> None:
    require(
        1 <= count <= MOST_SIZES,
        f"{name} must hold from 1 to {MOST_SIZES} discretisation sizes, got {count}. "
        "Sizes that are refined together count as one.",
    )


def checked_size_names(
    names: Sequence[str] | None, h: Float[Array, " n *sizes"] | None
) -> tuple[str, ...] | None:
    """The name of each column of h, as a tuple."""
    if names is None:
        return None
    require(
        isinstance(names, Sequence | np.ndarray)
        and not isinstance(names, str)
        and np.shape(h)[1:] == (len(names),),  # type: ignore[arg-type]
        f"size_names must hold one name for each column of an h of shape (runs, sizes); "
        f"got {names!r} for {'no h' if h is None else f'shape {h.shape}'}.",
    )
    return _usable_size_names(tuple(names))


def _usable_size_names(names: tuple[Any, ...]) -> tuple[str, ...]:
    require(
        all(isinstance(name, str) and name for name in names)
        and len(set(names)) == len(names),
        f"Each size needs a name of its own, such as 'dx' or 'dt'; got {names}.",
    )
    for name in names:
        require(
            name not in _OTHER_SHARES,
            f"A size cannot be called {name!r}, which is another share of the error "
            "budget. Rename it.",
        )
    return tuple(map(str, names))


class SizeLevels(NamedTuple):
    """What `mesh_sizes` says.

    Attributes:
        names: The name of each size, or None if it was a plain sequence.
        levels: The levels of each size, from coarse to fine.
    """

    names: tuple[str, ...] | None
    levels: tuple[Float[np.ndarray, " _levels"], ...]

    def as_h(self, rows: Float[np.ndarray, "n k"]) -> Float[np.ndarray, " n *sizes"]:
        """Rows of sizes in the shape of `Design.h`: (n,) for a plain sequence."""
        return rows[:, 0] if self.names is None else rows


def size_levels(mesh_sizes: MeshSizes) -> SizeLevels:
    """Read `mesh_sizes`: a sequence of levels, or a mapping from names to those."""
    if not isinstance(mesh_sizes, Mapping):
        return SizeLevels(None, (coarse_to_fine(mesh_sizes),))
    _require_size_count(len(mesh_sizes), "mesh_sizes")
    names = _usable_size_names(tuple(mesh_sizes))
    levels = (coarse_to_fine(mesh_sizes[n], f"mesh_sizes[{n!r}]") for n in names)
    return SizeLevels(names, tuple(levels))


def per_size(value: Any, name: str, check: Callable[[Any], Any] | None = None) -> Any:
    """A setting as one number, or as a tuple with one for each size.

    Each passes through `check`, which by default requires a positive number.
    """
    check = check or partial(as_positive, name=name)
    require(
        not isinstance(value, Mapping),
        f"Give {name} as a tuple, in the order of the mesh sizes, such as (2, 1).",
    )
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return check(value)
    _require_size_count(len(value), name)
    return tuple(map(check, value))


def coarse_to_fine(mesh_sizes: Any, name: str = "mesh_sizes") -> np.ndarray:
    """The distinct, positive levels of one size, in falling order."""
    require(
        not isinstance(mesh_sizes, Mapping),
        f"{name} must be the levels of one size here, such as (0.1, 0.05, 0.025). For "
        "several sizes, use designs.space_filling or run_study.",
    )
    sizes = np.atleast_1d(as_real(mesh_sizes, name))
    require(
        sizes.ndim == 1 and sizes.size > 0 and np.all((sizes > 0) & (sizes < np.inf)),
        f"{name} must be positive numbers, such as (0.1, 0.05, 0.025); got {sizes}.",
    )
    require(
        len(set(sizes)) == len(sizes),
        f"{name} repeats a size: {listing(sizes)}. List each mesh once.",
    )
    return np.sort(sizes)[::-1]


def require_runs(count: int) -> None:
    """Refuse a design too large to run."""
    require(
        count <= MOST_RUNS,
        f"This design has {count:,} runs, and the limit is {MOST_RUNS:,}. Use fewer "
        "inputs, or latin_hypercube with a chosen number of runs.",
    )


def decode(inputs: Inputs, coded: np.ndarray, spread: float) -> Any:
    """Map coded levels in [-1, 1] to mean ± spread * std, staying inside the support.

    A level that would leave the support moves to the quantile that it would have for a
    normal input.
    """
    require_inputs(inputs)
    require_continuous(inputs, "A classical design", "space_filling or latin_hypercube")
    spread = as_positive(spread, "spread")
    require(
        spread <= 8, f"spread is in standard deviations, at most 8; got {spread:g}."
    )
    xp: Any = jnp if is_traced(inputs) else np
    columns = []
    for name, each, level in zip(
        inputs.names, inputs.distributions, coded.T, strict=True
    ):
        mean, std = xp.asarray(each.mean), xp.asarray(each.std)
        require(
            xp.isfinite(std),
            f"A classical design steps in standard deviations, but {name} has no finite one. "
            "Use space_filling or latin_hypercube.",
        )
        steps = []
        for sign, bound in zip((-1, 1), each.support, strict=True):
            step = spread * std
            room = sign * (bound - mean)
            fits = step < room * (1 - 1e-9)
            if not known(fits):
                quantile = sign * (xp.asarray(each.from_normal(sign * spread)) - mean)
                # For a very skewed input that quantile can sit on the bound, or on the
                # wrong side of the mean.
                usable = (quantile > 0.1 * room) & (quantile < room * (1 - 1e-9))
                step = xp.where(fits, step, xp.where(usable, quantile, 0.99 * room))
            steps.append(step)
        columns.append(mean + level * xp.where(level < 0, *steps))
    return xp.stack(columns, axis=1)
