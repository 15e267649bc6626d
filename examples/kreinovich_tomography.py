"""The case study of Kreinovich et al. on SYNTHETIC data: 441 travel times as intervals.

Each repeat draws new picking errors and new deviates, and bounds every cell's slowness
by the traditional Cauchy method and by the one with the improved nominal value.
"""

import warnings

import jax
import numpy as np
from common import figure, save, start, table
from tomography import CELLS, STATIONS, Ground

import jaxuq as uq

# The picking error of a travel time, which is about 0.85.
RADIUS = 0.005


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def compare(
    ground: Ground, times: np.ndarray, stop: float, runs: int, seed: int
) -> tuple:
    """The two results, the spread with fixed rays, and the roughness of the runs."""
    slopes, made = np.zeros((CELLS**2, times.size)), {}
    nominal = ground.invert(times, stop, slopes)

    def invert(x: np.ndarray) -> np.ndarray:
        # One key gives both methods the same points but the last, so they share runs.
        if x.tobytes() not in made:
            made[x.tobytes()] = ground.invert(x, stop)
        return made[x.tobytes()]

    results = [
        uq.bounds(
            invert,
            times,
            RADIUS,
            method=uq.CauchyDeviates(runs, improved=improved),
            key=jax.random.key(seed),
        )
        for improved in (False, True)
    ]
    errors = [
        y - nominal - slopes @ (np.frombuffer(x) - times) for x, y in made.items()
    ]
    effects = RADIUS * np.abs(slopes)
    return results, effects.sum(axis=1), rms(errors) / effects.mean()


def study(ground: Ground, fine: Ground, stop: float, repeats: int, runs: int) -> list:
    """Print the comparison for one stopping rule, and return the last repeat's results."""
    exact = fine.times(fine.truth())
    truth = fine.truth().reshape(CELLS, 3, CELLS, 3).mean(axis=(1, 3)).ravel()
    rows = []
    for seed in range(repeats):
        times = exact + np.random.default_rng(seed).uniform(-RADIUS, RADIUS, exact.size)
        results, fixed_rays, roughness = compare(ground, times, stop, runs, seed)
        rows += [
            [
                1e3 * rms(ground.times(result.value) - times),
                1e3 * rms(result.value - truth),
                np.median(result.spread / fixed_rays),
                roughness,
                result.nonlinear.sum(),
            ]
            for result in results
        ]
    scores = np.reshape(rows, (repeats, 2, -1))
    labels = [
        "RMS travel-time misfit x 1000",
        "RMS slowness error x 1000",
        "Spread / spread with fixed rays, median cell",
        "Roughness / one travel time's effect",
        "Cells flagged as nonlinear",
    ]
    table(
        f"Iterating to a change of {stop:g}: means over {repeats} repeats",
        ["", "Traditional", "Improved"],
        (
            [label, *(f"{v:.2f}" for v in pair)]
            for label, pair in zip(labels, scores.mean(axis=0).T, strict=True)
        ),
    )
    change = scores[:, 1, 0] / scores[:, 0, 0] - 1
    print(
        f"The improved method lowered the misfit in {(change < 0).sum()} of {repeats}. "
        f"The mean change is {change.mean():+.3%}, with a standard error of "
        f"{change.std(ddof=1) / np.sqrt(repeats):.3%}."
    )
    return results


def main() -> None:
    options = start(__doc__)
    repeats, runs = (2, 30) if options.quick else (16, 200)
    # The tables count the cells that a warning would name.
    warnings.simplefilter("ignore", uq.JaxuqWarning)
    ground, fine = Ground(CELLS), Ground(3 * CELLS)
    print(
        f"SYNTHETIC data: {STATIONS**2} travel times, {CELLS**2} cells, {runs + 1} runs."
    )
    results = study(ground, fine, 2e-3, repeats, runs)
    study(ground, fine, 1e-3, repeats, runs)
    print("\nOn the paper's field data the misfit fell in 15 of 16, by 15% on average.")

    axes = figure(1, 3)
    axes[0].figure.suptitle("Synthetic data")
    limits = {"vmin": fine.truth().min(), "vmax": fine.truth().max()}
    panels = [
        ("True slowness, and some rays", fine.truth(), limits),
        ("Improved estimate", results[1].value, limits),
        ("Its spread", results[1].spread, {"cmap": "magma"}),
    ]
    for ax, (title, values, style) in zip(axes, panels, strict=True):
        side = round(np.sqrt(values.size))
        image = ax.imshow(values.reshape(side, side), extent=(0, 1, 1, 0), **style)
        ax.figure.colorbar(image, ax=ax)
        ax.set(title=title, xlabel="distance", ylabel="depth")
    rays = fine.trace(fine.truth()).reshape(-1, STATIONS, STATIONS)[:, 2::8, ::4]
    x, z = fine.places[rays.reshape(len(rays), -1)].transpose(2, 0, 1)
    axes[0].plot(x, z, color="white", lw=0.6)
    save(axes, options.out / "kreinovich_tomography.png")


if __name__ == "__main__":
    main()
