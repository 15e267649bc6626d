"""Systems whose output is the safety factor of the mode that governs."""

from collections.abc import Callable

import numpy as np

from .marginals import Marginal, scattered
from .problem import Family, Problem
from .schemes import (
    Cells,
    at_score,
    bar_frequency,
    buckling_load,
    meshed,
    moment,
    sample,
    taper_flexibility,
)


def system(
    rng: np.random.Generator,
    inputs: list[Marginal],
    factors: Callable[[np.ndarray, Cells], list[np.ndarray]],
    combine: Callable = np.min,
) -> Problem:
    """Size the modes to be about equally safe at one drawn reliability index.

    A mode with more scatter than the others then governs only in the tail.
    """
    index = rng.uniform(1.5, 4)
    sizes = [
        at_score(factor, rng.uniform(-0.3, 0.3) - index)
        for factor in factors(sample(rng, inputs), None)
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        return combine([f / s for f, s in zip(factors(x, n), sizes, strict=True)], 0)

    return meshed(rng, inputs, model, "below", 2, (2, 16))


def column(rng: np.random.Generator) -> Problem:
    """A tapered strut that yields, or buckles if its end fixity is poor."""
    inputs = [
        scattered(rng, 1, 0.02, 0.06),
        scattered(rng, 1, 0.02, 0.06),
        scattered(rng, 1, 0.01, 0.04),
        scattered(rng, 1, 0.08, 0.15, "lognormal", "gumbel"),
    ]

    def factors(x: np.ndarray, n: Cells) -> list[np.ndarray]:
        load, strength, modulus, length = x
        return [
            strength / (load * taper_flexibility(0.6, n)),
            buckling_load(n) * modulus / (load * length**2),
        ]

    return system(rng, inputs, factors)


def floor_beam(rng: np.random.Generator) -> Problem:
    """A cantilever that fails in bending, at its weld, or by deflection."""
    inputs = [
        scattered(rng, 1, 0.03, 0.08),
        scattered(rng, 0.4, 0.1, 0.3, "gumbel"),
        scattered(rng, 1, 0.01, 0.03),
        scattered(rng, 1, 0.04, 0.08),
        scattered(rng, 1, 0.12, 0.25, "weibull", "lognormal"),
        scattered(rng, 1, 0.03, 0.12),
    ]

    def factors(x: np.ndarray, n: Cells) -> list[np.ndarray]:
        dead, snow, depth, strength, weld, modulus = x
        # The snow drifts towards the tip, as the square of the distance.
        bending = dead * moment(1, n) + 3 * snow * moment(3, n)
        shear = dead + 3 * snow * moment(2, n)
        sag = dead * (3 * moment(2, n) - moment(3, n))
        sag = sag + 3 * snow * (3 * moment(4, n) - moment(5, n))
        return [
            strength * depth**2 / bending,
            weld * depth / shear,
            modulus * depth**3 / sag,
        ]

    return system(rng, inputs, factors)


def drive_shaft(rng: np.random.Generator) -> Problem:
    """A shaft that must run between two resonances, and neither slip nor wind up."""
    inputs = [
        scattered(rng, 1, 0.02, 0.06),
        scattered(rng, 1, 0.01, 0.03),
        scattered(rng, 1, 0.01, 0.02),
        scattered(rng, 1, 0.02, 0.06),
        scattered(rng, 1, 0.04, 0.12),
        scattered(rng, 1, 0.1, 0.25),
        scattered(rng, 1, 0.01, 0.03),
    ]

    def factors(x: np.ndarray, n: Cells) -> list[np.ndarray]:
        modulus, density, length, speed, torque, friction, diameter = x
        tuning = np.sqrt(modulus / density) / (length * speed)
        return [
            1 / (tuning * bar_frequency(1, n)),
            tuning * bar_frequency(2, n),
            friction * diameter / torque,
            modulus * diameter**4 / (torque * length * taper_flexibility(0.7, n)),
        ]

    return system(rng, inputs, factors)


def redundant_bracing(rng: np.random.Generator) -> Problem:
    """A parallel system, which stands while either its strut or its tie does."""
    inputs = [
        scattered(rng, 1, 0.03, 0.12),
        scattered(rng, 1, 0.08, 0.2),
        scattered(rng, 1, 0.08, 0.2),
    ]

    def factors(x: np.ndarray, n: Cells) -> list[np.ndarray]:
        load, rigidity, ductility = x
        return [
            buckling_load(n) * rigidity / load,
            ductility / (load * taper_flexibility(0.85, n)),
        ]

    return system(rng, inputs, factors, np.max)


FAMILIES = [
    Family(draw.__name__, "modes", draw)
    for draw in (column, floor_beam, drive_shaft, redundant_bracing)
]
