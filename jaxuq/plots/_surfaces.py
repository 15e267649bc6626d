"""Plots of designs and fitted surfaces."""

import numpy as np
from matplotlib.axes import Axes

from .._errors import as_count, require
from .._runs.runs import Runs, meshes
from .._surrogates.surrogate import Surrogate
from ..designs import Design
from ._axes import axes, input_names, one_output


def design(
    result: Design | Runs, *, ax: Axes | None = None, columns: tuple[int, int] = (0, 1)
) -> Axes:
    """The runs, seen along two inputs. A coarser mesh has a larger ring."""
    x = np.asarray(result.x)
    names = input_names(result.names, x.shape[1])
    sizes, mesh = meshes(np.ones(len(x)) if result.h is None else np.asarray(result.h))
    if len(names) == 1:
        x, names = np.c_[x, sizes[mesh]], (*names, "mesh size h")
    i, j = (as_count(column, "columns", 0, len(names) - 1) for column in columns)
    ax = axes(ax, names[i], names[j])
    for k, size in enumerate(sizes):
        style = {
            "fillstyle": "none",
            "markersize": 4 + 4 * k,
            "label": f"h = {size:.4g}",
        }
        ax.plot(*x[mesh == k][:, [i, j]].T, "o", **style)  # type: ignore[arg-type]
    if result.h is not None:
        ax.legend()
    return ax


def residuals(result: Surrogate, *, ax: Axes | None = None, output: int = 0) -> Axes:
    """Each run's leave-one-out error, against its output."""
    outputs = result.runs.y.shape[1:]
    ax = axes(ax, "output", "leave-one-out error")
    errors = one_output(result.diagnostics.loo_residuals, outputs, output)
    ax.axhline(0, color="0.5", lw=1)
    ax.plot(one_output(result.runs.y, outputs, output), errors, "o")
    return ax


def convergence(result: Surrogate, *, ax: Axes | None = None, output: int = 0) -> Axes:
    """The surface against mesh size, at the middle of its box, down to h = 0.

    Each run is drawn at the surface's value there, plus its own residual.
    """
    runs, middle = result.runs, (result.lower + result.upper) / 2
    require(runs.h is not None, "convergence needs runs with mesh sizes.")
    h = np.asarray(runs.h)
    grid = np.linspace(0, h.max(), 200)
    curve, moved = (
        one_output(values, runs.y.shape[1:], output)
        for values in (
            result(middle, grid),
            result(middle, h) + runs.y - result(runs.x, h),
        )
    )
    ax = axes(ax, "mesh size h", "output")
    (line,) = ax.plot(grid, curve, label="fit")
    ax.plot(h, moved, "o", color=line.get_color(), label="runs")
    ax.plot(0, curve[0], "k*", markersize=11, label=f"h = 0: {curve[0]:.6g}")
    ax.legend()
    return ax
