"""Outputs that are the worst of several failure modes."""

import numpy as np

from ..problem import Problem
from .elements import second_difference
from .inputs import gumbel, lognormal, normal, pilot, uniform, weibull


def box_strut(rng: np.random.Generator) -> Problem:
    """Reserve factor of a square tube: Euler buckling, wall buckling or crushing.

    Both buckling loads are eigenvalues of central differences. The grid across a wall
    has half the cells of that along the strut, so the modes have unequal errors.
    """
    inputs = [
        normal(7e4, rng.uniform(0.02, 0.05)),  # modulus, MPa
        normal(rng.uniform(1.5, 2.5), rng.uniform(0.03, 0.08)),  # wall, mm
        normal(rng.uniform(80, 120), 0.01),  # width, mm
        uniform(
            rng.uniform(0.75, 0.9), rng.uniform(0.03, 0.08)
        ),  # effective length factor
        weibull(1.0, rng.uniform(0.06, 0.14)),  # weld strength over its mean
        lognormal(rng.uniform(25, 45), rng.uniform(0.03, 0.1)),  # load, kN
    ]

    def stresses(x: np.ndarray, h: float) -> tuple[np.ndarray, np.ndarray]:
        """Euler's stress for a unit length, and the wall's."""
        modulus, wall, width, fixity = x.T[:4]
        euler = modulus * width**2 / 6 * second_difference(np.pi / fixity, h)
        plate = 4 * second_difference(np.pi, 2 * h) / (12 * (1 - 0.33**2))
        return euler, plate * modulus * (wall / width) ** 2

    sample = pilot(inputs, rng)
    euler, local = stresses(sample, 0.0)
    length_squared = np.quantile(euler / local, 1 - rng.uniform(0.05, 0.5))
    buckling = np.minimum(euler / length_squared, local)
    strength = np.quantile(buckling / sample[:, 4], 1 - 10 ** rng.uniform(-2.5, -1))

    def reserve(x: np.ndarray, h: float) -> np.ndarray:
        euler, local = stresses(x, h)
        least = np.minimum(np.minimum(euler / length_squared, local), strength * x.T[4])
        return least * 4e-3 * x.T[1] * x.T[2] / x.T[5]

    return Problem(
        inputs,
        lambda x, h: float(reserve(x, h)),
        lambda x: reserve(x, 0.0),
        "below",
        1 / int(rng.integers(6, 9)),
        2.0,
    )


def power_cable(rng: np.random.Generator) -> Problem:
    """Utilisation of a buried cable: conductor heating, or breakdown in a surge.

    Both use linear radial elements. The heating has order 2, and the field, read from
    the first element, has order 1. Breakdown governs 0.1 to 5% of the time.
    """
    inputs = [
        normal(rng.uniform(600, 800), rng.uniform(0.015, 0.04)),  # current, A
        lognormal(rng.uniform(0.8, 1.3), rng.uniform(0.05, 0.12)),  # soil, K m/W
        uniform(rng.uniform(12, 20), rng.uniform(0.1, 0.2)),  # ground temperature, °C
        normal(rng.uniform(10, 14), 0.01),  # conductor radius, mm
        normal(rng.uniform(10, 18), rng.uniform(0.02, 0.05)),  # insulation, mm
        gumbel(rng.uniform(250, 400), rng.uniform(0.1, 0.2)),  # surge, kV
        weibull(1.0, rng.uniform(0.06, 0.12)),  # dielectric strength over its mean
        uniform(rng.uniform(500, 900), rng.uniform(0.03, 0.1)),  # radius of soil, mm
    ]

    def demands(x: np.ndarray, h: float) -> tuple[np.ndarray, np.ndarray]:
        current, soil, ground, core, thickness, surge, strength, far = x.T
        outer = core + thickness
        if h:
            n = round(1 / h)
            middles = core + thickness * (np.arange(n) + 0.5) / n
            inside = np.sum(thickness / n / middles)
            outside = (
                2 * n * np.tanh(np.log(far / outer) / (2 * n))
            )  # geometric grading
            radius = middles[0]
        else:
            inside, outside, radius = np.log(outer / core), np.log(far / outer), core
        loss = 0.022 * current**2 / (np.pi * core**2)
        temperature = ground + loss * (3.5 * inside + soil * outside) / (2 * np.pi)
        return temperature / 90, surge / (radius * inside * strength)

    heating, field = demands(pilot(inputs, rng), 0.0)
    withstand = np.quantile(field / heating, 1 - 10 ** rng.uniform(-3, -1.3))

    def utilisation(x: np.ndarray, h: float) -> np.ndarray:
        heating, field = demands(x, h)
        return np.maximum(heating, field / withstand)

    return Problem(
        inputs,
        lambda x, h: float(utilisation(x, h)),
        lambda x: utilisation(x, 0.0),
        "above",
        1 / int(rng.integers(3, 6)),
        (2.0, None)[rng.integers(2)],
        True,
    )
