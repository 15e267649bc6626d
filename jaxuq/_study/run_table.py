"""The runs of a study, failed ones included, and their form as a table."""

import csv
import dataclasses
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._errors import listing, require, warn
from .._runs.store import Record
from .._tables import Table
from .._tables.read import read_columns
from .._tables.spelling import nearest
from .._tables.table import NoColumn, find_column, is_column_number
from .._tables.units import same_unit
from ..designs import Design
from .messages import as_json
from .study import Study, blaming

# A column is taken to be in other units if its median is further from the input's mean
# than 3 of its own ranges plus 2 standard deviations, or than 50 standard deviations.
# Chosen, not tuned: a design about a rare failure point passes, and a factor of 1000 not.
_RANGES, _NEAR_STDS, _FAR_STDS = 3, 2, 50
_COUNT_HEADER = re.compile(
    r"n[xyzijkre]?|(n|no|nr|num|number|total|mesh|grid)?(of)?"
    r"(cells|el|elem|elems|elements?count|elements|cellcount|nodes|points|pts|dofs?"
    r"|div|divs|divisions|steps|count)|n(cell|node)"
)


@dataclasses.dataclass(frozen=True)
class RunTable:
    """A design, and the record of each of its runs.

    Attributes:
        outputs: The name of each value in a record.
        labels: How to refer to each run: its number, or its row in a table.
        reused: How many of the runs came from the store.
    """

    design: Design
    outputs: Sequence[str]
    records: Sequence[Record]
    labels: Sequence[int]
    noun: str = "run"
    reused: int = 0

    @property
    def failed(self) -> list[int]:
        """The index of each run that has no outputs."""
        return [i for i, record in enumerate(self.records) if record.failure]

    def values(self, output: str) -> Float[np.ndarray, " runs"]:
        """One output of every run, with NaN for those that failed."""
        column = self.outputs.index(output)
        return np.array([np.nan if r.failure else r.y[column] for r in self.records])

    def columns(self) -> dict[str, Any]:
        """The inputs, mesh size and outputs, by name."""
        return design_columns(self.design) | {n: self.values(n) for n in self.outputs}

    def failures(self) -> list[str]:
        """A line for each failed run, with its cause and its log."""
        return [
            f"{self.noun} {self.labels[i]}: {self.records[i].failure}"
            + (f"; see {self.records[i].log}" if self.records[i].log else "")
            for i in self.failed
        ]


def design_columns(design: Design) -> dict[str, Any]:
    """The inputs and mesh size of each run, by name."""
    columns = dict(zip(design.names or (), np.asarray(design.x).T, strict=True))
    return columns if design.h is None else columns | {"h": np.asarray(design.h)}


def _field(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would run a cell that starts with one of these.
        return "'" + value if value.lstrip().startswith(tuple("=+-@#%")) else value
    return "" if np.isnan(value) else repr(float(value))


def as_csv(columns: Mapping[str, Iterable[Any]]) -> str:
    """CSV with every digit, in which names stay text."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (columns, *zip(*columns.values(), strict=True)):
        writer.writerow(map(_field, row))
    return text.getvalue()


def design_text(study: Study, design: Design, json: bool) -> str:
    """Runs to be made: as JSON, or as CSV with an empty column for the output."""
    if json:
        return as_json({"names": design.names, "x": design.x, "h": design.h})
    blank = {study.document.failure.output: [np.nan] * len(design)}
    return as_csv(design_columns(design) | blank)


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


def named_as_counts(table: Table, name: str) -> bool:
    """Whether a column has a header such as N, nx or "Number of cells"."""
    words = re.sub(r"[\W_]|\[-\]", "", table.header(name).casefold())
    return bool(_COUNT_HEADER.fullmatch(words))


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


def read_run_table(
    study: Study, path: Path, renames: Sequence[str], zone: str | None, **options: Any
) -> RunTable:
    """The runs in a table. Each of `renames` is NAME=COLUMN."""
    output = study.document.failure.output
    columns = {name: name for name in (*study.names, output, "h")}
    for rename in renames:
        name, equals, column = rename.partition("=")
        require(
            bool(equals) and name in columns,
            f"--column must be NAME=COLUMN, got {rename!r}. {nearest(name, columns)}",
        )
        columns[name] = column
    meshed = study.document.mesh is not None or columns["h"] != "h"
    wanted = {n: columns[n] for n in (*study.names, output, *["h"] * meshed)}
    table = read_numbers(path, list(wanted.values()), **options)
    if "h" not in wanted and any(h.split()[0] == "h" for h in table.unread):
        # Runs from several meshes must not pass for one mesh's.
        meshed, wanted["h"] = True, "h"
        table = read_numbers(path, list(wanted.values()), **options)
    with blaming(path):
        headers = [table.header(column) for column in wanted.values()]
        for name, header in zip(wanted, headers, strict=True):
            require(
                headers.count(header) == 1,
                f"column {header!r} would serve as {name!r} and as another quantity. "
                "Say which is which with --column NAME=COLUMN.",
            )
        renamed = {rename.partition("=")[0] for rename in renames}
        for name in filter(is_column_number, wanted.keys() - renamed):
            try:  # An input that is named 1 does not mean the first column.
                find_column(name, list(table), {})
            except NoColumn as error:
                raise ValueError(error.args[0]) from None
        rows = zone_rows(table, zone)
        _check_units(study, table, wanted)
        x = np.column_stack([numbers(table, wanted[n], rows) for n in study.names])
        h = numbers(table, wanted["h"], rows) if meshed else None
        if h is not None:
            require(
                h > 0, f"row {listing(table.rows[rows][h <= 0])}: h must be positive."
            )
        y = numbers(table, wanted[output], rows, complete=False)
        _check_scale(study, x)
    if h is not None and named_as_counts(table, wanted["h"]) and not np.any(h % 1):
        warn(
            f"{path}: is column {table.header(wanted['h'])!r} a count of cells? h must be "
            "a size, which shrinks as the mesh is refined."
        )
    points = x if h is None else np.column_stack([x, h])
    if table.unread and (pair := _conflict(points, y)):
        first, second = table.rows[rows][pair]
        warn(
            f"{path}: rows {first} and {second} are the same run with different values of "
            f"{output}.{where_hint(table)}"
        )
    records = [
        Record([value]) if np.isfinite(value) else Record(None, f"{output} is missing")
        for value in y
    ]
    design = Design(x, h, names=study.names)
    return RunTable(design, [output], records, table.rows[rows].tolist(), "row")


def _conflict(
    points: Float[np.ndarray, "runs k"], y: Float[np.ndarray, " runs"]
) -> list[int]:
    """The first two finished runs at one point whose outputs differ, if any."""
    seen: dict[bytes, int] = {}
    for i in np.flatnonzero(np.isfinite(y)).tolist():
        if y[first := seen.setdefault(points[i].tobytes(), i)] != y[i]:
            return [first, i]
    return []


def _check_units(study: Study, table: Table, columns: Mapping[str, str]) -> None:
    failure = study.document.failure
    units = {name: each.unit for name, each in study.variables.items()}
    for name, unit in (units | {failure.output: failure.unit}).items():
        written = table.unit(columns[name])
        require(
            not (unit and written) or same_unit(unit, written),
            f"column {table.header(columns[name])!r} is in {written}, but the study has "
            f"{name} in {unit}. Units are never converted, so change one of them.",
        )


def _check_scale(study: Study, x: Float[np.ndarray, "runs d"]) -> None:
    """Refuse runs that miss an input's distribution, as those in other units do."""
    for name, law, column in zip(
        study.names, study.inputs().distributions, x.T, strict=True
    ):
        mean, std = float(law.mean), float(law.std)
        middle, reach = np.median(column), _RANGES * np.ptp(column)
        require(
            abs(middle - mean) <= min(reach + _NEAR_STDS * std, _FAR_STDS * std)
            or np.ptp(column) == 0,
            f"{name} runs from {column.min():g} to {column.max():g}, but the study gives "
            f"it mean {mean:g} and standard deviation {std:g}. Are the units the same?",
        )
