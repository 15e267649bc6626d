"""When two mesh sizes count as one. Every such tolerance is here."""

import numpy as np
from jaxtyping import Float, Int

from .._errors import known
from .runs import Runs

# Sizes this close, relatively, differ only by the rounding of arithmetic. Derived: far
# above float64's 2e-16, and below one more element in a line of a hundred million.
SAME_MESH = 1e-9
# The same for a size that was printed and read back, and is matched to a known one.
# Derived: six significant digits are off by at most 5e-6. It cannot serve as SAME_MESH,
# since two real meshes of a million cells may be this close.
PRINTED_MESH = 1e-5
# Meshes within this ratio are too close to show a mesh error. Chosen, not tuned: at
# order 2 their errors differ by a tenth, which remeshing noise easily hides.
LEAST_MESH_RATIO = 1.05


def meshes(
    h: Float[np.ndarray, " n"],
) -> tuple[Float[np.ndarray, " meshes"], Int[np.ndarray, " n"]]:
    """The sizes from fine to coarse, up to rounding, and each run's index among them."""
    sizes = np.unique(h)
    sizes = sizes[np.r_[True, np.diff(sizes) > SAME_MESH * sizes[1:]]]
    return sizes, level_of(sizes, h)


def level_of(sizes: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The index of each h among the sizes that stand for them."""
    return np.searchsorted(sizes, h, side="right") - 1


def distinct_meshes(h: Float[np.ndarray, " n"]) -> Float[np.ndarray, " meshes"]:
    """The sizes from fine to coarse that are far enough apart to show a mesh error."""
    sizes = [float(np.min(h))]
    for size in np.sort(h):
        if size > LEAST_MESH_RATIO * sizes[-1]:
            sizes.append(float(size))
    return np.array(sizes)


def size_count(runs: Runs) -> int:
    """The number of discretisation sizes, which is 1 for runs that give none."""
    return 1 if runs.h is None or runs.h.ndim == 1 else runs.h.shape[1]


def refined_sizes(runs: Runs) -> tuple[int, ...]:
    """The columns of h that take several distinct values. Traced ones are taken to."""
    if runs.h is None:
        return ()
    if (h := known(runs.h)) is None:
        return tuple(range(size_count(runs)))
    columns = enumerate(h.reshape(len(h), -1).T)
    return tuple(j for j, column in columns if len(distinct_meshes(column)) > 1)


def has_meshes(runs: Runs) -> bool:
    """Whether the runs are on several distinct meshes."""
    return bool(refined_sizes(runs))
