"""The tables and figures of Romero and Bankston, "Finite-element/progressive-lattice-
sampling response surface methodology" (SAND98-0567), beside the printed values."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import figure, save, start, table

import jaxuq as uq

INPUTS = uq.Inputs({p: uq.TruncatedNormal(0.5, 0.5 / 3, 0, 1) for p in ("p1", "p2")})
LEVELS = range(1, 7)
NAMES = [*(f"level {level}" for level in LEVELS), "exact"]
# Tables 1 to 8: by function and threshold, the 10^6 column for each of NAMES.
PRINTED = {
    (1, 0.2): (0.97899, 0.95608, 0.94171, 0.98112, 0.98445, 0.98388, 0.98439),
    (1, 0.5): (0.71374, 0.44574, 0.47708, 0.49371, 0.46592, 0.44587, 0.44921),
    (1, 1.0): (0.070624, 0.049359, 0.013946, 0.008116, 0.007393, 0.007214, 0.00756),
    (1, 1.5): (5.37e-4, 5.44e-4, 1.00e-4, 1.56e-4, 1.94e-4, 2.28e-4, 2.52e-4),
    (2, 0.05): (0.99996, 0.99979, 0.97377, 0.98374, 0.98244, 0.98235, 0.98235),
    (2, 0.2): (0.98547, 0.64095, 0.44943, 0.45194, 0.44238, 0.44780, 0.44737),
    (2, 0.4): (0.62698, 0.17228, 0.045461, 0.038427, 0.035287, 0.035011, 0.03567),
    (2, 0.6): (0.091197, 0.02312, 0.002199, 0.003105, 0.00128, 0.001236, 0.001185),
}
OUTPUT = np.array([function - 1 for function, _ in PRINTED])
THRESHOLD = np.array([threshold for _, threshold in PRINTED])
# Section 3.4 prices one sample of a surface at a second.
SURFACE_SAMPLES = 10**4
SOLVER_SECONDS = {"2.78-hour": 10**4, "1-minute": 60}


def both(x):
    return jnp.stack([uq.models.multimodal(x), uq.models.sphere_octant(x)], axis=-1)


def shares(model, x) -> np.ndarray:
    """The share of the points x[..., n, 2] that fail, in each of the eight problems."""
    return (np.asarray(model(x))[..., OUTPUT] >= THRESHOLD).mean(axis=-2)


def hypercubes(n: int, repeats: int, key) -> jax.Array:
    keys = jax.random.split(key, repeats)
    return jax.vmap(lambda key: INPUTS.sample(uq.LatinHypercube(n), key=key))(keys)


def probability_tables(models, powers, key) -> None:
    samples = [INPUTS.sample(uq.LatinHypercube(10**k), key=key) for k in powers]
    found = np.array([[shares(model, x) for x in samples] for model in models])
    header = ["samples", *(f"10^{k}" for k in powers), "report, 10^6"]
    for i, ((function, threshold), printed) in enumerate(PRINTED.items()):
        rows = [
            [name, *(f"{p:.5g}" for p in (*values, paper))]
            for name, values, paper in zip(NAMES, found[..., i], printed, strict=True)
        ]
        table(
            f"Table {i + 1}: function {function}, threshold {threshold}", header, rows
        )


def equal_cost(surfaces, exact, stages, repeats, key, out: Path) -> None:
    """Table 9, and Figures 3.11 to 3.18 as errors over many samples in place of one."""
    runs = np.array([len(each.nodes) for each in surfaces])
    costs = {
        name: runs + round(SURFACE_SAMPLES / seconds)
        for name, seconds in SOLVER_SECONDS.items()
    }
    table(
        "Table 9: direct runs that cost as much as a level and 10^4 samples of it",
        ["stage", "nodes", *(f"{name} solver" for name in costs)],
        zip(LEVELS, runs, *costs.values(), strict=True),
    )

    def error(model, x):
        return np.sqrt(np.mean((shares(model, x) - exact) ** 2, axis=0))

    x = hypercubes(SURFACE_SAMPLES, repeats, key)
    errors = {"decoupled": [error(surfaces[stage - 1], x) for stage in stages]}
    for name, cost in costs.items():
        errors[f"direct, {name} solver"] = [
            error(both, hypercubes(cost[stage - 1], 50 * repeats, key))
            for stage in stages
        ]
    rows = [
        [f"function {function}, {threshold}", f"{exact[i]:.4g}"]
        + [f"{each[-1][i]:.2g}" for each in errors.values()]
        for i, (function, threshold) in enumerate(PRINTED)
    ]
    table("Rms error at the cost of level 6", ["problem", "exact", *errors], rows)
    axes = figure(2, 4)
    for i, (ax, row) in enumerate(zip(axes.flat, rows, strict=True)):
        for (name, each), marker in zip(errors.items(), "ox^", strict=True):
            ax.semilogy(stages, np.array(each)[:, i], marker=marker, label=name)
        ax.set(title=row[0], xlabel="stage", ylabel="rms error of the probability")
    axes[0, 0].legend()
    save(axes, out / "romero-cost.png")


def pictures(models, out: Path) -> None:
    axes = figure(2, 3)
    for ax, name, model in zip(axes.flat, NAMES, models, strict=False):
        uq.plots.elements(model, ax=ax, numbers=True).set(title=name, aspect=1)
    save(axes, out / "romero-elements.png")
    reliefs, regions = figure(2, 7, subplot_kw={"projection": "3d"}), figure(8, 7)
    reliefs[0, 0].figure.set_size_inches(21, 7.5)
    regions[0, 0].figure.set_size_inches(13, 15)
    for column, (name, model) in enumerate(zip(NAMES, models, strict=True)):
        for output, ax in enumerate(reliefs[:, column]):
            uq.plots.surface(model, INPUTS, ax=ax, output=output, resolution=41)
            ax.set_title(f"function {output + 1}, {name}")
            ax.view_init(azim=-120)
        for ax, (function, limit) in zip(regions[:, column], PRINTED, strict=True):
            uq.plots.failure_region(
                model, INPUTS, above=limit, ax=ax, output=function - 1
            )
            label = "" if column else f"function {function} ≥ {limit}"
            ax.set(xticks=[], yticks=[], xlabel="", ylabel=label)
        regions[0, column].set_title(name)
    save(reliefs, out / "romero-surfaces.png")
    save(regions, out / "romero-regions.png")


def refinement(key, out: Path) -> None:
    """What the report leaves to future work, on the problem that needs it."""
    axes = figure(1, 2)
    for ax, grow in zip(axes, (uq.climb_lattice, uq.refine_lattice), strict=True):
        result = grow(uq.models.multimodal, INPUTS, above=1.5, key=key)
        print(f"\nFunction 1, threshold 1.5, by {grow.__name__}\n{result}")
        uq.plots.failure_region(result.surrogate, above=1.5, ax=ax)
        uq.plots.elements(result.surrogate, ax=ax)
        ax.set(title=f"{grow.__name__}: {len(result.runs)} runs", aspect=1)
    save(axes, out / "romero-refinement.png")


def main() -> None:
    options, key = start(__doc__), jax.random.key(0)
    runs = uq.evaluate(both, uq.designs.lattice(INPUTS, 6))
    rows = [[number, *x] for number, x in enumerate(runs.x, 1)]
    table("Table 3 of chapter 2: the nodes", ["node", *INPUTS.names], rows)
    surfaces = [uq.fit(uq.Lattice(level), runs) for level in LEVELS]
    models = [*surfaces, both]
    probability_tables(models, [6] if options.quick else range(2, 7), key)
    points = uq.Sobol(2**18 if options.quick else 2**22)
    exact = shares(both, INPUTS.sample(points, key=key))
    stages, repeats = ([6], 10) if options.quick else (LEVELS, 100)
    equal_cost(surfaces, exact, stages, repeats, key, options.out)
    pictures(models, options.out)
    refinement(key, options.out)


if __name__ == "__main__":
    main()
