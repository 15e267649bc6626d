"""Derive the coefficients of the normal quantile in jaxuq/_sampling/quantile.py."""

import mpmath as mp

mp.mp.dps = 120
POINTS = 120


def fit(above: int, below: int) -> tuple[list[float], list[float], float]:
    """A rational function of these degrees, by reweighted least squares, and its error."""
    # Chebyshev points in sqrt(16 + t), since the function is nearly a square root.
    reach = mp.sqrt(16 + 45) - 4
    nodes = (
        reach * (1 - mp.cos(mp.pi * (i + 0.5) / POINTS)) / 2 for i in range(POINTS)
    )
    t = [(4 + node) ** 2 - 16 for node in nodes]
    centred = [mp.sqrt(-mp.expm1(-each)) for each in t]
    target = [mp.sqrt(2) * mp.erfinv(x) / x for x in centred]
    weights = [mp.mpf(1)] * POINTS
    for _ in range(5):
        matrix = mp.matrix(
            [
                [x**j / (y * w) for j in range(above + 1)]
                + [-(x**j) / w for j in range(1, below + 1)]
                for x, y, w in zip(t, target, weights, strict=True)
            ]
        )
        right = mp.matrix([1 / w for w in weights])
        solution = list(mp.lu_solve(matrix.T * matrix, matrix.T * right))
        top, bottom = solution[: above + 1], [1, *solution[above + 1 :]]
        weights = [sum(c * x**j for j, c in enumerate(bottom)) for x in t]
    error = max(
        abs(sum(c * x**j for j, c in enumerate(top)) / (w * y) - 1)
        for x, y, w in zip(t, target, weights, strict=True)
    )
    return [float(c) for c in top], [float(c) for c in bottom], float(error)


if __name__ == "__main__":
    for name, degrees in (("float64", (13, 12)), ("float32", (6, 6))):
        print(name, *fit(*degrees), sep="\n")
