"""`read_table`: choose the reader for a file, and make arrays of its cells."""

import codecs
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .cells import Cell, Columns, Grid, as_text
from .delimited import read_delimited
from .notation import as_count, as_measure, refined_directions
from .spelling import decode
from .table import NoColumn, Table, column_index, find_column, is_column_number
from .tecplot import is_tecplot, read_tecplot
from .workbook import read_workbook

MOST_BYTES = 2**25
# The UTF-8 of accents, signs and dashes, which as Windows-1252 would spell no word.
_SURELY_UTF8 = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\x88][\x80-\xbf]")


class Counts(NamedTuple):
    """A column that counts the cells of a mesh in `dimension` directions."""

    column: str
    dimension: int


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str | int] | None = None,
    where: Mapping[Any, Any] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a table of results, as a mapping from column name to array.

    It reads CSV, TSV, xlsx, Dakota tabular and Tecplot text, and the tables of COMSOL,
    ANSYS Workbench, Fluent, OpenFOAM and Fortran programs, up to 32 MiB. The content
    decides the format. An ambiguous cell raises `ValueError` with its row and column.
    An empty cell is NaN, and anything else that is left out or assumed gives a warning.

    Args:
        path: The file.
        columns: Read only these, so that a fault in another column does not matter.
            Each is a name, or a number from 1 if no header fits it. With numbers alone,
            the file needs no header. A column `zone`, which Tecplot files get, is always
            read.
        where: Keep only the rows that have, in each of these columns, this value or one
            of this list of values, as in `{"mode": 2}`.
        sheet: The sheet of a workbook, needed if several hold tables.
        decimal: "." or ",", needed only if the file leaves 1,234 or 1.234 in doubt.
        encoding: For text that is not Unicode. The default is then Windows-1252.
    """
    return read_columns(
        path, columns, where=where, sheet=sheet, decimal=decimal, encoding=encoding
    )


def read_columns(
    path: str | os.PathLike[str],
    columns: Sequence[str | int] | None,
    *,
    where: Mapping[Any, Any] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    numeric: bool = False,
    counts: Counts | None = None,
    optional: Sequence[str] = (),
) -> Table:
    """`read_table`, for a caller that may know more about its columns.

    If they are `numeric`, cells such as 0.8 mm and 1/8 are numbers and not labels. So
    are 4 M and 20x80 in the column of `counts`. The `optional` columns are read too, if
    the file has them.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}.')
    conditions = _conditions(where)
    if isinstance(columns, str | int):
        columns = [columns]
    wanted = None if columns is None else [str(name) for name in columns]
    numbered = 0
    if wanted and all(map(is_column_number, wanted)):
        numbered = max(1, *map(int, wanted))
    with open(os.fspath(path), "rb") as file:
        data = file.read(MOST_BYTES + 1)
    doubts: list[str] = []
    try:
        grid = _grid(data, sheet, encoding, numbered, doubts)
        reader = Columns(grid, decimal)
        for name, values in conditions.items():
            reader.select(column_index(name, grid.names, grid.aliases), values)
        if wanted is not None:
            wanted += [name for name in optional if _has_column(grid, name)]
        counted = None
        if counts is not None and counts.column in (wanted or ()):
            counted = _counted(grid, counts)
        arrays = {}
        for i in _chosen(grid, wanted):
            measured = numeric and grid.names[i].casefold() != "zone"
            notation = as_count if i == counted else as_measure if measured else None
            arrays[grid.names[i]] = reader.read(i, notation)
    except (ValueError, LookupError) as error:
        cause = " Also, ".join([error.args[0], *doubts])
        raise ValueError(f"{os.fspath(path)}: {cause}") from None
    for note in dict.fromkeys(grid.notes + doubts):
        # Imported only now, since it brings JAX with it.
        from .._errors import warn

        warn(f"{os.fspath(path)}: {note}")
    lines = np.array([row.line for row in grid.rows])
    headers = [name for name in grid.names if name]
    return Table(arrays, lines, headers, grid.aliases, grid.units)


def _conditions(where: Mapping[Any, Any] | None) -> dict[str, list[Cell]]:
    if not isinstance(where, Mapping | None):
        raise ValueError(
            f'where must map columns to values, as {{"mode": 2}} does, got {where!r}.'
        )
    conditions: dict[str, list[Cell]] = {}
    for name, given in (where or {}).items():
        given = given.tolist() if hasattr(given, "tolist") else given
        several = isinstance(given, Iterable) and not isinstance(given, str)
        values = list(given) if several else [given]
        if not values or not all(isinstance(v, str | int | float) for v in values):
            raise ValueError(
                f"where[{name!r}] must be text, a number or a list of them, got {given!r}."
            )
        conditions[str(name)] = [
            str(v) if isinstance(v, str | bool) else float(v) for v in values
        ]
    return conditions


def _has_column(grid: Grid, name: str) -> bool:
    try:
        find_column(name, list(filter(None, grid.names)), grid.aliases)
    except NoColumn:
        return False
    return True


def _counted(grid: Grid, counts: Counts) -> int:
    """The index of the column of counts, with a note if it belies the dimension."""
    index = column_index(counts.column, grid.names, grid.aliases)
    refined = refined_directions([as_text(row.cells[index]) for row in grid.rows])
    if refined not in (None, counts.dimension):
        grid.notes.append(
            f"the grids in column {grid.names[index]!r} are refined in {refined} "
            f"direction{'s' * (refined != 1)}, not {counts.dimension}, so the order will "
            f"be wrong. Should --dim, or mesh.dimension, be {refined}?"
        )
    return index


def _grid(
    data: bytes,
    sheet: str | None,
    encoding: str | None,
    numbered: int,
    doubts: list[str],
) -> Grid:
    if len(data) > MOST_BYTES:
        raise ValueError("it is over the limit of 32 MiB. Keep only the rows you need.")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, sheet, numbered=bool(numbered))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "it is an xls or an encrypted workbook. Save it as plain xlsx."
        )
    if sheet is not None:
        raise ValueError("it is not a workbook, so it has no sheets.")
    text = _text(data, encoding, doubts)
    if "\0" in text:
        doubts.clear()
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"row {row} holds a zero byte, so the file is binary or damaged. Export the "
            "table as CSV, text or xlsx."
        )
    if is_tecplot(text):
        return read_tecplot(text)
    return read_delimited(text, numbered=numbered)


def _text(data: bytes, encoding: str | None, doubts: list[str]) -> str:
    try:
        return decode(data, encoding)
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(
                f"it is not in the encoding {encoding}: {error}."
            ) from None
    if _SURELY_UTF8.search(data) or data.startswith(codecs.BOM_UTF8):
        doubt = "some of its bytes are not UTF-8, so those are read as Windows-1252"
        text = re.sub(
            "[\udc80-\udcff]",
            lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"),
            data.decode("utf-8", "surrogateescape"),
        )
    else:
        doubt = "it is not Unicode, so it is read as Windows-1252"
        text = data.decode("cp1252", "replace")
    doubts.append(
        f"{doubt}. If names look wrong, state encoding= (--encoding on the command line)."
    )
    return decode(text.encode())


def _chosen(grid: Grid, wanted: list[str] | None) -> list[int]:
    """The columns to read. A number that chose one becomes an alias of it."""
    names = list(grid.names)
    always = [n for n in names if (n if wanted is None else n.casefold() == "zone")]
    chosen, numbers = set(), {}
    for name in wanted or ():
        chosen.add(index := column_index(name, names, grid.aliases))
        if names.count(names[index]) > 1:
            grid.names[index] = f"column {index + 1}: {names[index]}"
        if is_column_number(name):
            numbers[name] = grid.names[index]
    repeats = Counter(names)
    for name in always:
        if repeats[name] > 1:
            column_index(name, names, {})  # It raises, naming both.
    grid.aliases |= numbers
    kept = set(always)
    return sorted(chosen | {i for i, name in enumerate(names) if name in kept})
