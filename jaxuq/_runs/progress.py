"""A progress bar that appears only when the work turns out to be long."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS = 1.0


@contextlib.contextmanager
def progress_bar(total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each number of runs finished.

    The bar goes to standard error. With `show=None` it appears after a second, and only
    in a terminal or a notebook.
    """
    interactive = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    if not (interactive if show is None else show):
        yield lambda _: None
        return

    from rich import progress
    from rich.console import Console

    bar: Any = progress.Progress(
        progress.TextColumn("Solving"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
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
        yield lambda count: bar.advance(task, count)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
