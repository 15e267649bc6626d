"""The tables and figures of Alvin, "A method for treating discretization error in
nondeterministic analysis", beside the printed values."""

from collections import Counter
from functools import partial
from pathlib import Path

import jax
import numpy as np
from bars import ALVIN, exact_bar, exact_probability, graded_bar
from common import figure, save, start, table

import jaxuq as uq

MESHES = (1 / 10, 1 / 20, 1 / 40)
# Table 6: the error of the mean and the failure probability, in percent.
PRINTED = {
    "continuum": (0.00, 2.75),
    "surface with mesh size": (0.01, 2.69),
    "surface on the fine mesh": (0.27, 1.61),
    "direct, nominal mesh": (1.09, 0.23),
}


def standard(count: int) -> uq.Inputs:
    return uq.Inputs({f"p{i}": uq.Normal(0, 0.5) for i in range(count)})


def design_tables() -> None:
    for number, count, meshes in ((1, 3, None), (2, 4, None), (3, 3, (2, 1, 0.5))):
        design = uq.designs.box_behnken(standard(count), mesh_sizes=meshes)
        levels = [" ".join("±1" if v else " 0" for v in x) for x in design.x]
        h = [""] * len(design) if design.h is None else design.h
        groups = Counter(zip(levels, h, strict=True))
        rows = [[runs, *group] for group, runs in groups.items()]
        title = f"Table {number}: Box-Behnken, {len(design)} runs"
        table(title, ["runs", "levels", "h / nominal" if meshes else ""], rows)

    rows = []
    for count, printed in {3: 2.2, 4: 3.1, 5: 6.7, 6: 8.3}.items():
        plain = len(uq.designs.box_behnken(standard(count)))
        fine = np.sum(
            uq.designs.box_behnken(standard(count), mesh_sizes=(4, 2, 1)).h == 1
        )
        rows.append([count, f"{plain}/{fine} = {plain / fine:.1f}", printed])
    table(
        "Table 4: runs on the fine mesh, without over with h",
        ["inputs", "jaxuq", "paper"],
        rows,
    )
    moments = zip(ALVIN.names, ALVIN.mean, ALVIN.std, strict=True)
    rows = [[name, f"{mean:g}", f"{std / mean:.0%}"] for name, mean, std in moments]
    table("Table 5: inputs", ["input", "mean", "variation"], rows)


def mesh_figure(out: Path) -> None:
    nodes = np.r_[0, np.cumsum(np.repeat([1.25, 1, 0.75, 0.5, 0.25], 4))]
    ax = figure()
    ax.figure.set_figheight(1.4)
    ax.plot(nodes, 0 * nodes, "|-", markersize=18)
    ax.set(
        yticks=[], xlabel="inches from the fixed end", title="Figure 1: nominal mesh"
    )
    save(ax, out / "alvin-mesh.png")


def main() -> None:
    options = start(__doc__)
    design_tables()
    runs = uq.evaluate(graded_bar, uq.designs.box_behnken(ALVIN, mesh_sizes=MESHES))
    fine = uq.evaluate(graded_bar, uq.designs.box_behnken(ALVIN, mesh_sizes=MESHES[2:]))
    method, key = uq.Sobol(2**18 if options.quick else 2**22), jax.random.key(0)
    models = [
        (exact_bar, 0, 0),
        (uq.fit(uq.Richardson(), runs), len(runs), np.sum(runs.h == MESHES[2])),
        (uq.fit(uq.Polynomial(), fine), len(fine), len(fine)),
        (partial(graded_bar, h=MESHES[1]), method.n, 0),
    ]
    thresholds = np.linspace(15_600, 17_000, 57)
    exact = exact_probability(ALVIN, thresholds)
    axes, rows, means = figure(1, 3), [], []
    for (name, printed), (model, *counts) in zip(PRINTED.items(), models, strict=True):
        output = uq.propagate(model, ALVIN, method=method, key=key)
        pf = uq.failure_probability(
            model, ALVIN, below=thresholds, method=method, key=key
        )
        means.append(output.mean)
        at = thresholds == 16_000
        rows.append(
            [
                name,
                *counts,
                f"{100 * (output.mean / means[0] - 1):.3f}",
                f"{printed[0]:.2f}",
                f"{100 * pf.value[at][0]:.3f} ± {100 * pf.std_error[at][0]:.3f}",
                f"{printed[1]:.2f}",
            ]
        )
        uq.plots.density(output, ax=axes[0], label=name)
        axes[1].plot(thresholds, 100 * (pf.value / exact - 1))
        axes[2].semilogx(exact, 100 * (pf.value / exact - 1))
    header = [
        "method",
        "runs",
        "fine",
        "mean error %",
        "paper",
        "P(f3 < 16000) %",
        "paper",
    ]
    table("Table 6", header, rows)
    interpolated = uq.verify_order(runs).order
    solved = uq.verify_order(runs, solver=graded_bar).order
    print(
        f"\nOrder: {interpolated:.4f} by interpolation, {solved:.4f} by six more runs"
    )

    mesh_figure(options.out)
    error = "error of the failure probability, %"
    axes[0].set(title="Figure 2", xlabel="third frequency, Hz")
    axes[0].get_legend().remove()
    axes[0].figure.legend(loc="outside lower center", ncols=4)
    for ax in axes[:2]:
        ax.locator_params(axis="x", nbins=4)
    axes[1].set(title="Figure 3", xlabel="threshold, Hz", ylabel=error)
    axes[2].set(title="Figure 4", xlabel="true failure probability", ylabel=error)
    save(axes, options.out / "alvin-results.png")


if __name__ == "__main__":
    main()
