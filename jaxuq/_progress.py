"""Signs of progress on standard error, which appear only when the work turns out long."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from jax import monitoring

from ._errors import outermost

_QUIET_SECONDS = 1.0
# JAX reports the start and the end of tracing, lowering and compiling under this name.
_COMPILATION = "/jax/core/compile/"
# Held by the display that has the terminal. The work inside it shows nothing of its own.
_terminal = threading.Lock()


class Advance(Protocol):
    """Count some more runs as finished, and show a few words beside the bar."""

    def __call__(self, count: int, status: str | None = None) -> None: ...


@contextlib.contextmanager
def progress_bar(total: int, show: bool | None) -> Iterator[Advance]:
    """Yield a function to call with each number of runs finished.

    The bar goes to standard error. With `show=None` it appears after a second, and only
    in a terminal or a notebook.
    """
    interactive = "ipykernel" in sys.modules or _in_a_terminal()
    with _claimed(interactive if show is None else show) as ours:
        if not ours:
            yield lambda count, status=None: None
            return

        from rich import progress

        bar = _display(
            progress.TextColumn("Solving"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("{task.description}", markup=False),
        )
        task = bar.add_task("", total=total)
        if show:
            bar.start()
        with _after_a_while(bar):
            yield lambda count, status=None: bar.update(
                task, advance=count, description=status
            )


@contextlib.contextmanager
def working(activity: str) -> Iterator[None]:
    """Show the activity, or "Compiling" while JAX is, on a line that is erased at the end.

    It appears after a second, only in a terminal, and never under `jit`, `grad` or `vmap`.
    It is also a decorator.
    """
    with _claimed(_in_a_terminal() and outermost()) as ours:
        if not ours:
            yield
            return

        from rich import progress

        line = _display(
            progress.SpinnerColumn("line"),
            progress.TextColumn("{task.description}", markup=False),
            progress.TimeElapsedColumn(),
            transient=True,
        )
        task = line.add_task(activity, total=None)

        def describe(compiling: bool) -> None:
            line.update(task, description="Compiling" if compiling else activity)

        with _watching_compilation(describe), _after_a_while(line):
            yield


def _in_a_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # It is absent, a bare writer, or closed.
        return False


@contextlib.contextmanager
def _claimed(wanted: bool) -> Iterator[bool]:
    """Whether the terminal is wanted, and was free."""
    ours = wanted and _terminal.acquire(blocking=False)
    try:
        yield ours
    finally:
        if ours:
            _terminal.release()


def _display(*columns: Any, transient: bool = False) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(
        *columns, console=console, transient=transient, redirect_stdout=False
    )


@contextlib.contextmanager
def _after_a_while(display: Any) -> Iterator[None]:
    """Start the display from a timer, so that it shows during one long call as well."""
    timer = threading.Timer(_QUIET_SECONDS, display.start)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if display.live.is_started:
            display.stop()


@contextlib.contextmanager
def _watching_compilation(tell: Callable[[bool], None]) -> Iterator[None]:
    """Call `tell` with whether JAX is compiling, whenever that may have changed."""
    depth = 0

    def listener(step: int) -> Any:
        def listen(event: str, *_: Any, **__: Any) -> None:
            nonlocal depth
            if event.startswith(_COMPILATION):
                depth = max(depth + step, 0)
                tell(depth > 0)

        return listen

    begins, ends = listener(1), listener(-1)
    monitoring.register_scalar_listener(begins)
    monitoring.register_event_duration_secs_listener(ends)
    try:
        yield
    finally:
        monitoring.unregister_scalar_listener(begins)
        monitoring.unregister_event_duration_listener(ends)
