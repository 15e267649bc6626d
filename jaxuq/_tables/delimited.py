"""Text tables: separated by commas, semicolons, tabs, bars or blanks."""

import csv
import re
from collections.abc import Iterator

from .cells import LOST, Cell, Grid, Row, is_number
from .frame import SAMPLE, NoHeader, frame

_TOKEN = re.compile(r'"[^"]*"|\w*\((?:[^()]|\([^()]*\))*\)(?=\s|$)|\S+')
_RULE = re.compile(r"[-=+|: \t]*[-=]{3}[-=+|: \t]*")
_ANSYS_NAME = re.compile(r'\b(P\d+) - ([^,;\t\n"]+)')
_BLANKS = " "


def read_delimited(text: str) -> Grid:
    """The table in a text, split at whichever separator explains it."""
    lines = text.split("\n")
    stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I)
    comments = {}
    for i, line in enumerate(lines):
        bare = line.strip()
        if bare.startswith(("#", "%", "//")) and not _starts_with_error(bare):
            comments[i + 1] = bare.lstrip("#%/").strip(" ")
        if i + 1 in comments or _RULE.fullmatch(bare) or (stated and i == 0):
            lines[i] = ""

    if len(lines) > 2 and lines[2].startswith('("'):  # A Fluent report's two titles.
        lines[:2] = "", ""

    errors = []
    for separator in [stated[1]] if stated else _separators(lines):
        try:
            grid = _read(lines, comments, separator)
        except NoHeader as error:
            errors.append(error)
        else:
            grid.mark = "," if separator == ";" else "."
            grid.aliases = {
                alias.strip(): name
                for name, alias in _ANSYS_NAME.findall("\n".join(comments.values()))
                if name in grid.names
            }
            return grid
    raise errors[0]


def _starts_with_error(line: str) -> bool:
    first = re.split(r"[,;\t ]", line)[0]
    return bool(LOST.fullmatch(first)) and first.strip("#") != ""


def _separators(lines: list[str]) -> list[str]:
    """The separators that yield numbers, those that yield the most first."""
    sample = [line for line in lines if line.strip()][:SAMPLE]
    scores = {}
    for separator in "\t;|,":
        used = [line for line in sample if separator in line]
        rows = [_split_line(line, separator) for line in used]
        cells = [cell for row in rows for cell in row]
        # Tabs that only line up blank-separated numbers are not the separator.
        if separator == "\t" and any(map(_is_several_numbers, cells)):
            continue
        numbers = sum(map(is_number, cells))
        if numbers and len(used) > 1:
            scores[separator] = numbers
    return [*sorted(scores, key=lambda separator: -scores[separator]), _BLANKS]


def _is_several_numbers(cell: Cell) -> bool:
    words = str(cell).split()
    return len(words) > 1 and not is_number(cell) and all(map(is_number, words))


def _split_line(line: str, separator: str) -> list[Cell]:
    if separator == _BLANKS:
        line = line.strip()
        if line.startswith('("') and line.endswith(")"):  # A Fluent report's header.
            line = line[1:-1]
        return [token.strip('"') for token in _TOKEN.findall(line)]
    return next(_split([line], separator, strict=False), Row(0, [])).cells


def _split(lines: list[str], separator: str, *, strict: bool = True) -> Iterator[Row]:
    if separator == _BLANKS:
        for i, line in enumerate(lines):
            yield Row(i + 1, _split_line(line, separator))
        return
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True
    )
    start = 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the rows below it.
            if strict and any(_holds_rows(cell, separator) for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            yield Row(start, [_unwrapped(cell) for cell in cells])
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {start} cannot be read: {error}.") from None


def _holds_rows(cell: str, separator: str) -> bool:
    return "\n" in cell and any(
        separator in line and any(map(is_number, line.split(separator)))
        for line in cell.split("\n")[1:]
    )


def _unwrapped(cell: str) -> str:
    cell = cell.strip().strip("\u200b")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _read(lines: list[str], comments: dict[int, str], separator: str) -> Grid:
    def header_above(row: Row) -> Row | None:
        above = [
            n for n, text in comments.items() if n < row.line and text.strip("-= ")
        ]
        if not above:
            return None
        return Row(above[-1], _header(comments[above[-1]], separator, len(row.cells)))

    rows = list(_split(lines, separator))
    if separator == _BLANKS and rows:
        width = len(next((row for row in reversed(rows) if row.cells), rows[0]).cells)
        for k, row in enumerate(rows[:SAMPLE]):
            if len(row.cells) > width and not any(map(is_number, row.cells)):
                rows[k] = Row(row.line, _header(lines[k], separator, width))
    grid = frame(rows, header_above)
    for row in grid.rows if separator == _BLANKS else ():
        # Without separators, nothing says which cell is the missing one.
        if len(rows[row.line - 1].cells) != len(grid.names):
            raise ValueError(
                f"row {row.line} has {len(rows[row.line - 1].cells)} values under "
                f"{len(grid.names)} names. Write NaN for a missing value, and quote a "
                "name that holds blanks."
            )
    for line, text in comments.items():
        cells = _split_line(text, separator)
        like_data = len(cells) == len(grid.names) <= 2 * sum(map(is_number, cells))
        if like_data and cells != grid.names and line >= grid.rows[0].line - 1:
            grid.notes.append(f"row {line} is marked as a comment and is left out.")
    return _with_components(grid)


def _header(text: str, separator: str, width: int) -> list[Cell]:
    """The names in a line. Between blanks, a name may be several words."""
    cells = _split_line(text, separator)
    if separator != _BLANKS or len(cells) <= width:
        return cells
    for pattern in (r"\s+(?![\s(\[])", r"\s{2,}|\t"):
        names: list[Cell] = [
            name.strip('"') for name in re.split(pattern, text.strip())
        ]
        if len(names) == width:
            return names
    return cells


def _components(cell: Cell) -> list[str] | None:
    text = str(cell)
    if text.startswith("(") and text.endswith(")"):
        return text.replace("(", " ").replace(")", " ").split()
    return None


def _with_components(grid: Grid) -> Grid:
    """Give each component of a vector such as (1 0 0) a column of its own."""
    for index in reversed(range(len(grid.names))):
        first = _components(grid.rows[0].cells[index])
        if not first or len(first) < 2 or not any(map(is_number, first)):
            continue
        name = grid.names[index]
        for row in grid.rows:
            parts = _components(row.cells[index])
            if parts is None or len(parts) != len(first):
                raise ValueError(
                    f"row {row.line}, column {name!r}: {row.cells[index]!r} is not a "
                    f"vector of {len(first)} numbers, as in the first row."
                )
            row.cells[index : index + 1] = parts
        names = _components(name) or []
        if len(names) != len(first):
            labels = "xyz" if len(first) == 3 else range(len(first))
            names = [f"{name}_{label}" for label in labels]
        grid.names[index : index + 1] = names
    return grid
