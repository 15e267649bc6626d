"""The answer to study.toml, from a series solution and quadrature.

It uses neither finite elements nor jaxuq. The Kolosov-Muskhelishvili potentials are
Laurent series about the hole, fitted to the forces on the boundary by least squares.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

HALF_WIDTH, HALF_LENGTH, POISSON = 50.0, 100.0, 0.3
STRETCH_LIMIT = 0.058


class Response(NamedTuple):
    """For unit tension and modulus: the stress at the notch, and the end's movement."""

    stress: float
    stretch: float


def response(radius, terms=24) -> Response:
    """Plane stress in the plate. By symmetry, the powers are odd and their factors real."""
    powers = np.arange(1 - 2 * terms, 2 * terms, 2)
    scale = np.where(powers < 0, radius, np.hypot(HALF_WIDTH, HALF_LENGTH))

    def series(z):
        """Each term of a potential at the points z, and its derivative."""
        z = np.asarray(z, complex)[..., None]
        return (z / scale) ** powers, powers * (z / scale) ** powers / z

    def combination(z, factor):
        """factor φ + z conj(φ') + conj(ψ), as a row over the coefficients of φ and ψ."""
        value, slope = series(z)
        first = factor * value + np.asarray(z)[..., None] * slope.conj()
        return np.concatenate([first, value.conj()], axis=-1)

    t = (1 - np.cos(np.linspace(0, np.pi, 10 * terms))) / 2
    hole = radius * np.exp(0.5j * np.pi * t)
    edge = np.r_[HALF_WIDTH + 1j * HALF_LENGTH * t, HALF_WIDTH * t + 1j * HALF_LENGTH]
    # With factor 1 it is the gradient of Airy's function: 0 on the hole, x on the edge.
    rows, wanted = combination(np.r_[hole, edge], 1), np.r_[0 * t, edge.real]
    matrix = np.vstack([rows.real, rows.imag])
    coefficients = np.linalg.lstsq(matrix, np.r_[wanted, 0 * wanted], rcond=1e-14)[0]
    stress = 4 * series(radius)[1].real @ coefficients[: len(powers)]
    # With factor -κ it is -2 μ (u + i v).
    kappa = (3 - POISSON) / (1 + POISSON)
    moved = -(1 + POISSON) * combination(1j * HALF_LENGTH, -kappa) @ coefficients
    return Response(float(stress), float(moved.imag))


def lognormal(mean, cov, z):
    sigma = np.sqrt(np.log1p(cov**2))
    return mean * np.exp(sigma * z - sigma**2 / 2)


def probabilities() -> dict[str, float]:
    """Each requirement's, and that of either: exact in tension, by quadrature in the rest."""
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()
    few, few_weights = np.polynomial.hermite_e.hermegauss(12)
    stress, stretch = np.array([response(15.0 + 0.5 * each) for each in few]).T
    # The tension that each requirement bears, by radius, yield strength and modulus.
    yields = 0.9 * lognormal(390.0, 0.06, z)[:, None] / stress[:, None, None]
    stretches = STRETCH_LIMIT * lognormal(210_000, 0.03, z) / stretch[:, None, None]
    scale = 6.0 * np.sqrt(6) / np.pi
    tension = stats.gumbel_r(75.0 - np.euler_gamma * scale, scale)
    borne = {
        "stress": yields,
        "stretch": stretches,
        "any": np.minimum(yields, stretches),
    }
    weight = np.einsum("r,f,e->rfe", few_weights / few_weights.sum(), weights, weights)
    return {name: float(np.sum(weight * tension.sf(at))) for name, at in borne.items()}


if __name__ == "__main__":
    for name, value in probabilities().items():
        print(f"{name}: {value:.5g}")
