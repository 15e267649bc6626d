"""Make a study's runs: from the store where it can, and otherwise in parallel."""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from .._runs.command import CommandSolver
from .._runs.dispatch import dispatch
from .._runs.function import process_pool
from .._runs.process import end_programs
from .._runs.progress import progress_bar
from .._runs.store import Record, RunStore, point_key
from ..designs import Design
from .ledger import Ledger
from .messages import say
from .solvers import StudySolver, build_solver
from .study import Study

# With no run ever finished, this many failures mean that the set-up is wrong.
_HOPELESS = 5
_CONNECT_SECONDS = 15


@dataclasses.dataclass
class Campaign:
    """A solver, its store, and where it runs."""

    solver: StudySolver
    store: RunStore
    executor: Executor | None
    made: set[str] = dataclasses.field(default_factory=set)
    failures: dict[str, Record] = dataclasses.field(default_factory=dict)

    def solve(self, design: Design) -> Ledger:
        """The record of every run. One that failed in an earlier process is retried."""
        x = np.asarray(design.x).tolist()
        sizes = [None] * len(x) if design.h is None else np.asarray(design.h).tolist()
        points = [point_key(*point) for point in zip(x, sizes, strict=True)]
        records = {p: self.store.finished(p) or self.failures.get(p) for p in points}
        rows = {p: row for row, p in enumerate(points) if records[p] is None}
        working = proven = any(r and not r.failure for r in records.values())
        if self.store.stale and not (working or self.made):
            say(
                f"The solver has changed, so {self.store.stale} stored runs are not used."
            )

        def hopeless(_: Any) -> bool:
            return not working and len(self.failures) >= _HOPELESS

        # Spread over the meshes, so that one bad mesh does not look like a bad solver.
        order = _interleaved(list(rows.values()), sizes)
        arguments = {row: (x[row], sizes[row]) for row in order}
        outcomes = dispatch(self.solver, arguments, self.executor, hopeless)
        with progress_bar(len(rows), None) as advance, contextlib.closing(outcomes):
            for row, outcome in outcomes:
                if isinstance(outcome, Exception):
                    outcome = Record(None, f"{type(outcome).__name__}: {outcome}")
                self.store.add(points[row], outcome)
                records[points[row]] = outcome
                self.made.add(points[row])
                if outcome.failure:
                    self.failures[points[row]] = outcome
                working = working or not outcome.failure
                advance(1)
        if working and not proven and None in records.values():
            # Quick failures stopped the study before a slower run proved the solver.
            return self.solve(design)
        skipped = Record(None, "not started")
        return Ledger(
            design,
            list(self.solver.outputs),
            [records[point] or skipped for point in points],
            range(1, len(points) + 1),
            reused=sum(bool(records[p]) and p not in self.made for p in points),
        )

    def extend(self, design: Design) -> None:
        """Add runs to the study for good."""
        sizes = (
            [None] * len(design) if design.h is None else np.asarray(design.h).tolist()
        )
        self.store.extend([point_key(*p) for p in zip(design.x, sizes, strict=True)])

    def extended(self, design: Design) -> Design:
        """A design, followed by the runs that were ever added to the study."""
        added = [p for p in self.store.added() if (p[1] is None) == (design.h is None)]
        x = np.vstack([design.x, *(x for x, _ in added)])
        h = None if design.h is None else np.r_[design.h, [h for _, h in added]]
        return Design(x, h, names=design.names)


def _interleaved(rows: list[int], sizes: list[Any]) -> list[int]:
    """The first row of each mesh, coarsest first, then the rest."""
    firsts = {sizes[row]: row for row in reversed(rows)}
    leading = [firsts[size] for size in sorted(firsts, key=lambda h: -(h or 0))]
    return list(dict.fromkeys(leading + rows))


@contextlib.contextmanager
def open_campaign(
    study: Study, out: Path, jobs: int, scheduler: str | None
) -> Iterator[Campaign]:
    """Check the solver, lock the store, and start the workers."""
    if scheduler is not None and jobs > 1:
        raise ValueError(
            "Give either --jobs or --scheduler: a cluster sets its own size."
        )
    solver = build_solver(study, out, remote=scheduler is not None)
    if scheduler is not None:
        workers = _cluster(scheduler)
    elif jobs == 1:
        workers = contextlib.nullcontext()  # type: ignore[assignment]
    else:
        workers = (_threads if isinstance(solver, CommandSolver) else process_pool)(
            jobs
        )
    with RunStore(out / "runs.sqlite", solver.parts) as store, workers as executor:
        yield Campaign(solver, store, executor)


@contextlib.contextmanager
def _threads(jobs: int) -> Iterator[Executor]:
    pool = ThreadPoolExecutor(jobs)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        closing = threading.Thread(target=pool.shutdown)
        closing.start()
        # Repeatedly, since a thread may be just about to start its program.
        while closing.is_alive():
            end_programs()
            closing.join(0.05)


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask. Install it with: pip install "dask[distributed]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--scheduler: no Dask scheduler at {address!r}: {error}"
        ) from None
    with client:
        if not client.nthreads():
            say("The cluster has no workers yet; waiting for them.")
        yield client.get_executor(pure=False)
