"""Discretised equations of three inputs, each with its exact solution.

A solver takes the inputs, a number of cells and a random generator for remeshing.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import skfem
from skfem.models import laplace, mass, unit_load


class Equation(NamedTuple):
    """`order` is the one a user would state, which a singularity can make wrong."""

    name: str
    means: tuple[float, float, float]
    solve: Callable[[np.ndarray, int, np.random.Generator], float]
    exact: Callable[[np.ndarray], np.ndarray]
    order: float
    coarsest: tuple[int, ...]  # From outside the asymptotic range to well inside it.


def nodes(cells: int, rng: np.random.Generator, jitter: float) -> np.ndarray:
    points = np.linspace(0, 1, cells + 1)
    points[1:-1] += jitter * rng.uniform(-1, 1, cells - 1) / cells
    return points


def line_matrices(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    basis = skfem.Basis(skfem.MeshLine(points), skfem.ElementLineP1())
    return laplace.assemble(basis).toarray(), mass.assemble(basis).toarray()


def bar(
    x: np.ndarray, cells: int, rng: np.random.Generator, jitter: float = 0
) -> float:
    stiffness, inertia = (
        m[1:, 1:] for m in line_matrices(x[2] * nodes(cells, rng, jitter))
    )
    return np.sqrt(x[0] / x[1] * scipy.linalg.eigh(stiffness, inertia)[0][2]) / (
        2 * np.pi
    )


def fin(
    x: np.ndarray, cells: int, rng: np.random.Generator, jitter: float = 0
) -> float:
    """The tip temperature of a cooling fin in air at 20 degrees."""
    stiffness, storage = line_matrices(x[2] * nodes(cells, rng, jitter))
    matrix = stiffness + x[1] * storage
    return 20 + (x[0] - 20) * np.linalg.solve(matrix[1:, 1:], -matrix[1:, 0])[-1]


# Butcher tableaux of orders 1 to 4: the stages' rows, then the weights.
TABLEAUX = {
    1: ([[]], [1]),
    2: ([[], [1]], [1 / 2, 1 / 2]),
    3: ([[], [1 / 2], [-1, 2]], [1 / 6, 2 / 3, 1 / 6]),
    4: ([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}


def runge_kutta(rate: Callable, y: complex, steps: int, order: int) -> complex:
    rows, weights = TABLEAUX[order]
    for _ in range(steps):
        slopes: list[complex] = []
        for row in rows:
            slopes.append(rate(y + np.dot(row, slopes) / steps))
        y = y + np.dot(weights, slopes) / steps
    return y


def logistic(x: np.ndarray, cells: int, _: np.random.Generator, order: int) -> float:
    return runge_kutta(lambda y: x[1] * y * (1 - y / x[2]), x[0], cells, order).real


def oscillator(x: np.ndarray, cells: int, _: np.random.Generator, order: int) -> float:
    return runge_kutta(lambda y: complex(-x[1], x[2]) * y, x[0], cells, order).imag


def layer(x: np.ndarray, cells: int, _: np.random.Generator, upwind: bool) -> float:
    """The mean of u in a u' = k u'' + 1, with u(0) = u(1) = 0, by finite differences."""
    diffusion = (x[1] + upwind * x[0] / cells / 2) * cells**2
    convection = x[0] * cells / 2
    bands = np.array(
        [[convection - diffusion], [2 * diffusion], [-convection - diffusion]]
    )
    return (
        x[2]
        * scipy.linalg.solve_banded(
            (1, 1), np.tile(bands, cells - 1), np.ones(cells - 1)
        ).sum()
        / cells
    )


def layer_exact(x: np.ndarray) -> np.ndarray:
    peclet = x[0] / x[1]
    return x[2] / x[0] * (0.5 - 1 / peclet + 1 / np.expm1(peclet))


def cusp(x: np.ndarray, cells: int, _: np.random.Generator) -> float:
    """The trapezoid rule on a cusp, whose order 1 + x[1] varies with the inputs."""
    s = np.linspace(0, 1, cells + 1)
    return np.trapezoid(x[0] * s ** x[1] + np.exp(x[2] * s), s)


def crack(x: np.ndarray, cells: int, _: np.random.Generator) -> float:
    """The midpoint rule on an inverse square root, which converges at order 1/2."""
    s = (np.arange(cells) + 0.5) / cells
    return x[0] * np.mean(1 / np.sqrt(x[1] * s) + x[2] * s * s)


def rectangle(
    width: float, cells: int, rng: np.random.Generator, jitter: float
) -> skfem.MeshTri:
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    points, inner = mesh.p.copy(), mesh.interior_nodes()
    points[:, inner] += jitter * rng.uniform(-1, 1, (2, len(inner))) / cells
    return skfem.MeshTri(points * [[width], [1]], mesh.t)


def torsion(
    x: np.ndarray, cells: int, rng: np.random.Generator, jitter: float = 0
) -> float:
    """The twist of a rectangular shaft, from Prandtl's stress function."""
    basis = skfem.Basis(rectangle(x[2], cells, rng, jitter), skfem.ElementTriP1())
    load = unit_load.assemble(basis)
    stress = skfem.solve(
        *skfem.condense(laplace.assemble(basis), load, D=basis.get_dofs())
    )
    return x[0] / x[1] / (4 * load @ stress)


def torsion_exact(x: np.ndarray) -> np.ndarray:
    series = sum(np.tanh(k * np.pi * x[2] / 2) / k**5 for k in range(1, 60, 2))
    return x[0] / x[1] / (x[2] / 3 * (1 - 192 / np.pi**5 / x[2] * series))


def lowest_mode(basis: skfem.Basis) -> float:
    matrices = skfem.condense(
        laplace.assemble(basis), mass.assemble(basis), D=basis.get_dofs(), expand=False
    )
    start = np.ones(matrices[0].shape[0])
    return scipy.sparse.linalg.eigsh(matrices[0], 1, matrices[1], sigma=0, v0=start)[0][
        0
    ]


def membrane(x: np.ndarray, cells: int, rng: np.random.Generator) -> float:
    basis = skfem.Basis(rectangle(x[2], cells, rng, 0), skfem.ElementTriP2())
    return np.sqrt(x[0] / x[1] * lowest_mode(basis))


def l_shape(x: np.ndarray, cells: int, _: np.random.Generator) -> float:
    """An L-shaped membrane, whose corner lowers the order from 2 to 4/3."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(-x[2], x[2], 2 * cells + 1)] * 2)
    mesh = mesh.remove_elements(
        mesh.elements_satisfying(lambda p: (p[0] > 0) & (p[1] > 0))
    )
    return np.sqrt(x[0] / x[1] * lowest_mode(skfem.Basis(mesh, skfem.ElementTriP1())))


def _bar_exact(x: np.ndarray) -> np.ndarray:
    return 1.25 * np.sqrt(x[0] / x[1]) / x[2]


def _fin_exact(x: np.ndarray) -> np.ndarray:
    return 20 + (x[0] - 20) / np.cosh(np.sqrt(x[1]) * x[2])


def _logistic_exact(x: np.ndarray) -> np.ndarray:
    return x[2] / (1 + (x[2] / x[0] - 1) * np.exp(-x[1]))


def _oscillator_exact(x: np.ndarray) -> np.ndarray:
    return x[0] * np.exp(-x[1]) * np.sin(x[2])


EQUATIONS = [
    Equation("bar", (2e7, 3, 12), bar, _bar_exact, 2, (3, 5, 8, 14)),
    Equation(
        "bar, remeshed",
        (2e7, 3, 12),
        partial(bar, jitter=0.3),
        _bar_exact,
        2,
        (4, 8, 14),
    ),
    Equation("fin", (200, 4, 1.2), fin, _fin_exact, 2, (1, 2, 4)),
    Equation(
        "fin, remeshed",
        (200, 4, 1.2),
        partial(fin, jitter=0.4),
        _fin_exact,
        2,
        (2, 3, 5),
    ),
    *(
        Equation(
            f"growth, order {p}",
            (0.1, 3, 2),
            partial(logistic, order=p),
            _logistic_exact,
            p,
            cells,
        )
        for p, cells in {
            1: (4, 12, 40),
            2: (2, 4, 10),
            3: (1, 2, 4),
            4: (1, 2, 3),
        }.items()
    ),
    *(
        Equation(
            f"oscillator, order {p}",
            (5, 0.5, 3),
            partial(oscillator, order=p),
            _oscillator_exact,
            p,
            cells,
        )
        for p, cells in {2: (3, 6, 12), 4: (1, 2, 4)}.items()
    ),
    Equation(
        "boundary layer, upwind",
        (1, 0.06, 3),
        partial(layer, upwind=True),
        layer_exact,
        1,
        (4, 12, 40),
    ),
    Equation(
        "boundary layer, central",
        (1, 0.06, 3),
        partial(layer, upwind=False),
        layer_exact,
        2,
        (4, 8, 20),
    ),
    Equation(
        "cusp",
        (4, 0.3, 1.5),
        cusp,
        lambda x: x[0] / (1 + x[1]) + np.expm1(x[2]) / x[2],
        2,
        (2, 5, 16),
    ),
    Equation(
        "crack tip",
        (3, 2, 4),
        crack,
        lambda x: x[0] * (2 / np.sqrt(x[1]) + x[2] / 3),
        2,
        (4, 16, 64),
    ),
    Equation("2-D torsion", (5, 80, 1.6), torsion, torsion_exact, 2, (2, 4, 6)),
    Equation(
        "2-D torsion, remeshed",
        (5, 80, 1.6),
        partial(torsion, jitter=0.25),
        torsion_exact,
        2,
        (3, 4, 6),
    ),
    Equation(
        "2-D membrane, order 4",
        (9, 2, 1.4),
        membrane,
        lambda x: np.pi * np.sqrt(x[0] / x[1] * (1 + x[2] ** -2)),
        4,
        (2, 3),
    ),
    # The eigenvalue is Fox, Henrici and Moler's (1967).
    Equation(
        "2-D L-shape",
        (9, 2, 1),
        l_shape,
        lambda x: np.sqrt(9.6397238 * x[0] / x[1]) / x[2],
        2,
        (2, 3, 5),
    ),
]
