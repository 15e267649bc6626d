"""Hand runs to an executor, or make them in turn, and pass each on as it ends."""

import contextlib
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future
from typing import Any

from .executors import NotStarted, Queue, Solver, queue_for

# Takes a run's row, and its output or the exception that it raised.
Keep = Callable[[int, Any], None]
# Waiting wakes this often, since Windows delivers no Ctrl-C to a blocked thread.
_WAKE_SECONDS = 0.1


def dispatch(
    solver: Solver,
    arguments: Mapping[int, tuple[Any, ...]],
    executor: Executor | None,
    keep: Keep,
    stop: Callable[[], bool],
    *,
    wait_on_interrupt: bool = True,
) -> None:
    """Run the solver on each row's arguments, and give every outcome to `keep`.

    Once `stop()` is true, `keep` raises, or the user interrupts, nothing new starts. The
    runs in flight are already paid for, so they are still kept, and then the first
    exception is raised. A second interrupt abandons them. An interrupt inside `keep`
    may make it see a row twice.
    """
    if executor is None:
        for row, given in arguments.items():
            try:
                outcome = solver(*given)
            except Exception as error:
                outcome = error
            keep(row, outcome)
            if stop():
                break
    elif arguments:
        with contextlib.closing(queue_for(executor, solver)) as runs:
            _InFlight(runs, keep, stop).run(arguments, wait_on_interrupt)


@contextlib.contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Hold one Ctrl-C back until the block ends. A second one gets through."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    held = []

    def hold(*_: object) -> None:
        held.append(signal.signal(signal.SIGINT, signal.default_int_handler))

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if held:
        raise KeyboardInterrupt


class _InFlight:
    """The runs that an executor has been given and that are not yet kept."""

    def __init__(self, runs: Queue, keep: Keep, stop: Callable[[], bool]) -> None:
        self.runs, self.keep, self.stop = runs, keep, stop
        self.pending: dict[Future[Any], int] = {}
        self.ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self.error: BaseException | None = None
        self.stopping = self.withdrawn = False

    def run(self, arguments: Mapping[int, tuple[Any, ...]], patient: bool) -> None:
        try:
            self._submit(arguments)
            self._wait()
        except BaseException as interrupt:
            self._fail(interrupt)
            with contextlib.suppress(KeyboardInterrupt):
                self._withdraw()
                if patient:
                    self._finish_after_interrupt()
            self._collect_done()
            raise
        finally:
            for future in self.pending:
                future.cancel()
        if self.error is not None:
            raise self.error

    def _submit(self, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        for row, given in arguments.items():
            # An interrupt between starting a run and noting its future would lose it.
            with _interrupt_deferred():
                try:
                    future = self.runs.submit(row, given)
                except Exception as error:
                    return self._fail(error)
                self.pending[future] = row
                future.add_done_callback(self.ended.put)
            # Submitting may be slow, or may itself make the run.
            while not self.ended.empty():
                self._collect(self.ended.get())
            if self.stopping:
                return

    def _wait(self) -> None:
        while self.pending:
            self._withdraw()
            try:
                self._collect(self.ended.get(timeout=_WAKE_SECONDS))
            except queue.Empty:
                if self.stopping:  # An interrupt may have swallowed a notice.
                    self._collect_done()

    def _finish_after_interrupt(self) -> None:
        self._collect_done()
        if self.pending:
            print(
                f"Waiting to keep the runs in flight ({len(self.pending)}). Interrupt "
                "again to abandon them.",
                file=sys.stderr,
                flush=True,
            )
        self._wait()

    def _withdraw(self) -> None:
        if self.stopping and not self.withdrawn:
            self.withdrawn = self.runs.withdraw(self.pending)

    def _collect_done(self) -> None:
        for future in [each for each in self.pending if each.done()]:
            self._collect(future)

    def _collect(self, future: Future[Any]) -> None:
        if future not in self.pending:
            return
        if not future.cancelled():
            error = future.exception()
            try:
                if error is None:
                    self.keep(self.pending[future], self.runs.output(future))
                elif isinstance(error, Exception):
                    self.keep(self.pending[future], error)
                else:  # The worker was interrupted, or told to exit.
                    self._fail(error)
            except NotStarted:
                pass
            except Exception as refusal:
                self._fail(refusal)
        del self.pending[future]
        self.stopping = self.stopping or self.stop()

    def _fail(self, error: BaseException) -> None:
        self.stopping = True
        if self.error is None:
            self.error = error
