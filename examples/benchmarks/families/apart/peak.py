"""Outputs that are largest inside the range of the inputs."""

import numpy as np
from scipy import special

from ..problem import Problem
from .elements import solve_chain
from .inputs import gumbel, lognormal, normal, uniform, weibull


def shaken_riser(rng: np.random.Generator) -> Problem:
    """Steady amplitude of a damped rod driven at its tip, by linear elements.

    The mean frequency lies 1 to 3 standard deviations from the first or second mode.
    """
    covs = rng.uniform([0.02, 0.01], [0.06, 0.03])
    mode = int(rng.integers(2))
    detuning = rng.choice([-1, 1]) * rng.uniform(1, 3) * np.hypot(*covs)
    speed, length = rng.uniform(4500, 5200), rng.uniform(200, 600)
    frequency = (mode + 0.5) * speed / (2 * length) * np.exp(detuning)
    inputs = [
        normal(frequency, covs[0]),  # Hz
        lognormal(speed, covs[1]),  # wave speed, m/s
        lognormal(rng.uniform(0.06, 0.16), rng.uniform(0.1, 0.25)),  # loss factor
        weibull(rng.uniform(2, 6), rng.uniform(0.05, 0.15)),  # static deflection, mm
    ]

    def wavenumber(x: np.ndarray) -> np.ndarray:
        return 2 * np.pi * length * x.T[0] / x.T[1] / np.sqrt(1 + 1j * x.T[2])

    def exact(x: np.ndarray) -> np.ndarray:
        k = wavenumber(x)
        return x[:, 3] * np.abs(np.tan(k) / k) / np.hypot(1, x[:, 2])

    def solve(x: np.ndarray, h: float) -> float:
        n = round(1 / h)
        inertia = wavenumber(x) ** 2 / n
        own = n - inertia / 3
        left, right = np.full((2, n - 1), own)
        left[0] += own
        load = np.zeros(n, dtype=complex)
        load[-1] = x[3] / (1 + 1j * x[2])
        return float(
            abs(solve_chain(left, np.full(n - 1, -n - inertia / 6), right, load)[-1])
        )

    n0 = int(rng.integers(3, 5)) * (1 + 2 * mode)
    return Problem(inputs, solve, exact, "above", 1 / n0, 2.0, True)


def plume_at_a_well(rng: np.random.Generator) -> Problem:
    """Concentration at a well that a spreading plume may hit or pass by.

    Finite volumes of width h metres lie across the flow, one centred on the well.
    Their equations are integrated exactly along it.
    """
    distance, source = rng.uniform(80, 200), rng.uniform(3, 6)
    dispersivity = rng.uniform(0.1, 0.3)
    width = np.sqrt(source**2 + 2 * dispersivity * distance)
    wander = rng.uniform(0.5, 1.3) * width / distance
    inputs = [
        {
            "dist": "normal",
            "mean": rng.uniform(1, 2.5) * wander,
            "std": wander,
        },  # heading
        lognormal(dispersivity, rng.uniform(0.15, 0.3)),  # transverse, m
        gumbel(rng.uniform(50, 200), rng.uniform(0.05, 0.15)),  # release, g/m²
        lognormal(rng.uniform(0.2, 0.6), rng.uniform(0.05, 0.2)),  # velocity, m/day
        uniform(rng.uniform(5e-4, 1.5e-3), rng.uniform(0.1, 0.3)),  # decay, 1/day
    ]

    def surviving(x: np.ndarray) -> np.ndarray:
        return x.T[2] * np.exp(-x.T[4] * distance / x.T[3])

    def exact(x: np.ndarray) -> np.ndarray:
        variance = source**2 + 2 * x[:, 1] * distance
        profile = np.exp(-0.5 * (x[:, 0] * distance) ** 2 / variance)
        return surviving(x) * profile / np.sqrt(2 * np.pi * variance)

    def solve(x: np.ndarray, h: float) -> float:
        offset = x[0] * distance
        reach = int(6 * source / h) + 1
        cells = round(offset / h) + np.arange(-reach, reach + 1)
        edges = np.append(cells - 0.5, cells[-1] + 0.5) * h
        start = np.diff(special.ndtr((edges - offset) / source)) / h
        spread = special.ive(np.abs(cells), 2 * x[1] * distance / h**2)
        return float(surviving(x) * (start @ spread))

    order = (2.0, None)[rng.integers(2)]
    return Problem(
        inputs, solve, exact, "above", float(width * rng.uniform(1.0, 1.5)), order
    )
