"""The axes that a plot draws on, and the part of a result that it shows."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._errors import as_count, listing, require
from .._runs.runs import Runs
from .._runs.sizes import size_labels
from ..designs import Design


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


class Size(NamedTuple):
    """One discretisation size: its column of h, its name, and its value in each run."""

    column: int
    name: str
    h: np.ndarray


def one_size(runs: Design | Runs, size: int | str) -> Size:
    """The size of this number or name. Runs with none have h = 1."""
    names = size_labels(runs) or ("h",)
    if isinstance(size, str):
        require(size in names, f"size must be one of {listing(names)}, got {size!r}.")
        size = names.index(size)
    column = as_count(size, "size", 0, len(names) - 1)
    h = np.ones(len(runs)) if runs.h is None else np.asarray(runs.h)
    return Size(column, names[column], h.reshape(len(runs), -1)[:, column])


def size_axis(name: str) -> str:
    """The label of an axis that shows a size."""
    return "mesh size h" if name == "h" else name


def input_names(names: tuple[str, ...] | None, count: int) -> tuple[str, ...]:
    """The inputs' names, or x0, x1 and so on."""
    return names or tuple(f"x{i}" for i in range(count))
