"""Hand runs to an executor, or make them in turn, and yield each as it ends."""

from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Executor, as_completed
from typing import Any

# The row of each run that has ended, and its output or its exception.
Outcomes = Generator[tuple[int, Any], None, None]


def dispatch(
    solver: Callable[..., Any],
    arguments: Mapping[int, tuple[Any, ...]],
    executor: Executor | None,
    stop: Callable[[Any], bool],
) -> Outcomes:
    """Run the solver on each row's arguments.

    Once `stop(outcome)` is true nothing new starts, but the runs that are already paid
    for are still collected. So are those that had ended before an interruption.
    """
    if executor is None:
        for row, given in arguments.items():
            yield row, (outcome := _attempt(solver, *given))
            if stop(outcome):
                return
        return
    rows: dict[Any, int] = {}
    stopped = False
    try:
        for row, given in arguments.items():
            rows[executor.submit(solver, *given)] = row
        for future in as_completed(list(rows)):
            if future.cancelled():
                continue
            outcome = _attempt(future.result)
            yield rows.pop(future), outcome
            if not stopped and (stopped := stop(outcome)):
                for other in rows:
                    other.cancel()
    except KeyboardInterrupt:
        for future in rows:
            future.cancel()
        for future, row in rows.items():
            if future.done() and not future.cancelled() and not future.exception():
                yield row, future.result()
        raise
    finally:
        for future in rows:
            future.cancel()


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        return error
