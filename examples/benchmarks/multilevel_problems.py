"""Solvers whose answer at h = 0 is known exactly, for `multilevel.py`.

`DEVELOPMENT` and `AWKWARD` hold the problems that shaped the method. `APART` and
`AWKWARD_APART` changed nothing in it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr
from jax.tree_util import Partial
from scipy import integrate
from scipy.stats import chi2, gamma, ncx2, norm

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


def along_one_input(function: Callable[[np.ndarray], np.ndarray]) -> float:
    """The probability that a function of one normal score is positive, on a fine grid."""
    edges = np.linspace(-9, 9, 2_000_001)
    return np.diff(norm.cdf(edges)) @ (function((edges[1:] + edges[:-1]) / 2) > 0)


def four_branches(x):
    """Waarts's series system, in the axes of its symmetry."""
    return jnp.maximum(abs(x[0]) - 3 - 0.2 * x[1] ** 2, abs(x[1]) - 3.5)


def island(x):
    """A plane, and a small patch before it that few lines meet."""
    patch = jnp.minimum(0.15 - abs(x[0] - 2.15), x[1] - 2.9)
    return jnp.maximum(x[0] - 3.7, patch)


# Each fails above zero. They are functions of 20 normal scores, with their probabilities.
BOUNDARIES = {
    "Narrow band": (lambda x: 0.04 - (x[0] - 3.5) ** 2, norm.sf(3.3) - norm.sf(3.7)),
    "Several crossings": (
        lambda x: x[0] - 3.4 + 0.8 * jnp.sin(5 * x[0]),
        along_one_input(lambda z: z - 3.4 + 0.8 * np.sin(5 * z)),
    ),
    "Island before a plane": (
        island,
        norm.sf(3.7) + (norm.sf(2) - norm.sf(2.3)) * norm.sf(2.9),
    ),
    "Wavy boundary": (
        lambda x: x[0] + 0.4 * jnp.sin(3 * x[1]) - 3.8,
        over_normal(lambda z: norm.sf(3.8 - 0.4 * np.sin(3 * z))),
    ),
    "Curves away, then back": (
        lambda x: x[0] - 3.4 - 0.5 * x[1] ** 2 + 0.04 * x[1] ** 4,
        over_normal(lambda z: norm.sf(3.4 + 0.5 * z**2 - 0.04 * z**4)),
    ),
    "19 curved axes": (
        lambda x: x[0] + 0.08 * x[1:] @ x[1:] - 5.6,
        integrate.quad(lambda s: norm.sf(5.6 - 0.08 * s) * chi2.pdf(s, 19), 0, 200)[0],
    ),
    "Sum of 20 exponentials": (lambda x: -log_ndtr(x).sum() - 40, gamma.sf(40, 20)),
    "Outside a sphere": (lambda x: x[:5] @ x[:5] - 25, chi2.sf(25, 5)),
    "Product of two": (
        lambda x: x[0] * x[1] - 7,
        over_normal(lambda z: norm.sf(7 / max(abs(z), 1e-9))),
    ),
    "Four branches": (
        four_branches,
        over_normal(lambda z: 2 * norm.sf(3 + 0.2 * z * z) if abs(z) < 3.5 else 1),
    ),
    "Corner of two planes": (lambda x: x[:2].min() - 2.3, norm.sf(2.3) ** 2),
    "Steep second mode": (
        lambda x: jnp.maximum(0.5 * x[0] - 1.8, 6 * (x[1] - 3.5)),
        1 - norm.cdf(3.6) * norm.cdf(3.5),
    ),
    "Failure is the rule": (
        lambda x: x[0] + 0.5 - 0.15 * x[1] ** 2,
        over_normal(lambda z: norm.sf(0.15 * z * z - 0.5)),
    ),
}


def distorted(case, x, h):
    """One of `BOUNDARIES`, moved and bent by a mesh error."""
    moved = x + h**2 * (1 + 0.3 * jnp.roll(x, 1) - 0.2 * x) + 0.5 * h**3 * jnp.sin(x)
    return lax.switch(case, [function for function, _ in BOUNDARIES.values()], moved)


def log_gain(z, xp=np):
    """Of a damped oscillator, whose random frequency is rarely near resonance."""
    ratio = 0.6 * xp.exp(0.15 * z)
    return -xp.log((1 - ratio**2) ** 2 + 0.04 * ratio**2) / 2


PLANES = np.array([3.5, 3.6, 3.7, 3.8, 4.0])
# The same, of 12 scores.
MORE_BOUNDARIES = {
    "A band on each side": (
        lambda x: 4 - (x[0] ** 2 - 12.5) ** 2,
        chi2.sf(10.5, 1) - chi2.sf(14.5, 1),
    ),
    "Inside a distant ball": (
        lambda x: 1.44 - (x[0] - 4) ** 2 - x[1:3] @ x[1:3],
        ncx2.cdf(1.44, 3, 16),
    ),
    "Plane with a safe hole": (
        lambda x: jnp.minimum(x[0] - 3.3, (x[0] - 4) ** 2 + x[1] ** 2 - 0.36),
        norm.sf(3.3) - ncx2.cdf(0.36, 2, 16),
    ),
    "Resonance": (
        lambda x: log_gain(x[0], jnp) + 0.2 * x[1] - 1.6,
        over_normal(lambda z: norm.sf((1.6 - log_gain(z)) / 0.2)),
    ),
    "Any of five planes": (
        lambda x: jnp.max(np.arange(1, 6) * (x[:5] - PLANES)),
        1 - norm.cdf(PLANES).prod(),
    ),
    "All of three planes": (lambda x: x[:3].min() - 1.6, norm.sf(1.6) ** 3),
    "Sum of two lognormals": (
        lambda x: jnp.exp(x[:2]).sum() - 40,
        over_normal(lambda z: norm.sf(np.log(max(40 - np.exp(z), 1e-30)))),
    ),
    "Ridge": (
        lambda x: x[0] + 0.7 * abs(x[1]) - 4.4,
        over_normal(lambda z: norm.sf(4.4 - 0.7 * abs(z))),
    ),
    "Saddle": (
        lambda x: x[0] + 0.12 * x[1] ** 2 - 0.3 * x[2] ** 2 - 3.8,
        over_normal(
            lambda a: over_normal(lambda b: norm.sf(3.8 - 0.12 * a * a + 0.3 * b * b))
        ),
    ),
    "Cubic": (
        lambda x: x[0] + 0.05 * x[1] ** 3 - 3.6,
        over_normal(lambda z: norm.sf(3.6 - 0.05 * z**3)),
    ),
}
EDGES = np.array([3, 3.3, 3.7, 4.1, 4.4])
BOUNDARIES_APART = {
    "Three bands": (
        lambda x: jnp.prod(x[0] - EDGES),
        norm.sf(EDGES) @ [1, -1, 1, -1, 1],
    ),
    "Two distant balls": (
        lambda x: 1 - (abs(x[0]) - 3.8) ** 2 - x[1] ** 2,
        2 * ncx2.cdf(1, 2, 3.8**2),
    ),
    "Outside a box": (
        lambda x: jnp.abs(x[:3]).max() - 3.9,
        1 - (1 - 2 * norm.sf(3.9)) ** 3,
    ),
    "Two pairs in parallel": (
        lambda x: jnp.maximum(x[:2].min() - 2.2, 3 * (x[2:4].min() - 2.4)),
        1 - (1 - norm.sf(2.2) ** 2) * (1 - norm.sf(2.4) ** 2),
    ),
    "Curved band": (
        lambda x: 0.25 - (x[0] + 0.1 * x[1] ** 2 - 4) ** 2,
        over_normal(lambda z: norm.sf(3.5 - 0.1 * z * z) - norm.sf(4.5 - 0.1 * z * z)),
    ),
    "Difference of squares": (
        lambda x: x[0] ** 2 - x[1] ** 2 - 13,
        over_normal(lambda z: 2 * norm.sf(np.sqrt(13 + z * z))),
    ),
}
ROTATED = MORE_BOUNDARIES | BOUNDARIES_APART
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]


def rotated(case, x, h):
    """One of `ROTATED` in other axes, with mesh errors in and after it."""
    moved = ROTATION @ (x * (1 + 0.4 * h**2) - h**2 * jnp.cos(x))
    y = lax.switch(case, [function for function, _ in ROTATED.values()], moved)
    return y - 0.5 * h**2 * (1 + 0.2 * x[0])


def family(solver: Callable, boundaries: dict, dimension: int) -> list[Problem]:
    """A problem for each case. They share one compilation."""
    method = uq.Multilevel(halving(4), rtol=0.05, cost=lambda h: h**-2, max_cost=5e7)
    inputs, limits = normals(dimension), {"above": 0.0}
    return [
        Problem(name, Partial(solver, jnp.int32(case)), inputs, method, truth, limits)
        for case, (name, (_, truth)) in enumerate(boundaries.items())
    ]


_ROTATED = family(rotated, ROTATED, 12)
AWKWARD = family(distorted, BOUNDARIES, 20) + _ROTATED[: len(MORE_BOUNDARIES)]
AWKWARD_APART = _ROTATED[len(MORE_BOUNDARIES) :]
