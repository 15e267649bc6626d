"""Plots of sampling results."""

import numpy as np
from matplotlib.axes import Axes

from .._assess.result import Assessment, Curve
from .._errors import require
from .._reliability.estimate import Estimate
from .._runs.meshes import refined_sizes, size_count
from .._sampling.propagation import Propagation
from ._axes import axes, name_line, one_output, plain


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


def _curve(result: Estimate | Assessment | Curve) -> Curve:
    if isinstance(result, Curve):
        return result
    if isinstance(result, Assessment):
        return result.curve()
    limits = [t for t in (result.below, result.above) if t is not None and t.size > 1]
    require(
        len(limits) == 1 and limits[0].ndim == result.value.ndim == 1,
        "failure_curve needs a result for one output, with a 1-D array of thresholds "
        "as below= or as above=.",
    )
    return Curve(limits[0], result.value, result.interval)  # type: ignore[arg-type]


def failure_curve(
    result: Estimate | Assessment | Curve,
    *,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """The failure probability against the threshold, with its interval as a band.

    For an assessment of several requirements, pass one of its `.requirements`. To choose the
    thresholds, pass its `.curve(thresholds)`.
    """
    curve = _curve(result)
    order = np.argsort(curve.thresholds)
    threshold, value, lower, upper = (
        np.asarray(a)[order] for a in (curve.thresholds, curve.value, *curve.interval)
    )
    ax = axes(ax, "threshold", "failure probability")
    (line,) = ax.plot(threshold, np.where(value > 0, value, np.nan))
    ax.fill_between(threshold, lower, upper, color=line.get_color(), alpha=0.25, lw=0)
    ax.set_yscale("log")
    if isinstance(result, Assessment):
        given = result.above if result.below is None else result.below
        ax.plot(np.array(given), result.value, "o", color=line.get_color())
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-3 * upper.min()))
    name_line(ax, line, label)
    return ax


def budget(result: Assessment, *, ax: Axes | None = None) -> Axes:
    """The share of the interval that each source of error causes."""
    ax = axes(ax, "share of the interval's squared width, %", "")
    shares = 100 * np.array(list(result.budget.values()))
    labels = [f"{share:.0f}%" for share in shares]
    runs = result.surrogate.runs
    for size in set(range(size_count(runs))) - set(refined_sizes(runs)):
        labels[size] = "not covered"
    ax.bar_label(ax.barh([*map(plain, result.budget)], shares), labels, padding=3)
    ax.set(xlim=(0, 112), ylim=(len(shares) - 0.4, -0.6))
    ax.grid(visible=False, axis="y")
    return ax
