"""Discretisations that the development families share, and the choice of a mesh.

A model is `model(x, n)`, with the inputs along the first axis of x. It gives the output
at one point on n cells, or the continuum at any number of points if n is None.
"""

import zlib
from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_banded

from .marginals import Marginal, to_inputs
from .problem import Problem

Cells = int | None
Model = Callable[[np.ndarray, Cells], np.ndarray]

# The bias that an analyst accepts on the finest mesh, in the output's standard deviations.
ACCEPTED_BIAS = (0.02, 0.5)
# Two refinements at the middle ratio of 1.6.
TYPICAL_REFINEMENT = 2.6

# Butcher tableaux of orders 1 to 4: the stages' rows, then the weights.
TABLEAUX = {
    1: ([[]], [1]),
    2: ([[], [1]], [1 / 2, 1 / 2]),
    3: ([[], [1 / 2], [-1, 2]], [1 / 6, 2 / 3, 1 / 6]),
    4: ([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}


def sample(rng: np.random.Generator, inputs: list[Marginal]) -> np.ndarray:
    """Enough points to size a design by, of shape (d, 1000)."""
    return to_inputs(inputs, rng.standard_normal((1000, len(inputs)))).T


def at_score(values: np.ndarray, score: float) -> float:
    """The value at a normal score, of the lognormal fitted to a sample."""
    logs = np.log(values)
    return float(np.exp(logs.mean() + score * logs.std()))


def meshed(
    rng: np.random.Generator,
    inputs: list[Marginal],
    model: Model,
    side: str,
    order: float | None,
    cells: tuple[int, int],
) -> Problem:
    """Pose a model from the fewest cells within `cells` whose bias would be accepted.

    One analyst in five states no order.
    """
    x = sample(rng, inputs)
    truth = model(x, None)
    accepted = truth.std() * np.exp(rng.uniform(*np.log(ACCEPTED_BIAS)))
    for coarsest in np.unique(np.geomspace(*cells, 8).round()):
        finest = round(TYPICAL_REFINEMENT * coarsest)
        errors = [model(x[:, i], finest) - truth[i] for i in range(7)]
        if np.median(np.abs(errors)) <= accepted:
            break
    return Problem(
        inputs,
        solve=lambda x, h: float(model(np.asarray(x, float), max(1, round(1 / h)))),
        exact=lambda x: model(np.asarray(x, float).T, None),
        side=side,
        coarsest=1 / float(coarsest),
        order=None if rng.random() < 0.2 else order,
        counted=True,
    )


def midpoints(n: int) -> np.ndarray:
    return (np.arange(n) + 0.5) / n


def remeshed(x: np.ndarray, n: int, jitter: float) -> np.ndarray:
    """Lengths of n cells on [0, 1], which any change of the inputs draws afresh."""
    rng = np.random.default_rng([n, zlib.crc32(x.tobytes())])
    nodes = np.linspace(0, 1, n + 1)
    nodes[1:-1] += jitter * rng.uniform(-1, 1, n - 1) / n
    return np.diff(nodes)


def runge_kutta(rate: Callable, y: complex, steps: int, order: int) -> complex:
    """Integrate y' = rate(y) over a unit of time."""
    rows, weights = TABLEAUX[order]
    for _ in range(steps):
        slopes, change = [], 0.0
        for row, weight in zip(rows, weights, strict=True):
            stage = y
            for i, share in enumerate(row):
                stage += share * slopes[i]
            slopes.append(rate(stage) / steps)
            change += weight * slopes[-1]
        y += change
    return y


def end_flexibility(lengths: np.ndarray, reaction: complex) -> complex:
    """u(1) in u'' = reaction u, with u(0) = 0 and u'(1) = 1, by linear elements."""
    own = 1 / lengths + reaction * lengths / 3
    shared = -1 / lengths + reaction * lengths / 6
    bands = np.array([shared, own + np.append(own[1:], 0), np.roll(shared, -1)])
    load = np.zeros(len(lengths), bands.dtype)
    load[-1] = 1
    return solve_banded((1, 1), bands, load, check_finite=False)[-1]


def taper_flexibility(taper: np.ndarray, n: Cells) -> np.ndarray:
    """The stretch of a bar of area 1 - taper s under unit load, by linear elements."""
    if n is None:
        return -np.log1p(-taper) / taper
    return np.mean(1 / (1 - taper * midpoints(n)))


def bar_frequency(mode: int, n: Cells) -> float:
    """A circular frequency of a fixed-free unit bar, by linear elements."""
    wavenumber = (mode - 0.5) * np.pi
    if n is None:
        return wavenumber
    cosine = np.cos(wavenumber / n)
    return n * np.sqrt(6 * (1 - cosine) / (2 + cosine))


def buckling_load(n: Cells) -> float:
    """Euler's load of a pinned unit column, by central differences."""
    return np.pi**2 if n is None else (2 * n * np.sin(np.pi / (2 * n))) ** 2


def moment(power: int, n: Cells) -> float:
    """The integral of s to a power over [0, 1], by the midpoint rule."""
    return 1 / (power + 1) if n is None else np.mean(midpoints(n) ** power)
