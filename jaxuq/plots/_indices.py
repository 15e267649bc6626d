"""Sobol indices."""

import numpy as np
from matplotlib.axes import Axes

from .._errors import as_count
from .._sensitivity.sobol import SobolIndices
from ._axes import axes, one_output, plain


def sobol_indices(
    result: SobolIndices, *, ax: Axes | None = None, output: int = 0, most: int = 20
) -> Axes:
    """First-order and total indices with their intervals, for the `most` largest."""
    arrays = (
        result.first,
        result.first_interval[1],
        result.total,
        result.total_interval[1],
    )
    first, first_top, total, total_top = (
        one_output(a.T, result.variance.shape, output) for a in arrays
    )
    rows = np.argsort(-total)[: as_count(most, "most")]
    ax, places = axes(ax, "share of the variance", ""), np.arange(len(rows))
    for shift, name, value, top in (
        (-0.2, "first order", first, first_top),
        (0.2, "total", total, total_top),
    ):
        ax.barh(places + shift, value[rows], 0.4, xerr=(top - value)[rows], label=name)
    ax.set_yticks(places, [plain(result.names[row]) for row in rows])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.grid(visible=False, axis="y")
    ax.legend(loc="lower right")
    return ax
