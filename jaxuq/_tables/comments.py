"""What a solver says of its columns in comments, and header lines without separators."""

import re

from .cells import Cell, Grid
from .frame import with_unit
from .vectors import GROUP

_ANSYS_NAME = re.compile(r'\b(P\d+) - ([^,;\t\n"]+)')
_ANSYS_UNIT = re.compile(r".*\[([^\[\]]+)\]")
_PROBE = re.compile(r"^Probe (\d+) \(", re.M)
_IN_BRACKETS = re.compile(r"\[.*\]|\(.*\)|-")
# COMSOL leaves one blank after a long name, which ends in its unit or in its place:
# "T (K)", "T (K), Point: 1", "T (K), Point: (0, 1)" or "T (K) @ t=2, k=3".
_PLACE = rf"(?:, \w+(?: \w+)?: (?:{GROUP}|[^\s,]+)| @ [^\s,]+(?:, \w+=[^\s,]+)*)"
_LONG_NAME = re.compile(
    rf"\S.*?(?: (?:{GROUP}|\[[^\[\]]*\]){_PLACE}*|{_PLACE}+)(?= [^(\[@]|$)|\S.*"
)


def worded_names(line: str, width: int) -> list[Cell] | None:
    """The `width` names in a line, where blanks part the names and their words too."""
    apart = re.split(r"\s{2,}|\t", line.strip())
    for names in (re.split(r"\s+(?![\s(\[])", line.strip()), apart):
        if len(names) == width:
            return [name.strip('"') for name in names]
    long = [name for piece in apart for name in _LONG_NAME.findall(piece)]
    return long if len(long) == width else None


def two_line_header(upper: list[Cell], lower: list[Cell]) -> list[Cell] | None:
    """The names in two comments: OpenFOAM's probes over "Time", or names over units."""
    if lower == ["Time"] and len(upper) > 1:
        if upper[0] == "Probe":
            return ["Time", *upper[1:]]
        if upper[0] == "z":  # Older versions list each probe's x, y and z.
            return ["Time", *map(str, range(len(upper) - 1))]
    if len(lower) == len(upper) and all(_IN_BRACKETS.fullmatch(str(u)) for u in lower):
        return [with_unit(str(n), str(u)) for n, u in zip(upper, lower, strict=True)]
    return None


def add_remarks(grid: Grid, comments: str) -> None:
    """Record the names and units of Workbench's parameters, and OpenFOAM's probes."""
    for name, alias in _ANSYS_NAME.findall(comments):
        if name in grid.names:
            grid.aliases[alias.strip()] = name
            if unit := _ANSYS_UNIT.fullmatch(alias.strip()):
                grid.units[name] = unit[1]
    probes = set(_PROBE.findall(comments))
    for name in grid.names:
        if name.partition("_")[0] in probes:
            grid.aliases[f"Probe {name}"] = name
