"""Vectors in brackets, such as (1 0 0), as OpenFOAM writes them."""

import re

from .cells import Cell, Grid, Row, is_number

# Brackets up to three deep, as in a force and a moment that each have several parts.
GROUP = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_GROUPS = re.compile(rf"(?:{GROUP}\s*)+")
_PARTS = re.compile(r"(\w+)\(([\w, ]+)\)\s*")


def _groups(text: str) -> list[Cell]:
    return re.findall(GROUP, text) if _GROUPS.fullmatch(text) else [text]


def spread(row: Row, width: int) -> Row:
    """A row that is short of `width` cells, with vectors that share a cell set apart."""
    if len(row.cells) >= width:
        return row
    cells = [group for cell in row.cells for group in _groups(str(cell))]
    if len(cells) < width:
        cells = [
            group
            for cell in map(str, cells)
            for group in (_groups(cell[1:-1]) if cell.startswith("(((") else [cell])
        ]
    if len(cells) == len(row.cells):
        return row
    if len(cells) != width:
        raise ValueError(
            f"row {row.line} has {len(cells)} values and vectors under {width} names."
        )
    return Row(row.line, cells)


def _components(cell: Cell) -> list[str] | None:
    text = str(cell)
    if text.startswith("(") and text.endswith(")"):
        return text.replace("(", " ").replace(")", " ").split()
    return None


def _part_names(name: str, count: int) -> list[str] | None:
    """For "forces(pressure viscous)": forces_pressure_x to forces_viscous_z."""
    parts = [
        f"{whole}_{part}"
        for whole, listed in _PARTS.findall(name)
        for part in listed.replace(",", " ").split()
    ]
    if _PARTS.sub("", name) or 3 * len(parts) != count:
        return None
    return [f"{part}_{axis}" for part in parts for axis in "xyz"]


def split_vectors(grid: Grid, *, by_part: bool) -> None:
    """Give each component of a vector a column of its own.

    Where the header lists a vector's parts, a component has a name by part and one by
    number. `by_part` says which is its header, and the other is an alias.
    """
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
        if others := _part_names(name, len(first)):
            if by_part:
                names, others = others, names
            grid.aliases |= dict(zip(others, names, strict=True))
        grid.names[index : index + 1] = names
