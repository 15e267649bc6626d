"""The rival processes of each output that a requirement uses, and the events on them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._errors import listing, require
from .._runs.runs import Runs
from .._surrogates.process.gaussian_process import require_suitable
from .doubt import Doubt
from .event import Event
from .gauges import Gauge, LimitGauge, ThresholdGauge
from .jump import JumpEvent
from .limit_function import BoundLimit
from .markers import find_markers
from .output import Output
from .question import Question
from .requirements import Requirement, Threshold
from .rivals import Rival, fit_rivals


class Bound(NamedTuple):
    """A requirement, its outputs, any limit state, and the inputs that only that sees."""

    requirement: Requirement
    columns: list[int]
    limit: BoundLimit | None
    inputs: set[str]

    def limits(self, column: int) -> list[float]:
        """The values of one output at which it fails, with all else at its median."""
        if isinstance(self.requirement, Threshold):
            return self.requirement.finite
        assert self.limit is not None
        return self.limit.crossings(column)


def bind(question: Question, runs: Runs) -> list[Bound]:
    """Find what each requirement uses."""
    space, bound, y = question.space, [], np.asarray(runs.y)
    for one in question.each_requirement(y.shape[1:]):
        if isinstance(one, Threshold):
            bound.append(Bound(one, [one.output], None, set()))
            continue
        limit = BoundLimit(
            one.function, one.entry or 0, question.inputs.names, space, y
        )
        outputs, inputs = limit.uses()
        # A margin of the inputs alone may follow any output, since none moves it.
        bound.append(Bound(one, np.flatnonzero(outputs).tolist() or [0], limit, inputs))
    return bound


def require_used(question: Question, bound: Sequence[Bound]) -> None:
    """Refuse an input that neither the solver nor a limit uses."""
    used = set(question.space.names).union(*(each.inputs for each in bound))
    unused = [name for name in question.inputs.names if name not in used]
    require(
        not unused,
        f"Neither the solver nor a limit uses {listing(unused)}. Remove that from the inputs.",
    )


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


def marked_runs(question: Question, runs: Runs) -> Bool[np.ndarray, " n"]:
    """The runs in which an output that matters stands for a failed solve."""
    columns = {i for each in bind(question, runs) for i in each.columns}
    return np.asarray(marked_outputs(question, runs, columns).any(axis=1))


def marker_doubts(
    runs: Runs, marked: Bool[np.ndarray, "n m"], effect: str
) -> list[Doubt]:
    """A doubt if any run is marked. `effect` says what the answer makes of them."""
    if not marked.any():
        return []
    values = np.unique(np.reshape(runs.y, marked.shape)[marked])
    return [
        Doubt(
            f"{marked.any(axis=1).sum()} of {len(runs)} runs gave "
            f"{listing(f'{value:g}' for value in values)}, which looks like a marker for a "
            "solve that failed",
            f"{effect} Make those runs again, or remove them. If the value is a real output, "
            "pass failed_values=() in Python.",
        )
    ]


def solved_runs(runs: Runs, marked: Bool[np.ndarray, "n m"]) -> Runs:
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


def fit_outputs(
    question: Question, solved: Runs, bound: Sequence[Bound]
) -> dict[int, tuple[Rival, ...]]:
    """Fit each output once, however many requirements use it."""
    limits: dict[int, list[float]] = defaultdict(list)
    for each in bound:
        for column in each.columns:
            limits[column] += each.limits(column)
    # An event can follow the divide of one output only.
    shared = {i for each in bound if len(each.columns) > 1 for i in each.columns}
    return {
        i: fit_rivals(
            solved.output(i), question.space, own, question.order, i not in shared
        )
        for i, own in limits.items()
    }


def rival_events(
    question: Question, bound: Bound, rivals: dict[int, tuple[Rival, ...]]
) -> list[tuple[float, Event]]:
    """The requirement's event on the best surfaces, on the next best, and so on."""
    space, ranked = question.space, [rivals[i] for i in bound.columns]
    events, spread = [], 1.0
    if bound.limit is not None:
        spread = bound.limit.spread(
            space.scores(np.asarray(ranked[0][0].surface.runs.x))
        )
    for rank in range(max(map(len, ranked))):
        outputs = [
            Output(each[rank if rank < len(each) else 0].surface) for each in ranked
        ]
        gauge: Gauge
        if isinstance(bound.requirement, Threshold):
            gauge = ThresholdGauge(bound.requirement, outputs[0])
        else:
            assert bound.limit is not None
            by_column = dict(zip(bound.columns, outputs, strict=True))
            gauge = LimitGauge(bound.limit, by_column, spread)
        kind = Event if outputs[0].surface.regimes is None else JumpEvent
        weight = sum(each[rank].weight for each in ranked if rank < len(each))
        events.append((weight / len(ranked), kind(outputs, space, gauge)))
    return events
