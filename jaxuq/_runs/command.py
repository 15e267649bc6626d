"""A solver that is an external program. Cluster workers load this without JAX."""

import dataclasses
import itertools
import math
import re
import shutil
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._tables.spelling import decode, number
from .fingerprint import digest
from .placeholders import fill
from .process import STDERR, STDOUT, run_program
from .store import Record, point_key

MOST_OUTPUT_BYTES = 2**28
# Written once the program has succeeded. It holds the seconds that it took.
_FINISHED = ".jaxuq-finished"


class Output(NamedTuple):
    """Where an output is: the first group of a pattern's last match in a file."""

    pattern: str
    file: str = STDOUT


class Stamp(NamedTuple):
    """A quick sign of whether a file has changed."""

    size: int
    modified_ns: int


def stamp(path: Path) -> Stamp:
    """A file's size and date."""
    status = path.stat()
    return Stamp(status.st_size, status.st_mtime_ns)


def placeholder_values(
    names: Sequence[str], x: Sequence[float], h: float | None
) -> dict[str, Any]:
    """What each placeholder stands for in one run."""
    mesh = {} if h is None else {"h": h}
    return {"python": sys.executable, **mesh} | dict(
        zip(names, map(float, x), strict=True)
    )


@dataclasses.dataclass(frozen=True)
class CommandSolver:
    """Runs a command without a shell, in a fresh folder for each attempt.

    Attributes:
        names: The inputs, in the order of x.
        files: For each path in the run's folder, its source and that file's `stamp`.
        templates: For each path in the run's folder, the text to fill in.
        recipe: A digest of all that decides what the program writes.
        folder: Where the runs' folders go.
    """

    command: Sequence[str]
    names: Sequence[str]
    files: Mapping[str, tuple[Path, Stamp]]
    templates: Mapping[str, str]
    outputs: Mapping[str, Output]
    timeout: float | None
    recipe: str
    folder: Path

    @property
    def parts(self) -> dict[str, str]:
        """The solver's identity in a run store."""
        outputs = [(name, *output) for name, output in self.outputs.items()]
        return {"recipe": self.recipe, "outputs": digest(outputs)}

    def __call__(self, x: Sequence[float], h: float | None = None) -> Record:
        """Make one run, unless an earlier attempt left outputs that can be read.

        That happens after a pattern is corrected, or when a worker outlives the study.
        """
        stem = digest((self.recipe, point_key(x, h)))[:16]
        self.folder.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            folder = self.folder / f"{stem}-{attempt}"
            try:
                folder.mkdir()
                break
            except FileExistsError:
                if (earlier := self._read(folder)).failure is None:
                    return earlier
        values = placeholder_values(self.names, x, h)
        start = time.perf_counter()
        failure = self._prepare(folder, values) or run_program(
            [fill(word, values) for word in self.command], folder, self.timeout
        )
        seconds = time.perf_counter() - start
        if failure:
            return Record(None, failure + _last_words(folder), str(folder), seconds)
        (folder / _FINISHED).write_text(f"{seconds}\n")
        return self._read(folder)

    def _prepare(self, folder: Path, values: Mapping[str, Any]) -> str | None:
        for name in (*self.files, *self.templates):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, (source, expected) in self.files.items():
            shutil.copy(source, folder / name)
            if stamp(source) != expected:
                return f"{name} was changed while the study ran"
        for name, text in self.templates.items():
            content = fill(text, values).encode(errors="surrogateescape")
            (folder / name).write_bytes(content)
        return None

    def _read(self, folder: Path) -> Record:
        seconds = None
        try:
            seconds = float((folder / _FINISHED).read_text())
            y = [_value(folder, name, output) for name, output in self.outputs.items()]
        except (OSError, ValueError) as error:
            return Record(None, f"{error}{_last_words(folder)}", str(folder), seconds)
        return Record(y, None, str(folder), seconds)


def _value(folder: Path, name: str, output: Output) -> float:
    path = folder / output.file
    if not path.is_file():
        raise ValueError(f"the solver wrote no {output.file}")
    if path.stat().st_size > MOST_OUTPUT_BYTES:
        raise ValueError(f"{output.file} is over the limit of 256 MiB")
    try:
        text = decode(data := path.read_bytes())
    except UnicodeError:
        text = decode(data, "latin-1")
    matches = re.findall(output.pattern, text, re.MULTILINE)
    if not matches:
        raise ValueError(f"the pattern for {name} matches nothing in {output.file}")
    value = number(matches[-1], grouped=False)
    if value is None or not math.isfinite(value):
        raise ValueError(
            f"{name} is {matches[-1][:40]!r}, which is not a finite number"
        )
    return value


def _last_words(folder: Path) -> str:
    """The last line of the program's standard error, for a message."""
    try:
        with (folder / STDERR).open("rb") as file:
            file.seek(max(0, file.seek(0, 2) - 400))
            lines = file.read().decode(errors="replace").strip().splitlines()
    except OSError:
        return ""
    return f" ({lines[-1].strip()[:200]!r})" if lines else ""
