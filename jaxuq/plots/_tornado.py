"""The tornado plot of each input's effect."""

import numpy as np
from matplotlib.axes import Axes

from .._bounds.result import Bounds
from .._errors import as_count, require
from .._sensitivity.local import LocalSensitivity
from ._axes import axes, input_names, one_output, plain


def tornado(
    result: LocalSensitivity | Bounds,
    *,
    ax: Axes | None = None,
    output: int = 0,
    most: int = 20,
) -> Axes:
    """The linearised output as each input moves down and up, the largest effect on top.

    An input moves by its standard deviation for `local_sensitivity`, and by its radius
    for `bounds`. Only the `most` largest effects are drawn.
    """
    effects = getattr(result, "scaled", getattr(result, "contributions", None))
    require(
        effects is not None,
        "tornado needs a result of local_sensitivity, or of bounds by a method other "
        "than CauchyDeviates.",
    )
    step = "radius" if isinstance(result, Bounds) else "standard deviation"
    outputs = np.shape(result.value)
    value = float(one_output(result.value, outputs, output))
    changes = one_output(np.asarray(effects).T, outputs, output)
    names = input_names(getattr(result, "names", None), len(changes))
    order = np.argsort(-np.abs(changes), kind="stable")[: as_count(most, "most")]

    part = f", {len(order)} largest of {len(names)}" if len(order) < len(names) else ""
    ax = axes(ax, "output", f"input{part}")
    ax.use_sticky_edges = False
    rows = -np.arange(len(order))
    ax.barh(rows, -changes[order], left=value, label=f"down one {step}")
    ax.barh(rows, changes[order], left=value, label=f"up one {step}")
    ax.axvline(value, color="0.2", lw=1)
    ax.set_yticks(rows, [plain(names[i]) for i in order])
    ax.set_axisbelow(True)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax
