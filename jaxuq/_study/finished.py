"""A study's runs, from a table of runs that were made elsewhere."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._errors import listing, require, warn
from .._runs.measure import MESH_COUNT, MESH_SIZE
from .._runs.store import Record
from .._tables import Table
from .._tables.read import Counts
from .._tables.spelling import nearest
from .._tables.table import NoColumn, find_column, is_column_number
from .._tables.units import same_unit
from ..designs import Design
from .columns import mesh_numbers, numbers, read_numbers, where_hint, zone_rows
from .counts import named_as_counts
from .messages import blaming, say
from .run_table import RunTable, marked
from .schema import Mesh
from .sizes import Size
from .study import Study

# A column is taken to be in other units if its median is further from the input's mean
# than 3 of its own ranges plus 2 standard deviations, or than 50 standard deviations.
# Chosen, not tuned: a design about a rare failure point passes, and a factor of 1000 not.
_RANGES, _NEAR_STDS, _FAR_STDS = 3, 2, 50
# Derived: a size printed with three digits is within this share of its count's.
_PRINTED_SIZE = 0.005
# Chosen: repeats of a run that agree to this share of the output's range differ only by
# rounding, as those of a parallel solver do.
_ROUNDING = 1e-4


def read_run_table(
    study: Study, path: Path, renames: Sequence[str], zone: str | None, **options: Any
) -> RunTable:
    """The runs in a table. Each of `renames` is NAME=COLUMN."""
    table, columns, outputs = _read(study, path, _renamed(study, renames), options)
    names = [name for name in study.names if name in columns]
    sizes = list(study.sizes)
    if MESH_SIZE in columns and MESH_SIZE not in (*study.size_names, *names, *outputs):
        sizes.insert(0, Size(MESH_SIZE, Mesh()))
    with blaming(path):
        rows = zone_rows(table, zone)
        _check_units(study, table, columns)
        x = np.column_stack([numbers(table, columns[name], rows) for name in names])
        listed = [_listed(size, table, columns, rows) for size in sizes]
        y = np.column_stack(
            [numbers(table, columns[name], rows, complete=False) for name in outputs]
        )
        _check_scale(study, names, x)
    for size, values in zip(sizes, listed, strict=True):
        column = columns.get(size.name, "")
        whole = not (size.measure.dimension or np.any(values % 1))
        if whole and named_as_counts(table, column):
            warn(
                f"{path}: is column {table.header(column)!r} a count of cells? {size.name} "
                f"must be a size, which shrinks as the mesh is refined. For counts, give "
                f"{size.key}.elements."
            )
    labels = table.rows[rows].tolist()
    conflict = _conflict(table, labels, np.column_stack([x, *listed]), outputs, y)
    if conflict:
        warn(f"{path}: {conflict}")
    records = [marked(study, outputs, _record(study, outputs, row)) for row in y]
    h = np.column_stack(listed) if len(listed) > 1 else next(iter(listed), None)
    design = Design(x, h, names=names)
    return RunTable(design, sizes, outputs, records, labels, "row", conflict=conflict)


def _renamed(study: Study, renames: Sequence[str]) -> dict[str, str]:
    known = list(dict.fromkeys([*study.names, *study.columns, *study.size_names, "h"]))
    columns = {}
    for rename in renames:
        name, equals, column = rename.partition("=")
        require(
            bool(equals) and name in known,
            f"--column must be NAME=COLUMN, got {rename!r}. {nearest(name, known)}",
        )
        columns[name] = column
    return columns


def _read(
    study: Study, path: Path, renamed: dict[str, str], options: dict[str, Any]
) -> tuple[Table, dict[str, str], list[str]]:
    """The table, the column of each quantity that it holds, and which are the outputs."""
    # With no command to show it, the table says whether the solver saw a limit's input.
    certain = study.solver.commands or study.solver.inputs
    optional = (
        [] if certain else [n for n in study.names if n not in study.solver_names]
    )
    sizes, counts = list(study.size_names), None
    for measure in (size.measure for size in study.sizes):
        if measure.label != measure.name and measure.dimension:
            # The mesh's count will do, or else its size.
            counts = Counts(renamed.get(MESH_COUNT, MESH_COUNT), measure.dimension)
            sizes = [name for name in sizes if name not in (MESH_COUNT, MESH_SIZE)]
            optional += [] if MESH_SIZE in renamed else [MESH_COUNT]
    named = bool(study.outputs) or "y" in renamed
    outputs = study.columns if named else study.aids
    columns = {name: name for name in (*study.solver_names, *outputs, *sizes)} | renamed

    def read() -> Table:
        wanted = list(columns.values())
        try:
            return read_numbers(
                path, wanted, optional=optional, counts=counts, **options
            )
        except ValueError as error:
            for name in columns.keys() - renamed.keys():
                if f"there is no column {name!r}" in str(error):
                    advice = f"Name it with --column {name}=COLUMN."
                    raise ValueError(f"{error} {advice}") from None
            raise

    optional = [name for name in optional if name not in columns]
    table = read()
    columns |= {name: name for name in optional if name in table}
    counted = counts is not None and MESH_COUNT in columns
    has_size = any(header.split()[0] == MESH_SIZE for header in table.unread)
    if has_size and not counted and MESH_SIZE not in columns:
        # Runs from several meshes must not pass for one mesh's.
        columns[MESH_SIZE] = MESH_SIZE
        table = read()
    if not named:
        others = _other_columns(study, path, table, options)
        columns, outputs = columns | {name: name for name in others}, others + outputs
        table = read()
    with blaming(path):
        _check_columns(table, columns, renamed)
    if absent := [n for n in optional if n in study.names and n not in columns]:
        say(f"{path} has no column {listing(absent)}, so only the limits use that.")
    return table, columns, outputs


def _other_columns(
    study: Study, path: Path, table: Table, options: dict[str, Any]
) -> list[str]:
    """The outputs of a study that names none: the other columns of numbers that vary."""
    advice = 'Name the outputs under [solver], as in outputs = ["drag"].'
    headers = [h for h in table.unread if h.split()[0] not in study.size_names]
    try:
        rest = read_numbers(path, headers, **options) if headers else {}
    except ValueError as error:
        raise ValueError(f"{error} {advice}") from None
    outputs = [
        header
        for header in headers
        if rest[header].dtype.kind == "f"
        # Neither the same in every row, nor the number of the run.
        and len(np.unique(rest[header])) > 1
        and not np.all(np.diff(rest[header]) == 1)
    ]
    require(bool(outputs), f"{path}: it has no column of outputs. {advice}")
    return outputs


def _check_columns(
    table: Table, columns: Mapping[str, str], renamed: Mapping[str, str]
) -> None:
    headers = [table.header(column) for column in columns.values()]
    for name, header in zip(columns, headers, strict=True):
        require(
            headers.count(header) == 1,
            f"column {header!r} would serve as {name!r} and as another quantity. "
            "Say which is which with --column NAME=COLUMN.",
        )
    for name in filter(is_column_number, columns.keys() - renamed.keys()):
        try:  # An input that is named 1 does not mean the first column.
            find_column(name, list(table), {})
        except NoColumn as error:
            raise ValueError(error.args[0]) from None


def _listed(
    size: Size, table: Table, columns: Mapping[str, str], rows: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """Each row's mesh, as the study would list it."""
    measure = size.measure
    if measure.label in columns:
        counted = measure.dimension is not None
        return mesh_numbers(table, columns[measure.label], rows, counted=counted)
    missing = (
        f"there is no column {measure.label!r} for {size.key}.elements. Name it with "
        f"--column {measure.label}=COLUMN."
    )
    require(measure.name in columns, missing)
    h = mesh_numbers(table, columns[measure.name], rows, counted=False)
    counts = np.array([measure.listed(each) for each in h.tolist()], float)
    require(np.abs(measure.size(counts) / h - 1) <= _PRINTED_SIZE, missing)
    return counts


def _record(
    study: Study, outputs: Sequence[str], y: Float[np.ndarray, " outputs"]
) -> Record:
    """A row's outputs. It may lack a derivative and still count."""
    absent = (name for name, v in zip(outputs, y, strict=True) if not np.isfinite(v))
    missing = [name for name in absent if name not in study.derivatives.values()]
    return Record(y, f"{listing(missing)} is missing" if missing else None)


def _conflict(
    table: Table,
    labels: Sequence[int],
    points: Float[np.ndarray, "runs k"],
    outputs: Sequence[str],
    y: Float[np.ndarray, "runs outputs"],
) -> str | None:
    """Two runs at one point whose outputs differ, if an unread column may be why."""
    if not table.unread:
        return None
    for name, values in zip(outputs, y.T, strict=True):
        finished = np.flatnonzero(np.isfinite(values))
        tolerance = _ROUNDING * np.ptp(values[finished]) if len(finished) else 0
        seen: dict[bytes, int] = {}
        for i in finished.tolist():
            first = seen.setdefault(points[i].tobytes(), i)
            if abs(values[first] - values[i]) > tolerance:
                return (
                    f"rows {labels[first]} and {labels[i]} are the same run with different "
                    f"values of {name}.{where_hint(table)} If one is a further size, such as "
                    "a time step, add [mesh.NAME] to the study. If the rows are repeats of a "
                    "noisy solver, remove those columns."
                )
    return None


def _check_units(study: Study, table: Table, columns: Mapping[str, str]) -> None:
    for name, column in columns.items():
        unit, written = study.units.get(name), table.unit(column)
        require(
            not (unit and written) or same_unit(unit, written),
            f"column {table.header(column)!r} is in {written}, but the study has "
            f"{name} in {unit}. Units are never converted, so change one of them.",
        )


def _check_scale(
    study: Study, names: list[str], x: Float[np.ndarray, "runs d"]
) -> None:
    """Refuse runs that miss an input's distribution, as those in other units do."""
    for name, law, column in zip(
        names, study.inputs(names).distributions, x.T, strict=True
    ):
        mean, std = float(law.mean), float(law.std)
        middle, reach = np.median(column), _RANGES * np.ptp(column)
        require(
            abs(middle - mean) <= min(reach + _NEAR_STDS * std, _FAR_STDS * std)
            or np.ptp(column) == 0
            or not np.isfinite(std),
            f"{name} runs from {column.min():g} to {column.max():g}, but the study gives "
            f"it mean {mean:g} and standard deviation {std:g}. Are the units the same?",
        )
