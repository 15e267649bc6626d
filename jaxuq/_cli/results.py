"""How a command opens a study, and how it ends with an answer."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from .._study.messages import as_json, say
from .terminal import Exit, start_jax

if TYPE_CHECKING:
    from .._study.answer import Answer
    from .._study.folder import ResultsFolder
    from .._study.statistics import Statistics
    from .._study.study import Study


def open_study(path: Path) -> "Study":
    start_jax()
    from .._study.load import load_study

    return load_study(path)


def results_folder(
    study: "Study", out: Path | None, store: Path | None = None
) -> "ResultsFolder":
    from .._study.folder import ResultsFolder

    beside = study.path.with_name(f"{study.path.stem}-results")
    return ResultsFolder(out or beside, study.solver_names, store)


def finish(
    answer: "Answer | Statistics",
    folder: "ResultsFolder",
    show: Callable[[str], None],
    *,
    json: bool,
    strict: bool,
    met: bool = True,
) -> None:
    """Print the answer, write the result files, and exit."""
    from .._study.folder import REPORT, RESULT

    run_table = answer.evidence.run_table
    fields = as_json(answer.fields() | {"report": str(folder.destination(REPORT))})
    show(fields if json else str(answer))
    folder.write(RESULT, fields + "\n")
    from .._numerics.resources import tuned_numpy
    from .._progress import working
    from .._report.report import report

    with working("Writing the report"), tuned_numpy(len(run_table.records)):
        page = folder.write(REPORT, report(answer))
    say(f"Wrote {page}")
    objections = answer.objections if strict else []
    for objection in objections:
        say(f"--strict is not met: {objection}")
    if not run_table.complete:
        raise SystemExit(Exit.RUNS_MISSING)
    raise SystemExit(Exit.OK if met and not objections else Exit.NOT_MET)
