"""Printing tables and saving figures, shared by the examples."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure


def start(description: str | None) -> argparse.Namespace:
    """Turn on float64, and read the options that every example takes."""
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default="output", help="folder for figures")
    parser.add_argument(
        "--quick", action="store_true", help="fewer samples and repeats"
    )
    return parser.parse_args()


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table with aligned columns."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"\n{title}")
    for first, *rest in cells:
        right = (cell.rjust(w) for cell, w in zip(rest, widths[1:], strict=True))
        print(" ", first.ljust(widths[0]), *right, sep="  ")


def figure(rows: int = 1, columns: int = 1, **options: Any) -> Any:
    """Axes, or an array of them, in a figure that needs no screen."""
    size = (6.4, 4.4) if rows * columns == 1 else (4.2 * columns, 3.4 * rows)
    return Figure(figsize=size, layout="constrained").subplots(rows, columns, **options)


def save(ax: Any, path: Path) -> None:
    """Write the figure that these axes belong to."""
    path.parent.mkdir(parents=True, exist_ok=True)
    (ax.flat[0] if hasattr(ax, "flat") else ax).figure.savefig(path, dpi=110)
    print(f"Wrote {path}")
