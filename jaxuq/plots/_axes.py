"""The axes that a plot draws on, and the part of a result that it shows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._errors import as_count


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """The given axes, or those of a new figure, with labels."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    ax.grid(alpha=0.25)
    return ax


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def name_line(ax: Axes, line: Any, label: str | None) -> None:
    """Put a line in the legend, if it has a label."""
    if label is not None:
        line.set_label(plain(label))
        ax.legend()


def one_output(values: Any, outputs: tuple[int, ...], output: int) -> np.ndarray:
    """One output of an array that ends in the shape `outputs`, which may be ()."""
    index = as_count(output, "output", 0, outputs[0] - 1 if outputs else 0)
    return np.asarray(values)[..., index] if outputs else np.asarray(values)


def input_names(names: tuple[str, ...] | None, count: int) -> tuple[str, ...]:
    """The inputs' names, or x0, x1 and so on."""
    return names or tuple(f"x{i}" for i in range(count))
