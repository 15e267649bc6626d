"""Make a study's runs: from the store where it can, and otherwise in parallel."""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from .._runs.command import CommandSolver
from .._runs.evaluate import design_points
from .._runs.function import process_pool
from .._runs.process import end_programs
from .._runs.runner import Cancelled, Runner, as_record
from .._runs.store import Record, RunStore
from ..designs import Design
from .folder import ATTEMPTS, ResultsFolder
from .meshes import size_columns
from .messages import say
from .run_table import NOT_STARTED, RunTable, marked
from .solvers import build_solver
from .study import Study

# With no run ever finished, this many failures mean that the set-up is wrong. Chosen:
# enough to try each of a usual study's meshes.
_HOPELESS = 5
_CONNECT_SECONDS = 15


@dataclasses.dataclass
class StudyRunner:
    """A study's runner, for which a failed run is a result and not an exception.

    Attributes:
        outputs: The name of each value that the solver gives.
        failures: The runs that failed in this process, which it does not try again.
    """

    study: Study
    runner: Runner
    store: RunStore
    outputs: list[str]
    failures: dict[str, Record] = dataclasses.field(default_factory=dict)

    def solve(self, design: Design) -> RunTable:
        """The record of every run. One that failed in an earlier process is retried."""
        points, made = design_points(design), self.runner.made
        keys = [point.key for point in points.values()]
        records = [self.failures.get(key) or self.runner.stored(key) for key in keys]
        working = proven = any(r and not r.failure for r in records)
        if self.store.stale and not (working or made):
            say(
                f"The solver has changed, so {self.store.stale} stored runs are not used."
            )

        def keep(row: int, outcome: Any) -> None:
            nonlocal working
            record = marked(self.study, self.outputs, as_record(outcome))
            # A lost worker leaves no log to point to.
            if isinstance(outcome, Exception):
                record = record._replace(log=None)
            records[row] = record
            if record.failure:
                self.failures[keys[row]] = record
            working = working or not record.failure

        def hopeless() -> bool:
            return not working and len(self.failures) >= _HOPELESS

        # Spread over the meshes, so that one bad mesh does not look like a bad solver.
        missing = [row for row in points if records[row] is None]
        order = _interleaved(missing, self._coarseness(design))
        with contextlib.suppress(Cancelled):  # They count as not started.
            self.runner.run({row: points[row] for row in order}, keep, hopeless)
        if working and not proven and any(record is None for record in records):
            # Quick failures stopped the study before a slower run proved the solver.
            return self.solve(design)
        return RunTable(
            design,
            self.study.sizes,
            self.outputs,
            [record or NOT_STARTED for record in records],
            range(1, len(keys) + 1),
            reused=sum(
                record is not None and key not in made
                for key, record in zip(keys, records, strict=True)
            ),
        )

    def _coarseness(self, design: Design) -> list[tuple[float, ...]]:
        """The sizes h of each run."""
        columns = zip(self.study.sizes, size_columns(design), strict=True)
        h = [size.measure.size(listed) for size, listed in columns]
        return list(map(tuple, np.reshape(h, (len(h), len(design))).T))

    def extend(self, design: Design) -> None:
        """Add runs to the study for good."""
        self.store.extend([point.key for point in design_points(design).values()])

    def extended(self, design: Design) -> Design:
        """A design, followed by the runs that were ever added to the study."""
        added = [p for p in self.store.added() if (p[1] is None) == (design.h is None)]
        x = np.vstack([design.x, *(x for x, _ in added)])
        h = None if design.h is None else np.array([*design.h, *(h for _, h in added)])
        return Design(x, h, names=design.names)


def _interleaved(rows: list[int], sizes: list[tuple[float, ...]]) -> list[int]:
    """The first row of each mesh, coarsest first, then the rest."""
    firsts = {sizes[row]: row for row in reversed(rows)}
    leading = [firsts[size] for size in sorted(firsts, reverse=True)]
    return list(dict.fromkeys(leading + rows))


@contextlib.contextmanager
def open_study_runner(
    study: Study,
    folder: ResultsFolder,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Iterator[StudyRunner]:
    """Check the solver and the folder, lock the store, and start the workers."""
    if scheduler is not None and jobs > 1:
        raise ValueError(
            "Give either --jobs or --scheduler: a cluster sets its own size."
        )
    folder.claim(ATTEMPTS)
    solver = build_solver(study, folder.path, remote=scheduler is not None)
    if scheduler is not None:
        workers = _cluster(scheduler)
    elif jobs == 1:
        workers = contextlib.nullcontext()  # type: ignore[assignment]
    else:
        workers = (_threads if isinstance(solver, CommandSolver) else process_pool)(
            jobs
        )
    store = folder.store()
    with RunStore(store, solver.parts) as opened, workers as executor:
        folder.adopt(store)
        # Ctrl-C ends the solvers on this machine, but cannot end a cluster's.
        patient = scheduler is not None
        outputs = list(solver.outputs)
        runner = Runner(
            solver,
            executor,
            opened,
            wait_on_interrupt=patient,
            usable=lambda record: not marked(study, outputs, record).failure,
        )
        yield StudyRunner(study, runner, opened, outputs)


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
        yield client.get_executor()
