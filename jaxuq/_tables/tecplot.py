"""Tecplot text files of ordered data, in point or block packing."""

import math
import re

from .cells import Cell, Grid, Row, is_number, placeholder

_VARIABLES = re.compile(r"^\s*variables\s*=", re.I | re.M)
_RECORD = re.compile(r"(title|variables|zone|filetype|text|\w*auxdata)\b", re.I)
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^,\s]+)')
_NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^,\s]+)""")


def is_tecplot(text: str) -> bool:
    """Whether the text declares its variables as Tecplot does."""
    return bool(_VARIABLES.search(text[:65536]))


def read_tecplot(text: str) -> Grid:
    """All the zones as one table, with each row's zone in a last column, `zone`."""
    names: list[str] = []
    rows: list[Row] = []
    titles: list[str] = []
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
        points = _points(data, settings, len(names), line)
        rows += [Row(row.line, [*row.cells, title]) for row in points]
    if not rows:
        raise ValueError("it holds no rows of numbers.")
    return Grid([*names, "zone"], rows)


def _records(text: str) -> list[tuple[str, int, str, list[Row]]]:
    """The kind, first line, header text and rows of numbers of each record."""
    records: list[tuple[str, int, str, list[Row]]] = [("title", 1, "", [])]
    for line, content in enumerate(map(str.strip, text.split("\n")), 1):
        if not content or content.startswith("#"):
            continue
        # Commas separate values, unless blanks do and the commas are decimal marks.
        words = content.split()
        if len(words) == 1 or not all(map(is_number, words)):
            words = re.split(r"\s*,\s*|\s+", content.rstrip(", "))
        kind, start, header, data = records[-1]
        if keyword := _RECORD.match(content):
            records.append((keyword[1].lower(), line, content, []))
        elif data or any(map(_is_value, words[:1])):
            data.append(Row(line, list(words)))
        else:
            records[-1] = (kind, start, f"{header} {content}", data)
            if kind == "zone" and "=" not in content:
                raise ValueError(
                    f"row {line}: {content[:40]!r} is not a row of numbers."
                )
    return records


def _is_value(word: str) -> bool:
    return is_number(word) or placeholder(word) is not None


def _points(
    data: list[Row], settings: dict[str, str], width: int, line: int
) -> list[Row]:
    packing = settings.get("DATAPACKING", settings.get("F", "POINT")).upper()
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
    points = (
        values[k::count] if packing == "BLOCK" else values[k * width : (k + 1) * width]
        for k in range(count)
    )
    return [Row(point[0][0], [cell for _, cell in point]) for point in points]
