"""The report's tables of runs and of nominal results."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._study.evidence import Evidence
from .._surrogates.process.surface import ProcessSurface

# The characters that fit across a printed A4 or Letter page, and those that part two cells.
# Measured in Chromium with DejaVu Sans, a wide font.
_PAGE, _GAP = 82, 2
# A longer header is wrapped.
_WIDEST_HEADER = 16
# A table whose size differs from run to run shows only so many of its meshes.
_MOST_MESHES = 24
FITTED = "*"

# The cells of each column, by its header.
Columns = dict[str, list[str]]


class Block(NamedTuple):
    """As many columns as fit across a page."""

    headers: list[str]
    rows: list[tuple[str, ...]]


def number(value: Any, digits: int = 6) -> str:
    if isinstance(value, int | np.integer):
        return str(value)
    return f"{float(value):.{digits}g}" if np.isfinite(value) else "–"


def blocks(leading: list[tuple[str, list[str]]], columns: Columns) -> Iterator[Block]:
    """A wide table in parts, each of which starts with the `leading` columns."""

    def width(part: list[tuple[str, list[str]]]) -> int:
        return sum(
            _GAP + max(min(len(header), _WIDEST_HEADER), *map(len, cells))
            for header, cells in part
        )

    parts = [list(leading)]
    for column in columns.items():
        if len(parts[-1]) > len(leading) and width([*parts[-1], column]) > _PAGE:
            parts.append(list(leading))
        parts[-1].append(column)
    for part in parts:
        headers, cells = zip(*part, strict=True)
        yield Block(list(headers), list(zip(*cells, strict=True)))


def runs_table(evidence: Evidence) -> list[Block]:
    """Every column of every run."""
    table, label = evidence.run_table, evidence.study.label
    columns = {
        label(name): [number(value, 7) for value in values]
        for name, values in table.columns().items()
    }
    status = [
        "not started"
        if i in table.not_started
        else "failed"
        if record.failure
        else "finished"
        + f" in {record.seconds or 0:.1f} s" * ((record.seconds or 0) >= 0.1)
        for i, record in enumerate(table.records)
    ]
    leading = (table.noun.capitalize(), [str(each) for each in table.labels])
    # The space keeps it apart from an output of that name.
    return list(blocks([leading], columns | {"Status ": status}))


def nominal_table(
    evidence: Evidence, surfaces: Mapping[str, ProcessSurface]
) -> list[Block]:
    """Each output at the nominal inputs on each mesh, coarsest first, and in the continuum."""
    table, runs, point = evidence.run_table, evidence.runs, evidence.nominal
    h, columns = np.asarray(runs.h), table.columns()
    every = h.reshape(len(h), -1)
    solved = np.flatnonzero([not record.failure for record in table.records])
    first = solved[np.unique(-every[solved], axis=0, return_index=True)[1]]
    first = first[np.unique(np.linspace(0, len(first) - 1, _MOST_MESHES).astype(int))]
    at_point = solved[(np.asarray(runs.x)[solved] == point).all(axis=1)]
    made = {tuple(every[i]): i for i in at_point}

    leading = []
    for size, used in zip(table.sizes, every.T, strict=True):
        name, counted = size.measure.label, size.measure.dimension
        listed = [number(value) for value in columns[name][first]]
        leading.append((name, [*listed, "∞" if counted else "0"]))
        if size.section.measured:
            cells = [number(value, 4) for value in used[first]]
            leading.append((f"{size.name}, measured", [*cells, "0"]))
    results = {}
    for name, surface in surfaces.items():
        fitted = np.asarray(surface(point, np.concatenate([h[first], 0 * h[:1]])))
        rows = [*(made.get(tuple(every[i])) for i in first), None]
        results[evidence.study.label(name)] = [
            number(value) + FITTED if row is None else number(columns[name][row])
            for row, value in zip(rows, fitted, strict=True)
        ]
    return list(blocks(leading, results))
