"""Tecplot text files of ordered data, in point or block packing."""

import itertools
import math
import re

from .cells import MOST_CELLS, Cell, Grid, Row, is_number, placeholder
from .spelling import number

_VARIABLES = re.compile(r"^\s*variables\s*=", re.I | re.M)
_RECORD = re.compile(r"(title|variables|zone|filetype|text|\w*auxdata)\b", re.I)
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^,\s]+)')
_NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^,\s]+)""")
_REPEAT = re.compile(r"([1-9][0-9]{0,17})\*([^*]+)")


def is_tecplot(text: str) -> bool:
    """Whether the text declares its variables as Tecplot does."""
    return bool(_VARIABLES.search(text[:65536]))


def read_tecplot(text: str) -> Grid:
    """All the zones as one table, with each row's zone in a last column, `zone`."""
    names: list[str] = []
    rows: list[Row] = []
    titles: list[str] = []
    notes: list[str] = []
    for kind, line, header, data in _records(text):
        if kind == "variables":
            found = _NAME.findall(header.partition("=")[2])
            declared = ["".join(groups).strip() for groups in found]
            if names and declared != names:
                raise ValueError(
                    f"row {line} declares other variables. Split the file."
                )
            names = declared
        if not data:
            continue
        if not names:
            raise ValueError(f"row {data[0].line} has numbers before VARIABLES.")
        pairs = _SETTING.findall(header) if kind == "zone" else []
        settings = {key.upper(): value.strip('"').strip() for key, value in pairs}
        title = settings.get("T") or f"zone {len(titles) + 1}"
        titles.append(title)
        if titles.count(title) > 1:
            title = f"{title} ({titles.count(title)})"
        points = _points(data, settings, len(names), line, notes)
        rows += [Row(row.line, [*row.cells, title]) for row in points]
    if not rows:
        raise ValueError("it holds no rows of numbers.")
    return Grid([*names, "zone"], rows, notes)


def _records(text: str) -> list[tuple[str, int, str, list[Row]]]:
    """The kind, first line, header text and rows of numbers of each record."""
    records: list[tuple[str, int, str, list[Row]]] = [("title", 1, "", [])]
    repeated = 0
    for line, content in enumerate(map(str.strip, text.split("\n")), 1):
        if not content or content.startswith("#"):
            continue
        # Commas separate values, unless blanks do and the commas are decimal marks.
        words = content.split()
        if len(words) == 1 or not all(is_number(_run(w)[1]) for w in words):
            words = re.split(r"\s*,\s*|\s+", content.rstrip(", "))
        kind, start, header, data = records[-1]
        if keyword := _RECORD.match(content):
            records.append((keyword[1].lower(), line, content, []))
        elif data or _is_value(_run(words[0])[1]):
            runs = [_run(word) for word in words]
            repeated += sum(times - 1 for times, _ in runs)
            if repeated > MOST_CELLS:
                raise ValueError(
                    f"row {line}: repeats make more than {MOST_CELLS:,} values."
                )
            data.append(Row(line, [v for times, v in runs for _ in range(times)]))
        else:
            records[-1] = (kind, start, f"{header} {content}", data)
            if kind == "zone" and "=" not in content:
                raise ValueError(
                    f"row {line}: {content[:40]!r} is not a row of numbers."
                )
    return records


def _run(word: str) -> tuple[int, str]:
    """How often a value is repeated, and the value: 3*0.1 is 0.1 three times."""
    found = _REPEAT.fullmatch(word)
    return (int(found[1]), found[2]) if found else (1, word)


def _is_value(word: str) -> bool:
    return is_number(word) or placeholder(word) is not None


def _points(
    data: list[Row], settings: dict[str, str], width: int, line: int, notes: list[str]
) -> list[Row]:
    stated = settings.get("DATAPACKING", settings.get("F"))
    packing = (stated or "POINT").upper()
    ordered = settings.get("ZONETYPE", "ORDERED").upper() == "ORDERED"
    if not ordered or packing.startswith("FE") or "VARSHARELIST" in settings:
        raise ValueError(
            f"row {line}: only ordered zones that share no variables are read."
        )
    sizes = [settings[key] for key in "IJK" if key in settings]
    if not all(size.isdecimal() for size in sizes):
        raise ValueError(f"row {line}: I, J and K must be whole numbers.")
    values: list[tuple[int, Cell]] = [(row.line, c) for row in data for c in row.cells]
    count = math.prod(map(int, sizes)) if sizes else len(values) // width
    # Rows may wrap, but without a stated size each point must end with a line.
    filled = 0
    for row in data if packing == "POINT" and not sizes else ():
        if not filled:
            start = row
        filled += len(row.cells)
        if filled > width or (row is data[-1] and filled < width):
            raise ValueError(
                f"row {start.line} has {len(start.cells)} values for {width} variables."
            )
        filled %= width
    if len(values) != count * width:
        raise ValueError(
            f"the zone in row {line} has {len(values)} values, not the {count * width} "
            f"of {count} points with {width} variables."
        )
    if not stated and sizes and min(count, width) > 1:
        packing, sure = _packing(data, count, width)
        if not sure:
            how = "variable by variable" if packing == "BLOCK" else "point by point"
            notes.append(
                f"the zone in row {line} does not state its packing, and is read {how}. "
                "Add DATAPACKING=POINT or DATAPACKING=BLOCK to say which is right."
            )
    points = (
        values[k::count] if packing == "BLOCK" else values[k * width : (k + 1) * width]
        for k in range(count)
    )
    return [Row(point[0][0], [cell for _, cell in point]) for point in points]


def _packing(data: list[Row], count: int, width: int) -> tuple[str, bool]:
    """The packing of a zone that states none, and whether that is beyond doubt.

    Files of both kinds leave it out. The evidence is where the lines end, and which
    reading makes the first variable run one way, as a size or a coordinate does.
    """
    cells = [cell for row in data for cell in row.cells]
    ends = set(itertools.accumulate(len(row.cells) for row in data))
    ends_points = ends.issuperset(range(width, len(cells), width))
    ends_blocks = ends.issuperset(range(count, len(cells), count))
    point_a_line = ends_points and len(data) == count
    runs_as_points, runs_as_blocks = _one_way(cells[::width]), _one_way(cells[:count])
    # Values of several points in turn would hardly run one way by chance.
    telling = runs_as_blocks and count > width
    if telling and not point_a_line:
        return "BLOCK", False
    if ends_blocks and not ends_points:
        return "POINT" if runs_as_points and not runs_as_blocks else "BLOCK", False
    if ends_points and not ends_blocks:
        return "POINT", not telling
    plain = runs_as_points or (point_a_line and count != width)
    return "POINT", plain and not runs_as_blocks


def _one_way(cells: list[Cell]) -> bool:
    values = [number(str(cell).replace(",", ".")) for cell in cells]
    pairs = list(itertools.pairwise(math.nan if v is None else v for v in values))
    return all(a < b for a, b in pairs) or all(a > b for a, b in pairs)
