"""The exact answer to study.toml, from Lamé's solution and SciPy. It does not use jaxuq."""

import numpy as np
from scipy import stats

INNER, POISSON, LIMIT = 40.0, 0.3, 0.025


def growth(pressure, modulus, outer):
    """The radial displacement of the bore, in plane strain."""
    shape = ((1 - 2 * POISSON) * INNER**2 + outer**2) / (outer**2 - INNER**2)
    return (1 + POISSON) * pressure * INNER / modulus * shape


def probability() -> float:
    """P(growth >= LIMIT): exact in pressure, by quadrature in modulus and radius."""
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    sigma = np.sqrt(np.log1p((6000 / 210_000) ** 2))
    modulus = 210_000 * np.exp(sigma * z[:, None] - sigma**2 / 2)
    scale = 4.0 * np.sqrt(6) / np.pi
    pressure = stats.gumbel_r(60.0 - np.euler_gamma * scale, scale)
    exceeds = pressure.sf(LIMIT / growth(1.0, modulus, 100.0 + 1.5 * z))
    return float(weights @ exceeds @ weights / (2 * np.pi))


if __name__ == "__main__":
    print(f"P(growth >= {LIMIT} mm) = {probability():.5g}")
