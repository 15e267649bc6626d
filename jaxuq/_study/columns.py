"""The columns and rows of a table that a command's options choose."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._errors import listing, require
from .._tables import Table
from .._tables.read import read_columns
from .._tables.spelling import nearest


def read_numbers(
    path: Path, columns: Sequence[str], where: Sequence[str] = (), **options: Any
) -> Table:
    """Columns that must hold numbers. Each of `where` is COLUMN=VALUE."""
    conditions: dict[str, list[str]] = {}
    for condition in where:
        column, equals, value = condition.partition("=")
        require(
            bool(equals and column.strip()) and not column.endswith(tuple("<>!")),
            f"--where must be COLUMN=VALUE, got {condition!r}. Repeat it to keep several "
            "values of one column.",
        )
        conditions.setdefault(column.strip(), []).append(value.removeprefix("="))
    return read_columns(path, columns, where=conditions, numeric=True, **options)


def where_hint(table: Table) -> str:
    """Advice for a table that may hold several series, told apart by other columns."""
    return bool(table.unread) * (
        " If it holds several cases, choose one with --where COLUMN=VALUE. Its other "
        f"columns are {listing(map(repr, table.unread))}."
    )


def zone_rows(table: Table, zone: str | None) -> Int[np.ndarray, " rows"]:
    """The indices of the rows in one zone, which must be named if there are several."""
    header = next((name for name in table if name.casefold() == "zone"), None)
    if header is None:
        require(zone is None, "it has no zones, so leave out --zone.")
        return np.arange(len(table.rows))
    labels = np.array([v if isinstance(v, str) else f"{v:g}" for v in table[header]])
    zones = list(dict.fromkeys(labels.tolist()))
    if zone is None:
        require(
            len(zones) == 1,
            f"it has {len(zones)} zones: {listing(map(repr, zones), 20)}. Choose one "
            "with --zone.",
        )
        return np.arange(len(labels))
    found = [z for z in zones if z == zone.strip()]
    found = found or [z for z in zones if z.casefold() == zone.strip().casefold()]
    found = found or [z for z in zones if zone.strip().casefold() in z.casefold()]
    require(
        len(found) == 1,
        f"--zone {zone!r} does not name one zone. {nearest(zone, zones)}",
    )
    return np.flatnonzero(labels == found[0])


def numbers(
    table: Table, name: str, rows: Int[np.ndarray, " rows"], *, complete: bool = True
) -> Float[np.ndarray, " rows"]:
    """Some rows of a column, which must be numbers; and finite ones, if `complete`."""
    values, lines = table[name][rows], table.rows[rows]
    place = f"column {table.header(name)!r}"
    require(
        values.dtype.kind == "f",
        f"row {lines[0]}, {place}: {str(values[0])!r} is in a column of text, not numbers.",
    )
    missing = lines[~np.isfinite(values)]
    require(
        not (complete and len(missing)),
        f"row {listing(missing)}, {place}: the value is missing. Fill it in, or remove "
        "the row.",
    )
    return values


def mesh_numbers(
    table: Table, name: str, rows: Int[np.ndarray, " rows"], *, counted: bool
) -> Float[np.ndarray, " rows"]:
    """Some rows of a column of sizes, or of counts."""
    values, lines = numbers(table, name, rows), table.rows[rows]
    place = f"column {table.header(name)!r}"
    require(
        values > 0, f"row {listing(lines[values <= 0])}, {place}: it must be positive."
    )
    # This catches 18.000 written for 18000, and sizes given as counts.
    broken = counted & (np.abs(values - np.round(values)) > 1e-6 * values)
    require(
        ~broken,
        f"row {listing(lines[broken])}, {place}: a number of cells must be whole. Are "
        "these sizes? Or, if the point marks thousands, use --decimal.",
    )
    return values
