"""The run store: finished runs in SQLite. The format is described in docs/files.md."""

import contextlib
import json
import os
import sqlite3
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from .store_errors import damaged, explain, foreign, in_use

APPLICATION_ID = 0x4A585551  # "JXUQ"
VERSION = 1
# Long enough for a process that is ending to let go, and too short to seem a hang.
_WAIT_SECONDS = 0.5
_SCHEMA = (
    "CREATE TABLE solvers (id INTEGER PRIMARY KEY, parts TEXT NOT NULL)",
    """CREATE TABLE runs (
        solver INTEGER NOT NULL REFERENCES solvers, point TEXT NOT NULL,
        y TEXT, failure TEXT, log TEXT, seconds REAL, PRIMARY KEY (solver, point))""",
    "CREATE TABLE added (solver INTEGER NOT NULL REFERENCES solvers, points TEXT NOT NULL)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)
# Made only when a solver works below float64. Readers that lack it lose nothing else.
_PRECISIONS = "precisions (solver INTEGER PRIMARY KEY, epsilon REAL NOT NULL)"
# Likewise, made only when a run has a gradient.
_GRADIENTS = """gradients (
    solver INTEGER NOT NULL REFERENCES solvers, point TEXT NOT NULL,
    gradient TEXT NOT NULL, PRIMARY KEY (solver, point))"""
# The stores that this process holds.
_held: set[str] = set()

# A digest of each thing that a solver's outputs depend on.
Parts = dict[str, str]
# The h of one run: none, its mesh size, or several discretisation sizes.
Sizes = float | tuple[float, ...] | None
# One solver's outputs at each (*x, *h). A run that failed has none.
StoredRows = dict[tuple[float, ...], list[float]]


class Record(NamedTuple):
    """One attempt at a run: its outputs and any gradient, or else why it failed."""

    y: Any = None
    failure: str | None = None
    log: str | None = None
    seconds: float | None = None
    gradient: Any = None


def point_key(x: Any, h: Any = None) -> str:
    """The inputs and the sizes as text, with every digit."""
    return json.dumps({"x": [float(value) + 0.0 for value in x], "h": as_sizes(h)})


def as_sizes(h: Any) -> Sizes:
    """One run's h in a form that can be hashed: several sizes become a tuple."""
    return tuple(map(float, h)) if np.ndim(h) else h


def with_nulls(array: Any) -> Any:
    """An array as lists for JSON, which has no NaN: None stands for what is not finite."""
    return np.where(np.isfinite(array), array, np.array(None)).tolist()


class _Database:
    """A checked store file, which this process holds until the block ends.

    The lock is the operating system's, so it ends with the process however that ends.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._locked = Path(path), False
        self._real_path = os.path.realpath(path)
        if self._real_path in _held:
            raise in_use(self.path)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._explained():
            self._db = sqlite3.connect(
                path, timeout=_WAIT_SECONDS, isolation_level=None
            )
        with self._closed_on_error():
            self._query("PRAGMA locking_mode = EXCLUSIVE")
            self._query("BEGIN EXCLUSIVE")
            self._locked = True
            _held.add(self._real_path)
            self._prepare()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()
        if self._locked:
            _held.discard(self._real_path)

    @contextlib.contextmanager
    def _closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.__exit__()
            raise

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Name the cause of an error from SQLite, or from decoding what it returned."""
        try:
            yield
        except sqlite3.Error as error:
            raise explain(self.path, error, holding=self._locked) from None
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise damaged(self.path, f"an entry is unreadable: {error}") from None

    def _query(self, statement: str, *values: Any) -> list[Any]:
        with self._explained():
            return self._db.execute(statement, values).fetchall()

    def _one(self, query: str, *values: Any) -> Any:
        return self._query(query, *values)[0][0]

    def _has_table(self, name: str) -> bool:
        return bool(self._query("SELECT 1 FROM sqlite_master WHERE name = ?", name))

    def _prepare(self) -> None:
        if not self._one("SELECT count(*) FROM sqlite_master"):
            # SQLite also sees no tables in a file of one byte, or in a user's new database.
            if self.path.is_file() and self.path.stat().st_size:
                raise foreign(self.path)
            for statement in _SCHEMA:
                self._query(statement)
        if self._one("PRAGMA application_id") != APPLICATION_ID:
            raise foreign(self.path)
        if (version := self._one("PRAGMA user_version")) > VERSION:
            raise ValueError(
                f"{self.path} has format version {version}, but this jaxuq reads up to "
                f"version {VERSION}. Upgrade jaxuq."
            )
        # Now, so that damage costs no solver time and nothing is written on top of it.
        if (finding := self._one("PRAGMA integrity_check(1)")) != "ok":
            raise damaged(self.path, finding.splitlines()[-1])


class RunStore(_Database):
    """The runs of one solver. Each is committed as it is added.

    Args:
        path: The file, which is made if it is absent.
        parts: The solver's identity.
        restate: Puts an identity that an earlier release stored in today's terms.

    Attributes:
        stale: How many finished runs the file holds from other solvers.
        precision: The machine epsilon of the solver's coarsest output so far.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        parts: Mapping[str, str],
        restate: Callable[[Parts], Parts] = dict,
    ) -> None:
        super().__init__(path)
        with self._closed_on_error():
            self._solver, self._parts = self._identify(dict(parts), restate)
            self.stale = self._one(
                "SELECT count(*) FROM runs WHERE solver != ? AND y IS NOT NULL",
                self._solver,
            )
            self.precision = sys.float_info.epsilon
            if self._has_table("precisions"):
                query = "SELECT max(epsilon) FROM precisions WHERE solver = ?"
                self.precision = self._one(query, self._solver) or self.precision
            self._query("COMMIT")

    def finished(self, point: str) -> Record | None:
        """The run at a point, unless it has not been made or has failed."""
        for text, log, seconds in self._query(
            "SELECT y, log, seconds FROM runs WHERE solver = ? AND point = ? "
            "AND y IS NOT NULL",
            self._solver,
            point,
        ):
            with self._explained():
                y = _outputs(text)
            return Record(y, None, log, seconds, self._gradient(point, y))
        return None

    def _gradient(self, point: str, y: np.ndarray) -> np.ndarray | None:
        if self._has_table("gradients"):
            query = "SELECT gradient FROM gradients WHERE solver = ? AND point = ?"
            for (text,) in self._query(query, self._solver, point):
                with self._explained():
                    shape = (*y.shape, len(json.loads(point)["x"]))
                    return np.array(json.loads(text), float).reshape(shape)
        return None

    def add(self, point: str, record: Record) -> None:
        """Commit a run, in place of an earlier attempt at its point.

        A finished run is made again for its gradient, and outlives a failure of that.
        """
        if record.failure and self.finished(point):
            return
        y = None if record.failure else json.dumps(np.asarray(record.y).tolist())
        # A file name that is not UTF-8 may be in either, and SQLite would refuse it.
        failure, log = (
            text and text.encode(errors="replace").decode()
            for text in (record.failure, record.log)
        )
        self._query(
            "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?)",
            *(self._solver, point, y, failure, log, record.seconds),
        )
        # After the outputs, so that a crash in between leaves a run with no gradient.
        if record.gradient is not None and not record.failure:
            self._query(f"CREATE TABLE IF NOT EXISTS {_GRADIENTS}")
            self._query(
                "INSERT OR REPLACE INTO gradients VALUES (?, ?, ?)",
                *(self._solver, point, json.dumps(with_nulls(record.gradient))),
            )

    def note_precision(self, epsilon: float) -> None:
        """Remember that the solver's outputs were rounded this coarsely."""
        if epsilon > self.precision:
            self._query(f"CREATE TABLE IF NOT EXISTS {_PRECISIONS}")
            self._query(
                "INSERT OR REPLACE INTO precisions VALUES (?, ?)", self._solver, epsilon
            )
            self.precision = epsilon

    def extend(self, points: list[str], study: str | None = None) -> None:
        """Note points that were added to a design, so that a restart keeps them.

        `study` tells apart several studies of one solver.
        """
        if study is not None:
            points = [json.dumps(json.loads(key) | {"study": study}) for key in points]
        self._query("INSERT INTO added VALUES (?, ?)", self._solver, json.dumps(points))

    def added(self, study: str | None = None) -> list[tuple[list[float], Sizes]]:
        """The x and h of each point given to `extend` for this study, in order."""
        query = "SELECT points FROM added WHERE solver = ? ORDER BY rowid"
        batches = self._query(query, self._solver)
        with self._explained():
            points = [
                json.loads(key) for (text,) in batches for key in json.loads(text)
            ]
            return [
                (p["x"], as_sizes(p["h"])) for p in points if p.get("study") == study
            ]

    def forget_state(self, parts: Mapping[str, str]) -> None:
        """Stop comparing the parts that running the solver has changed.

        They are its counters and caches, not its settings.
        """
        steady = dict(self._parts.items() & parts.items())
        if steady != self._parts:
            self._parts = steady
            self._query(
                "UPDATE solvers SET parts = ? WHERE id = ?",
                json.dumps(steady, sort_keys=True),
                self._solver,
            )

    def _identify(
        self, parts: Parts, restate: Callable[[Parts], Parts]
    ) -> tuple[int, Parts]:
        for solver, text in self._query("SELECT id, parts FROM solvers"):
            with self._explained():
                stored = dict(json.loads(text))
            if (stored := restate(stored)) and stored.items() <= parts.items():
                return solver, stored
        text = json.dumps(parts, sort_keys=True)
        self._query("INSERT INTO solvers (parts) VALUES (?)", text)
        return self._one("SELECT last_insert_rowid()"), parts


def stored_rows(path: Path) -> list[StoredRows]:
    """The runs of each solver in a store, which is left as it is."""
    solvers: dict[int, StoredRows] = {}
    with _Database(path) as store:
        rows = store._query("SELECT solver, point, y FROM runs")
        with store._explained():
            for solver, key, y in rows:
                point = json.loads(key)
                sizes = [] if point["h"] is None else np.ravel(point["h"]).tolist()
                place = (*point["x"], *sizes)
                outputs = [] if y is None else _outputs(y).ravel().tolist()
                solvers.setdefault(solver, {})[place] = outputs
    return list(solvers.values())


def _outputs(text: str) -> np.ndarray:
    y = np.array(json.loads(text), float)
    if y.ndim > 1 or y.size == 0 or not np.isfinite(y).all():
        raise ValueError(f"{text[:40]!r} is not a run's output")
    return y
