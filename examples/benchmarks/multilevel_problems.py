"""Solvers whose answer at h = 0 is known exactly, for `multilevel.py`.

`DEVELOPMENT` holds the kinds that the method was tried on while it was written. `APART` was
first run when it was finished.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import integrate
from scipy.stats import norm

import jaxuq as uq


class Problem(NamedTuple):
    """A mean, or with `limits` a probability."""

    name: str
    solver: Callable
    inputs: uq.Inputs
    method: uq.Multilevel
    truth: float
    limits: dict | None = None


def halving(coarsest: int, count: int = 4) -> list[float]:
    return [1 / (coarsest << level) for level in range(count)]


def normals(count: int) -> uq.Inputs:
    return uq.Inputs({f"z{i}": uq.Normal(0, 1) for i in range(count)})


def over_normal(function: Callable[[float], float]) -> float:
    return integrate.quad(lambda z: function(z) * norm.pdf(z), -9, 9, epsabs=0)[0]


def growth(x, h):
    """Euler's method for u' = x u, at t = 1."""
    return (1 + x[0] * h) ** round(1 / h)


def paraboloid(x, h):
    return x[0] + 0.05 * x[1] ** 2 + h**2 * (2 + 0.3 * x[2] + 0.1 * x[0])


def price(x, h):
    """Euler-Maruyama for dS = S dt / 2 + 0.3 S dW, on sums of 64 increments."""
    steps = x.reshape(round(1 / h), -1).sum(1) / 8
    return jnp.prod(1 + 0.5 * h + 0.3 * steps)


def singular(x, h):
    """The trapezoid rule for t^a on [0, 1]. Its order, 1 + a, varies with the input."""
    t = np.arange(1, round(1 / h) + 1) * h
    return h * (jnp.sum(t ** x[0]) - 0.5)


WAVES = np.arange(1, 21)


def resistance(x, h):
    """The midpoint rule for 1 / k along a rod, where log k is a random sine series."""
    t = (np.arange(round(1 / h)) + 0.5) * h
    return h * jnp.exp(-(np.sin(np.pi * np.outer(t, WAVES)) / WAVES) @ x).sum()


def mean_resistance() -> float:
    def at(t: float) -> float:
        return np.exp(np.sum((np.sin(np.pi * t * WAVES) / WAVES) ** 2) / 2)

    return integrate.quad(at, 0, 1, limit=200)[0]


def cooling(x, h):
    """Explicit differences for the heat equation from x1 sin(π s): its middle at t = 1/8."""
    n = round(1 / h)

    def step(_, u):
        return u + x[0] / 8 * jnp.pad(jnp.diff(u, 2), 1)

    return lax.fori_loop(0, n * n, step, x[1] * np.sin(np.pi * np.arange(n + 1) * h))[
        n // 2
    ]


def bar(x, h):
    """The third frequency of a bar of linear elements; 1.25 √(E / ρ) in the continuum."""
    return uq.models.bar_frequency(*jnp.exp(0.04 * x), np.full(round(1 / h), h))


def two_members(x, h):
    """The worse of two stresses, whose mesh errors differ in sign and in order."""
    return jnp.maximum(
        x[0] * (1 - 2 * h**2) - h**3, x[1] + 0.2 + h**1.5 * (1 + 0.2 * x[2])
    )


GROWTH = uq.Inputs({"rate": uq.Normal(1, 0.2)})
DECAY = np.pi**2 / 8
DEVELOPMENT = [
    Problem(
        "Euler's method",
        growth,
        GROWTH,
        uq.Multilevel(halving(16), order=1, rtol=0.002),
        np.exp(1.02),
    ),
    Problem(
        "Curved boundary",
        paraboloid,
        normals(3),
        uq.Multilevel(halving(2), order=2, rtol=0.02, cost=lambda h: h**-2),
        over_normal(lambda z: norm.sf(3.7 - 0.05 * z * z)),
        {"above": 3.7},
    ),
]
APART = [
    Problem(
        "Euler-Maruyama, 64 inputs",
        price,
        normals(64),
        uq.Multilevel(halving(8), order=1, rtol=0.002),
        np.exp(0.5),
    ),
    Problem(
        "Singular quadrature",
        singular,
        uq.Inputs({"a": uq.Uniform(0.1, 0.9)}),
        uq.Multilevel(halving(8), rtol=0.003),
        np.log(1.9 / 1.1) / 0.8,
    ),
    Problem(
        "Lognormal rod, 20 inputs",
        resistance,
        normals(20),
        uq.Multilevel(halving(4, 5), rtol=0.005),
        mean_resistance(),
    ),
    Problem(
        "Heat equation",
        cooling,
        uq.Inputs({"diffusivity": uq.Uniform(0.5, 1.5), "peak": uq.Normal(1, 0.1)}),
        uq.Multilevel(halving(4, 3), rtol=0.05),
        integrate.quad(lambda k: norm.sf(0.62 * np.exp(DECAY * k), 1, 0.1), 0.5, 1.5)[
            0
        ],
        {"above": 0.62},
    ),
    Problem(
        "Finite-element bar",
        bar,
        normals(2),
        uq.Multilevel(halving(5), order=2, rtol=0.02),
        norm.cdf(np.log(1.11 / 1.25) / (0.02 * 2**0.5)),
        {"below": 1.11},
    ),
    Problem(
        "Two failure modes",
        two_members,
        normals(3),
        uq.Multilevel(halving(4), rtol=0.05, cost=lambda h: h**-2),
        1 - norm.cdf(3.6) * norm.cdf(3.4),
        {"above": 3.6},
    ),
]
