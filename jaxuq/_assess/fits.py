"""The rival processes of each output that a requirement uses, and the events on them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._errors import listing, require
from .._runs.runs import Runs
from .event import Event
from .gauges import Gauge, LimitGauge, ThresholdGauge
from .jump import JumpEvent
from .limit_function import BoundLimit
from .output import Output
from .question import Question
from .requirements import Requirement, Threshold
from .rivals import Rival, fit_rivals
from .screening import marked_outputs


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


def marked_runs(question: Question, runs: Runs) -> Bool[np.ndarray, " n"]:
    """The runs in which an output that matters stands for a failed solve."""
    columns = {i for each in bind(question, runs) for i in each.columns}
    return np.asarray(marked_outputs(question, runs, columns).any(axis=1))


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
