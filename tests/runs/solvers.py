"""Solvers that log to a folder. Workers import this, so it does not import JAX."""

import dataclasses
import os
import signal
import sys
import time
import uuid
from pathlib import Path


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@dataclasses.dataclass
class Logged:
    """y = Σx. With `trouble`, it strikes while the other workers are inside a run."""

    folder: Path
    trouble: str | None = None
    workers: int = 1
    caller: int = dataclasses.field(default_factory=os.getpid)

    def seen(self, event):
        return sorted(
            float(p.name.split("_")[1]) for p in self.folder.glob(f"{event}_*")
        )

    def __call__(self, x):
        self._log("started", x)
        if self.trouble:
            until(lambda: len(self.seen("started")) >= self.workers)
            if self._first("victim"):
                if self.trouble == "raise":
                    raise ZeroDivisionError("no licence")
                if self.trouble == "nonsense":
                    return "nonsense"
                os.kill(self.caller, signal.SIGINT)
            time.sleep(0.4)
        self._log("ended", x)
        return float(sum(x))

    def _first(self, name):
        try:
            (self.folder / name).mkdir()
        except FileExistsError:
            return False
        return True

    def _log(self, event, x):
        (self.folder / f"{event}_{float(sum(x))}_{uuid.uuid4().hex}").touch()


@dataclasses.dataclass
class Together(Logged):
    """No run ends until `workers` of them are in flight at once."""

    def __call__(self, x):
        self._log("started", x)
        until(lambda: len(self.seen("started")) >= self.workers)
        return float(sum(x))


def noise(x):
    return float(uuid.uuid4().int % 2**50)


def has_jaxuq(x):
    return float("jaxuq" in sys.modules)


def preallocates(x):
    return float(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") != "false")
