"""`read_table`: choose the reader for a file, and make arrays of its cells."""

import os
from collections.abc import Sequence

import numpy as np

from .cells import Columns, Grid
from .delimited import read_delimited
from .spelling import decode
from .table import Table, find_column
from .tecplot import is_tecplot, read_tecplot
from .workbook import read_workbook

MOST_BYTES = 2**25


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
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
            A column `zone`, which Tecplot files get, is always read.
        sheet: The sheet of a workbook, needed if several hold tables.
        decimal: "." or ",", needed only if the file leaves 1,234 or 1.234 in doubt.
        encoding: For text that is not Unicode. The default is then Windows-1252.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}.')
    with open(os.fspath(path), "rb") as file:
        data = file.read(MOST_BYTES + 1)
    try:
        grid = _grid(data, sheet, encoding)
        reader = Columns(grid, decimal)
        arrays = {grid.names[i]: reader.read(i) for i in _chosen(grid, columns)}
    except (ValueError, LookupError) as error:
        raise ValueError(f"{os.fspath(path)}: {error.args[0]}") from None
    for note in grid.notes:
        # Imported only now, since it brings JAX with it.
        from .._errors import warn

        warn(f"{os.fspath(path)}: {note}")
    return Table(
        arrays, np.array([row.line for row in grid.rows]), grid.names, grid.aliases
    )


def _grid(data: bytes, sheet: str | None, encoding: str | None) -> Grid:
    if len(data) > MOST_BYTES:
        raise ValueError("it is over the limit of 32 MiB. Keep only the rows you need.")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "it is an xls or an encrypted workbook. Save it as plain xlsx."
        )
    if sheet is not None:
        raise ValueError("it is not a workbook, so it has no sheets.")
    notes = []
    try:
        text = decode(data, encoding)
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(
                f"it is not in the encoding {encoding}: {error}."
            ) from None
        text = decode(data.decode("cp1252", "replace").encode())
        notes.append(
            "it is not Unicode, so it is read as Windows-1252. If names look wrong, "
            "state encoding= (--encoding on the command line)."
        )
    if "\0" in text:
        raise ValueError("it is a binary file. Export the table as CSV, text or xlsx.")
    grid = read_tecplot(text) if is_tecplot(text) else read_delimited(text)
    grid.notes += notes
    return grid


def _chosen(grid: Grid, columns: Sequence[str] | None) -> list[int]:
    names = grid.names
    if columns is not None:
        wanted = [columns] if isinstance(columns, str) else columns
        names = [find_column(name, names, grid.aliases) for name in wanted]
        names += [name for name in grid.names if name.casefold() == "zone"]
    kept = set(names)
    chosen: dict[str, int] = {}
    for i, name in enumerate(grid.names):
        if name in kept and chosen.setdefault(name, i) != i:
            raise ValueError(
                f"columns {chosen[name] + 1} and {i + 1} are both named {name!r}. "
                "Rename one."
            )
    return list(chosen.values())
