"""The one run loop, under `evaluate`, `bounds` and the command line."""

import contextlib
import dataclasses
import operator
import os
import traceback
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import as_real, is_traced, require
from .._progress import progress_bar
from .dispatch import Keep, dispatch
from .executors import Solver
from .fingerprint import Fingerprint
from .gradients import (
    Differentiated,
    GradientSource,
    WithGradient,
    checked_gradient,
    require_source,
    split,
)
from .store import Record, RunStore, point_key

NO_DERIVATIVES = (
    "A store holds numbers, not derivatives. Leave out store= under jit, vmap and grad."
)


class Cancelled(ValueError):
    """An executor dropped runs, as when its cluster shuts down."""


class Point(NamedTuple):
    """Where a run is made: its inputs, and its mesh size, or a tuple of several sizes."""

    x: Any
    h: Any = None

    @property
    def arguments(self) -> tuple[Any, ...]:
        """What the solver gets. x is a copy, which it may change in place."""
        x = self.x if is_traced(self.x) else np.array(self.x)
        return (x, *self.mesh)

    @property
    def mesh(self) -> tuple[Any, ...]:
        """The solver's arguments after x: none, a float, or an array of sizes."""
        if self.h is None:
            return ()
        return (np.array(self.h) if isinstance(self.h, tuple) else self.h,)

    @property
    def key(self) -> str:
        """Its name in a store."""
        return point_key(self.x, self.h)


@dataclasses.dataclass
class Runner:
    """A solver, where it runs, and where its runs are kept.

    Attributes:
        solver: It returns its outputs, or else a `Record` of them or of its failure.
        batch: Whether to run each mesh's points in one compiled `vmap`.
        progress: As for `evaluate`.
        wait_on_interrupt: Whether Ctrl-C waits for the executor's runs in flight.
        identity: Inspects the solver again, to tell its state from its settings.
        made: The key of each run that this runner has added to the store.
        gradient: As for `evaluate`. With one, a finished run's outcome is a `WithGradient`.
        usable: Whether a stored run will do. One that will not is made again.
    """

    solver: Solver
    executor: Executor | None = None
    store: RunStore | None = None
    batch: bool = False
    progress: bool | None = None
    wait_on_interrupt: bool = True
    identity: Callable[[], Fingerprint] | None = None
    made: set[str] = dataclasses.field(default_factory=set)
    gradient: GradientSource = False
    usable: Callable[[Record], bool] = lambda record: True

    def __post_init__(self) -> None:
        require_source(self.gradient)

    def stored(self, key: str) -> Record | None:
        """The stored run at a point, unless it is not `usable` or lacks a wanted gradient."""
        record = self.store.finished(key) if self.store else None
        if record is None or (self.gradient and record.gradient is None):
            return None
        return record if self.usable(record) else None

    def run(
        self,
        points: Mapping[int, Point],
        keep: Keep,
        stop: Callable[[], bool] = lambda: False,
    ) -> None:
        """Give `keep` each row and its outcome: the stored runs, then each as it ends.

        An outcome is what the solver returned or raised, or a stored `Record`. It is
        committed before `keep` sees it. To end early, `keep` raises or `stop` returns
        true; see `dispatch`. With a store, rows at one point share a run.
        """
        sharing: dict[Any, list[int]] = {}
        for row, point in points.items():
            sharing.setdefault(point.key if self.store else row, []).append(row)
        missing: dict[int, list[int]] = {}
        ended: set[int] = set()

        def hand_over(rows: list[int], outcome: Any) -> None:
            for row in rows:
                keep(row, outcome)
            advance(len(rows))

        def commit(row: int, outcome: Any) -> None:
            ended.add(row)
            outcome = split(outcome) if self.gradient else outcome
            try:
                self._commit(points[row], outcome)
            finally:  # A store that fails must not cost the caller the run.
                hand_over(missing[row], outcome)

        with progress_bar(len(points), self.progress) as advance:
            for key, rows in sharing.items():
                if record := self.stored(key):
                    hand_over(rows, record)
                else:
                    missing[rows[0]] = rows
            try:
                self._solve({row: points[row] for row in missing}, commit, stop)
            except BaseException:
                with contextlib.suppress(ValueError):
                    self._forget_state()
                raise
            self._forget_state()
        if len(ended) < len(missing) and not stop():
            raise Cancelled("The executor cancelled some of the runs.")

    def _solve(
        self, points: Mapping[int, Point], keep: Keep, stop: Callable[[], bool]
    ) -> None:
        solver = self.solver
        if self.gradient is True:
            float64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
            solver = Differentiated(solver, float64)
        if not self.batch:
            arguments = {row: point.arguments for row, point in points.items()}
            patient = self.wait_on_interrupt
            return dispatch(
                solver,
                arguments,
                self.executor,
                keep,
                stop,
                wait_on_interrupt=patient,
            )
        for h in sorted({point.h for point in points.values()}, key=lambda h: h or 0):
            rows = [row for row, point in points.items() if point.h == h]
            x, mesh = [points[row].x for row in rows], points[rows[0]].mesh
            solve = jax.vmap(lambda x, mesh=mesh: self._arrays(solver(x, *mesh)))
            found = jax.jit(solve)(jnp.stack(x) if is_traced(x) else np.stack(x))
            found = found if is_traced(found) else jax.tree.map(np.asarray, found)
            for index, row in enumerate(rows):
                keep(row, jax.tree.map(operator.itemgetter(index), found))

    def _arrays(self, outcome: Any) -> Any:
        if self.gradient and isinstance(pair := split(outcome), WithGradient):
            return WithGradient(*map(jnp.asarray, pair))
        return jnp.asarray(outcome)

    def _commit(self, point: Point, outcome: Any) -> None:
        if self.store is None:
            return
        self.made.add(point.key)
        # Early and then rarely, in case the process is killed.
        if len(self.made).bit_count() == 1:
            self._forget_state()
        gradient = None
        if isinstance(outcome, WithGradient):
            require(not is_traced(outcome), NO_DERIVATIVES)
            outcome, given = outcome
            # A gradient that is refused must not cost the run its outputs.
            with contextlib.suppress(ValueError):
                gradient = checked_gradient(given, outcome, len(point.x))
        record = as_record(outcome)
        if gradient is not None:
            record = record._replace(gradient=gradient)
        if not (record.failure or isinstance(outcome, Record)):
            self.store.note_precision(precision_of(np.asarray(outcome).dtype))
        self.store.add(point.key, record)

    def _forget_state(self) -> None:
        if self.store and self.identity:
            self.store.forget_state(self.identity().parts)


def precision_of(dtype: Any) -> float:
    """The machine epsilon of outputs of this type, which are held as float64."""
    coarse = dtype != np.float64 and jnp.issubdtype(dtype, jnp.floating)
    return max(float(jnp.finfo(dtype).eps) if coarse else 0, float(np.finfo(float).eps))


def as_record(outcome: Any) -> Record:
    """An outcome in the form that a store keeps."""
    if isinstance(outcome, Record):
        return outcome
    if isinstance(outcome, Exception):
        cause = f"{type(outcome).__name__}: {outcome}"
        return Record(None, cause, "".join(traceback.format_exception(outcome)))
    require(not is_traced(outcome), NO_DERIVATIVES)
    try:
        y = as_real(outcome, "the output")
    except ValueError as error:
        return Record(None, str(error))
    if y.ndim > 1 or y.size == 0:
        return Record(None, f"the output has shape {y.shape}")
    return Record(y) if np.isfinite(y).all() else Record(None, f"the output is {y}")


def require_store(store: Any, version: Any) -> None:
    """Refuse a `store` that is not a path, and a `version` without one."""
    require(
        store is None or isinstance(store, str | os.PathLike),
        f"store must be the path of a file, got {store!r}.",
    )
    require(store is not None or version is None, "version needs a store.")


@contextlib.contextmanager
def open_runner(
    solver: Solver,
    executor: Executor | None,
    store: str | os.PathLike[str] | None,
    version: str | None,
    **options: Any,
) -> Iterator[Runner]:
    """A runner for a Python solver, which holds its store until the block ends."""
    if store is None:
        yield Runner(solver, executor, **options)
        return

    def identity() -> Fingerprint:
        if version is not None:
            return Fingerprint({"version": str(version)})
        precision = str(jax.dtypes.canonicalize_dtype(np.float64))
        return Fingerprint.of(solver, precision=precision)

    first = identity()
    with RunStore(store, first.parts, first.restate) as opened:
        yield Runner(solver, executor, opened, identity=identity, **options)
