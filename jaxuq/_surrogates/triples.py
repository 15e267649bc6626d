"""The output at one point on each of the three finest meshes, as sums over the runs.

Both r2 and the observed order need such a triple, and most designs do not hold one.
"""

from typing import NamedTuple

import numpy as np

from .._runs.runs import meshes
from .._solvers.monomials import monomial_values


class Triple(NamedTuple):
    """`weights @ y` is the output at `x` on the meshes `h`, from fine to coarse."""

    x: np.ndarray
    h: np.ndarray
    weights: np.ndarray


def shared_points(coded: np.ndarray, mesh: np.ndarray) -> list[list[list[int]]]:
    """For each distinct point, its runs on each of the three finest meshes."""
    points: dict[bytes, list[list[int]]] = {}
    for row in np.flatnonzero(mesh < 3):
        label = (np.round(coded[row], 9) + 0.0).tobytes()
        points.setdefault(label, [[], [], []])[mesh[row]].append(int(row))
    return list(points.values())


def estimator(matrix: np.ndarray, targets: np.ndarray) -> np.ndarray | None:
    """Weights on y that estimate `targets @ c` in the regression y = matrix @ c.

    It is None if the runs do not determine them. Other terms may stay undetermined.
    """
    weights = targets @ np.linalg.pinv(matrix, rtol=1e-9)
    return weights if np.allclose(weights @ matrix, targets, atol=1e-7) else None


def central_triple(coded: np.ndarray, h: np.ndarray, degree: int) -> Triple | None:
    """The triple nearest the middle of the box, or None with under three meshes.

    Without a point that was run on all three meshes, it comes from a regression in
    which each mesh departs freely from a common polynomial. That assumes no order.
    """
    sizes, mesh = meshes(h)
    if len(sizes) < 3:
        return None
    complete = [rows for rows in shared_points(coded, mesh) if all(rows)]
    if complete:
        rows = min(complete, key=lambda rows: np.sum(coded[rows[0][0]] ** 2))
        weights = np.zeros((3, len(h)))
        for each, repeats in zip(weights, rows, strict=True):
            each[repeats] = 1 / len(repeats)
        return Triple(coded[rows[0][0]], sizes[:3], weights)

    # Three rows are appended: the middle of the box on each mesh.
    points = np.vstack([coded, np.zeros((3, coded.shape[1]))])
    on_mesh = np.r_[mesh, 0, 1, 2][:, None] == np.arange(3)
    for coupling in range(degree, -1, -1):
        own = monomial_values(points, coupling)
        blocks = [own * mask[:, None] for mask in on_mesh.T[1:]]
        common = monomial_values(points, degree) * on_mesh.any(axis=1)[:, None]
        matrix = np.hstack([common, *blocks])
        if (found := estimator(matrix[:-3], matrix[-3:])) is not None:
            return Triple(points[-1], sizes[:3], found)
    return None
