"""The report: one HTML file, with its figures inside it and no scripts."""

import base64
import datetime
import io
import os
import platform
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata, resources
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import __version__, plots
from .._assess.result import Assessment, Curve
from .._runs.meshes import has_meshes
from .._sampling.propagate import propagate
from .._sampling.sobol import Sobol
from .._sensitivity.local import LocalSensitivity, local_sensitivity
from .._sensitivity.sobol import SobolIndices, sobol_indices
from .._study.answer import Answer
from ..plots._axes import plain

_QUANTILES = (0.001, 0.01, 0.05, 0.5, 0.95, 0.99, 0.999)
# Chosen: 65 samples lie beyond the outermost quantiles shown.
_SAMPLES = 2**16
# A fixed salt makes the same figure the same text.
_STYLE: Any = {"svg.hashsalt": "jaxuq", "svg.fonttype": "none", "text.usetex": False}


def report(answer: Answer) -> str:
    """The page for an answer. Everything from the user is escaped."""
    study, run_table, result = answer.study, answer.run_table, answer.result
    failure, surface = study.document.failure, result.surrogate
    output = failure.output + (f" [{failure.unit}]" if failure.unit else "")
    label, meshed = plain(output), has_meshes(surface.runs)
    # Compiling and running release the interpreter's lock, so these overlap.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        curving = pool.submit(_curve, result)
        ranking = pool.submit(_sensitivity, answer)
        sampler, key = Sobol(_SAMPLES), study.key
        spread = propagate(surface, result.inputs, method=sampler, key=key)
        convergence = meshed and _figure(
            lambda ax: plots.convergence(result, ax=ax).set_ylabel(label)
        )
        fit = surface.diagnostics
    curve, sensitivity = curving.result(), ranking.result()

    def against_limit(ax: Axes) -> None:
        ax.plot(curve.thresholds, np.where(curve.value > 0, curve.value, np.nan), "o-")
        ax.fill_between(curve.thresholds, *curve.interval, alpha=0.25, lw=0)
        limit: Any = result.above if result.below is None else result.below
        ax.axvline(limit, color="tab:red")
        ax.set(xlabel=f"limit on {label}", ylabel="failure probability", yscale="log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-3 * curve.interval[1].min()))
        ax.grid(alpha=0.25)

    def distribution(ax: Axes) -> None:
        counts, edges = map(np.asarray, spread.histogram(80))
        ax.stairs(counts / counts.sum() / np.diff(edges), edges, fill=True, alpha=0.6)
        for limit in (failure.below, failure.above):
            if limit is not None:
                ax.axvline(limit, color="tab:red")
        ax.set(xlabel=label, ylabel="probability density")
        ax.grid(alpha=0.25)

    figures = {
        "budget": _figure(lambda ax: plots.budget(result, ax=ax), 1.7),
        "curve": _figure(against_limit),
        "convergence": convergence,
        "sensitivity": isinstance(sensitivity, SobolIndices)
        and _figure(
            lambda ax: plots.sobol_indices(sensitivity, ax=ax),
            1.2 + 0.4 * min(len(study.names), 20),
        ),
        "distribution": _figure(distribution),
        "residuals": _figure(
            lambda ax: plots.residuals(surface, ax=ax).set_xlabel(label)
        ),
    }
    page = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["g"] = _number
    return environment.from_string(page).render(
        answer=answer,
        study=study,
        run_table=run_table,
        result=result,
        title=study.document.title or study.path.stem,
        output=output,
        meshed=meshed,
        figures=figures,
        spread=spread,
        quantiles=zip(
            _QUANTILES, np.asarray(spread.quantile(np.array(_QUANTILES))), strict=True
        ),
        failure_point=np.asarray(result.failure_point),
        sensitivity=sensitivity and _ranked(sensitivity),
        fit=fit,
        scatter=np.std(np.asarray(surface.runs.y)),
        columns=run_table.columns(),
        versions=_versions(),
        date=datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
    )


def _number(value: Any, digits: int = 6) -> str:
    return f"{float(value):.{digits}g}" if np.isfinite(value) else "–"


def _figure(draw: Callable[[Axes], Any], height: float = 3.2) -> str:
    """A figure as the address of an image, in which no text can act on the page."""
    text = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text, so Matplotlib's font need not have every letter.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure(figsize=(7, height), layout="constrained")
        draw(figure.subplots())
        figure.savefig(text, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(text.getvalue()).decode()


def _curve(result: Assessment) -> Curve:
    """The answer, and the answers at three other limits. Each costs a full sampling."""
    given: Any = result.above if result.below is None else result.below
    step = np.std(np.asarray(result.surrogate.runs.y)) / (
        -4 if result.below is None else 4
    )
    others = result.curve(given + step * np.array([-1, 1, 2]))
    thresholds, value, lower, upper = (
        np.insert(column, 1, own)
        for column, own in zip(
            (others.thresholds, others.value, *others.interval),
            (given, result.value, *result.interval),
            strict=True,
        )
    )
    return Curve(thresholds, value, (lower, upper))


def _sensitivity(answer: Answer) -> SobolIndices | LocalSensitivity | None:
    """Sobol indices; or for correlated inputs, which have none, the slopes at the mean."""
    surface, inputs = answer.result.surrogate, answer.result.inputs
    if inputs.correlation is not None:
        return local_sensitivity(surface, inputs)
    try:
        return sobol_indices(surface, inputs, method=Sobol(2**13), key=answer.study.key)
    except ValueError:  # The output is constant.
        return None


def _ranked(found: SobolIndices | LocalSensitivity) -> list[tuple[Any, ...]]:
    if isinstance(found, SobolIndices):
        columns = found.first, found.total
    else:
        columns = found.gradient, found.scaled
    rows = zip(found.names, *map(np.asarray, columns), strict=True)
    return sorted(rows, key=lambda row: -abs(row[2]))


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "numpy", "scipy")}
    return {"jaxuq": __version__, "Python": platform.python_version(), **libraries}
