"""A progress bar that appears only when the work turns out to be long."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any, Protocol

_QUIET_SECONDS = 1.0


class Advance(Protocol):
    """Count some more runs as finished, and show a few words beside the bar."""

    def __call__(self, count: int, status: str | None = None) -> None: ...


@contextlib.contextmanager
def progress_bar(total: int, show: bool | None) -> Iterator[Advance]:
    """Yield a function to call with each number of runs finished.

    The bar goes to standard error. With `show=None` it appears after a second, and only
    in a terminal or a notebook.
    """
    interactive = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    if not (interactive if show is None else show):
        yield lambda count, status=None: None
        return

    from rich import progress
    from rich.console import Console

    bar: Any = progress.Progress(
        progress.TextColumn("Solving"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        redirect_stdout=False,
    )
    task = bar.add_task("", total=total)
    # A timer, so that the bar shows during a long first run as well.
    timer = threading.Timer(_QUIET_SECONDS, bar.start)
    if show:
        bar.start()
    timer.start()
    try:
        yield lambda count, status=None: bar.update(
            task, advance=count, description=status
        )
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
