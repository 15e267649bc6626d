"""An output from a mesh that is made afresh for every run."""

import zlib

import numpy as np

from ..problem import Problem
from .elements import solve_chain
from .inputs import gumbel, lognormal, normal, uniform


def remeshed_disc(rng: np.random.Generator) -> Problem:
    """Hoop stress at the bore of a spinning disc, by linear elements, against Lamé.

    The mesher shifts each node by an amount that a checksum of x and h decides.
    """
    inputs = [
        normal(rng.uniform(700, 1100), rng.uniform(0.01, 0.03)),  # speed, rad/s
        normal(7850.0, 0.01),  # density, kg/m³
        uniform(rng.uniform(0.04, 0.08), rng.uniform(0.01, 0.05)),  # bore radius, m
        normal(rng.uniform(0.22, 0.3), 0.01),  # rim radius, m
        gumbel(rng.uniform(20, 60), rng.uniform(0.05, 0.2)),  # pull of the blades, MPa
        lognormal(0.29, rng.uniform(0.02, 0.05)),  # Poisson's ratio
    ]
    shift = rng.uniform(0.25, 0.45)  # in elements: below 0.5, so that none inverts

    def exact(x: np.ndarray) -> np.ndarray:
        speed, density, a, b, pull, nu = x.T
        spin = 1e-6 * density * speed**2 * ((3 + nu) * b**2 + (1 - nu) * a**2) / 4
        return spin + 2 * pull * b**2 / (b**2 - a**2)

    def solve(x: np.ndarray, h: float) -> float:
        speed, density, a, b, pull, nu = x
        mesher = np.random.default_rng(
            zlib.crc32(np.append(x, h).astype("<f8").tobytes())
        )
        n = max(2, int(1 / h + mesher.random()))
        places = np.arange(n + 1.0)
        places[1:-1] += mesher.uniform(-shift, shift, n - 1)
        nodes = a + (b - a) * places / n
        size = np.diff(nodes)
        # Two Gauss points: arrays have shape (node of the element, point, element).
        along = 0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3)
        r = nodes[:-1] + along * size
        shape, weight = np.stack([1 - along, along]), r * size / 2
        radial, hoop = np.array([-1, 1])[:, None, None] / size, shape / r

        def stiffness(i: int, j: int) -> np.ndarray:
            energy = radial[i] * (radial[j] + nu * hoop[j]) + hoop[i] * (
                hoop[j] + nu * radial[j]
            )
            return (energy * weight).sum(axis=0) / (1 - nu**2)

        body = (1e-6 * density * speed**2 * r * shape * weight).sum(axis=1)
        load = np.append(body[0], pull * b) + np.append(0, body[1])
        return float(
            solve_chain(stiffness(0, 0), stiffness(0, 1), stiffness(1, 1), load)[0] / a
        )

    order = (2.0, None)[rng.integers(2)]
    return Problem(inputs, solve, exact, "above", 1 / rng.uniform(4, 8), order)
