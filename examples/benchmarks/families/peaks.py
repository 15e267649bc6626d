"""Outputs that rise and fall again within the scatter of the inputs."""

import numpy as np
from scipy.special import ndtr

from .marginals import scattered
from .problem import Family, Problem
from .schemes import (
    Cells,
    at_score,
    end_flexibility,
    meshed,
    midpoints,
    runge_kutta,
    sample,
)


def resonance(rng: np.random.Generator) -> Problem:
    """The amplitude of a damped bar that is driven near its first frequency."""
    inputs = [
        scattered(rng, 1, 0.02, 0.08),
        scattered(rng, 1, 0.02, 0.06),
        scattered(rng, rng.uniform(0.05, 0.2), 0.05, 0.2, "lognormal"),
        scattered(rng, 1, 0.03, 0.15),
    ]
    modulus, speed, _, _ = sample(rng, inputs)
    score = rng.choice([-1, 1]) * rng.uniform(1, 3.5)
    tuning = np.pi / 2 / at_score(speed / np.sqrt(modulus), score)

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        modulus, speed, loss, force = x
        stiffness = modulus * (1 + 1j * loss)
        k = tuning * speed / np.sqrt(stiffness)
        tip = np.tan(k) / k if n is None else end_flexibility(np.full(n, 1 / n), -k * k)
        return np.abs(force * tip / stiffness)

    return meshed(rng, inputs, model, "above", 2, (2, 12))


def hot_spot(rng: np.random.Generator) -> Problem:
    """The temperature of a joint on a cooled strip, as a torch wanders near it."""
    wander = rng.uniform(0.02, 0.05)
    position = 0.5 + wander * rng.uniform(1, 3)
    inputs = [
        {"dist": "normal", "mean": position, "std": wander},
        scattered(rng, 0.03, 0.05, 0.15, "lognormal", "uniform"),
        scattered(rng, 100, 0.03, 0.15),
        scattered(rng, 40, 0.02, 0.1, "lognormal", "normal"),
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        """The Green's function against a Gaussian source, on each side of the joint."""
        position, width, power, decay = x
        heat = 0
        for offset in (position - 0.5, 0.5 - position):
            if n is None:
                centre = offset - decay * width**2
                inside = ndtr(centre / width) - ndtr((centre - 0.5) / width)
                heat += np.exp((decay * width) ** 2 / 2 - decay * offset) * inside
            else:
                s = midpoints(n) / 2
                terms = np.exp(-decay * s - ((s - offset) / width) ** 2 / 2)
                heat += terms.mean() / (2 * width * np.sqrt(2 * np.pi))
        return 20 + 40 * power * heat / decay

    return meshed(rng, inputs, model, "above", 2, (3, 40))


def ring_down(rng: np.random.Generator) -> Problem:
    """A struck oscillator's displacement at a set time, whose phase is uncertain."""
    order = int(rng.choice([2, 3, 4]))
    inputs = [
        scattered(rng, 5, 0.03, 0.15),
        scattered(rng, 0.5, 0.05, 0.25),
        scattered(rng, rng.uniform(5, 7), 0.05, 0.12, "normal", "lognormal", "uniform"),
    ]

    def model(x: np.ndarray, n: Cells) -> np.ndarray:
        amplitude, damping, frequency = x
        if n is None:
            return amplitude * np.exp(-damping) * np.sin(frequency)
        # The equation is linear, so every step multiplies by the same factor.
        step = complex(-damping, frequency) / n
        return amplitude * (runge_kutta(lambda y: step * y, 1, 1, order) ** n).imag

    return meshed(rng, inputs, model, "above", order, (4, 40))


FAMILIES = [
    Family(draw.__name__, "peak", draw) for draw in (resonance, hot_spot, ring_down)
]
