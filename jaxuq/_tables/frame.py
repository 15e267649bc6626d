"""Find the header and the data among titles, units and footers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from .cells import Cell, Grid, Row, is_number, placeholder

Commented = Callable[[Row], Row | None]

# The layout is judged from this many rows.
SAMPLE = 500

_SYMBOL = (
    r"(?:[nuµμmckMG]?(?:m|s|g|N|Pa|Hz|J|W|V|A|K|T|mol|rad|bar)|psi|ksi|in|ft|lb[fm]?|t"
    r"|deg|°[CF]?|C|rpm|min|1)(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(
    rf"|-|%|(?i:units?)|\[.*\]|\(.*\)|{_SYMBOL}(?:[ */.·-]?{_SYMBOL}){{0,4}}"
)
_SUMMARY = re.compile(
    r"((grand )?totals?|sum(me)?|gesamt|average|avg|mean|median|std\.? ?(dev)?)[.:]?",
    re.I,
)
_STARTS_AS_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d")


class NoHeader(ValueError):
    """No row names the columns, so this may be the wrong way to split the file."""


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or (cell not in ("", "-") and placeholder(cell) is not None)


def _at(row: Row, column: int) -> Cell:
    return row.cells[column] if column < len(row.cells) else ""


def _numeric_columns(rows: Sequence[Row]) -> list[int]:
    counts = Counter(
        i for row in rows for i, cell in enumerate(row.cells) if _is_value(cell)
    )
    most = max(counts.values(), default=0)
    return sorted(i for i, count in counts.items() if 2 * count > most)


def _holds_numbers(rows: Sequence[Row], column: int) -> bool:
    filled = [cell for row in rows if (cell := _at(row, column)) != ""]
    return 0 < len(filled) <= 2 * sum(map(is_number, filled))


def _covers(row: Row, numeric: list[int]) -> bool:
    """Whether a row has text over each column of numbers, except perhaps an index."""
    needed = numeric[1:] if numeric[0] == 0 and len(numeric) > 1 else numeric
    cells = [_at(row, i) for i in needed]
    return (
        len(row.cells) > numeric[-1]
        and all(cell != "" for cell in cells)
        and not any(is_number(_at(row, i)) for i in numeric)
        and not all(_STARTS_AS_NUMBER.match(str(cell)) for cell in cells)
    )


def _is_units(row: Row, numeric: list[int]) -> bool:
    if set(row.cells) <= {"", "-"}:
        return True
    named = any(_at(row, i) not in ("", "-", "1") for i in numeric)
    return named and all(_UNIT.fullmatch(str(cell)) for cell in row.cells)


def _header(
    rows: list[Row], numeric: list[int], commented: Commented, notes: list[str]
) -> tuple[Row, list[Row]]:
    """The row that names the columns, and the rows below it."""
    counts = (sum(is_number(_at(row, i)) for i in numeric) for row in rows)
    first = next(
        (k for k, n in enumerate(counts) if 2 * n > len(numeric)), len(rows) - 1
    )
    width = sum(cell != "" for cell in rows[first].cells)
    # A lone cell over several is a title, or a header that has another separator.
    above = [
        k
        for k, row in enumerate(rows[:first])
        if len(row.cells) >= min(2, width) and _covers(row, numeric)
    ]
    comment = commented(rows[0])
    if comment and not (
        len(comment.cells) > max(numeric[-1], min(2, width) - 1)
        and not is_number(comment.cells[0])
    ):
        comment = None
    # Units, and runs that failed, also put text over the numbers.
    while len(above) + bool(comment) > 1:
        row = rows[above[-1]]
        failed = all(placeholder(_at(row, i)) is not None for i in numeric)
        if not (failed or (above[-1] - 1 in above and _is_units(row, numeric))):
            break
        above.pop()
    if above:
        k = above[-1]
        if k - 1 in above and rows[k - 1].line == rows[k].line - 1:
            notes.append(
                f"row {rows[k].line} is taken for the header, and the row above it for "
                "a title."
            )
        return rows[k], rows[k + 1 :]
    if comment:
        return comment, rows
    raise NoHeader(
        f"row {rows[first].line} has {width} values, but no row above it names them "
        "all. Give each column a name in one header row."
    )


def frame(rows: Sequence[Row], commented: Commented = lambda _: None) -> Grid:
    """The table among the rows. `commented` gives the comment above a row, as cells."""
    rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    numeric = _numeric_columns(rows[:SAMPLE])
    if not numeric:
        raise NoHeader("it holds no rows of numbers.")
    notes: list[str] = []
    header, body = _header(rows, numeric, commented, notes)
    names = [" ".join(str(cell).split()) for cell in header.cells]
    repeats = [header.cells]
    if len(body) > 1 and _is_units(body[0], numeric):
        repeats.append(body[0].cells)
        units = (str(_at(body[0], i)).strip("[]()") for i in range(len(names)))
        names = [
            f"{name} [{unit}]" if unit.strip("-") and i in numeric else name
            for i, (name, unit) in enumerate(zip(names, units, strict=True))
        ]
    body = [row for row in body if row.cells not in repeats]
    while len(body) > 1 and _is_footer(body[-1], body[-2], numeric):
        last = body.pop()
        text = " ".join(map(str, last.cells)).strip()[:60]
        notes.append(f"row {last.line} is taken for a footer and left out: {text!r}.")
    return _aligned(names, body, numeric, notes)


def _is_footer(row: Row, before: Row, numeric: list[int]) -> bool:
    lone = sum(cell != "" for cell in row.cells) == 1 and len(numeric) > 1
    apart = row.line > before.line + 1
    label = next(str(cell) for cell in row.cells if cell != "")
    if _SUMMARY.fullmatch(label):
        return True
    return (lone or apart) and not any(map(_is_value, row.cells))


def _aligned(
    names: list[str], body: list[Row], numeric: list[int], notes: list[str]
) -> Grid:
    """A grid of the named columns, once each row is known to fit under them."""
    if not names[0] and any(_at(row, 0) != "" for row in body):
        names[0] = "index"
    kept = [i for i, name in enumerate(names) if name]
    named = set(kept)
    # A row may leave off remarks at its end, but no column of numbers, however sparse.
    sparse = (i for i in kept if i > numeric[-1] and _holds_numbers(body, i))
    last = max(sparse, default=numeric[-1])
    for row in body:
        if len(row.cells) <= last:
            raise ValueError(
                f"row {row.line} ends before column {names[last]!r}: it has "
                f"{len(row.cells)} of {len(names)} cells. Fill it in, with NaN for a "
                "value that is missing."
            )
        if len(row.cells) > len(kept):
            for i, cell in enumerate(row.cells):
                if cell != "" and i not in named:
                    raise ValueError(
                        f"row {row.line}, column {i + 1}: {cell!r} has no name above "
                        "it. Name the column, or quote a cell that holds the separator."
                    )
    rows = [Row(row.line, [_at(row, i) for i in kept]) for row in body]
    return Grid([names[i] for i in kept], rows, notes)
