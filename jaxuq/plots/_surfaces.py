"""Plots of designs and fitted surfaces."""

import numpy as np
from matplotlib.axes import Axes

from .._errors import as_count
from .._runs.meshes import meshes
from .._runs.runs import Runs
from .._surrogates.surrogate import Surrogate
from ..designs import Design
from ._axes import axes, input_names, one_output, one_size, plain, size_axis


def design(
    result: Design | Runs,
    *,
    ax: Axes | None = None,
    columns: tuple[int, int] = (0, 1),
    size: int | str = 0,
) -> Axes:
    """The runs, seen along two inputs. A coarser mesh has a larger ring.

    `columns` are the two inputs' indices. With several sizes, `size` is the name or the
    index of the one that the rings show.
    """
    x, shown = np.asarray(result.x), one_size(result, size)
    names = input_names(result.names, x.shape[1])
    levels, mesh = meshes(shown.h)
    if len(names) == 1:
        x, names = np.c_[x, levels[mesh]], (*names, size_axis(shown.name))
    i, j = (as_count(column, "columns", 0, len(names) - 1) for column in columns)
    ax = axes(ax, names[i], names[j])
    for k, level in enumerate(levels):
        style = {
            "fillstyle": "none",
            "markersize": 4 + 4 * k,
            "label": plain(f"{shown.name} = {level:.4g}"),
        }
        ax.plot(*x[mesh == k][:, [i, j]].T, "o", **style)  # type: ignore[arg-type]
    if result.h is not None:
        ax.legend()
    return ax


def residuals(result: Surrogate, *, ax: Axes | None = None, output: int = 0) -> Axes:
    """Each run's leave-one-out error, against its output.

    For a surrogate whose diagnostics have no `loo_residuals`, it is the plain residual.
    """
    runs, outputs = result.runs, result.runs.y.shape[1:]
    errors = getattr(result.diagnostics, "loo_residuals", None)
    ax = axes(ax, "output", "residual" if errors is None else "leave-one-out error")
    if errors is None:
        errors = runs.y - result(runs.x, 0.0 if runs.h is None else runs.h)
    errors = one_output(errors, outputs, output)
    ax.axhline(0, color="0.5", lw=1)
    ax.plot(one_output(result.runs.y, outputs, output), errors, "o")
    return ax
