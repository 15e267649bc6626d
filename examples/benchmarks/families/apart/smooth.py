"""Outputs that are smooth in the inputs."""

import numpy as np
from scipy import linalg, special

from ..problem import Problem
from .elements import second_difference, solve_chain
from .inputs import gumbel, lognormal, normal, uniform, weibull


def clay_settlement(rng: np.random.Generator) -> Problem:
    """Terzaghi consolidation under a fill: central differences and backward Euler.

    The step shrinks with the cell, so the order is 1, though an analyst may state 2.
    """
    inputs = [
        lognormal(rng.uniform(1, 4), rng.uniform(0.2, 0.3)),  # c_v, m²/year
        lognormal(rng.uniform(0.3, 1), rng.uniform(0.2, 0.3)),  # m_v, 1/MPa
        gumbel(rng.uniform(40, 120), rng.uniform(0.2, 0.28)),  # surcharge, kPa
        uniform(rng.uniform(3, 6), rng.uniform(0.05, 0.2)),  # thickness, m
    ]
    years = rng.uniform(0.15, 0.8) * inputs[3]["lower"] ** 2 / inputs[0]["mean"]

    def exact(x: np.ndarray) -> np.ndarray:
        cv, mv, load, depth = x.T
        time = cv * years / depth**2
        # Two images before a time factor of 0.25, and three modes after: good to 1e-13.
        root = np.sqrt(time)
        early = 2 * root / np.sqrt(np.pi)
        for k in (1, 2):
            s = k / root
            image = np.exp(-s * s) / np.sqrt(np.pi) - s * special.erfc(s)
            early += 4 * root * (-1) ** k * image
        rates = (np.pi * (np.arange(3) + 0.5)) ** 2
        late = 1 - sum(2 / rate * np.exp(-rate * time) for rate in rates)
        return mv * load * depth * np.where(time < 0.25, early, late)

    def solve(x: np.ndarray, h: float) -> float:
        cv, mv, load, depth = x
        n = round(1 / h)
        rates = second_difference(np.pi * (np.arange(n) + 0.5), 1 / n)
        decay = (1 + rates * cv * years / depth**2 / n) ** -n
        return float(mv * load * depth * (1 - np.sum(2 / rates * decay)))

    order = (1.0, 2.0, None)[rng.integers(3)]
    return Problem(
        inputs, solve, exact, "above", 1 / int(rng.integers(3, 7)), order, True
    )


def corroded_mast(rng: np.random.Generator) -> Problem:
    """Tip sway of a tapered mast whose stiffness varies in 8 to 16 patches.

    The curvature is integrated by the trapezoidal rule.
    """
    patches = int(rng.integers(8, 17))
    wind = (gumbel, weibull)[rng.integers(2)]
    inputs = [
        wind(rng.uniform(22, 32), rng.uniform(0.03, 0.08)),  # wind speed, m/s
        normal(rng.uniform(0.6, 1.2), rng.uniform(0.03, 0.08)),  # shaft's drag width, m
        uniform(rng.uniform(2, 8), rng.uniform(0.05, 0.15)),  # antenna's drag area, m²
        lognormal(rng.uniform(3e8, 8e8), rng.uniform(0.02, 0.05)),  # base EI, N m²
        *(lognormal(1.0, rng.uniform(0.1, 0.3)) for _ in range(patches)),
    ]
    height, taper = rng.uniform(25, 40), rng.uniform(0.05, 0.35)
    centres = (np.arange(patches) + 0.5) / patches

    def sway(x: np.ndarray, s: np.ndarray, weights: np.ndarray) -> np.ndarray:
        blend = np.exp(-0.5 * ((s - centres[:, None]) * patches) ** 2)
        compliance = -np.log(x[:, 4:]) @ (blend / blend.sum(axis=0))
        np.exp(compliance, out=compliance)
        arm = weights * (1 - s) ** 2 / (1 - taper * s) ** 3
        shaft, antenna = compliance @ (arm * (1 - s) * height / 2), compliance @ arm
        pressure = 0.6 * x[:, 0] ** 2
        return pressure * height**3 * (x[:, 1] * shaft + x[:, 2] * antenna) / x[:, 3]

    nodes, weights = special.roots_sh_legendre(28)

    def exact(x: np.ndarray) -> np.ndarray:
        return sway(x, nodes, weights)

    def solve(x: np.ndarray, h: float) -> float:
        n = round(1 / h)
        trapezoid = np.full(n + 1, 1 / n)
        trapezoid[[0, -1]] /= 2
        return float(sway(x[None], np.linspace(0, 1, n + 1), trapezoid)[0])

    return Problem(
        inputs, solve, exact, "above", 1 / int(rng.integers(4, 6)), 2.0, True
    )


# A cubic Hermite element of unit length: its bending and its foundation.
BENDING = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
FOUNDATION = (
    np.array(
        [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    )
    / 420
)


def lateral_pile(rng: np.random.Generator) -> Problem:
    """Head deflection of a free pile in Winkler soil: Hermite beams against Hetényi."""
    soil, rigidity = rng.uniform(5e3, 3e4), rng.uniform(5e4, 3e5)
    inputs = [
        lognormal(soil, rng.uniform(0.08, 0.25)),  # subgrade modulus, kPa
        normal(rigidity, rng.uniform(0.03, 0.1)),  # EI, kN m²
        weibull(rng.uniform(80, 250), rng.uniform(0.05, 0.15)),  # shear, kN
        gumbel(rng.uniform(50, 300), rng.uniform(0.1, 0.25)),  # moment, kN m
        uniform(rng.uniform(0.3, 1.5), rng.uniform(0.1, 0.3)),  # scour depth, m
    ]
    n0 = int(rng.integers(3, 6))
    length = n0 * rng.uniform(2.4, 3.4) * (4 * rigidity / soil) ** 0.25

    def exact(x: np.ndarray) -> np.ndarray:
        k, ei, shear, moment, scour = x.T
        beta = (k / (4 * ei)) ** 0.25
        b = beta * (length - scour)
        sinh, sin = np.sinh(b), np.sin(b)
        pushed = shear * (sinh * np.cosh(b) - sin * np.cos(b))
        turned = (moment + shear * scour) * beta * (sinh**2 + sin**2)
        return 2e3 * beta / k * (pushed + turned) / (sinh**2 - sin**2)

    def solve(x: np.ndarray, h: float) -> float:
        k, ei, shear, moment, scour = x
        n = round(1 / h)
        size = (length - scour) / n
        element = ei / size**3 * BENDING + k * size * FOUNDATION
        bands = np.zeros((4, 2 * n + 2))
        for i in range(4):
            for j in range(i + 1):
                bands[i - j, j : j + 2 * n : 2] += element[i, j]
        load = np.zeros(2 * n + 2)
        load[:2] = shear, -(moment + shear * scour) / size
        return float(1e3 * linalg.solveh_banded(bands, load, lower=True)[0])

    order = (4.0, 4.0, 3.0, None)[rng.integers(4)]
    return Problem(inputs, solve, exact, "above", 1 / n0, order, True)


def slider_bearing(rng: np.random.Generator) -> Problem:
    """Load carried by an inclined pad: Reynolds's equation by finite volumes.

    The first one to three of film, taper and oil temperature vary.
    """
    film = rng.uniform(20, 50)
    nominal = np.array([film, film * rng.uniform(1, 3), rng.uniform(50, 70)])
    inputs = [
        normal(nominal[0], rng.uniform(0.01, 0.08)),  # outlet film, µm
        lognormal(nominal[1], rng.uniform(0.03, 0.2)),  # taper, µm
        normal(nominal[2], rng.uniform(0.01, 0.04)),  # oil temperature, °C
    ][: rng.integers(1, 4)]
    duty = rng.uniform(2e4, 1e5)  # 6 × viscosity at 60 °C × speed × area × length

    def scale_and_slope(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outlet, taper, temperature = (*x.T, *nominal[len(inputs) :])
        return duty * np.exp(-0.035 * (temperature - 60)) / outlet**2, taper / outlet

    def exact(x: np.ndarray) -> np.ndarray:
        scale, k = scale_and_slope(x)
        return scale * (np.log1p(k) - 2 * k / (2 + k)) / k**2

    def solve(x: np.ndarray, h: float) -> float:
        scale, k = scale_and_slope(x)
        n = round(1 / h)
        gap = 1 + k * (1 - (np.arange(n) + 0.5) / n)
        conductance = n * gap**3
        left, coupling, right = (sign * conductance[1:-1] for sign in (1, -1, 1))
        left[0] += conductance[0]
        right[-1] += conductance[-1]
        return float(
            scale * solve_chain(left, coupling, right, -np.diff(gap)).sum() / n
        )

    return Problem(
        inputs, solve, exact, "below", 1 / int(rng.integers(6, 13)), 2.0, True
    )
