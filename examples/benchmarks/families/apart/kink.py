"""Outputs whose slope changes at contact or at yield."""

import numpy as np

from ..problem import Problem
from .elements import solve_chain
from .inputs import gumbel, lognormal, normal, pilot, uniform, weibull


def expansion_gap(rng: np.random.Generator) -> Problem:
    """Stress in a strut, heated at one end, that grows until it meets a stop.

    The temperature is that of a fin, by linear elements. The gap closes with a
    probability from 0.003 to 0.5.
    """
    inputs = [
        normal(
            rng.uniform(250, 450), rng.uniform(0.03, 0.1)
        ),  # root temperature rise, K
        lognormal(rng.uniform(15, 60), rng.uniform(0.1, 0.25)),  # film coefficient
        normal(45.0, rng.uniform(0.02, 0.06)),  # conductivity, W/(m K)
        uniform(1.0, rng.uniform(0.03, 0.12)),  # gap over its nominal size
        weibull(rng.uniform(30, 60), rng.uniform(0.05, 0.15)),  # service stress, MPa
    ]
    fin = rng.uniform(4, 7) ** 2 * 45.0 / inputs[1]["mean"]
    stiffness = rng.uniform(1.0, 2.5)  # E α with the stop's compliance, MPa/K

    def mean_rise(x: np.ndarray) -> np.ndarray:
        m = np.sqrt(fin * x[:, 1] / x[:, 2])
        return x[:, 0] * np.tanh(m) / m

    sample = pilot(inputs, rng)
    closing = 10 ** rng.uniform(-2.5, -0.3)
    gap = np.quantile(mean_rise(sample) / sample[:, 3], 1 - closing)

    def exact(x: np.ndarray) -> np.ndarray:
        return x[:, 4] + stiffness * np.maximum(mean_rise(x) - gap * x[:, 3], 0)

    def solve(x: np.ndarray, h: float) -> float:
        n = round(1 / h)
        loss = fin * x[1] / x[2] / n
        own, coupling = n + loss / 3, -n + loss / 6
        left, right = np.full((2, n - 1), own)
        left[0] += own
        load = np.zeros(n)
        load[0] = -coupling * x[0]
        rise = solve_chain(left, np.full(n - 1, coupling), right, load)
        mean = (x[0] / 2 + rise.sum() - rise[-1] / 2) / n
        return float(x[4] + stiffness * max(mean - gap * x[3], 0))

    return Problem(
        inputs, solve, exact, "above", 1 / int(rng.integers(3, 5)), 2.0, True
    )


# Newton's method rises monotonically to the twist, and has converged by then.
NEWTON_STEPS = 7


def yielding_shaft(rng: np.random.Generator) -> Problem:
    """Twist of a hollow shaft of bilinear steel, with fibres through the wall.

    It starts to yield with a probability from 0.02 to 0.5.
    """
    inputs = [
        gumbel(1.0, rng.uniform(0.06, 0.18)),  # torque over its mean
        lognormal(rng.uniform(180, 350), rng.uniform(0.04, 0.1)),  # shear yield, MPa
        normal(8e4, rng.uniform(0.01, 0.04)),  # shear modulus, MPa
        uniform(rng.uniform(0.04, 0.12), rng.uniform(0.1, 0.25)),  # hardening ratio
    ]
    bore, slenderness = rng.uniform(0.25, 0.55), rng.uniform(20, 60)
    polar = (1 - bore**4) / 4
    sample = pilot(inputs, rng)
    yielding = 10 ** rng.uniform(-1.7, -0.3)
    torque = polar / np.quantile(sample[:, 0] / sample[:, 1], 1 - yielding)

    # Radii are in units of the outer one, and stresses and strains in those of yield.
    def exact(x: np.ndarray) -> np.ndarray:
        load, strength, modulus, hardening = x.T
        target = torque * load / strength
        strain = target / polar
        for _ in range(NEWTON_STEPS):
            front = np.clip(1 / strain, bore, 1)
            cube = front * front * front
            tangent = hardening * polar + (1 - hardening) * (cube * front - bore**4) / 4
            strain = (target - (1 - hardening) * (1 - cube) / 3) / tangent
        return np.degrees(slenderness * strain * strength / modulus)

    def solve(x: np.ndarray, h: float) -> float:
        load, strength, modulus, hardening = x
        n = round(1 / h)
        radii = np.linspace(1, bore, n + 1)
        weights = radii**2 * (1 - bore) / n
        weights[[0, -1]] /= 2
        # The torque is the least of its linear branches, one for each count of yielded fibres.
        yielded = np.append(0, np.cumsum(weights))
        softened = np.append(0, np.cumsum(weights * radii))
        tangent = softened[-1] - (1 - hardening) * softened
        strain = np.max(
            (torque * load / strength - (1 - hardening) * yielded) / tangent
        )
        return float(np.degrees(slenderness * strain * strength / modulus))

    order = (2.0, None)[rng.integers(2)]
    return Problem(inputs, solve, exact, "above", 1 / 3, order, True)
