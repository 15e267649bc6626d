"""Cells, and the rules that turn a column of them into an array."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .spelling import number

Cell = str | float

_BLANK = re.compile(r"|[-+]?nan(\(\w*\))?|n/?a|null|none|[-\u2013\u2014]+", re.I)
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.I)
# What Fortran, spreadsheets and people write where a value could not be had.
LOST = re.compile(
    r"\*+|#{3,}|#(n/a|nv|[a-z/0]+[!?])|-?1\.#(ind|qnan)\d*|fail(ed)?|error|diverged|crashed",
    re.I,
)
_PLAIN = re.compile(r"[-+0-9.eE\n]*")


class Row(NamedTuple):
    """The cells of a row, and its number in the file, from 1."""

    line: int
    cells: list[Cell]


@dataclasses.dataclass
class Grid:
    """Named columns of cells that are not yet read as numbers.

    Attributes:
        notes: Everything left out or assumed, for the caller to warn about.
        mark: The decimal mark that the layout suggests, if any.
        aliases: Other names that the file gives to its columns.
    """

    names: list[str]
    rows: list[Row]
    notes: list[str] = dataclasses.field(default_factory=list)
    mark: str | None = "."
    aliases: dict[str, str] = dataclasses.field(default_factory=dict)


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with either decimal mark."""
    if not isinstance(cell, str):
        return True
    return number(cell) is not None or number(cell, ",") is not None


def placeholder(cell: Cell) -> float | None:
    """NaN or infinity for a cell that stands in for a number, else None."""
    if not isinstance(cell, str):
        return None
    if _INFINITE.fullmatch(cell):
        return float(cell)
    return np.nan if _BLANK.fullmatch(cell) or LOST.fullmatch(cell) else None


def decimal_marks(cells: Sequence[Cell]) -> dict[str, int]:
    """Each decimal mark that some cell proves, with the first such cell's index."""
    proved: dict[str, int] = {}
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and any(m in cell and m not in proved for m in ".,"):
            fits = [mark for mark in ".," if number(cell, mark) is not None]
            if len(fits) == 1:
                proved.setdefault(fits[0], i)
    return proved


class Columns:
    """Reads the columns of a grid, with the decimal mark that the file proves."""

    def __init__(self, grid: Grid, decimal: str | None) -> None:
        self.grid, self.decimal = grid, decimal
        self.proved = set(
            decimal_marks([cell for row in grid.rows[:2000] for cell in row.cells])
        )

    def read(self, index: int) -> np.ndarray:
        """Floats if at least half of the filled cells are numbers, otherwise text."""
        cells = [row.cells[index] for row in self.grid.rows]
        if (plain := self._plain(cells)) is not None:
            return plain
        filled = [i for i, cell in enumerate(cells) if placeholder(cell) is None]
        words = [i for i in filled if not is_number(cells[i])]
        if 2 * len(words) > len(filled):
            return np.array([c if isinstance(c, str) else f"{c:.15g}" for c in cells])
        if words:
            raise self._error(
                index,
                words[0],
                "is not a number, but the rest of the column is. Correct it, or leave "
                "it empty for a failed run.",
            )
        mark = self.decimal or self._mark(index, cells)
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            value = number(cell, mark) if isinstance(cell, str) else cell
            value = placeholder(cell) if value is None else value
            if value is None:
                raise self._error(index, i, f"does not have the decimal mark {mark!r}.")
            values[i] = value
        lost = [i for i, cell in enumerate(cells) if LOST.fullmatch(str(cell))]
        if lost:
            more = f", like {len(lost) - 1} more in that column" * (len(lost) > 1)
            self._note(index, lost[0], f"is read as NaN{more}.")
        return values

    def _plain(self, cells: list[Cell]) -> np.ndarray | None:
        """The quick way, for the numbers that programs write."""
        point = self.grid.mark == "." and "," not in self.proved
        if self.decimal == "." or (self.decimal is None and point):
            try:
                if _PLAIN.fullmatch("\n".join(map(str, cells))):
                    return np.array([float(cell) for cell in cells])
            except ValueError:
                pass
        return None

    def _mark(self, index: int, cells: list[Cell]) -> str:
        own = decimal_marks(cells)
        if len(own) == 2:
            first, second = sorted(own.values())
            raise self._error(
                index,
                second,
                f"has another decimal mark than {cells[first]!r} in row "
                f"{self.grid.rows[first].line}. Use one mark throughout.",
            )
        texts = {i: cell for i, cell in enumerate(cells) if isinstance(cell, str)}
        unsure = [
            i
            for i, cell in texts.items()
            if len({number(cell), number(cell, ",")} - {None}) == 2
        ]
        marks = set(own) or self.proved
        if not unsure:
            return next(iter(own), ".")
        usual = self.grid.mark
        if not marks and usual and all(usual in texts[i] for i in unsure):
            if usual == ".":
                return usual
            if len(unsure) == sum(map(is_number, cells)):
                why = "as is usual between semicolons"
                self._note(index, unsure[0], f"is read with a decimal comma, {why}.")
                return usual
        if len(marks) == 1:
            (mark,) = marks
            grouped = [i for i in unsure if mark not in texts[i]]
            if not grouped:
                return mark
            # Among 1,5 and 2,5 a cell 1.234 is as likely a slip as a thousand.
            if not any(mark in cell for cell in texts.values()):
                value = number(texts[grouped[0]], mark)
                if not own:
                    why = f"since other columns have the decimal mark {mark!r}"
                    self._note(index, grouped[0], f"is read as {value:g}, {why}.")
                return mark
            unsure = grouped
        readings = sorted(number(texts[unsure[0]], mark) or 0 for mark in ".,")
        raise self._error(
            index,
            unsure[0],
            f"could be {readings[0]:g} or {readings[1]:g}. State the decimal mark, "
            'as decimal="," or decimal="." (--decimal on the command line).',
        )

    def _place(self, index: int, i: int) -> str:
        row = self.grid.rows[i]
        return (
            f"row {row.line}, column {self.grid.names[index]!r}: {row.cells[index]!r}"
        )

    def _note(self, index: int, i: int, what: str) -> None:
        self.grid.notes.append(f"{self._place(index, i)} {what}")

    def _error(self, index: int, i: int, cause: str) -> ValueError:
        return ValueError(f"{self._place(index, i)} {cause}")
