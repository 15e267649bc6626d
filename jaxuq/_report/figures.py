"""The report's figures, each as the address of an image."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.ticker import LogFormatter

from .._assess.result import Assessment, Curve
from ..plots._axes import plain

# A fixed salt makes the same figure the same text.
_STYLE: Any = {"svg.hashsalt": "jaxuq", "svg.fonttype": "none", "text.usetex": False}
_BINS = 80


def figure(draw: Callable[[Axes], Any], height: float = 3.0) -> str:
    """A figure as the address of an image, in which no text can act on the page."""
    text = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text, so Matplotlib's font need not have every letter.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        canvas = FigureCanvasSVG(Figure((7, height), dpi=72))
        draw(canvas.figure.subplots())
        # A figure with a layout engine of its own is measured twice and drawn twice.
        TightLayoutEngine(pad=0.4).execute(canvas.figure)
        canvas.print_svg(text, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(text.getvalue()).decode()


def nearby_limits(result: Assessment) -> Curve:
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


def against_limit(curve: Curve, label: str, allowed: float | None) -> str:
    """The curve of `nearby_limits`, with the study's own limit marked."""

    def draw(ax: Axes) -> None:
        ax.plot(curve.thresholds, np.where(curve.value > 0, curve.value, np.nan), "o-")
        ax.fill_between(curve.thresholds, *curve.interval, alpha=0.25, lw=0)
        ax.axvline(curve.thresholds[1], color="tab:red")
        if allowed is not None:
            ax.axhline(allowed, color="0.3", ls="--", label="allowed")
            ax.legend()
        ax.set(xlabel=f"limit on {plain(label)}", ylabel="failure probability")
        ax.set_yscale("log")
        # As plain text: the parser of mathematics takes longer to start than the figure.
        ax.yaxis.set_major_formatter(LogFormatter())
        ax.yaxis.set_minor_formatter(LogFormatter())
        least = 1e-3 * min(curve.interval[1].min(), allowed or 1)
        ax.set_ylim(bottom=max(ax.get_ylim()[0], least))
        ax.grid(alpha=0.25)

    return figure(draw)


def distribution(
    values: Float[np.ndarray, " k"],
    label: str,
    limits: Sequence[Float[np.ndarray, "*samples"]],
) -> str:
    """An output's histogram, with a line for each fixed limit and an outline for a random one."""

    def draw(ax: Axes) -> None:
        edges = np.linspace(values.min(), values.max(), _BINS + 1)
        if np.diff(edges).all():
            ax.stairs(*np.histogram(values, edges, density=True), fill=True, alpha=0.6)
        else:  # The output is constant.
            ax.axvline(edges[0])
        for limit in limits:
            if np.ptp(limit) == 0:
                ax.axvline(np.min(limit), color="tab:red")
            else:
                ax.stairs(*np.histogram(limit, _BINS, density=True), color="tab:red")
        ax.set(xlabel=plain(label), ylabel="probability density")
        ax.grid(alpha=0.25)

    return figure(draw)
