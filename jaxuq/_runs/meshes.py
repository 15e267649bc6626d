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
    return sizes, np.searchsorted(sizes, h, side="right") - 1


def distinct_meshes(h: Float[np.ndarray, " n"]) -> Float[np.ndarray, " meshes"]:
    """The sizes from fine to coarse that are far enough apart to show a mesh error."""
    sizes = [float(np.min(h))]
    for size in np.sort(h):
        if size > LEAST_MESH_RATIO * sizes[-1]:
            sizes.append(float(size))
    return np.array(sizes)


def has_meshes(runs: Runs) -> bool:
    """Whether the runs are on several distinct meshes. Traced sizes are taken to be."""
    if runs.h is None:
        return False
    h = known(runs.h)
    return h is None or len(distinct_meshes(h)) > 1


def main_mesh(h: Float[np.ndarray, " n"]) -> float:
    """The distinct mesh that has most runs; of several, the coarsest."""
    sizes = distinct_meshes(h)
    counts = np.bincount(np.searchsorted(sizes, h, side="right") - 1)
    return float(sizes[::-1][np.argmax(counts[::-1])])
