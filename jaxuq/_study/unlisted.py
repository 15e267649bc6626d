"""Recognise, by their content, the result files of the first release.

It kept no manifest. These are records of what it wrote, so they stay as they are when
today's files change.
"""

import csv
import html
import io
import json
import re
from collections.abc import Iterable, Sequence

from .._runs.store import StoredRows

_RESULT_KEYS = (
    "value interval budget verdict trusted failure_point below above confidence names "
    "output seed runs report"
)
_REPORT_START = '<!doctype html>\n<html lang="en">\n<head>\n'
_REPORT_END = re.compile(
    r'<h2 id="versions">Versions and seed</h2>\n<p>Made on [^<]*, by\njaxuq [^<]*</p>\n'
    r"<p>The study was [^<]*</p>\n<pre>[^<]*</pre>\n</body>\n</html>\Z"
)


def is_result(text: str) -> bool:
    """Whether a text has the keys and the layout of result.json."""
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        return False
    return (
        isinstance(fields, dict)
        and " ".join(fields) == _RESULT_KEYS
        and isinstance(fields["names"], list)
        and text == json.dumps(fields, indent=2) + "\n"
    )


def is_report(text: str) -> bool:
    """Whether a text starts and ends as report.html does."""
    return text.startswith(_REPORT_START) and bool(_REPORT_END.search(text))


def is_runs_table(
    text: str,
    inputs: Iterable[Sequence[str]],
    solvers: Iterable[StoredRows],
    report: str,
) -> bool:
    """Whether a text is runs.csv, as a store or the report of the same runs can vouch.

    Args:
        inputs: The lists of names that its header may start with.
        solvers: Stored runs. If there are any, one solver's must match to the digit.
        report: The folder's report. One from `assess` is of other runs, and is no help.
    """
    try:
        header, *rows = csv.reader(io.StringIO(text))
        numbers = [[float(cell) for cell in row if cell] for row in rows]
    except (ValueError, csv.Error):
        return False
    written = [
        ",".join([*map(repr, row), *[""] * (len(header) - len(row))]) for row in numbers
    ]
    names = [name.removeprefix("'") for name in header]
    if not (
        text.endswith("".join(f"\n{line}" for line in written) + "\n")
        and any(names[: len(each)] == list(each) for each in inputs)
    ):
        return False
    stored = [_holds(runs, numbers, len(header)) for runs in solvers]
    _, found, table = report.rpartition("<tr><th>Run</th>")
    if found and is_report(report):
        return _shows(table, names, rows) and (any(stored) or not stored)
    return any(stored)


def _shows(table: str, names: list[str], rows: list[list[str]]) -> bool:
    """Whether a report's table has this header and these rows, to its seven digits."""
    cells = re.findall(r"<t[hd]>([^<]*)</t[hd]>", table)
    expected = list(names)
    for number, row in enumerate(rows, 1):
        expected += [str(number), *(f"{float(v):.7g}" if v else "–" for v in row)]
    return [html.unescape(cell).removeprefix("'") for cell in cells] == expected


def _holds(runs: StoredRows, rows: list[list[float]], width: int) -> bool:
    """A row with no outputs failed or never started, and may have finished since."""
    inputs = len(next(iter(runs)))
    return any(tuple(row[:inputs]) in runs for row in rows) and all(
        len(row) == inputs < width
        or (len(row) == width and runs.get(tuple(row[:inputs])) == row[inputs:])
        for row in rows
    )
