"""Plots of sampling results."""

import numpy as np
from matplotlib.axes import Axes

from .._errors import require
from .._reliability.estimate import Estimate
from .._sampling.propagate import Propagation
from ._axes import axes, name_line, one_output


def density(
    result: Propagation,
    *,
    ax: Axes | None = None,
    output: int = 0,
    label: str | None = None,
) -> Axes:
    """The kernel density of an output, over its middle 99.98%."""
    ax, outputs = axes(ax, "output", "probability density"), result.mean.shape
    ends = one_output(result.quantile(np.array([1e-4, 1 - 1e-4])), outputs, output)
    y = np.linspace(ends[0], ends[1], 300)
    (line,) = ax.plot(y, one_output(result.density(y), outputs, output))
    name_line(ax, line, label)
    return ax


def histogram(
    result: Propagation, *, ax: Axes | None = None, output: int = 0, bins: int = 100
) -> Axes:
    """The histogram of an output."""
    ax = axes(ax, "output", "samples")
    counts, edges = (
        one_output(a, result.mean.shape, output) for a in result.histogram(bins)
    )
    ax.stairs(counts, edges, fill=True)
    return ax


def failure_curve(
    result: Estimate, *, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The failure probability against the threshold, with its interval as a band."""
    limits = [t for t in (result.below, result.above) if t is not None and t.size > 1]
    require(
        len(limits) == 1 and limits[0].ndim == result.value.ndim == 1,
        "failure_curve needs a result for one output, with a 1-D array of thresholds "
        "as below= or as above=.",
    )
    order = np.argsort(limits[0])
    threshold, value, lower, upper = (
        np.asarray(a)[order] for a in (limits[0], result.value, *result.interval)
    )
    ax = axes(ax, "threshold", "failure probability")
    (line,) = ax.plot(threshold, np.where(value > 0, value, np.nan))
    ax.fill_between(threshold, lower, upper, color=line.get_color(), alpha=0.25, lw=0)
    ax.set_yscale("log")
    name_line(ax, line, label)
    return ax
