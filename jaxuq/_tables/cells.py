"""Cells, and the rules that turn a column of them into an array."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .notation import Written
from .spelling import nearest, number
from .units import same_unit, unit_in

Cell = str | float

# Chosen: the most cells that a file may unpack to, so that memory is bounded.
MOST_CELLS = 5_000_000

_BLANK = re.compile(r"|[-+]?nan(\(\w*\))?|n/?a|null|none|[-\u2013\u2014]+", re.I)
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.I)
# What Fortran, spreadsheets and people write where a value could not be had.
LOST = re.compile(
    r"\*+|#{3,}|#(n/a|nv|[a-z/0]+[!?])|-?1\.#(ind|qnan)\d*|fail(ed)?|error|diverged|crashed",
    re.I,
)
_PLAIN = re.compile(r"[-+0-9.eE\n]*")
# Chosen: a row is still selected by 0.3 if a program wrote 0.30000000000000004.
_SAME_NUMBER = 1e-12
RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it."


class Unsaved(float):
    """Stands for the value of a formula that was never calculated."""


class MaybeUnsaved(float):
    """A formula's saved 0, where the workbook does not show that it was calculated."""


class Row(NamedTuple):
    """The cells of a row, and its number in the file, from 1."""

    line: int
    cells: list[Cell]


@dataclasses.dataclass
class Grid:
    """Named columns of cells that are not yet read as numbers.

    Attributes:
        names: The header of each column, or "" for an empty one, which keeps its place.
        notes: Everything left out or assumed, for the caller to warn about.
        mark: The decimal mark that the layout suggests, if any.
        aliases: Other names that the file gives to its columns.
        units: The units that it states elsewhere than in a column's header.
        numbered: Whether it has no header, so that the names are the columns' numbers.
    """

    names: list[str]
    rows: list[Row]
    notes: list[str] = dataclasses.field(default_factory=list)
    mark: str | None = "."
    aliases: dict[str, str] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    numbered: bool = False


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with either decimal mark."""
    if not isinstance(cell, str):
        return True
    return number(cell) is not None or number(cell, ",") is not None


def as_text(cell: Cell) -> str:
    """A cell as a spreadsheet shows it, so 2 and not 2.0."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _value(cell: Cell, mark: str) -> float | None:
    return number(cell, mark) if isinstance(cell, str) else cell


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

    def select(self, index: int, wanted: Sequence[Cell]) -> None:
        """Keep the rows that have one of these values in a column."""
        cells = self._cells(index)
        mark = self.decimal or self._mark(index, cells)
        numbers = [_value(cell, mark) for cell in cells]
        texts = [as_text(cell) for cell in cells]
        kept: set[int] = set()
        for each in wanted:
            value, text = _value(each, mark), as_text(each).strip()
            if value is None:
                value = _value(each, "," if mark == "." else ".")
            found = [
                i
                for i, other in enumerate(numbers)
                if texts[i] == text
                or (
                    value is not None
                    and other is not None
                    and math.isclose(value, other, rel_tol=_SAME_NUMBER)
                )
            ] or [i for i, t in enumerate(texts) if t.casefold() == text.casefold()]
            if not found:
                raise ValueError(
                    f"none of the rows to choose from has {text!r} in column "
                    f"{self.grid.names[index]!r}. {nearest(text, dict.fromkeys(texts))}"
                )
            kept.update(found)
        # A spreadsheet often names a case only in its first row.
        unlabelled = (i + 1 for i in sorted(kept) if texts[i + 1 : i + 2] == [""])
        if (i := next((i for i in unlabelled if i not in kept), None)) is not None:
            self._note(
                index,
                i,
                "is empty, so the row is not chosen. Fill it in if it belongs with the "
                "row above.",
            )
        self.grid.rows = [self.grid.rows[i] for i in sorted(kept)]

    def read(
        self, index: int, notation: Callable[[str], Written | None] | None = None
    ) -> np.ndarray:
        """Floats if at least half of the filled cells are numbers, otherwise text.

        `notation` reads the cells that are numbers in some further form.
        """
        cells = self._cells(index)
        forms = {
            i: form
            for i, cell in enumerate(cells if notation else ())
            if notation
            and isinstance(cell, str)
            and not _PLAIN.fullmatch(cell)
            and not is_number(cell)
            and (form := notation(cell))
        }
        if not forms:
            return self._array(index, cells)
        self._take_unit(index, cells, forms)
        digits = [forms[i].digits if i in forms else c for i, c in enumerate(cells)]
        values = self._array(index, digits)
        if values.dtype.kind != "f":
            return np.array([as_text(cell) for cell in cells])
        values[list(forms)] *= [form.factor for form in forms.values()]
        return values

    def _cells(self, index: int) -> list[Cell]:
        cells = [row.cells[index] for row in self.grid.rows]
        kinds = list(map(type, cells))
        for kind in {Unsaved, MaybeUnsaved}.intersection(kinds):
            line = self.grid.rows[kinds.index(kind)].line
            place = f"row {line}, column {self.grid.names[index]!r}"
            if kind is Unsaved:
                raise ValueError(
                    f"{place}: the formula has no saved value. {RECALCULATE}"
                )
            self.grid.notes.append(
                f"{place}: every formula in the column is saved as 0, as if it was "
                f"never calculated. {RECALCULATE}"
            )
        return cells

    def _take_unit(
        self, index: int, cells: list[Cell], forms: dict[int, Written]
    ) -> None:
        """Record the unit that the cells carry, which must be the whole column's."""
        units = {i: form.unit for i, form in forms.items() if form.unit}
        if not units:
            return
        name = self.grid.names[index]
        stated = unit_in(name) or self.grid.units.get(name)
        unit = stated or next(iter(units.values()))
        for i, cell in enumerate(cells):
            bare = not stated and (i in forms or is_number(cell))
            if not same_unit(units[i], unit) if i in units else bare:
                raise self._error(
                    index,
                    i,
                    f"is not given in {unit}, as the column is. Units are never "
                    "converted, so use one throughout.",
                )
        self.grid.units[name] = unit

    def _array(self, index: int, cells: list[Cell]) -> np.ndarray:
        if (plain := self._plain(cells)) is not None:
            return plain
        filled = [i for i, cell in enumerate(cells) if placeholder(cell) is None]
        words = [i for i in filled if not is_number(cells[i])]
        if 2 * len(words) > len(filled):
            return np.array([as_text(cell) for cell in cells])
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
            value = _value(cell, mark)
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
