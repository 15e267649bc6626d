"""Text tables: separated by commas, semicolons, tabs, bars or blanks."""

import contextlib
import csv
import itertools
import re
import statistics
from collections.abc import Iterator

from .cells import LOST, Cell, Grid, Row, is_number
from .comments import add_remarks, two_line_header, worded_names
from .frame import SAMPLE, NoHeader, frame, frame_loosely, is_quantity
from .vectors import GROUP, split_vectors, spread

_TOKEN = re.compile(rf'"[^"]*"|\w*{GROUP}(?=\s|$)|\S+')
_RULE = re.compile(
    r"[-=+|: \t]*[-=]{3}[-=+|: \t]*|(?=.*\|)(?=.*:)[-|: \t]+|[\u2500-\u257f ]+"
)
# The upright lines of a table that a terminal has drawn.
_UPRIGHTS = str.maketrans("\u2502\u2503\u2551", "|||")
_EMPHASIS = re.compile(r"(\*\*|__|`)(.+)\1")
_BLANKS = " "


def read_delimited(text: str, *, numbered: int) -> Grid:
    """The table in a text, split at whichever separator explains it.

    `numbered` is the highest column wanted, if all are wanted by number and so need no
    header, and otherwise 0.
    """
    lines = text.split("\n")
    stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I)
    comments = {}
    for i, line in enumerate(lines):
        bare = line.strip()
        if bare.startswith(("#", "%", "//")) and not _starts_with_error(bare):
            comments[i + 1] = bare.lstrip("#%/").strip(" ")
        if i + 1 in comments or _RULE.fullmatch(bare) or (stated and i == 0):
            lines[i] = ""
        elif bare[:1].translate(_UPRIGHTS) == "|":
            lines[i] = line.translate(_UPRIGHTS)

    if len(lines) > 2 and lines[2].startswith('("'):  # A Fluent report's two titles.
        lines[:2] = "", ""

    def loosely(separator: str, headless: bool) -> Grid | None:
        with contextlib.suppress(NoHeader):
            rows = list(_split(lines, separator))
            grid = frame_loosely(rows, numbered=headless)
            return _finished(grid, rows, comments, separator, by_part=True)
        return None

    errors: list[ValueError] = []
    for separator in [stated[1]] if stated else _separators(lines):
        try:
            grid = _read(lines, comments, separator)
        except NoHeader as error:
            errors.append(error)
        except ValueError as error:
            # Between blanks, a title or names of several words pass for a wrong header.
            if separator != _BLANKS or not (numbered or _likeliest(lines) != _BLANKS):
                raise
            errors = [error]
        else:
            # Blanks are the last resort, and also split "4 mm,116 MPa" into something.
            if separator == _BLANKS and (other := _likeliest(lines)) != _BLANKS:
                with contextlib.suppress(ValueError):
                    return loosely(other, numbered > len(grid.names)) or grid
            return grid
    if found := loosely(stated[1] if stated else _likeliest(lines), bool(numbered)):
        return found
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
        if numbers and len(used) >= min(2, len(sample)):
            scores[separator] = numbers
    return [*sorted(scores, key=lambda separator: -scores[separator]), _BLANKS]


def _likeliest(lines: list[str]) -> str:
    """The separator that leaves most of a typical row as numbers, whatever the header."""
    with_digits = (line for line in lines if any(map(str.isdigit, line)))
    sample = list(itertools.islice(with_digits, SAMPLE))

    def share(line: str, separator: str) -> float:
        cells = _split_line(line, separator)
        filled = [str(cell) for cell in cells if cell != ""]
        # "4," is a number with a decimal comma, but not in "4, 2".
        read = sum(is_quantity(cell) and cell == cell.strip(",") for cell in filled)
        return read / len(filled) if read and len(cells) > 1 else 0

    # Commas come last, since "1,5 101,5" also splits into 1, 5 101 and 5.
    scores = {
        separator: statistics.median([share(line, separator) for line in sample] or [0])
        for separator in ("\t", ";", "|", _BLANKS, ",")
    }
    return max(scores, key=scores.__getitem__) if any(scores.values()) else _BLANKS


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
    if (found := _EMPHASIS.fullmatch(cell)) and is_number(found[2]):
        return found[2]
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _read(lines: list[str], comments: dict[int, str], separator: str) -> Grid:
    def header_above(row: Row) -> Row | None:
        above = [
            n for n, text in comments.items() if n < row.line and text.strip("-= ")
        ]
        if not above:
            return None
        text, width = comments[above[-1]], len(row.cells)
        upper = _header(comments[above[-2]], separator, width) if above[1:] else []
        both = two_line_header(upper, _split_line(text, separator))
        if both is None or len(both) != width:
            both = _header(text, separator, width)
        return Row(above[-1], both)

    rows = list(_split(lines, separator))
    first = next((row for row in rows if row.cells), None)
    shared = False
    if first and any(str(cell).startswith("(") for cell in first.cells):
        header = header_above(first)
        if header and is_number(first.cells[0]) and separator in ("\t", _BLANKS):
            shared = spread(first, len(header.cells)) is not first
            rows = [spread(row, len(header.cells)) for row in rows] if shared else rows
    if separator == _BLANKS and rows:
        width = len(next((row for row in reversed(rows) if row.cells), rows[0]).cells)
        for k, row in enumerate(rows[:SAMPLE]):
            if len(row.cells) > width and not any(map(is_number, row.cells)):
                rows[k] = Row(row.line, _header(lines[k], separator, width))
    grid = frame(rows, header_above)
    return _finished(grid, rows, comments, separator, by_part=shared)


def _finished(
    grid: Grid,
    rows: list[Row],
    comments: dict[int, str],
    separator: str,
    *,
    by_part: bool,
) -> Grid:
    """The grid, checked against the rows as split, and with what the comments add."""
    named = [name for name in grid.names if name]
    for row in grid.rows if separator == _BLANKS else ():
        # Without separators, nothing says which cell is the missing one.
        if len(rows[row.line - 1].cells) != len(named):
            raise ValueError(
                f"row {row.line} has {len(rows[row.line - 1].cells)} values under "
                f"{len(named)} names. Write NaN for a missing value, and quote a "
                "name that holds blanks."
            )
    for line, text in comments.items():
        cells = _split_line(text, separator)
        like_data = len(cells) == len(named) <= 2 * sum(map(is_number, cells))
        if like_data and cells != named and line >= grid.rows[0].line - 1:
            grid.notes.append(f"row {line} is marked as a comment and is left out.")
    if separator == "|" and not grid.names[0]:  # The bar that starts each row.
        del grid.names[0]
        for row in grid.rows:
            del row.cells[0]
    split_vectors(grid, by_part=by_part)
    if grid.numbered:
        grid.names = [name and str(i) for i, name in enumerate(grid.names, 1)]
    else:
        add_remarks(grid, "\n".join(comments.values()))
    grid.mark = "," if separator == ";" else "."
    return grid


def _header(text: str, separator: str, width: int) -> list[Cell]:
    """The names in a line. Between blanks, a name may be several words."""
    cells = _split_line(text, separator)
    if separator != _BLANKS or len(cells) <= width:
        return cells
    return worded_names(text, width) or cells
