"""The case study of Kreinovich et al. on SYNTHETIC data: 441 travel times as intervals.

Each repeat draws new picking errors and new deviates, and bounds every cell's slowness
by the traditional Cauchy method and by the one with the improved nominal value.
"""

import functools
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


def compare(ground: Ground, times: np.ndarray, runs: int, seed: int) -> list:
    """The traditional result and the improved one."""
    # One key gives both methods the same points but the last, so they share their runs.
    invert = functools.cache(lambda data: ground.invert(np.frombuffer(data)))
    with warnings.catch_warnings():
        # The table counts the cells that the warning names.
        warnings.simplefilter("ignore", uq.JaxuqWarning)
        return [
            uq.bounds(
                lambda x: invert(x.tobytes()),
                times,
                RADIUS,
                method=uq.CauchyDeviates(runs, improved=improved),
                key=jax.random.key(seed),
            )
            for improved in (False, True)
        ]


def main() -> None:
    options = start(__doc__)
    repeats, runs = (2, 30) if options.quick else (16, 200)
    ground, fine = Ground(CELLS), Ground(3 * CELLS)
    exact = fine.times(fine.truth())
    truth = fine.truth().reshape(CELLS, 3, CELLS, 3).mean(axis=(1, 3)).ravel()

    rows = []
    for seed in range(repeats):
        times = exact + np.random.default_rng(seed).uniform(-RADIUS, RADIUS, exact.size)
        slopes = np.zeros((CELLS**2, exact.size))
        ground.invert(times, slopes)
        fixed_rays = RADIUS * np.abs(slopes).sum(axis=1)
        results = compare(ground, times, runs, seed)
        rows.append(
            [
                [
                    1e3 * rms(ground.times(result.value) - times),
                    1e3 * rms(result.value - truth),
                    np.median(result.spread / fixed_rays),
                    result.nonlinear.sum(),
                ]
                for result in results
            ]
        )
    scores = np.array(rows)
    change = scores[:, 1, 0] / scores[:, 0, 0] - 1

    print(
        f"SYNTHETIC data: {exact.size} travel times, {CELLS**2} cells, {runs + 1} runs."
    )
    table(
        "RMS travel-time misfit x 1000, the paper's criterion",
        ["Repeat", "Traditional", "Improved", "Change"],
        (
            [i + 1, *(f"{v:.3f}" for v in scores[i, :, 0]), f"{change[i]:+.1%}"]
            for i in range(repeats)
        ),
    )
    print(
        f"\nThe misfit fell in {(change < 0).sum()} of {repeats} repeats. It changed by "
        f"{change.mean():+.2%} on average, with a standard error of "
        f"{change.std(ddof=1) / np.sqrt(repeats):.2%}.\n"
        "On the paper's field data it fell in 15 of 16, by 15% on average."
    )
    labels = [
        "RMS travel-time misfit x 1000",
        "RMS slowness error x 1000",
        "Spread / spread with fixed rays, median cell",
        "Cells flagged as nonlinear",
    ]
    table(
        "Means over the repeats",
        ["", "Traditional", "Improved"],
        (
            [label, *(f"{v:.2f}" for v in pair)]
            for label, pair in zip(labels, scores.mean(axis=0).T, strict=True)
        ),
    )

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
