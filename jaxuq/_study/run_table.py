"""The runs of a study, failed ones included, and their form as a table."""

import csv
import dataclasses
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._runs.store import Record
from ..designs import Design
from .meshes import size_columns
from .messages import as_json, say
from .sizes import Size
from .study import Study

NOT_STARTED = Record(None, "not started")
_MOST_FAILURES_SHOWN = 10


@dataclasses.dataclass(frozen=True)
class RunTable:
    """A design, and the record of each of its runs.

    Attributes:
        design: Its meshes are as the study lists them, so they may be counts.
        outputs: The name of each value in a record.
        records: One that failed by giving a marker, such as -1, keeps its outputs.
        labels: How to refer to each run: its number, or its row in a table.
        reused: How many of the runs came from the store.
        conflict: Why the rows seem to differ in something that the study leaves out.
    """

    design: Design
    sizes: Sequence[Size]
    outputs: Sequence[str]
    records: Sequence[Record]
    labels: Sequence[int]
    noun: str = "run"
    reused: int = 0
    conflict: str | None = None

    @property
    def failed(self) -> list[int]:
        """The index of each run that was made, and has no result."""
        records = enumerate(self.records)
        return [i for i, r in records if r.failure and r is not NOT_STARTED]

    @property
    def not_started(self) -> list[int]:
        return [i for i, record in enumerate(self.records) if record is NOT_STARTED]

    @property
    def complete(self) -> bool:
        """Whether every run has a result."""
        return not any(record.failure for record in self.records)

    @property
    def sound(self) -> bool:
        """Whether an answer from these runs can be trusted at all."""
        return self.complete and not self.conflict

    def values(self, output: str) -> Float[np.ndarray, " runs"]:
        """One output of every run, with NaN for those that gave none."""
        column = self.outputs.index(output)
        return np.array([np.nan if r.y is None else r.y[column] for r in self.records])

    def columns(self) -> dict[str, Any]:
        """The inputs, sizes and outputs, by name."""
        outputs = {name: self.values(name) for name in self.outputs}
        return design_columns(self.design, self.sizes) | outputs

    def failures(self) -> list[str]:
        """A line for each failed run, with its cause and its log."""
        return [
            f"{self.noun} {self.labels[i]}: {self.records[i].failure}"
            + (f"; see {self.records[i].log}" if self.records[i].log else "")
            for i in self.failed
        ]

    def report_failures(self) -> None:
        """Tell the user of each failed run."""
        lines = self.failures()
        for line in lines[:_MOST_FAILURES_SHOWN]:
            say(f"Failed: {line}")
        if len(lines) > _MOST_FAILURES_SHOWN:
            say(f"Failed: {len(lines) - _MOST_FAILURES_SHOWN} more.")

    def fields(self) -> dict[str, Any]:
        """The runs for `--json`."""
        fields: dict[str, Any] = {"total": len(self.records), "reused": self.reused}
        fields["failed"] = [self.labels[i] for i in self.failed]
        if self.not_started:
            fields["not_started"] = [self.labels[i] for i in self.not_started]
        return fields


def marked(study: Study, outputs: Sequence[str], record: Record) -> Record:
    """A record, as a failed one if an output in use is among `solver.failed_values`."""
    if not record.failure:
        for name, value in zip(outputs, record.y, strict=True):
            used = name in study.columns or not study.outputs
            used = used and name not in study.derivatives.values()
            if used and value in (study.solver.failed_values or ()):
                failure = f"{name} is {value:g}, one of solver.failed_values"
                return record._replace(failure=failure)
    return record


def design_columns(design: Design, sizes: Sequence[Size]) -> dict[str, Any]:
    """The inputs and sizes of each run, as its placeholders have them."""
    columns = dict(zip(design.names or (), np.asarray(design.x).T, strict=True))
    for size, listed in zip(sizes, size_columns(design), strict=True):
        rows = [size.measure.values(each) for each in listed.tolist()]
        columns |= {
            name: np.array([r[name] for r in rows]) for name in reversed(rows[0])
        }
    return columns


def _field(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would run a cell that starts with one of these.
        return "'" + value if value.lstrip().startswith(tuple("=+-@#%")) else value
    if isinstance(value, np.integer):
        return str(value)
    return "" if np.isnan(value) else repr(float(value))


def as_csv(columns: Mapping[str, Iterable[Any]]) -> str:
    """CSV with every digit, in which names stay text."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (columns, *zip(*columns.values(), strict=True)):
        writer.writerow(map(_field, row))
    return text.getvalue()


def design_text(
    design: Design, sizes: Sequence[Size], outputs: Sequence[str], json: bool
) -> str:
    """Runs to be made: as JSON, or as CSV with an empty column for each output."""
    columns = design_columns(design, sizes)
    if not json:
        return as_csv(columns | {name: [np.nan] * len(design) for name in outputs})
    h = [s.measure.size(c) for s, c in zip(sizes, size_columns(design), strict=True)]
    return as_json(
        {
            "names": design.names,
            "x": design.x,
            "h": None if design.h is None else np.transpose(h).reshape(design.h.shape),
            "mesh": {size.measure.label: columns[size.measure.label] for size in sizes},
        }
    )
