"""The systems that are set apart. Never tune the method on them."""

import numpy as np

from ..schemes import buckling_load, end_flexibility, moment, remeshed, runge_kutta
from .system import Demand, System, decay, scattered, wavenumber


def embankment(rng: np.random.Generator) -> System:
    """Terzaghi's consolidation, by backward Euler: the settlement, and the pore pressure left."""

    def model(x, counts):
        (permeability, compliance, depth, fill), (cells, steps) = (
            x,
            counts or (None, None),
        )
        time, degree, pressure = permeability / (compliance * depth**2), 1, 0
        for mode in range(4):
            k = (mode + 0.5) * np.pi
            left = decay(time * wavenumber(k, cells) ** 2, steps, 1)
            degree, pressure = (
                degree - 2 / k**2 * left,
                pressure + 2 / k * (-1) ** mode * left,
            )
        return np.array([fill * compliance * depth * degree, fill * pressure])

    inputs = scattered(rng, rng.uniform(0.3, 0.8), 1, 1, 1)
    counts = {"dz": (4, 16), "dt": (3, 60)}
    return System(inputs, [], model, [Demand((0,)), Demand((1,))], counts, (2, 1))


def ringing_cable(rng: np.random.Generator) -> System:
    """The energy left in a plucked cable of two damped modes. Backward Euler damps it further."""
    theta = rng.choice([1.0, 0.5])

    def model(x, counts):
        (tension, mass, damping, pluck), (cells, steps) = x, counts or (None, None)
        energy = 0
        for mode, share in ((1, 1), (2, 0.3)):
            speed = wavenumber(mode * np.pi, cells) * np.sqrt(tension / mass)
            energy += (
                share * np.abs(speed * decay(speed * (damping + 1j), steps, theta)) ** 2
            )
        return np.array([mass * pluck**2 * energy])

    inputs = scattered(rng, 1, 1, rng.uniform(0.1, 0.3), 1, most=0.15)
    counts = {"dx": (4, 20), "dt": (10, 300)}
    return System(inputs, [], model, [Demand((0,))], counts, (2, 1 / theta))


def cooling_fin(rng: np.random.Generator) -> System:
    """A fin on a remeshed line: its base temperature, and a thermal stress against a strength."""

    def model(x, counts):
        power, conductivity, film, air, expansion = x
        reaction = 6 * film / conductivity
        if counts is None:
            resistance = np.tanh(np.sqrt(reaction)) / np.sqrt(reaction)
        else:
            resistance = end_flexibility(remeshed(x, counts[0], 0.2), reaction).real
        rise = power * resistance / conductivity
        return np.array([air + rise, expansion * rise])

    inputs, strengths = scattered(rng, 1, 1, 1, 0.3, 1), scattered(rng, 1, most=0.15)
    return System(
        inputs, strengths, model, [Demand((0,)), Demand((1,), 0)], {"h": (2, 16)}, (2,)
    )


def beam_column(rng: np.random.Generator) -> System:
    """Five checks on a column under wind. Its stress is the worse of two fibres."""
    squeeze = rng.uniform(0.08, 0.15)

    def model(x, counts):
        (axial, wind, modulus, depth, width, bow), (n,) = x, counts or (None,)
        inertia, area = width * depth**3, width * depth
        use = squeeze * axial * np.pi**2 / (buckling_load(n) * modulus * inertia)
        growth = np.exp(np.minimum(use, 5))
        bending = (3 * wind * moment(2, n) + 0.2 * axial * bow) * growth
        fibre = bending * depth / inertia
        stress = np.maximum(fibre + axial / area, 2.2 * fibre - axial / area)
        sway = 4 * wind * moment(3, n) / (modulus * inertia) * growth
        shear = wind / area * (1 if n is None else 1 - 0.25 / n)
        return np.array([stress, sway, use, shear, bending])

    inputs = [
        *scattered(rng, 1, 1),
        *scattered(rng, 1, 1, 1, most=0.06),
        *scattered(rng, 1),
    ]
    demands = [
        Demand((0,), 0),
        Demand((1,)),
        Demand((2,)),
        Demand((3,), 0),
        Demand((4,), 1),
    ]
    return System(
        inputs, scattered(rng, 1, 1, most=0.1), model, demands, {"h": (2, 16)}, (2,)
    )


def curing_panel(rng: np.random.Generator) -> System:
    """A reaction that spreads against diffusion, by Runge-Kutta, under a random limit."""
    order = int(rng.choice([1, 2]))

    def model(x, counts):
        (rate, diffusivity, seed, heat), (cells, steps) = x, counts or (None, None)
        growth = rate - diffusivity * wavenumber(np.pi, cells) ** 2
        if steps is None:
            grown = np.expm1(growth) / np.where(growth == 0, 1, growth)
            cure = seed * np.exp(growth) / (1 + rate * seed * grown)
        else:
            cure = runge_kutta(lambda c: c * (growth - rate * c), seed, steps, order)
        return np.array([heat * cure])

    inputs, strengths = scattered(rng, 3, 0.1, 0.05, 1, most=0.15), scattered(rng, 1)
    counts = {"dx": (3, 12), "dt": (6, 60)}
    return System(inputs, strengths, model, [Demand((0,), 0)], counts, (2, order))


FAMILIES = [embankment, ringing_cable, cooling_fin, beam_column, curing_panel]
