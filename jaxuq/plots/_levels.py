"""The levels of a multilevel estimate."""

import jax
import numpy as np
from matplotlib.axes import Axes

from .._errors import as_count
from .._multilevel.levels import Levels
from .._multilevel.results import MultilevelEstimate, MultilevelPropagation
from ._axes import axes


def levels(
    result: MultilevelPropagation | MultilevelEstimate | Levels,
    *,
    ax: Axes | None = None,
    output: int = 0,
) -> Axes:
    """Each level's mesh error, variance, cost and samples, with their observed powers of h.

    Each is divided by its value on level 0. `Multilevel` pays most where the variance
    falls faster than the cost grows.

    Args:
        result: From `propagate` or `failure_probability` with `Multilevel`, or its `levels`.
        ax: The axes to draw on. By default new ones are made.
        output: Which output or probability to draw, counting through the flattened result.

    Returns:
        The axes.
    """
    table = getattr(result, "levels", result)
    if not isinstance(table, Levels):
        raise ValueError(
            f"levels draws a result of method=Multilevel(...), got {type(result).__name__}."
        )
    shape = table.order.shape
    index = np.unravel_index(as_count(output, "output", 0, table.order.size - 1), shape)
    own = jax.tree.map(lambda x: x[..., *index], table)
    ax = axes(ax, "mesh size h", "ratio to level 0")
    for name, values, power, marker in (
        ("mesh error", own.mesh_error, own.order, "o"),
        ("variance", own.variance, own.variance_rate, "s"),
        ("cost of a sample", own.cost, -own.cost_rate, "^"),
        ("samples", own.samples, np.nan, "x"),
    ):
        sizes = np.abs(np.where(values == 0, np.nan, values))
        label = f"{name}, $h^{{{power:.1f}}}$" if np.isfinite(power) else name
        ax.loglog(own.h, sizes / sizes[0], marker=marker, label=label)
    ax.set_xticks(own.h, [f"{h:.3g}" for h in own.h])
    ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")
    return ax
