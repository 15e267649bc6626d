"""Kreinovich et al.: how the bounds fare under model error, and averaging against refining."""

from collections.abc import Callable

import jax
import numpy as np
from common import figure, save, start, table

import jaxuq as uq

ERROR = 0.01
METHODS = {
    "OneAtATime": uq.OneAtATime(),
    "Balanced": uq.Balanced(),
    "Balanced, exact": uq.Balanced(exact=True),
    "Cauchy": uq.CauchyDeviates(200),
    "Cauchy, improved": uq.CauchyDeviates(200, improved=True),
}


def noisy_linear(n: int, name: str, repeats: int) -> list[str]:
    """One row: a linear black box whose true range is ±n, with uniform noise."""
    rng = np.random.default_rng(n)
    slopes = np.linspace(0.5, 1.5, n) * (-1) ** np.arange(n)
    rows = []
    for key in jax.random.split(jax.random.key(n), repeats):
        result = uq.bounds(
            lambda x: slopes @ x + ERROR * (2 * rng.random() - 1),
            np.zeros(n),
            1.0,
            method=METHODS[name],
            model_error=ERROR,
            key=key,
        )
        encloses = result.lower <= -n and n <= result.upper
        rows.append([result.margin / ERROR, encloses, abs(result.spread / n - 1) < 0.2])
    margin, encloses, close = np.mean(rows, axis=0)
    return [
        name,
        n,
        result.model_calls,
        f"{margin:.1f}",
        f"{encloses:.1%}",
        f"{close:.1%}",
    ]


def voxels(inside: Callable, cells: int) -> Callable:
    """A body's volume on a mesh of the unit cube, with each cell all in or all out."""
    centres = np.ix_(*[(np.arange(cells) + 0.5) / cells] * 3)
    return lambda size: np.mean(inside(*centres, size))


def block(x: np.ndarray, y: np.ndarray, z: np.ndarray, size: np.ndarray) -> np.ndarray:
    return (x < size[0]) & (y < size[1]) & (z < size[2])


def ellipsoid(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, size: np.ndarray
) -> np.ndarray:
    return (x / size[0]) ** 2 + (y / size[1]) ** 2 + (z / size[2]) ** 2 < 1


def equal_cost(inside: Callable, share: float, points: int) -> np.ndarray:
    """RMS errors from refining and from averaging, at 1, 8, 27 and 64 times the cost."""
    sizes = np.random.default_rng(0).uniform(0.5, 0.9, (points, 3))
    keys = jax.random.split(jax.random.key(0), points)
    exact, cells, errors = share * sizes.prod(axis=1), 16, []
    for factor in (1, 2, 3, 4):
        coarse, fine = voxels(inside, cells), voxels(inside, cells * factor)
        # Offsets across one whole cell leave no trace of where its edges lie.
        values = [
            (fine(size), uq.denoise(coarse, 0.5 / cells, factor**3, key=key)(size))
            for size, key in zip(sizes, keys, strict=True)
        ]
        errors.append(np.sqrt(np.mean((values - exact[:, None]) ** 2, axis=0)))
    return np.array(errors)


def main() -> None:
    options = start(__doc__)
    repeats = 10 if options.quick else 1000
    table(
        f"A linear black box with effects near 1 and noise of ±{ERROR}, {repeats} repeats",
        ["Method", "Inputs", "Runs", "Margin / ε", "Encloses", "Spread within 20%"],
        (noisy_linear(n, name, repeats) for name in METHODS for n in (10, 100, 1000)),
    )

    axes, costs = figure(1, 2), np.array([1, 8, 27, 64])
    for ax, inside, share in zip(axes, (block, ellipsoid), (1, np.pi / 6), strict=True):
        errors = equal_cost(inside, share, 60 if options.quick else 400)
        table(
            f"Volume of the {inside.__name__}: how many times smaller the RMS error gets",
            ["Cost K", "Refining", "K^(1/3)", "denoise", "√K"],
            (
                [k, *(f"{v:.2f}" for v in (fine, np.cbrt(k), mean, np.sqrt(k)))]
                for k, (fine, mean) in zip(costs, errors[0] / errors, strict=True)
            ),
        )
        ax.loglog(costs, errors, "o-", label=["finer mesh", "denoise"])
        ax.set(
            title=inside.__name__,
            xlabel="relative cost",
            ylabel="RMS error of the volume",
        )
        ax.legend()
    save(axes, options.out / "kreinovich_denoise.png")


if __name__ == "__main__":
    main()
