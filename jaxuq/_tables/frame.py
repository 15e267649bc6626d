"""Find the header and the data among titles, units and footers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from .cells import Cell, Grid, Row, as_text, is_number, placeholder
from .notation import as_count, as_measure
from .units import BARE_UNIT, same_unit, unit_in

Commented = Callable[[Row], Row | None]

# The layout is judged from this many rows.
SAMPLE = 500

_UNIT = re.compile(rf"|-|(?i:units?)|\[.*\]|\(.*\)|{BARE_UNIT}")
_SUMMARY = re.compile(
    r"((grand )?totals?|sum(me)?|gesamt|average|avg|mean|median|std\.? ?(dev)?)[.:]?",
    re.I,
)
_STARTS_AS_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d")


class NoHeader(ValueError):
    """No row names the columns, so this may be the wrong way to split the file."""


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or (cell not in ("", "-") and placeholder(cell) is not None)


def is_quantity(cell: Cell) -> bool:
    """Whether a cell is a number, or stands for one, in any notation."""
    return _is_value(cell) or bool(as_measure(str(cell)) or as_count(str(cell)))


def _at(row: Row, column: int) -> Cell:
    return row.cells[column] if column < len(row.cells) else ""


def _numeric_columns(
    rows: Sequence[Row], counted: Callable[[Cell], bool] = _is_value
) -> list[int]:
    counts = Counter(
        i for row in rows for i, cell in enumerate(row.cells) if counted(cell)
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
    # 1 is a unit, so 116 and 1 mm could be spelt as products of units.
    named = not all(
        _at(row, i) in ("", "-") or is_quantity(_at(row, i)) for i in numeric
    )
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
        "all. Give each column a name in one header row, or choose every column by its "
        "number, from 1."
    )


def frame(rows: Sequence[Row], commented: Commented = lambda _: None) -> Grid:
    """The table among the rows. `commented` gives the comment above a row, as cells."""
    rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    numeric = _numeric_columns(rows[:SAMPLE])
    if not numeric:
        raise NoHeader("it holds no rows of numbers.")
    notes: list[str] = []
    header, body = _header(rows, numeric, commented, notes)
    return _framed(header, body, numeric, notes)


def frame_loosely(rows: Sequence[Row], *, numbered: bool) -> Grid:
    """The table among rows in which `frame` finds none.

    Its cells may all carry units, or its header may hold numbers, as "h,1,2" does. If
    `numbered`, it need have no header, and its columns are then named 1, 2 and so on.
    """
    rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    numeric = _numeric_columns(rows[:SAMPLE], is_quantity)
    if not numeric:
        raise NoHeader("it holds no rows of numbers.")
    first = next(
        (k for k, row in enumerate(rows) if is_quantity(_at(row, numeric[0]))), 0
    )
    # A row above that has no first number, but has others, is a header or a failed run.
    while first and placeholder(_at(rows[first - 1], numeric[0])) is not None:
        if not any(is_quantity(_at(rows[first - 1], i)) for i in numeric):
            break
        first -= 1
    body = rows[first:]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    notes: list[str] = []
    if first and len((above := rows[first - 1]).cells) == width:
        cells = [_at(above, i) for i in numeric]
        if any(map(is_number, cells)) and re.search(r"\d", str(cells[0])):
            # It is the first row, with a slip in its first number.
            body, first = [above, *body], first - 1
        elif "" not in cells and not _STARTS_AS_NUMBER.match(str(cells[0])):
            if any(map(is_number, cells)):
                notes.append(
                    f"row {above.line} is taken for the header, though it has numbers."
                )
            header = Row(above.line, [as_text(cell) for cell in above.cells])
            return _framed(header, body, numeric, notes)
    if not numbered:
        raise NoHeader("no row names the columns.")
    if first:
        notes.append(
            f"row {rows[first - 1].line} does not name the {width} columns below it, so "
            f"the table is taken to start at row {body[0].line}."
        )
    used = [any(_at(row, i) != "" for row in body) for i in range(width)]
    names = [str(i) if filled else "" for i, filled in enumerate(used, 1)]
    grid = _aligned(names, _without_footer(body, numeric, notes), numeric, notes)
    grid.numbered = True
    return grid


def with_unit(name: str, unit: str) -> str:
    """A header, with the unit from the row below it unless it has that already."""
    unit, stated = unit.strip("[]()"), unit_in(name)
    needless = not unit.strip("-") or (stated and same_unit(stated, unit))
    return name if needless else f"{name} [{unit}]"


def _framed(header: Row, body: list[Row], numeric: list[int], notes: list[str]) -> Grid:
    names = [" ".join(str(cell).split()) for cell in header.cells]
    repeats = [header.cells]
    if len(body) > 1 and _is_units(body[0], numeric):
        repeats.append(body[0].cells)
        names = [
            with_unit(name, str(_at(body[0], i))) if i in numeric else name
            for i, name in enumerate(names)
        ]
    body = [row for row in body if row.cells not in repeats]
    return _aligned(names, _without_footer(body, numeric, notes), numeric, notes)


def _without_footer(body: list[Row], numeric: list[int], notes: list[str]) -> list[Row]:
    while len(body) > 1 and _is_footer(body[-1], body[-2], numeric):
        last = body.pop()
        text = " ".join(map(str, last.cells)).strip()[:60]
        notes.append(f"row {last.line} is taken for a footer and left out: {text!r}.")
    return body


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
    places = range(kept[-1] + 1)
    rows = [Row(row.line, [_at(row, i) for i in places]) for row in body]
    return Grid(names[: len(places)], rows, notes)
