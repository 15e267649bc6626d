"""Excel workbooks, through openpyxl."""

import io
import warnings
import zipfile
from typing import Any

from .cells import Cell, Grid, Row, is_number
from .frame import NoHeader, frame
from .spelling import nearest

MOST_UNPACKED = 2**28
MOST_CELLS = 5_000_000


def read_workbook(data: bytes, sheet: str | None) -> Grid:
    """The table on the named sheet, or on the only sheet that has one."""
    sheets = _sheets(data, formulas=False)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"it has no sheet {sheet!r}. {nearest(sheet, sheets)}")
    titles = [sheet] if sheet else [t for t in sheets if _has_table(sheets[t])]
    if len(titles) > 1:
        raise ValueError(
            f"the sheets {', '.join(map(repr, titles))} all hold tables. Choose one with "
            "sheet= (--sheet on the command line)."
        )
    title = titles[0] if titles else next(iter(sheets))
    rows = sheets[title]
    if any("" in row.cells for row in rows):
        _require_calculated(rows, _sheets(data, formulas=True)[title])
    grid = frame(rows)
    # Numbers kept as text came from some other program, with either decimal mark.
    if any("," in str(cell) and is_number(cell) for row in rows for cell in row.cells):
        grid.mark = None
    return grid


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


def _require_calculated(values: list[Row], formulas: list[Row]) -> None:
    """Refuse a column of formulas without results, as a script leaves them."""
    columns = zip(*(row.cells for row in values), strict=True)
    for i, column in enumerate(columns):
        written = [k for k, row in enumerate(formulas) if str(row.cells[i])[:1] == "="]
        if written and all(column[k] == "" for k in written):
            raise ValueError(
                f"row {written[0] + 1}, column {i + 1}: the formula has no saved value. "
                "Open the workbook in a spreadsheet program and save it."
            )
