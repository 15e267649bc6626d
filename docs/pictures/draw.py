"""Draw the manual's pictures from real runs. Name some, or none for all of them."""

import io
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy.special import ndtr

import jaxuq as uq

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parents[1] / "examples"
sys.path.append(str(EXAMPLES))

from bars import ALVIN, exact_probability, uniform_bar  # noqa: E402

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)
# A palette of so many colours keeps edges smooth, at a third of the size of full colour.
COLOURS = 128
# The growing study stops here, even if it is not trusted.
MOST_RUNS = 60


def panels(count: int, width: float, height: float = 3.3) -> tuple[Figure, np.ndarray]:
    """A row of axes. The background is opaque, so it reads on a dark page too."""
    figure = Figure((width, height), dpi=130, layout="constrained", facecolor="white")
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.1)
    return figure, figure.subplots(1, count, squeeze=False)[0]


def image(figure: Figure) -> Image.Image:
    figure.savefig(png := io.BytesIO())
    return Image.open(png)


def mesh_bias() -> Image.Image:
    """The README's study: what each mesh would have answered, and what jaxuq answers."""
    limit, counts = 16_000.0, (10, 20, 40)
    sizes = [1 / count for count in counts]
    answer = uq.run_study(uniform_bar, ALVIN, mesh_sizes=sizes, below=limit, key=KEY)
    figure, (left, right) = panels(2, 8.6)
    names = [*(f"{count} elements" for count in counts), "jaxuq, h = 0"]
    colours = ["#f2b56b", "#e07b24", "#9c4a08", "C0"]
    for h, name, colour in zip([*sizes, 0.0], names, colours, strict=True):
        model = answer.surrogate.at(h)
        spread = uq.propagate(model, ALVIN, method=uq.Sobol(2**18), key=KEY)
        uq.plots.density(spread, ax=left).lines[-1].set(color=colour, label=name)
        value = answer.value
        if h:
            method = uq.LineSampling(256, starts=1)
            value = uq.failure_probability(
                model, ALVIN, below=limit, method=method, key=KEY
            ).value
        bar = right.bar(name.replace(" ", "\n", 1), 100 * value, color=colour)
        right.bar_label(bar, [f"{100 * value:.2g}%"], padding=4 if h else 9)
    left.axvspan(15_500, limit, color="C3", alpha=0.12, lw=0)
    left.text(15_750, 2.3e-3, "fails", color="C3", ha="center")
    left.set(xlim=(15_500, 17_700), ylim=(0, 2.9e-3), yticks=[], xlabel="frequency, Hz")
    left.set_title("Each mesh shifts the output a little")
    left.set_xticks(np.arange(15_500, 17_501, 500))
    left.grid(False)
    left.legend(ncols=2, loc="upper right", fontsize=9, columnspacing=1, handlelength=1)
    right.vlines(3, *100 * np.array(answer.interval), color="k")
    exact = 100 * exact_probability(ALVIN, limit)
    right.axhline(exact, color="k", ls="--", lw=1)
    right.text(-0.4, exact + 0.07, f"exact: {exact:.2f}%")
    right.set(ylim=(0, 3.6), ylabel="failure probability, %")
    right.set_title("and the failure probability a lot")
    return image(figure)


def growing() -> Image.Image:
    """The loop of `assess` and `suggest`, on a margin that hides its likelier way to fail."""
    inputs = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)})
    question = {"below": 0.0, "order": 2, "key": jax.random.key(1)}
    exact = 1 - ndtr(3.2) * ndtr(2.8)

    def solver(x, h=0.0):
        return jnp.minimum(1.6 - 0.5 * x[0], 4 * (2.8 - x[1])) + 2 * h**2

    design = uq.designs.box_behnken(inputs, mesh_sizes=(0.2, 0.1, 0.05))
    runs = uq.evaluate(solver, design)
    answers = [uq.assess(runs, inputs, **question)]
    while not answers[-1].trusted and len(runs) < MOST_RUNS:
        runs = runs.join(uq.evaluate(solver, uq.suggest(runs, inputs, n=3, **question)))
        answers.append(uq.assess(runs, inputs, **question))

    lower, upper = answers[-1].interval
    if not (answers[-1].trusted and lower <= exact <= upper):
        sys.exit(f"This study does not end as mesh-error.md says:\n{answers[-1]}")

    figure, (left, right) = panels(2, 8.6, 3.6)
    plane = uq.Inputs({name: uq.Uniform(-5.5, 5.5) for name in inputs.names})
    uq.plots.failure_region(solver, plane, below=0.0, ax=left)
    left.text(-5.1, 4.5, "fails", color="C3")
    left.plot(*runs.x[: len(design)].T, "o", color="0.45", label="first design")
    left.plot(*runs.x[len(design) :].T, "D", color="C0", ms=4, label="added runs")
    left.set_title("Where the solver ran")
    left.legend(ncols=2, fontsize=9, loc="lower left")
    for trusted, colour, label in (False, "C1", "not trusted"), (True, "C2", "trusted"):
        these = [each for each in answers if each.trusted == trusted]
        counts = [len(each.runs) for each in these]
        right.vlines(
            counts, *np.array([each.interval for each in these]).T, colour, lw=2
        )
        right.plot(
            counts, [each.value for each in these], "o", color=colour, label=label
        )
    right.axhline(exact, color="k", ls="--", lw=1, label="exact")
    right.set(xticks=[len(each.runs) for each in answers], xlabel="runs", yscale="log")
    right.set(ylabel="failure probability", title="The 95% interval after each batch")
    right.set_ylim(1e-6, 1)
    right.legend(loc="lower right", fontsize=9)
    return image(figure)


def convergence() -> Image.Image:
    """The three meshes of convergence.md."""
    h, y = [1 / 10, 1 / 20, 1 / 40], [17079.1005, 16553.0826, 16419.2968]
    figure, (left, right) = panels(2, 8.6)
    uq.plots.convergence(uq.extrapolate(h, y), ax=left).set_title("No order stated")
    uq.plots.convergence(uq.extrapolate(h, y, order=2), ax=right).set_title("order=2")
    right.sharey(left)
    return image(figure)


def lattices() -> Image.Image:
    """Two full levels, and the local refinement of lattice.md."""
    p = uq.TruncatedNormal(0.5, 0.5 / 3, 0, 1)
    inputs, model = uq.Inputs({"p1": p, "p2": p}), uq.models.multimodal
    surfaces = {
        f"Level {level}": uq.fit(
            uq.Lattice(level), uq.evaluate(model, uq.designs.lattice(inputs, level))
        )
        for level in (5, 6)
    }
    refined = uq.refine_lattice(model, inputs, above=1.5, key=KEY)
    surfaces["refine_lattice"] = refined.surrogate
    figure, row = panels(3, 8.6, 3.1)
    for ax, (name, surface) in zip(row, surfaces.items(), strict=True):
        uq.plots.failure_region(surface, above=1.5, ax=ax)
        uq.plots.elements(surface, ax=ax)
        ax.set(title=f"{name}: {len(surface.runs)} runs", aspect="equal")
    return image(figure)


def levels() -> Image.Image:
    """The mean of multilevel.md."""
    field = uq.RandomField(0, 1, mean=1, std=0.5, length=0.3, lognormal=True, terms=20)
    inputs = uq.Inputs({"k": field})

    def conductance(x, h):
        centres = (np.arange(round(1 / h)) + 0.5) * h
        return 1 / jnp.mean(1 / inputs.unpack(x)["k"](centres))

    method = uq.Multilevel([1 / 4, 1 / 8, 1 / 16, 1 / 32], rtol=0.002, order=2)
    figure, (ax,) = panels(1, 5.6, 3.6)
    uq.plots.levels(uq.propagate(conductance, inputs, method=method, key=KEY), ax=ax)
    return image(figure)


def report() -> Image.Image:
    """The top of the report of `make demo`, as Chromium shows it."""
    chromium = shutil.which("chromium") or sys.exit(
        "This picture needs chromium on PATH."
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync "
    flags += "--disable-background-networking --disable-component-update "
    flags += "--hide-scrollbars --disable-lcd-text --window-size=880,1000"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    with tempfile.TemporaryDirectory() as folder:
        out, study = Path(folder), EXAMPLES / "bar/study.toml"
        subprocess.run(
            [sys.executable, "-m", "jaxuq", "run", study, "--out", out], check=True
        )
        places = [
            f"--user-data-dir={out / 'profile'}",
            f"--screenshot={out / 'top.png'}",
        ]
        page = (out / "report.html").as_uri()
        subprocess.run(
            [chromium, *flags.split(), *places, page], check=True, capture_output=True
        )
        return Image.open(out / "top.png").crop((0, 0, 880, 790))


PICTURES = {
    draw.__name__: draw
    for draw in (mesh_bias, growing, convergence, lattices, levels, report)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PICTURES):
        sys.exit(f"No picture {', '.join(unknown)}. There are {', '.join(PICTURES)}.")
    for name in sys.argv[1:] or PICTURES:
        path = HERE / f"{name}.png"
        picture = PICTURES[name]().convert("RGB")
        picture.quantize(
            COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
        ).save(path, optimize=True)
        print(f"Wrote {path}, {path.stat().st_size / 1000:.0f} kB")
