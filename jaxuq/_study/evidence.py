"""A study's runs as the analysis takes them, and its findings in the study's words."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._assess.markers import find_markers
from .._assess.verdict import despite_failures
from .._refinement.growth import MOST_FAILED
from .._runs.runs import Runs
from .._runs.sizes import require_separable
from .._surrogates.process.surface import ProcessSurface
from .counts import converges_as_counts, count_question
from .meshes import Levels, StudyMeshes, size_columns
from .messages import NoAnswer, in_study_terms
from .run_table import RunTable
from .study import Study

_REAL_OUTPUT = " If the value is a real output, pass failed_values=() in Python."


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The runs that an answer rests on.

    Attributes:
        outputs: The name of each output to assess.
        runs: One for each row of the table, with sizes h, and NaN where a run gave nothing.
    """

    study: Study
    run_table: RunTable
    outputs: list[str]
    meshes: StudyMeshes
    runs: Runs

    @classmethod
    def of(cls, study: Study, table: RunTable) -> "Evidence":
        """The evidence of a table, if enough of its runs finished to go on with."""
        measured = study.measured.values()
        outputs = study.outputs or [n for n in table.outputs if n not in study.aids]
        y = np.column_stack([table.values(name) for name in (*outputs, *measured)])
        lost = ~np.isfinite(y).all(axis=1)
        _require_enough(table, lost)
        y = np.where(lost[:, None], np.nan, y[:, : len(outputs)])
        if study.solver.failed_values is None:
            table = _with_markers(table, outputs, y)
        solved = np.array([not record.failure for record in table.records])
        levels = []
        for size, listed in zip(table.sizes, size_columns(table.design), strict=True):
            name = size.section.measured
            made = np.where(solved, table.values(name), np.nan) if name else None
            levels.append(Levels.of(size, listed, made))
        meshes, design = StudyMeshes(levels), table.design
        runs = Runs(
            design.x,
            y,
            meshes.h(design),
            names=design.names,
            size_names=meshes.names,
            gradient=_gradient(study, table, outputs),
        )
        runs = runs if len(outputs) > 1 else runs.output(0)
        require_separable(runs.finite())
        return cls(study, table, outputs, meshes, runs)

    @property
    def names(self) -> list[str]:
        """The inputs that the solver saw."""
        return list(self.runs.names or ())

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that every kind of analysis takes."""
        return {
            "order": self.meshes.order,
            "confidence": self.study.document.analysis.confidence,
            "key": self.study.key,
            "failed_values": self.study.solver.failed_values,
        }

    @functools.cached_property
    def nominal(self) -> Float[np.ndarray, " d"]:
        """The median of the solver's inputs if that point was run, and else their mean."""
        laws, x = self.study.inputs(self.names).distributions, np.asarray(self.runs.x)
        median = np.array([law.from_normal(0.0) for law in laws])
        mean = np.array([law.mean for law in laws])
        for point in (median, mean):
            if (same := (np.abs(x - point) <= 1e-6 * np.ptp(x, axis=0)).all(1)).any():
                return x[same][0]
        return np.where(np.isfinite(mean), mean, median)

    @contextlib.contextmanager
    def analysing(self) -> Iterator[None]:
        """Word the analysis's errors for a study, and blame any failed runs for them."""
        try:
            yield
        except ValueError as error:
            message = in_study_terms(str(error))
            if self.run_table.complete:
                raise ValueError(message) from None
            raise NoAnswer(
                f"The analysis cannot do without the failed runs. {message}"
            ) from None

    def worded(self, verdict: str, surfaces: list[ProcessSurface]) -> str:
        """A verdict in the study's terms, with what only the study knows."""
        table = self.run_table
        if table.conflict:
            return f"Do not rely on this: {table.conflict}"
        if self.study.solver.failed_values is not None:
            verdict = verdict.replace(_REAL_OUTPUT, "")
        verdict = self.meshes.in_listed_terms(in_study_terms(verdict))
        if question := self._count_question(surfaces):
            opening, _, rest = verdict.partition(". ")
            verdict = f"{opening}. {question} {rest}"
        gave_none = np.isnan(self.runs.y).reshape(len(self.runs), -1)[:, 0]
        failed = [table.labels[i] for i in table.failed if gave_none[i]]
        verdict = despite_failures(verdict, failed, len(table.records), table.noun)
        if table.not_started:
            count = len(table.not_started)
            return (
                f"Do not rely on this yet: {count} runs were never started. {verdict}"
            )
        return verdict

    def _count_question(self, surfaces: list[ProcessSurface]) -> str | None:
        """Ask of a size whose whole numbers make the outputs converge only as counts."""
        h = np.asarray(self.runs.h)
        for j, each in enumerate(self.meshes.levels):
            sizes = np.unique(h.reshape(len(h), -1)[:, j])
            if each.size.measure.dimension or len(sizes) < 3 or np.any(sizes % 1):
                continue
            along = np.multiply.outer(sizes, np.eye(h[0].size)[j].reshape(h.shape[1:]))
            y = (np.asarray(surface(self.nominal, along)) for surface in surfaces)
            if all(converges_as_counts(sizes, values) for values in y):
                return count_question(each.size, sizes[0])
        return None

    def fields(self) -> dict[str, Any]:
        """What every result has for `--json`."""
        analysis = self.study.document.analysis
        return {
            "confidence": analysis.confidence,
            "names": self.study.names,
            "solver_inputs": self.names,
            "seed": analysis.seed,
            "runs": self.run_table.fields(),
        }


def _gradient(
    study: Study, table: RunTable, outputs: list[str]
) -> Float[np.ndarray, "n m d"] | None:
    """The derivatives that `[gradients]` names, with NaN for the others."""
    given, names = study.document.gradients, table.design.names or ()
    if not given.keys() & set(outputs):
        return None
    gradient = np.full((len(table.records), len(outputs), len(names)), np.nan)
    for (i, output), (j, name) in itertools.product(
        enumerate(outputs), enumerate(names)
    ):
        if derivative := given.get(output, {}).get(name):
            gradient[:, i, j] = table.values(derivative)
    return np.where(np.isfinite(gradient), gradient, np.nan)


def _require_enough(table: RunTable, lost: Bool[np.ndarray, " n"]) -> None:
    if lost.mean() <= MOST_FAILED:
        return
    unstarted = len(table.not_started)
    counts = f"{len(table.failed)} of {len(lost)} {table.noun}s failed"
    counts += f" and {unstarted} were never started" if unstarted else ""
    raise NoAnswer(
        f"{counts}, but the analysis can spare at most a third. Correct the cause and try "
        "again; finished runs are kept."
    )


def _with_markers(
    table: RunTable, outputs: list[str], y: Float[np.ndarray, "n m"]
) -> RunTable:
    """The table, with the runs that the analysis will take for markers shown as failed."""
    records, rows = list(table.records), np.flatnonzero(np.isfinite(y[:, 0]))
    x = np.asarray(table.design.x)[rows]
    for name, values in zip(outputs, y.T, strict=True):
        for i in rows[find_markers(x, values[rows])]:
            records[i] = records[i]._replace(
                failure=f"{name} is {values[i]:g}, which looks like a marker for a failed "
                "solve. If it is, list it in solver.failed_values"
            )
    return dataclasses.replace(table, records=records)
