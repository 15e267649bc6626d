"""The line of a program's logs that says what went wrong. It does not import JAX."""

import re
from pathlib import Path

STDOUT, STDERR = "stdout.log", "stderr.log"
# An error ends a program, so it is near the end of its log.
_TAIL_BYTES = 2**20
_MOST_CHARACTERS = 200
# How CalculiX, Abaqus, OpenFOAM, Gmsh, Fortran, compilers and interpreters announce one.
_ERROR = re.compile(
    r"\b(ERROR|FATAL)\b|^[\w.]+(Error|Exception)\b"
    r"|(?i:^\W*(error|fatal)\b|\b(error|fatal)\s*:|\b(fatal error|segmentation fault))"
)
# A residual or a count, as in "L2 error: 1e-3", "ERROR NORM" and "0 ERROR MESSAGES".
_HARMLESS = re.compile(
    r"error\s*(=|:\s*[-+]?[\d.]+(e[-+]?\d+)?\s*($|[,;%])|(estimat|norm|toleranc))"
    r"|\b(0|no)\s+(fatal|error)",
    re.IGNORECASE,
)
# A heading whose message is on the next line.
_HEADING = re.compile(r"(error|:)\W*(\(.*\))?$", re.IGNORECASE)

# The length of each log, in bytes.
Mark = dict[str, int]
START: Mark = {STDERR: 0, STDOUT: 0}


def mark(folder: Path) -> Mark:
    """How far the logs in a run's folder have got."""
    paths = {name: folder / name for name in START}
    return {
        n: path.stat().st_size if path.is_file() else 0 for n, path in paths.items()
    }


def error_line(folder: Path, start: Mark, end: Mark) -> str | None:
    """The first line between two marks that announces an error, in either stream."""
    for name in (STDERR, STDOUT):
        lines = _lines(folder / name, start[name], end[name])
        for line, following in zip(lines, [*lines[1:], ""], strict=False):
            if _ERROR.search(line) and not _HARMLESS.search(line):
                whole = f"{line} {following}" if _HEADING.search(line) else line
                return whole.strip()[:_MOST_CHARACTERS]
    return None


def last_line(folder: Path, start: Mark, end: Mark, stream: str) -> str | None:
    """The last line of one stream between two marks."""
    lines = _lines(folder / stream, start[stream], end[stream])
    return lines[-1][:_MOST_CHARACTERS] if lines else None


def _lines(path: Path, start: int, end: int) -> list[str]:
    start = max(start, end - _TAIL_BYTES)
    try:
        with path.open("rb") as file:
            file.seek(start)
            text = file.read(max(end - start, 0)).decode(errors="replace")
    except OSError:
        return []
    # Cut short, so that a line with no end costs the patterns no time.
    lines = (
        " ".join(line.split())[: 2 * _MOST_CHARACTERS] for line in text.splitlines()
    )
    return list(filter(None, lines))
