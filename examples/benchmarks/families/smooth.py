"""Outputs that are smooth in the inputs, though some are singular in space."""

import numpy as np
from scipy.linalg import solve_banded

from .marginals import scattered
from .problem import Family, Problem
from .schemes import Cells, meshed, midpoints, runge_kutta


def growth(rng: np.random.Generator) -> Problem:
    """Logistic growth, by a Runge-Kutta method of order 1 to 4."""
    order = int(rng.integers(1, 5))
    inputs = [
        scattered(rng, 0.1, 0.03, 0.3),
        scattered(rng, 3, 0.01, 0.08, "normal", "uniform", "weibull"),
        scattered(rng, 2, 0.01, 0.08, "normal", "lognormal"),
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        if n is None:
            return x[2] / (1 + (x[2] / x[0] - 1) * np.exp(-x[1]))
        start, rate, capacity = x.tolist()
        return runge_kutta(lambda y: rate * y * (1 - y / capacity), start, n, order)

    cells = {1: (4, 40), 2: (3, 12), 3: (2, 5), 4: (2, 3)}[order]
    return meshed(rng, inputs, model, "above", order, cells)


def boundary_layer(rng: np.random.Generator) -> Problem:
    """The mean of u in a u' = k u'' + q, by upwind or central differences."""
    upwind = bool(rng.integers(2))
    inputs = [
        scattered(rng, 1, 0.01, 0.1),
        scattered(rng, 0.06, 0.05, 0.3, "lognormal", "gumbel", "uniform"),
        scattered(rng, 3, 0.01, 0.1),
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        speed, diffusivity, source = x
        if n is None:
            peclet = speed / diffusivity
            return source / speed * (0.5 / np.tanh(peclet / 2) - 1 / peclet)
        convection = speed * n / 2
        diffusion = diffusivity * n**2 + upwind * convection
        stencil = [[convection - diffusion], [2 * diffusion], [-convection - diffusion]]
        u = solve_banded((1, 1), np.tile(stencil, n - 1), np.ones(n - 1))
        return source * u.sum() / n

    return meshed(rng, inputs, model, "above", 1 if upwind else 2, (5, 80))


def crack_tip(rng: np.random.Generator) -> Problem:
    """A weight function's inverse square root, which lowers the order from 2 to 1/2."""
    inputs = [
        scattered(rng, 3, 0.05, 0.25),
        scattered(rng, 2, 0.05, 0.3, "lognormal", "gumbel"),
        scattered(rng, 4, 0.02, 0.2),
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        load, length, bending = x
        if n is None:
            return load * (2 / np.sqrt(length) + bending / 3)
        s = midpoints(n)
        return load * np.mean(1 / np.sqrt(length * s) + bending * s**2)

    return meshed(rng, inputs, model, "above", 2, (4, 100))


def wall_profile(rng: np.random.Generator) -> Problem:
    """The flow under a power-law profile, whose order is 1 plus the uncertain power."""
    inputs = [scattered(rng, 4, 0.01, 0.08), scattered(rng, 0.3, 0.05, 0.25)]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        speed, power = x
        if n is None:
            return speed / (1 + power)
        return speed * np.trapezoid(np.linspace(0, 1, n + 1) ** power) / n

    return meshed(rng, inputs, model, "below", 2, (3, 40))


def fatigue(rng: np.random.Generator) -> Problem:
    """Life or damage by Paris's law: strongly skewed, with 20 to 30% scatter."""
    damage = bool(rng.integers(2))
    inputs = [
        scattered(rng, 1, 0.2, 0.3, "lognormal"),
        scattered(rng, 1, 0.2, 0.3, "lognormal", "gumbel"),
        scattered(rng, 0.02, 0.2, 0.3, "lognormal", "gumbel"),
        scattered(rng, 1, 0.05, 0.1, "lognormal", "uniform"),
        scattered(rng, 3, 0.01, 0.03, "normal", "uniform"),
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        coefficient, stress, flaw, critical, exponent = x
        if n is None:
            power = 1 - exponent / 2
            integral = (critical**power - flaw**power) / power
        else:
            nodes = flaw + (critical - flaw) * np.linspace(0, 1, n + 1) ** 2
            integral = np.trapezoid(nodes ** (-exponent / 2), nodes)
        life = integral / (coefficient * stress**exponent)
        return 1 / life if damage else life

    return meshed(rng, inputs, model, "above" if damage else "below", 2, (3, 20))


def torsion(rng: np.random.Generator) -> Problem:
    """The twist of a rectangular shaft, by five-point differences in two dimensions."""
    inputs = [
        scattered(rng, 5, 0.02, 0.2),
        scattered(rng, 80, 0.01, 0.05),
        scattered(rng, 1.6, 0.01, 0.04),
        scattered(rng, 1, 0.01, 0.04),
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        torque, modulus, a, b = x
        if n is None:
            series = sum(np.tanh(k * np.pi * a / b / 2) / k**5 for k in range(1, 24, 2))
            constant = a * b**3 / 3 * (1 - 192 / np.pi**5 * b / a * series)
        else:  # The sine transform diagonalises Prandtl's equation.
            angles = np.arange(1, n, 2) * np.pi / (2 * n)
            eigenvalues = (2 * n * np.sin(angles)) ** 2
            loads = 2 / (n * np.tan(angles)) ** 2
            stiffness = eigenvalues[:, None] / a**2 + eigenvalues / b**2
            constant = 4 * a * b * loads @ (1 / stiffness) @ loads
        return torque / (modulus * constant)

    return meshed(rng, inputs, model, "above", 2, (3, 16))


def stepped_cantilever(rng: np.random.Generator) -> Problem:
    """The deflection of a beam with a depth for each segment: 10 to 20 inputs."""
    segments = int(rng.integers(7, 18))
    inputs = [
        scattered(rng, 1, 0.02, 0.12),
        scattered(rng, 2, 0.02, 0.12),
        scattered(rng, 200, 0.01, 0.04),
        *(scattered(rng, d, 0.02, 0.06) for d in np.linspace(0.6, 1, segments)),
    ]
    edges = np.linspace(0, 1, segments + 1)  # From the tip.

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        force, pressure, modulus, compliance = x[0], x[1], x[2], x[3:] ** -3
        if n is None:
            squares, cubes = np.diff(edges**3) / 3, np.diff(edges**4) / 4
        else:  # Each cell takes the moment at its inner end.
            s = edges[:-1, None] + np.arange(1, n + 1) / (n * segments)
            squares, cubes = (np.mean(s**p, axis=1) / segments for p in (2, 3))
        bending = force * (squares @ compliance) + pressure / 2 * (cubes @ compliance)
        return bending / modulus

    return meshed(rng, inputs, model, "above", 1, (2, 30))


def settlement(rng: np.random.Generator) -> Problem:
    """The consolidation of layered clay under a fill: 10 to 20 widely scattered inputs."""
    layers = int(rng.integers(8, 19))
    inputs = [
        scattered(rng, 0.3, 0.03, 0.15),
        scattered(rng, 1, 0.02, 0.06),
        *(scattered(rng, 0.3, 0.2, 0.3) for _ in range(layers)),
    ]
    edges = 0.002 + np.linspace(0, 1, layers + 1)

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        head, indices = x[0] / x[1], x[2:]
        if n is None:
            z = edges[:, None]
            primitive = (z + head) * np.log(z + head) - z * np.log(z)
            return np.sum(indices * np.diff(primitive, axis=0), axis=0)
        z = edges[:-1, None] + np.linspace(0, 1, n + 1) / layers
        return indices @ np.trapezoid(np.log1p(head / z), z)

    return meshed(rng, inputs, model, "above", 2, (2, 12))


FAMILIES = [
    Family(draw.__name__, "smooth", draw)
    for draw in (
        growth,
        boundary_layer,
        crack_tip,
        wall_profile,
        fatigue,
        torsion,
        stepped_cantilever,
        settlement,
    )
]
