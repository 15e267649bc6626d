"""Smooth continua whose mesh error is rough in the inputs and in the mesh size."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .marginals import scattered
from .problem import Family, Problem
from .schemes import Cells, bar_frequency, end_flexibility, meshed, midpoints, remeshed


def remeshed_fin(rng: np.random.Generator) -> Problem:
    """The temperature of a chip on a fin that ends in a sink, remeshed for each run."""
    inputs = [
        scattered(rng, 200, 0.01, 0.1),
        scattered(rng, 40, 0.03, 0.2),
        scattered(rng, 1.2, 0.01, 0.04),
        scattered(rng, 1, 0.01, 0.06),
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        power, film, length, conductivity = x
        cooling = film * length**2 / conductivity
        if n is None:
            resistance = np.tanh(np.sqrt(cooling)) / np.sqrt(cooling)
        else:
            resistance = end_flexibility(remeshed(x, n, 0.4), cooling)
        return 20 + power * length / conductivity * resistance

    return meshed(rng, inputs, model, "above", 2, (3, 20))


def remeshed_bar(rng: np.random.Generator) -> Problem:
    """A bar's third frequency with lumped masses, on a new mesh for each run."""
    inputs = [
        scattered(rng, 2e7, 0.02, 0.1),
        scattered(rng, 3, 0.01, 0.05),
        scattered(rng, 12, 0.01, 0.03),
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        modulus, density, length = x
        if n is None:
            frequency = bar_frequency(3, None)
        else:
            n = max(n, 3)  # A third mode needs three nodes.
            cells = remeshed(x, n, 0.35)
            masses = (cells + np.append(cells[1:], 0)) / 2
            own = (1 / cells + np.append(1 / cells[1:], 0)) / masses
            shared = -1 / (cells[1:] * np.sqrt(masses[:-1] * masses[1:]))
            frequency = np.sqrt(eigvalsh_tridiagonal(own, shared, "i", (2, 2))[0])
        return frequency * np.sqrt(modulus / density) / (2 * np.pi * length)

    return meshed(rng, inputs, model, "below", 2, (5, 24))


def insulated_wall(rng: np.random.Generator) -> Problem:
    """The heat lost through two layers, whose interface the mesh does not follow."""
    inputs = [
        scattered(rng, rng.uniform(0.3, 0.5), 0.04, 0.12, "normal", "uniform"),
        scattered(rng, 0.2, 0.03, 0.15, "lognormal", "gumbel", "uniform"),
        scattered(rng, 1, 0.03, 0.15),
        scattered(rng, 30, 0.03, 0.2),
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        interface, insulation, brick, difference = x
        share = interface if n is None else np.mean(midpoints(n) < interface)
        return difference / (share / insulation + (1 - share) / brick)

    return meshed(rng, inputs, model, "above", 2, (6, 80))


FAMILIES = [
    Family(draw.__name__, "noise", draw)
    for draw in (remeshed_fin, remeshed_bar, insulated_wall)
]
