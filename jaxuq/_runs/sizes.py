"""Runs with several discretisation sizes: which of them change, and whether apart."""

import itertools

import numpy as np
from jaxtyping import Bool, Float

from .._errors import known, require
from ..designs._design import Design
from .meshes import LEAST_MESH_RATIO, distinct_meshes, meshes
from .runs import Runs


def size_labels(runs: Runs | Design) -> tuple[str, ...]:
    """What a message calls each size: its name, or else "h" or "h[0]", "h[1]"."""
    if runs.h is None:
        return ()
    if runs.h.ndim == 1:
        return ("h",)
    return runs.size_names or tuple(f"h[{j}]" for j in range(runs.h.shape[1]))


def require_plain_sizes(runs: Runs, method: str) -> None:
    """Refuse an h of shape (n, k), for a method that knows only one size."""
    require(
        runs.h is None or runs.h.ndim == 1,
        f"{method} takes one mesh size, as an h of shape (runs,), but these runs have "
        f"the sizes {', '.join(size_labels(runs))}. Use Richardson or GaussianProcess, "
        "or give one size that stands for all.",
    )


def along(h: Float[np.ndarray, "n k"], size: int) -> Bool[np.ndarray, " n"]:
    """The runs on a line of meshes that differ in this size alone.

    Of several such lines it takes the one with most meshes, and then with most runs.
    """
    levels = np.stack([meshes(column)[1] for column in h.T], axis=1)
    others = np.delete(levels, size, axis=1)
    lines = [(others == row).all(axis=1) for row in np.unique(others, axis=0)]
    return max(lines, key=lambda on: (len(set(levels[on, size])), on.sum()))


def require_separable(runs: Runs | Design) -> None:
    """Refuse sizes that always change together, since no fit can tell their errors apart.

    Sizes that never change are ignored, and so are traced ones.
    """
    if runs.h is None or runs.h.ndim == 1 or (h := known(runs.h)) is None:
        return
    columns = dict(zip(size_labels(runs), np.unique(h, axis=0).T, strict=True))
    changing = [name for name in columns if len(distinct_meshes(columns[name])) > 1]
    for count in range(2, len(changing) + 1):
        for group in itertools.combinations(changing, count):
            sizes = np.array([columns[name] for name in group])
            if _power_law(sizes) or (count == 2 and _in_step(sizes)):
                raise ValueError(
                    f"The sizes {', '.join(group[:-1])} and {group[-1]} are inseparable: "
                    "they always change together, so the runs cannot tell their errors "
                    "apart. Add runs that change one at a time, or give one size that "
                    f"stands for {'both' if count == 2 else 'them all'}."
                )


def _power_law(sizes: Float[np.ndarray, "k n"]) -> bool:
    """Whether each size is a product of powers of the others, to within a distinct mesh."""
    logs = np.log(sizes) - np.log(sizes).mean(axis=1, keepdims=True)
    for j, own in enumerate(logs):
        others = np.delete(logs, j, axis=0).T
        left = own - others @ np.linalg.lstsq(others, own)[0]
        if np.ptp(left) > np.log(LEAST_MESH_RATIO):
            return False
    return True


def _in_step(sizes: Float[np.ndarray, "2 n"]) -> bool:
    """Whether the finest level of one goes with the finest of the other, and so on."""
    first, second = (
        np.searchsorted(distinct_meshes(each), each, side="right") for each in sizes
    )
    return bool(np.all(first == second))
