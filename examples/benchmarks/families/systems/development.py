"""The systems on which the method may be tuned."""

import numpy as np

from ..schemes import bar_frequency, taper_flexibility
from .system import Demand, System, decay, scattered, wavenumber


def quenched_slab(rng: np.random.Generator) -> System:
    """The centre temperature of a cooling slab, from its first two modes."""
    theta = rng.choice([1.0, 0.5])

    def model(x, counts):
        (diffusivity, thickness, start), (cells, steps) = x, counts or (None, None)
        rates = [wavenumber(k * np.pi, cells) ** 2 for k in (1, 3)]
        first, third = (
            decay(diffusivity / thickness**2 * r, steps, theta) for r in rates
        )
        return np.array([20 + start * (first - third / 3)])

    inputs = scattered(rng, rng.uniform(0.08, 0.25), 1, 800, most=0.12)
    counts = {"dx": (4, 24), "dt": (4, 80)}
    return System(inputs, [], model, [Demand((0,))], counts, (2, 1 / theta))


def drifting_wave(rng: np.random.Generator) -> System:
    """A wave of concentration at a sensor, by upwind differences and backward Euler."""

    def model(x, counts):
        (speed, mixing, height, level), (cells, steps) = x, counts or (None, None)
        k = 2 * np.pi
        slope = 1j * k if cells is None else cells * (1 - np.exp(-1j * k / cells))
        wave = decay(speed * slope + mixing * wavenumber(k, cells) ** 2, steps, 1)
        return np.array([level + height * (wave * np.exp(2.5j)).real])

    inputs = scattered(rng, rng.uniform(0.2, 0.3), 0.01, 1, 2, most=0.1)
    counts = {"dx": (10, 150), "dt": (5, 60)}
    return System(inputs, [], model, [Demand((0,))], counts, (1, 1))


def tapered_tie(rng: np.random.Generator) -> System:
    """Stretch and period converge at order 2, and the stress in the last element at order 1."""

    def model(x, counts):
        (load, modulus, area, narrowing, density), (n,) = x, counts or (None,)
        taper = narrowing / (1 + narrowing)
        stress = load / area / (1 - taper * (1 if n is None else 1 - 0.5 / n))
        stretch = load / (modulus * area) * taper_flexibility(taper, n)
        period = np.sqrt(density / modulus) / bar_frequency(2, n)
        return np.array([stress, stretch, period])

    inputs = scattered(rng, 1, 1, 1, rng.uniform(0.5, 1.5), 1)
    demands = [Demand((0,), 0), Demand((1,)), Demand((2,))]
    return System(
        inputs, scattered(rng, 1, most=0.12), model, demands, {"h": (3, 40)}, (2,)
    )


def twin_hangers(rng: np.random.Generator) -> System:
    """Two hangers, which fail only together, and the sag of both."""

    def model(x, counts):
        (load, first, second, modulus), (n,) = x, counts or (None,)
        soft = [
            taper_flexibility(t + 0 * load, n) / a
            for t, a in ((0.6, first), (0.7, second))
        ]
        sag = load / modulus / (1 / soft[0] + 1 / soft[1])
        return np.array([load * soft[0], 0.9 * load * soft[1], sag])

    demands = [Demand((0, 1)), Demand((2,))]
    return System(scattered(rng, 1, 1, 1, 1), [], model, demands, {"h": (2, 12)}, (2,))


def bumper(rng: np.random.Generator) -> System:
    """A rod under a sudden load, by the trapezoidal rule. Past a gap it also loads a stop."""
    gap = rng.uniform(1.5, 2)

    def model(x, counts):
        (load, modulus, density), (cells, steps) = x, counts or (None, None)
        stiffness = bar_frequency(1, cells) ** 2 * modulus
        swing = decay(1.3j * np.sqrt(stiffness / density), steps, 0.5).real
        travel = 2.5 * load / stiffness * (1 - swing)
        return np.array([travel, load + 3 * np.maximum(travel - gap, 0)])

    inputs, strengths = scattered(rng, 1, 1, 1, most=0.15), scattered(rng, 1, most=0.1)
    counts = {"dx": (2, 10), "dt": (2, 20)}
    return System(
        inputs, strengths, model, [Demand((0,)), Demand((1,), 0)], counts, (2, 2)
    )


FAMILIES = [quenched_slab, drifting_wave, tapered_tie, twin_hangers, bumper]
