"""The commands for runs that are made elsewhere: `design`, `assess` and `suggest`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import (
    Decimal,
    Encoding,
    Json,
    Out,
    Renames,
    Sheet,
    Strict,
    StudyFile,
    TableFile,
    Where,
    Zone,
)
from .results import finish, open_study, results_folder
from .terminal import session


def design(study: StudyFile, json: Json = False) -> None:
    """Print the runs to make, as CSV with an empty column for each output."""
    with session() as show:
        loaded = open_study(study)
        from .._study.plan import first_design, mention_hidden_inputs
        from .._study.run_table import design_text

        plan = first_design(loaded)
        mention_hidden_inputs(loaded)
        show(design_text(plan, loaded.sizes, loaded.columns, json))


def assess(
    study: StudyFile,
    table: TableFile,
    out: Out = None,
    column: Renames = None,
    where: Where = None,
    zone: Zone = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    strict: Strict = False,
    json: Json = False,
) -> None:
    """Assess and report from a table of finished runs. No solver is run."""
    with session() as show:
        loaded = open_study(study)
        from .._study.finished import read_run_table
        from .._study.folder import REPORT, RESULT
        from .._study.growing import find_answer

        folder = results_folder(loaded, out)
        folder.claim(RESULT, REPORT)
        options = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
        run_table = read_run_table(
            loaded, table, column or [], zone, where=where or [], **options
        )
        try:
            answer = find_answer(loaded, run_table)
            run_table = answer.evidence.run_table
        finally:
            run_table.report_failures()
        finish(answer, folder, show, json=json, strict=strict)


def suggest(
    study: StudyFile,
    table: Annotated[
        Path | None,
        Argument(metavar="[TABLE]", help="Default: the runs of the last jaxuq run."),
    ] = None,
    count: Annotated[
        int, Option("--count", "-n", min=1, max=100, metavar="N", help="How many runs.")
    ] = 1,
    out: Out = None,
    column: Renames = None,
    where: Where = None,
    zone: Zone = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    json: Json = False,
) -> None:
    """Print, as CSV, the runs that would confirm the answer or narrow it."""
    with session() as show:
        loaded = open_study(study)
        from .._study.evidence import Evidence
        from .._study.finished import read_run_table
        from .._study.folder import RUNS
        from .._study.growing import suggested_runs
        from .._study.run_table import design_text

        table = table or results_folder(loaded, out).path / RUNS
        if not table.exists():
            raise ValueError(
                f"There is no {table}. Use jaxuq run first, or name a table."
            )
        options = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
        run_table = read_run_table(
            loaded, table, column or [], zone, where=where or [], **options
        )
        run_table.report_failures()
        more = suggested_runs(Evidence.of(loaded, run_table), count)
        show(design_text(more, run_table.sizes, run_table.outputs, json))
