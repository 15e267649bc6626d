"""A solver that is an external program. Cluster workers load this without JAX."""

import dataclasses
import itertools
import math
import os
import re
import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from .._tables.spelling import decode, number
from .fingerprint import digest
from .logs import START, STDERR, STDOUT, error_line, last_line, mark
from .placeholders import Placeholders, fill
from .process import run_program
from .store import Record, point_key

MOST_OUTPUT_BYTES = 2**28
# Written once every step has succeeded. It holds the seconds that they took.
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


@dataclasses.dataclass(frozen=True)
class CommandSolver:
    """Runs commands in turn, without a shell, in a fresh folder for each attempt.

    Attributes:
        steps: Each is a program and its arguments.
        files: For each path in the run's folder, its source and that file's `stamp`.
        templates: For each path in the run's folder, the text to fill in.
        recipe: A digest of all that decides what the program writes.
        folder: Where the runs' folders go.
        failed_values: An earlier attempt that gave one of these is made again.
        home: The study's folder, where a file that a failed step lacks may lie.
    """

    steps: Sequence[Sequence[str]]
    placeholders: Placeholders
    files: Mapping[str, tuple[Path, Stamp]]
    templates: Mapping[str, str]
    outputs: Mapping[str, Output]
    timeout: float | None
    recipe: str
    folder: Path
    failed_values: Sequence[float] = ()
    home: Path | None = None

    @property
    def parts(self) -> dict[str, str]:
        """The solver's identity in a run store."""
        outputs = [(name, *output) for name, output in self.outputs.items()]
        return {"recipe": self.recipe, "outputs": digest(outputs)}

    def __call__(self, x: Sequence[float], h: Any = None) -> Record:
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
                earlier = self._read(folder)
                if not earlier.failure and set(self.failed_values).isdisjoint(
                    earlier.y
                ):
                    return earlier
        values = self.placeholders.values(x, h)
        start = time.perf_counter()
        failure = self._prepare(folder, values) or self._run(folder, values)
        seconds = time.perf_counter() - start
        if failure:
            return Record(None, failure, str(folder), seconds)
        (folder / _FINISHED).write_text(f"{seconds}\n")
        return self._read(folder)

    def _run(self, folder: Path, values: Mapping[str, Any]) -> str | None:
        """Run the steps until one fails, and return why it did."""
        began, marks = time.monotonic(), [START]
        for index, step in enumerate(self.steps):
            command = [fill(word, values) for word in step]
            cause = run_program(command, folder, self.timeout, time.monotonic() - began)
            marks.append(mark(folder))
            if cause is None:
                continue
            *earlier, own = itertools.pairwise(marks)
            if said := error_line(folder, *own) or last_line(folder, *own, STDERR):
                cause += _quoted(said)
            elif said := last_line(folder, *own, STDOUT):
                cause += f" (its last output was {said!r})"
            # Some solvers, CalculiX among them, report an error and still exit with 0.
            for other, part in enumerate(earlier):
                if said := error_line(folder, *part):
                    cause += f", after {self._title(other)} said {said!r}"
                    break
            if name := self._left_behind(command, folder):
                cause += f"; if it needs {name!r}, add that to solver.files"
            return f"{self._title(index)}: {cause}" if len(self.steps) > 1 else cause
        return None

    def _title(self, index: int) -> str:
        """Such as "step 2 (ccx)". Python's step is known by its script."""
        program, *rest = self.steps[index]
        if program == "{python}":
            scripts = (word for word in rest if not word.startswith("-"))
            program = "python" if "-c" in rest[:1] else next(scripts, "python")
        return f"step {index + 1} ({PurePath(program).name})"

    def _left_behind(self, command: Sequence[str], folder: Path) -> str | None:
        """An argument that names a file beside the study, but none in the run's folder."""
        for word in command[1:]:
            beside = self.home is not None and os.path.isfile(self.home / word)
            if beside and not os.path.exists(folder / word):
                return word
        return None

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
            whole = folder, START, mark(folder)
            said = error_line(*whole) or last_line(*whole, STDERR)
            return Record(None, f"{error}{_quoted(said)}", str(folder), seconds)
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


def _quoted(line: str | None) -> str:
    return f" ({line!r})" if line else ""
