"""The output at one point on each of the three finest meshes, as sums over the runs.

Both r2 and the observed order need such a triple, and most designs do not hold one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._numerics.monomials import monomial_values
from ..._runs.ladders import with_size
from ..._runs.meshes import meshes
from ..._runs.sizes import along


class Triple(NamedTuple):
    """`weights @ y` is the output at `x` on the meshes `h`, from fine to coarse.

    The three meshes differ in one of their k sizes.
    """

    x: Float[np.ndarray, " d"]
    h: Float[np.ndarray, "3 k"]
    weights: Float[np.ndarray, "3 n"]


def shared_points(
    coded: Float[np.ndarray, "n d"], mesh: Int[np.ndarray, " n"]
) -> list[list[list[int]]]:
    """For each distinct point, its runs on each of the three finest meshes."""
    points: dict[bytes, list[list[int]]] = {}
    for row in np.flatnonzero(mesh < 3):
        label = (np.round(coded[row], 9) + 0.0).tobytes()
        points.setdefault(label, [[], [], []])[mesh[row]].append(int(row))
    return list(points.values())


def regression_weights(
    coded: Float[np.ndarray, "n d"],
    mesh: Int[np.ndarray, " n"],
    at: Float[np.ndarray, "k d"],
    on: Int[np.ndarray, " k"],
    degree: int,
) -> Float[np.ndarray, "k n"] | None:
    """Weights on the runs that estimate the output at points `at` on the meshes `on`.

    Each of the three finest meshes gets a polynomial of its own if its runs determine
    one. Otherwise the meshes share their highest terms. No order in h is assumed. The
    result is None if even a constant offset between meshes is not determined.
    """
    points, count = np.vstack([coded, at]), len(coded)
    on_mesh = np.r_[mesh, on][:, None] == np.arange(3)
    common = monomial_values(points, degree) * on_mesh.any(axis=1)[:, None]
    for coupling in range(degree, -1, -1):
        own = monomial_values(points, coupling)
        matrix = np.hstack([common, *(own * mask[:, None] for mask in on_mesh.T[1:])])
        weights = matrix[count:] @ np.linalg.pinv(matrix[:count], rtol=1e-9)
        if np.allclose(weights @ matrix[:count], matrix[count:], atol=1e-7):
            return weights
    return None


def central_triple(
    coded: Float[np.ndarray, "n d"], h: Float[np.ndarray, "n k"], size: int, degree: int
) -> Triple | None:
    """One size's triple nearest the middle of the box, or None with under three levels."""
    line = along(h, size)
    levels, mesh = meshes(h[line, size])
    if len(levels) < 3:
        return None
    three = with_size(h[line][0], size, levels[:3])
    coded, weights = coded[line], np.zeros((3, len(h)))
    complete = [rows for rows in shared_points(coded, mesh) if all(rows)]
    if complete:
        rows = min(complete, key=lambda rows: np.sum(coded[rows[0][0]] ** 2))
        for each, repeats in zip(weights, rows, strict=True):
            each[np.flatnonzero(line)[repeats]] = 1 / len(repeats)
        return Triple(coded[rows[0][0]], three, weights)

    middle = np.zeros((3, coded.shape[1]))
    found = regression_weights(coded, mesh, middle, np.arange(3), degree)
    if found is None:
        return None
    weights[:, line] = found
    return Triple(middle[0], three, weights)
