"""A failure probability free of mesh bias, from 25 runs of a finite-element bar."""

import jax
from bars import ALVIN, exact_probability, graded_bar
from common import table

import jaxuq as uq

jax.config.update("jax_enable_x64", True)
LIMIT, ELEMENTS = 16_000.0, (10, 20, 40)

design = uq.designs.box_behnken(ALVIN, mesh_sizes=[1 / count for count in ELEMENTS])
runs = uq.evaluate(graded_bar, design)
surface = uq.fit(uq.Rational(), runs)
exact = exact_probability(ALVIN, LIMIT)


def row(name: str, h: float) -> list[str]:
    pf = uq.failure_probability(
        surface.at(h), ALVIN, below=LIMIT, method=uq.Sobol(2**24), key=jax.random.key(0)
    )
    interval = "[{:.4g}, {:.4g}]".format(*pf.interval)
    return [name, f"{pf.value:.4g}", interval, f"{pf.value / exact:.3f}"]


table(
    f"P(third frequency < {LIMIT:,.0f} Hz), from {len(runs)} solver runs",
    ["mesh", "probability", "95% sampling interval", "over exact"],
    [
        *(row(f"{count} elements", 1 / count) for count in ELEMENTS),
        row("extrapolated to h = 0", 0.0),
        ["exact", f"{exact:.4g}", "", ""],
    ],
)
print(f"\nObserved order of convergence: {uq.verify_order(runs).order:.2f}")
print(surface.diagnostics.verdict)
