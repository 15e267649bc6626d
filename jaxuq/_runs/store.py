"""The run store: finished runs in SQLite. The format is described in docs/files.md."""

import json
import os
import sqlite3
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

APPLICATION_ID = 0x4A585551  # "JXUQ"
VERSION = 1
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


class Record(NamedTuple):
    """One attempt at a run: its outputs, or else why it failed."""

    y: Any = None
    failure: str | None = None
    log: str | None = None
    seconds: float | None = None


def point_key(x: Any, h: float | None = None) -> str:
    """The inputs and mesh size as text, with every digit."""
    return json.dumps({"x": [float(value) + 0.0 for value in x], "h": h})


class RunStore:
    """The runs of one solver, in a file that this process holds until the block ends.

    Each run is committed as it is added. The lock is the operating system's, so it ends
    with the process however that ends.

    Args:
        path: The file, which is made if it is absent.
        parts: A digest of each thing that the solver's outputs depend on.

    Attributes:
        stale: How many finished runs the file holds from other solvers.
    """

    def __init__(self, path: str | os.PathLike[str], parts: Mapping[str, str]) -> None:
        self.path = Path(path)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._db = sqlite3.connect(
                path, timeout=_WAIT_SECONDS, isolation_level=None
            )
        except sqlite3.Error as error:
            raise self._problem(error) from None
        try:
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            self._db.execute("BEGIN EXCLUSIVE")
            self._prepare()
            self._solver, self._parts = self._identify(dict(parts))
            self.stale = self._one(
                "SELECT count(*) FROM runs WHERE solver != ? AND y IS NOT NULL",
                self._solver,
            )
            self._db.execute("COMMIT")
        except BaseException as error:
            self._db.close()
            if isinstance(error, sqlite3.Error):
                raise self._problem(error) from None
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def finished(self, point: str) -> Record | None:
        """The run at a point, unless it has not been made or has failed."""
        row = self._execute(
            "SELECT y, log, seconds FROM runs WHERE solver = ? AND point = ? "
            "AND y IS NOT NULL",
            self._solver,
            point,
        ).fetchone()
        return row and Record(np.array(json.loads(row[0]), float), None, *row[1:])

    def add(self, point: str, record: Record) -> None:
        """Commit a run, in place of an earlier attempt at its point."""
        y = None if record.failure else json.dumps(np.asarray(record.y).tolist())
        self._execute(
            "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?)",
            *(self._solver, point, y, *record[1:]),
        )

    def extend(self, points: list[str]) -> None:
        """Note points that were added to the design, so that a restart keeps them."""
        self._execute(
            "INSERT INTO added VALUES (?, ?)", self._solver, json.dumps(points)
        )

    def added(self) -> list[tuple[list[float], float | None]]:
        """The x and h of each point given to `extend`, in order."""
        query = "SELECT points FROM added WHERE solver = ? ORDER BY rowid"
        batches = [json.loads(text) for (text,) in self._execute(query, self._solver)]
        points = [json.loads(point) for batch in batches for point in batch]
        return [(point["x"], point["h"]) for point in points]

    def forget_state(self, parts: Mapping[str, str]) -> None:
        """Stop comparing the parts that running the solver has changed.

        They are its counters and caches, not its settings.
        """
        steady = dict(self._parts.items() & parts.items())
        if steady != self._parts:
            self._parts = steady
            self._execute(
                "UPDATE solvers SET parts = ? WHERE id = ?",
                json.dumps(steady, sort_keys=True),
                self._solver,
            )

    def _execute(self, statement: str, *values: Any) -> sqlite3.Cursor:
        try:
            return self._db.execute(statement, values)
        except sqlite3.Error as error:
            raise self._problem(error) from None

    def _one(self, query: str, *values: Any) -> Any:
        return self._db.execute(query, values).fetchone()[0]

    def _prepare(self) -> None:
        if not self._one("SELECT count(*) FROM sqlite_master"):
            for statement in _SCHEMA:
                self._db.execute(statement)
        if self._one("PRAGMA application_id") != APPLICATION_ID:
            raise ValueError(f"{self.path} is not a run store. Name another file.")
        if (version := self._one("PRAGMA user_version")) > VERSION:
            raise ValueError(
                f"{self.path} has format version {version}, but this jaxuq reads up to "
                f"version {VERSION}. Upgrade jaxuq."
            )

    def _identify(self, parts: dict[str, str]) -> tuple[int, dict[str, str]]:
        for solver, text in self._db.execute(
            "SELECT id, parts FROM solvers"
        ).fetchall():
            if (stored := json.loads(text)) and stored.items() <= parts.items():
                return solver, stored
        text = json.dumps(parts, sort_keys=True)
        self._db.execute("INSERT INTO solvers (parts) VALUES (?)", (text,))
        return self._one("SELECT last_insert_rowid()"), parts

    def _problem(self, error: sqlite3.Error) -> ValueError:
        if getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
            return ValueError(
                f"The run store {self.path} is in use by another process. Wait for it "
                "to end, or use another store."
            )
        return ValueError(f"{self.path} cannot be used as a run store: {error}.")
