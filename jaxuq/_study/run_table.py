"""The runs of a study, failed ones included, and their form as a table."""

import csv
import dataclasses
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._errors import listing, require
from .._runs.store import Record
from .._tables import Table, read_table
from .._tables.spelling import nearest
from ..designs import Design
from .messages import as_json
from .study import Study, blaming

# A column is taken to be in other units if its median is further from the input's mean
# than 3 of its own ranges plus 2 standard deviations, or than 50 standard deviations.
# Chosen, not tuned: a design about a rare failure point passes, and a factor of 1000 not.
_RANGES, _NEAR_STDS, _FAR_STDS = 3, 2, 50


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
    table = read_table(path, columns=list(wanted.values()), **options)
    if "h" not in wanted and any(h.split()[0] == "h" for h in table.unread):
        # Runs from several meshes must not pass for one mesh's.
        meshed, wanted["h"] = True, "h"
        table = read_table(path, columns=list(wanted.values()), **options)
    with blaming(path):
        headers = [table.header(column) for column in wanted.values()]
        for name, header in zip(wanted, headers, strict=True):
            require(
                headers.count(header) == 1,
                f"column {header!r} would serve as {name!r} and as another quantity. "
                "Say which is which with --column NAME=COLUMN.",
            )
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
    records = [
        Record([value]) if np.isfinite(value) else Record(None, f"{output} is missing")
        for value in y
    ]
    design = Design(x, h, names=study.names)
    return RunTable(design, [output], records, table.rows[rows].tolist(), "row")


def _check_units(study: Study, table: Table, columns: Mapping[str, str]) -> None:
    failure = study.document.failure
    units = {name: each.unit for name, each in study.variables.items()}
    for name, unit in (units | {failure.output: failure.unit}).items():
        written = table.unit(columns[name])
        require(
            not (unit and written) or "".join(unit.split()) == "".join(written.split()),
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
