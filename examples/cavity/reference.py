"""The answer to study.toml, from a solver of another kind and quadrature.

It uses neither OpenFOAM nor jaxuq: vorticity and stream function on two fine grids, with
third-order Runge-Kutta steps so short that only the grid's error is left to extrapolate.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, optimize, stats

SIDE, END, LIMIT = 0.1, 0.1, 0.19


def on_grid(speed, viscosity, n):
    """The return flow at the centre at the end time, with n intervals on a side."""
    h = SIDE / n
    line = (2 / h * np.sin(np.pi / 2 * np.arange(1, n) / n)) ** 2
    eigenvalues = line[:, None] + line

    def stream(vorticity):
        return np.pad(fft.idstn(fft.dstn(vorticity, 1) / eigenvalues, 1), 1)

    def slopes(f):
        return (f[2:, 1:-1] - f[:-2, 1:-1]) / (2 * h), (f[1:-1, 2:] - f[1:-1, :-2]) / (
            2 * h
        )

    def rate(vorticity):
        psi, w = stream(vorticity), np.pad(vorticity, 1)
        # Thom's condition for no slip. The lid is the last column.
        w[[0, -1]], w[:, [0, -1]] = (
            -2 * psi[[1, -2]] / h**2,
            -2 * psi[:, [1, -2]] / h**2,
        )
        w[:, -1] -= 2 * speed / h
        (psi_x, psi_y), (w_x, w_y) = slopes(psi), slopes(w)
        around = w[2:, 1:-1] + w[:-2, 1:-1] + w[1:-1, 2:] + w[1:-1, :-2]
        return psi_x * w_y - psi_y * w_x + viscosity * (around - 4 * vorticity) / h**2

    steps = int(np.ceil(END * max(4 * viscosity / h**2, 2 * speed / h)))
    dt, w = END / steps, np.zeros((n - 1, n - 1))
    for _ in range(steps):
        first = rate(w)
        second = rate(w + dt / 2 * first)
        w = w + dt / 6 * (first + 4 * second + rate(w + dt * (2 * second - first)))
    return -slopes(stream(w))[1][n // 2 - 1, n // 2 - 1]


def backflow(speed, viscosity, n=64):
    """The same with the grid's error extrapolated away, at second order."""
    return (4 * on_grid(speed, viscosity, n) - on_grid(speed, viscosity, n // 2)) / 3


def probability(n=64, points=(4, 6)) -> float:
    """P(backflow > LIMIT): exact in speed, by quadrature in viscosity."""
    reach, sigma = 4.5, np.sqrt(np.log1p(0.1**2))

    def scored(a, b):
        """At normal scores of reach * a for the speed, and reach * b for the viscosity."""
        viscosity = 2e-3 * np.exp(sigma * reach * b - sigma**2 / 2)
        return backflow(1.0 + 0.03 * reach * a, viscosity, n)

    a, b = (each.ravel() for each in np.meshgrid(*map(chebyshev.chebpts1, points)))
    terms = chebyshev.chebvander2d(a, b, np.subtract(points, 1))
    series = np.linalg.solve(terms, [*map(scored, a, b)]).reshape(points)

    def excess(speed, viscosity):
        return chebyshev.chebval2d(speed / reach, viscosity / reach, series) - LIMIT

    z, weights = np.polynomial.hermite_e.hermegauss(16)
    failing = [optimize.brentq(excess, -20, 40, args=(each,)) for each in z]
    return float(weights @ stats.norm.sf(failing) / weights.sum())


if __name__ == "__main__":
    print(f"P(backflow > {LIMIT} m/s) = {probability():.4g}")
