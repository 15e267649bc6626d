"""Which runs and gradients can be fitted, and the doubts that the others raise."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._errors import listing, require
from .._runs.agreement import REMEDY, gradient_complaint
from .._runs.runs import Runs
from .._surrogates.process.gaussian_process import require_suitable
from .doubt import Doubt
from .markers import find_markers
from .question import Question
from .rows import misplaced


class Screened(NamedTuple):
    """The runs to fit, the outputs that stand for a failed solve, and the rows' faults."""

    solved: Runs
    marked: Bool[np.ndarray, "n m"]
    faults: list[Doubt]


def screen(
    question: Question, runs: Runs, columns: Iterable[int], effect: str
) -> Screened:
    """Look at these outputs. `effect` says what the answer makes of marked runs."""
    marked = marked_outputs(question, runs, columns)
    solved, faults = (
        _unmarked(runs, marked),
        misplaced(question.space, np.asarray(runs.x)),
    )
    if marked.any():
        values = np.unique(np.reshape(runs.y, marked.shape)[marked])
        faults.append(
            Doubt(
                f"{len(runs) - len(solved)} of {len(runs)} runs gave "
                f"{listing(f'{value:g}' for value in values)}, which looks like a marker for "
                "a solve that failed",
                f"{effect} Make those runs again, or remove them. If the value is a real "
                "output, pass failed_values=() in Python.",
            )
        )
    if complaint := gradient_complaint(solved):
        faults.append(Doubt(complaint.reason, REMEDY, passing=complaint.one_run))
        # The values alone give the better answer, if there are enough of them.
        with contextlib.suppress(ValueError):
            require_suitable((plain := solved.replace(gradient=None)).output(0))
            solved = plain
    return Screened(solved, marked, faults)


def marked_outputs(
    question: Question, runs: Runs, columns: Iterable[int]
) -> Bool[np.ndarray, "n m"]:
    """Which of these outputs stand for a failed solve."""
    x, y = np.asarray(runs.x), np.reshape(runs.y, (len(runs), -1))
    marked, stated = np.zeros(y.shape, bool), question.failed_values
    for i in columns:
        marked[:, i] = (
            find_markers(x, y[:, i]) if stated is None else np.isin(y[:, i], stated)
        )
    return marked


def _unmarked(runs: Runs, marked: Bool[np.ndarray, "n m"]) -> Runs:
    """The runs that are not marked, if they can be fitted."""
    markers, rows = np.reshape(runs.y, marked.shape)[marked], marked.any(axis=1)
    try:
        require(not rows.all(), "No run is left.")
        require_suitable((solved := runs.select(~rows)).output(0))
        return solved
    except ValueError as error:
        if not len(markers):
            raise
        raise ValueError(
            f"{rows.sum()} runs gave {markers[0]:g}, which looks like a marker for a solve "
            f"that failed, and are left out. {error}"
        ) from None
