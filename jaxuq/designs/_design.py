"""`Design`, and the rules that every design follows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .._errors import as_positive, as_real, is_traced, known, listing, require
from .._inputs.inputs import Inputs, require_inputs

MOST_RUNS = 1_000_000


class Design(eqx.Module):
    """Points at which to run a solver.

    Attributes:
        x: The inputs, of shape (n, d). A 1-D array is taken as n values of one input.
        h: The mesh size of each run, of shape (n,), or None.
        names: The name of each input, or None.
    """

    x: Float[Array, "n d"]
    h: Float[Array, " n"] | None
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        x: ArrayLike,
        h: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        self.x, self.h, self.names = checked_points(x, h, names)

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
    h: Float[Array, " n"] | None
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
            h.shape == x.shape[:1],
            f"h must hold one mesh size for each of the {len(x)} rows of x, got shape "
            f"{h.shape}.",
        )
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


def coarse_to_fine(mesh_sizes: Any) -> np.ndarray:
    """Distinct, positive mesh sizes in falling order."""
    sizes = np.atleast_1d(as_real(mesh_sizes, "mesh_sizes"))
    require(
        sizes.ndim == 1 and sizes.size > 0 and np.all((sizes > 0) & (sizes < np.inf)),
        f"mesh_sizes must be positive numbers, such as (0.1, 0.05, 0.025); got {sizes}.",
    )
    require(
        len(set(sizes)) == len(sizes),
        f"mesh_sizes repeats a size: {listing(sizes)}. List each mesh once.",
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
    spread = as_positive(spread, "spread")
    require(
        spread <= 8, f"spread is in standard deviations, at most 8; got {spread:g}."
    )
    xp: Any = jnp if is_traced(inputs) else np
    columns = []
    for each, level in zip(inputs.distributions, coded.T, strict=True):
        mean, std = xp.asarray(each.mean), xp.asarray(each.std)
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
