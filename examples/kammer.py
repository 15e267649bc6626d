"""The tables and figure of Kammer, Alvin and Malkus, "Combining metamodels with rational
function representations of discretization error", beside the printed values."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from bars import KAMMER, exact_bar, exact_probability, uniform_bar
from common import figure, save, start, table

import jaxuq as uq

# Mesh sizes, name, method, and the printed β0, r1 and fitted r2. The paper stops at the
# linearised fit.
TABLE_2 = [
    (
        (1.2, 0.6, 0.3),
        "RF first order",
        uq.Rational(denominator=1, refine=False),
        (3.23, np.nan, 14.59),
    ),
    (
        (1.2, 0.6, 0.3),
        "RF second order",
        uq.Rational(refine=False),
        (2.96, -1.82, 7.95),
    ),
    (
        (1.2, 0.6, 0.3),
        "RE first order",
        uq.Richardson(coupling=2),
        (2.33, np.nan, 4.00),
    ),
    (
        (1.2, 0.6, 0.3),
        "RE second order",
        uq.Richardson(terms=2, coupling=2),
        (2.77, 0.74, 6.26),
    ),
    (
        (2.0, 1.0, 0.5),
        "RF second order",
        uq.Rational(refine=False),
        (3.06, -35.19, 35.17),
    ),
    (
        (2.0, 1.0, 0.5),
        "RE second order",
        uq.Richardson(terms=2, coupling=2),
        (-5.51, 3.79, 10.51),
    ),
]
METHODS = {"RF": uq.Rational(), "RE": uq.Richardson(terms=2)}
# Table 3: β0, r1, fitted r2 and the largest error in percent. Table 4: the mean, and the
# failure probability in percent.
TABLES_3_AND_4 = {
    (10, 20, 40): {
        "RF": (15351.15, -0.0198, 4.02, 6.0e-4, 15352.43, 2.94),
        "RE": (15351.13, 0.00597, 4.00, 7.4e-4, 15352.43, 2.94),
    },
    (3, 6, 12): {
        "RF": (15334.93, -0.55, 2.38, 0.11, 15338.04, 3.45),
        "RE": (15319.67, -0.38, 2.38, 0.27, 15323.46, 4.44),
    },
    (3, 4, 5): {
        "RF": (15110.19, -0.62, 0.92, 1.57, 15112.55, 27.36),
        "RE": (14841.28, -0.49, 0.92, 3.63, 14844.51, 78.16),
    },
}


def simple_function(x: jax.Array, h: jax.Array) -> jax.Array:
    """Eq. 28, whose continuum value at x = 0 is 3."""
    return 3 * jnp.cos(jnp.pi / 2 * x) * jnp.exp(h**2)


def simple_fit(
    method: uq.Rational | uq.Richardson, meshes: jax.Array, key: jax.Array
) -> tuple[jax.Array, ...]:
    """β0, r1 and the fitted r2 from one random design of 30 runs."""
    first, second = jax.random.split(key)
    x = uq.Inputs({"x": uq.Uniform(-1, 1)}).sample(uq.LatinHypercube(30), key=first)
    h = jax.random.choice(second, meshes, (30,))
    surface = uq.fit(method, uq.Runs(x, simple_function(x[:, 0], h), h))
    y = surface([0.0], meshes)
    return surface([0.0]), surface.diagnostics.r1, (y[0] - y[1]) / (y[1] - y[2])


def simple_table(designs: int) -> None:
    keys, rows = jax.random.split(jax.random.key(0), designs), []
    fits = jax.jit(
        lambda m, h: jax.vmap(partial(simple_fit, m, h))(keys), static_argnums=0
    )
    for meshes, name, method, printed in TABLE_2:
        beta, r1, r2_hat = fits(method, jnp.array(meshes))
        y = simple_function(jnp.zeros(()), jnp.array(meshes))
        row = [
            f"h1 = {meshes[0]}, {name}",
            "{:.2f} to {:.2f}".format(*np.nanquantile(beta, [0.025, 0.975])),
        ]
        row += [
            printed[0],
            f"{np.median(r1):.2f}",
            printed[1],
            f"{np.median(r2_hat):.2f}",
        ]
        rows.append([*row, printed[2], f"{(y[0] - y[1]) / (y[1] - y[2]):.3f}"])
    table(
        f"Table 2: the middle 95% or the median of {designs} random designs; the paper has one",
        ["case", "β0", "paper", "r1", "paper", "fitted r2", "paper", "r2"],
        rows,
    )


def main() -> None:
    options = start(__doc__)
    method, key = uq.Sobol(2**18 if options.quick else 2**22), jax.random.key(0)
    print("Table 1, the design, is Table 2 of alvin.py.")
    simple_table(40 if options.quick else 400)

    points = KAMMER.mean + 2 * KAMMER.std * jax.random.uniform(key, (100, 3), minval=-1)
    continuum = uq.propagate(exact_bar, KAMMER, method=method, key=key)
    deviations = np.linspace(-3, 3, 49)
    thresholds = np.r_[15_000, continuum.mean + continuum.std * deviations]
    exact = exact_probability(KAMMER, thresholds)
    third, fourth, ax = (
        [],
        [
            [
                "continuum",
                f"{continuum.mean:.2f}",
                15352.40,
                f"{100 * exact[0]:.3f}",
                2.93,
            ]
        ],
        figure(),
    )
    for elements, cases in TABLES_3_AND_4.items():
        design = uq.designs.box_behnken(KAMMER, mesh_sizes=1 / np.array(elements))
        runs = uq.evaluate(uniform_bar, design)
        for name, printed in cases.items():
            surface = uq.fit(METHODS[name], runs)
            checks = surface.diagnostics
            error = (
                100 * jnp.abs(surface(points) / jax.vmap(exact_bar)(points) - 1).max()
            )
            mean = uq.propagate(surface, KAMMER, method=method, key=key).mean
            pf = uq.failure_probability(
                surface, KAMMER, below=thresholds, method=method, key=key
            )
            ours = [
                f"{surface(KAMMER.mean):.2f}",
                f"{checks.r1:.3g}",
                f"{checks.r2_hat:.3f}",
            ]
            ours += [f"{error:.2g}", f"{mean:.2f}", f"{100 * pf.value[0]:.3f}"]
            cells = [cell for pair in zip(ours, printed, strict=True) for cell in pair]
            label = "{}/{}/{} {}".format(*elements, name)
            third.append(
                [label, *cells[:8], f"{checks.r2:.3f}", checks.consistent_order]
            )
            fourth.append([label, *cells[8:]])
            if elements == (3, 6, 12):
                ax.plot(deviations, 100 * (pf.value / exact - 1)[1:], label=name)
    header = [
        "case",
        "β0",
        "paper",
        "r1",
        "paper",
        "fitted r2",
        "paper",
        "max error %",
        "paper",
    ]
    table("Table 3", [*header, "r2", "passes at order"], third)
    table("Table 4", ["case", "mean", "paper", "P(f3 < 15000) %", "paper"], fourth)
    print(
        "\nThe paper's check passes 3/4/5, whose probability is ten times too large or more."
    )
    ax.set(
        title="Figure 1: 3, 6 and 12 elements",
        xlabel="threshold, in standard deviations from the mean",
        ylabel="error of the failure probability, %",
    )
    ax.legend()
    save(ax, options.out / "kammer-probability-error.png")


if __name__ == "__main__":
    main()
