"""Find the header and the data among titles, units and footers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from .cells import LOST, Cell, Grid, Row, is_number, placeholder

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


def _covers(row: Row, numeric: list[int]) -> bool:
    """Whether a row has text over each column of numbers, except perhaps an index."""
    needed = numeric[1:] if numeric[0] == 0 and len(numeric) > 1 else numeric
    cells = [_at(row, i) for i in needed]
    return (
        len(row.cells) > numeric[-1]
        and all(cell != "" for cell in cells)
        and not any(is_number(_at(row, i)) for i in numeric)
        and not (len(cells) > 1 and all(LOST.fullmatch(str(c)) for c in cells))
        and not all(_STARTS_AS_NUMBER.match(str(cell)) for cell in cells)
    )


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(str(cell)) for cell in row.cells) and not any(
        is_number(cell) and cell != "1" for cell in row.cells
    )


def frame(
    rows: Sequence[Row], commented: Callable[[Row], Row | None] = lambda _: None
) -> Grid:
    """The table among the rows. `commented` gives the comment above a row, as cells."""
    rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    numeric = _numeric_columns(rows[:SAMPLE])
    if not numeric:
        raise NoHeader("it holds no rows of numbers.")
    first = next(
        (
            k
            for k, row in enumerate(rows)
            if 2 * sum(is_number(_at(row, i)) for i in numeric) > len(numeric)
        ),
        len(rows) - 1,
    )
    # A lone cell over several is a title, or a header that has another separator.
    least = min(2, sum(cell != "" for cell in rows[first].cells))
    above = [
        k
        for k in range(first)
        if len(rows[k].cells) >= least and _covers(rows[k], numeric)
    ]
    if len(above) > 1 and above[-2] == above[-1] - 1 and _is_units(rows[above[-1]]):
        above.pop()
    if above:
        header, body = rows[above[-1]], list(rows[above[-1] + 1 :])
    elif (
        (comment := commented(rows[0]))
        and len(comment.cells) >= least
        and _covers(comment, numeric)
    ):
        header, body = comment, list(rows)
    else:
        count = sum(cell != "" for cell in rows[first].cells)
        raise NoHeader(
            f"row {rows[first].line} has {count} values, but no row above it names "
            "them all. Give each column a name in one header row."
        )
    names = [" ".join(str(cell).split()) for cell in header.cells]
    repeats = [header.cells]
    if len(body) > 1 and _is_units(body[0]) and set(body[0].cells) - {"", "1"}:
        repeats.append(body[0].cells)
        units = (str(_at(body[0], i)).strip("[]()") for i in range(len(names)))
        names = [
            f"{name} [{unit}]" if unit.strip("-") and i in numeric else name
            for i, (name, unit) in enumerate(zip(names, units, strict=True))
        ]
    body = [row for row in body if row.cells not in repeats]
    notes = []
    while len(body) > 1 and _is_footer(body[-1], body[-2], numeric):
        last = body.pop()
        text = " ".join(map(str, last.cells)).strip()
        notes.append(
            f"row {last.line} is taken for a footer and left out: {text[:60]!r}."
        )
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
    for row in body:
        if len(row.cells) <= numeric[-1]:
            raise ValueError(
                f"row {row.line} ends before column {names[numeric[-1]]!r}: it has "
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
