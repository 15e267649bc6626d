"""Excel workbooks, through openpyxl."""

import contextlib
import io
import re
import warnings
import zipfile
from typing import Any

from .cells import (
    MOST_CELLS,
    RECALCULATE,
    Cell,
    Grid,
    MaybeUnsaved,
    Row,
    Unsaved,
    is_number,
)
from .frame import NoHeader, frame, frame_loosely
from .spelling import nearest

MOST_UNPACKED = 2**28
# How a program that cannot calculate asks the spreadsheet to do so.
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")


def read_workbook(data: bytes, sheet: str | None, *, numbered: bool) -> Grid:
    """The table on the named sheet, or on the only sheet that has one."""
    sheets = _sheets(data, formulas=False)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"it has no sheet {sheet!r}. {nearest(sheet, sheets)}")
    titles = [sheet] if sheet else [t for t in sheets if _has_table(sheets[t])]
    titles = titles or [t for t in sheets if _loosely(sheets[t], numbered)]
    if len(titles) > 1:
        raise ValueError(
            f"the sheets {', '.join(map(repr, titles))} all hold tables. Choose one with "
            "sheet= (--sheet on the command line)."
        )
    title = titles[0] if titles else next(iter(sheets))
    rows = sheets[title]
    if any("" in row.cells or 0 in row.cells for row in rows):
        _mark_unsaved(rows, _sheets(data, formulas=True)[title], data)
    grid = _framed(rows, numbered)
    # Numbers kept as text came from some other program, with either decimal mark.
    if any("," in str(cell) and is_number(cell) for row in rows for cell in row.cells):
        grid.mark = None
    return grid


def _framed(rows: list[Row], numbered: bool) -> Grid:
    try:
        return frame(rows)
    except ValueError as error:
        for row in rows:
            for i, cell in enumerate(row.cells, 1):
                if isinstance(cell, Unsaved):
                    raise ValueError(
                        f"row {row.line}, column {i}: the formula has no saved value. "
                        f"{RECALCULATE}"
                    ) from None
        if isinstance(error, NoHeader) and (grid := _loosely(rows, numbered)):
            return grid
        raise


def _loosely(rows: list[Row], numbered: bool) -> Grid | None:
    with contextlib.suppress(NoHeader):
        return frame_loosely(rows, numbered=numbered)
    return None


def _has_table(rows: list[Row]) -> bool:
    try:
        frame(rows)
    except ValueError as error:
        return not isinstance(error, NoHeader)
    return True


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _sheets(data: bytes, *, formulas: bool) -> dict[str, list[Row]]:
    import openpyxl

    sheets: dict[str, list[Row]] = {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MOST_UNPACKED:
                raise OverflowError
        # openpyxl warns of styles and extensions, which do not bear on the values.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=not formulas
            )
            for page in book.worksheets:
                sheets[page.title] = _rows(page)
            book.close()
    except OverflowError:
        raise ValueError(
            f"it is over the limit of 256 MiB unpacked, or {MOST_CELLS:,} cells a sheet."
        ) from None
    except Exception as error:
        raise ValueError(
            f"it is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None
    if not sheets:
        raise ValueError("it has no worksheet.")
    return sheets


def _rows(page: Any) -> list[Row]:
    # Some programs record the sheet's size wrongly, which would cut rows off.
    page.reset_dimensions()
    rows, width = [], 0
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        rows.append(Row(line, [_cell(value) for value in values]))
        width = max(width, len(values))
        if width * line > MOST_CELLS:
            raise OverflowError
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return rows


def _mark_unsaved(values: list[Row], formulas: list[Row], data: bytes) -> None:
    """Mark each column of formulas that a script left without results, or with 0."""
    columns: dict[int, list[Row]] = {}
    for row, written in zip(values, formulas, strict=True):
        for i, cell in enumerate(written.cells):
            if cell != row.cells[i] and isinstance(cell, str):
                columns.setdefault(i, []).append(row)
    saved = {i: {row.cells[i] for row in rows} for i, rows in columns.items()}
    none_saved = all(cells <= {"", 0} for cells in saved.values())
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.namelist()
        books = (archive.read(p) for p in parts if p.endswith("/workbook.xml"))
        pending = any(map(_UNCALCULATED.search, books))
    # Excel records the order in which it calculated, so its zeros are results.
    chained = any(part.endswith("/calcChain.xml") for part in parts)
    for i, cells in saved.items():
        mark: float
        if cells == {""} or (pending and none_saved):
            mark = Unsaved()
        elif cells == {0} and (pending or (none_saved and not chained)):
            mark = MaybeUnsaved()
        else:
            continue
        for row in columns[i]:
            row.cells[i] = mark
