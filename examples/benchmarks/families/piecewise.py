"""Outputs with a kink or a jump, at a normal score that each problem draws."""

import numpy as np

from .marginals import scattered
from .problem import Family, Problem
from .schemes import (
    Cells,
    at_score,
    end_flexibility,
    meshed,
    midpoints,
    moment,
    sample,
    taper_flexibility,
)


def heated_rod(rng: np.random.Generator) -> Problem:
    """The force in a rod that expands against a soft spring, then a wall: one input."""
    inputs = [scattered(rng, 300, 0.03, 0.25)]
    wall = rng.uniform(3, 15)

    def expansion(base: np.ndarray, n: Cells) -> np.ndarray:
        cooling = 9 + base / 50
        if n is None:
            return base * np.tanh(np.sqrt(cooling)) / np.sqrt(cooling)
        # A fin's mean temperature solves the same problem as this flexibility.
        return base * end_flexibility(np.full(n, 1 / n), cooling)

    gap = at_score(expansion(sample(rng, inputs)[0], None), rng.uniform(0, 2.5))

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        free = expansion(x[0], n)
        return free + wall * np.maximum(free - gap, 0)

    return meshed(rng, inputs, model, "above", 2, (2, 20))


def propped_cantilever(rng: np.random.Generator) -> Problem:
    """The root moment of a beam, which is relieved once its tip lands on a prop."""
    inputs = [
        scattered(rng, 8, 0.08, 0.25),
        scattered(rng, 1, 0.02, 0.08),
        scattered(rng, 1, 0.02, 0.1),
        scattered(rng, 30, 0.1, 0.3),
    ]
    load, rigidity, gap, _ = sample(rng, inputs)
    clearance = at_score(load / (8 * rigidity * gap), rng.uniform(-0.5, 2))

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        load, rigidity, gap, prop = x
        overlap = load * moment(3, n) / (2 * rigidity) - clearance * gap
        reaction = np.maximum(overlap, 0) / (moment(2, n) / rigidity + 1 / prop)
        # The root element reports at its centre, which lowers the order to 1.
        arm = 1 if n is None else 1 - 0.5 / n
        return load * arm**2 / 2 - reaction * arm

    return meshed(rng, inputs, model, "above", 2, (4, 80))


def yielding_tie(rng: np.random.Generator) -> Problem:
    """The stretch of a tapered tie of bilinear steel, as yield spreads from its neck."""
    inputs = [
        scattered(rng, 1, 0.04, 0.2),
        scattered(rng, 1, 0.03, 0.08, "lognormal", "weibull"),
        scattered(rng, 200, 0.01, 0.04),
        scattered(rng, rng.uniform(10, 40), 0.05, 0.2, "lognormal"),
        scattered(rng, rng.uniform(0.3, 0.7), 0.02, 0.06, "uniform"),
    ]
    load, strength, _, _, taper = sample(rng, inputs)
    grade = at_score(load / (1 - taper) / strength, rng.uniform(0, 2.5))

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        load, strength, modulus, hardening, taper = x
        strength = grade * strength
        if n is None:
            front = np.clip((1 - load / strength) / taper, 0, 1)
            excess = load / taper * np.log((1 - taper * front) / (1 - taper))
            excess -= strength * (1 - front)
        else:
            excess = np.maximum(load / (1 - taper * midpoints(n)) - strength, 0).mean()
        return load * taper_flexibility(taper, n) / modulus + excess / hardening

    return meshed(rng, inputs, model, "above", 2, (1, 8))


def bolted_joint(rng: np.random.Generator) -> Problem:
    """The load cycle of a preloaded bolt, which steepens when the joint opens."""
    inputs = [
        scattered(rng, 1, 0.05, 0.2),
        scattered(rng, 1, 0.05, 0.2, "lognormal", "uniform"),
        scattered(rng, 1, 0.01, 0.05),
        scattered(rng, 8, 0.02, 0.1),
        scattered(rng, 0.85, 0.01, 0.02, "uniform"),
    ]

    def share(x: np.ndarray, n: Cells) -> np.ndarray:
        _, _, bolt, flange, cone = x
        return bolt / (bolt + flange / taper_flexibility(cone, n))

    x = sample(rng, inputs)
    torque = at_score((1 - share(x, None)) * x[0] / x[1], rng.uniform(0.5, 3))

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        return np.maximum(share(x, n) * x[0], x[0] - torque * x[1])

    return meshed(rng, inputs, model, "above", 2, (2, 12))


def snap_through(rng: np.random.Generator) -> Problem:
    """The deflection of a shallow truss of tapered bars, under a rising load."""
    inputs = [
        scattered(rng, 1, 0.04, 0.2),
        scattered(rng, 1, 0.02, 0.06),
        scattered(rng, 1, 0.01, 0.04),
        scattered(rng, 0.8, 0.01, 0.04, "uniform"),
    ]

    def demand(x: np.ndarray, n: Cells) -> np.ndarray:
        load, modulus, rise, taper = x
        return load * taper_flexibility(taper, n) / (modulus * rise**3)

    critical = at_score(demand(sample(rng, inputs), None), rng.uniform(1, 3.5))

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        # Viète's roots of the cubic: the near branch lasts up to a ratio of 1.
        ratio = demand(x, n) / critical
        near = np.cos((np.arccos(np.minimum(ratio, 1)) + 2 * np.pi) / 3)
        far = np.cosh(np.arccosh(np.maximum(ratio, 1)) / 3)
        return x[2] * (1 + 2 / np.sqrt(3) * np.where(ratio < 1, near, far))

    return meshed(rng, inputs, model, "above", 2, (2, 12))


def transition(rng: np.random.Generator) -> Problem:
    """A cooler's outlet temperature, which rises at once if the flow turns laminar."""
    order = int(rng.integers(1, 3))
    inputs = [
        scattered(rng, 1, 0.03, 0.12, "normal", "lognormal", "uniform"),
        scattered(rng, 1, 0.03, 0.2, "lognormal", "gumbel"),
        scattered(rng, 80, 0.02, 0.08),
        scattered(rng, 1.5, 0.02, 0.08, "normal", "uniform"),
    ]
    flow, viscosity, _, _ = sample(rng, inputs)
    critical = at_score(flow / viscosity, -rng.uniform(1, 3.5))
    laminar = rng.uniform(0.4, 0.8)

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        flow, viscosity, inlet, area = x
        reynolds = flow / viscosity
        film = np.where(reynolds < critical, laminar * critical**0.8, reynolds**0.8)
        units = film * area / flow
        if n is None:
            return 20 + inlet * np.exp(-units)
        step = units / n  # Backward Euler, or the trapezoid rule.
        factor = 1 / (1 + step) if order == 1 else (2 - step) / (2 + step)
        return 20 + inlet * factor**n

    return meshed(rng, inputs, model, "above", order, (2, 60))


FAMILIES = [
    *(
        Family(draw.__name__, "kink", draw)
        for draw in (heated_rod, propped_cantilever, yielding_tie, bolted_joint)
    ),
    *(Family(draw.__name__, "jump", draw) for draw in (snap_through, transition)),
]
