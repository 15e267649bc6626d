"""The `jaxuq` command. Each command imports what it needs, so `--help` is quick."""

import gc
import os
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from .. import __version__
from .._study.messages import as_json, say
from .terminal import Exit, session, start_jax

if TYPE_CHECKING:
    from .._study.answer import Answer
    from .._study.folder import ResultsFolder
    from .._study.study import Study

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done; 1 too many runs failed; 2 a mistake in the input; 3 an "
    "answer without some runs; 4 a check is not met; 130 interrupted.",
)

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="A TOML study file.")]
TableFile = Annotated[Path, Argument(metavar="TABLE", help="CSV, xlsx or solver text.")]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="The results folder. Default: beside the study."),
]
Jobs = Annotated[
    int, Option(min=1, max=1024, metavar="N", help="Runs to make at once.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Store = Annotated[
    Path | None,
    Option(metavar="PATH", help="The run store. Default: in the results folder."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Strict = Annotated[
    bool, Option("--strict", help="Exit with 4 unless the result can be trusted.")
]
Renames = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="NAME=COLUMN",
        help="A column's header or number, if not the study's name.",
    ),
]
Where = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=VALUE", help="Read only the rows that have this value."),
]
Zone = Annotated[str | None, Option(metavar="NAME", help="The zone of a Tecplot file.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark, . or ,")]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="For text that is not Unicode.")
]


def main() -> None:
    """Run the command line."""
    try:
        app(prog_name="jaxuq")
    finally:
        gc.freeze()  # Collecting JAX's objects would only delay the exit.


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxuq {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        Option("--version", callback=_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Failure probabilities of mesh-based simulations, with the mesh error included."""


def _load(path: Path) -> "Study":
    start_jax()
    from .._study.study import load_study

    return load_study(path)


def _folder(
    study: "Study", out: Path | None, store: Path | None = None
) -> "ResultsFolder":
    from .._study.folder import ResultsFolder

    beside = study.path.with_name(f"{study.path.stem}-results")
    return ResultsFolder(out or beside, study.names, store)


def _finish(
    answer: "Answer",
    folder: "ResultsFolder",
    show: Callable[[str], None],
    json: bool,
    met: bool,
) -> None:
    """Print the answer, write the result files, and exit."""
    from .._study.folder import REPORT, RESULT

    fields = as_json(answer.fields() | {"report": str(folder.destination(REPORT))})
    show(fields if json else str(answer))
    folder.write(RESULT, fields + "\n")
    from .._report.report import report
    from .._surrogates.process.gaussian_process import serial_blas

    with serial_blas(len(answer.run_table.records)):
        page = folder.write(REPORT, report(answer))
    say(f"Wrote {page}")
    if answer.run_table.failed:
        raise SystemExit(Exit.RUNS_MISSING)
    raise SystemExit(Exit.OK if met else Exit.NOT_MET)


@app.command()
def init(
    folder: Annotated[
        Path, Argument(metavar="[DIR]", help="Where to write it.")
    ] = Path(),
) -> None:
    """Write a commented study that runs as it is."""
    with session() as show:
        from .._study.folder import write

        study = folder if folder.suffix == ".toml" else folder / "study.toml"
        targets = {"study.toml": study, "solve.py": study.with_name("solve.py")}
        for target in targets.values():
            if os.path.lexists(target):
                raise ValueError(f"{target} exists already. Name another folder.")
        starter = resources.files(__package__) / "starter"
        for name, target in targets.items():
            write(target, (starter / name).read_text(encoding="utf-8"))
        show(f"Wrote {study} and its solver. Next: jaxuq run {study}")


@app.command()
def run(
    study: StudyFile,
    out: Out = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    store: Store = None,
    target: Annotated[
        float | None,
        Option(
            metavar="RATIO",
            help="Add runs until trusted, with upper / lower at most this.",
        ),
    ] = None,
    max_runs: Annotated[
        int | None,
        Option(
            min=1,
            max=2000,
            metavar="N",
            help="Add runs, up to N in all.",
        ),
    ] = None,
    strict: Strict = False,
    json: Json = False,
) -> None:
    """Design, solve, assess and report.

    This runs the study's command or function, so run only studies that you trust.
    Finished runs are kept in the results folder, and are not made again.
    """
    with session() as show:
        if target is not None and not target > 1:
            raise ValueError(
                "--target is upper / lower, so it must exceed 1, as 1.5 does."
            )
        loaded = _load(study)
        from .._study.answer import GrowingStudy, find_answer, report_failures
        from .._study.folder import REPORT, RESULT, RUNS
        from .._study.run_table import as_csv
        from .._study.study_runner import open_study_runner

        plan = loaded.design()
        budget = loaded.budget(len(plan), target, max_runs)
        folder = _folder(loaded, out, store)
        folder.claim(RUNS, RESULT, REPORT)
        with open_study_runner(loaded, folder, jobs, scheduler) as runner:
            # An old answer must not pass for this one's, should this one have none.
            folder.remove(RESULT, REPORT)
            run_table = runner.solve(runner.extended(plan))
            say(
                f"{len(run_table.records)} runs, of which {run_table.reused} were stored."
            )
            growing = GrowingStudy(loaded, runner, plan, run_table)
            try:
                if budget is None:
                    answer, met = find_answer(loaded, run_table), True
                else:
                    answer, met = growing.grow(budget.target, budget.max_runs, jobs)
                    met = met or not budget.required
            finally:
                folder.write(RUNS, as_csv(growing.run_table.columns()))
                report_failures(growing.run_table)
        _finish(answer, folder, show, json, met and (answer.trusted or not strict))


@app.command()
def design(study: StudyFile, json: Json = False) -> None:
    """Print the runs to make, as CSV with an empty column for the output."""
    with session() as show:
        loaded = _load(study)
        from .._study.run_table import design_text

        show(design_text(loaded, loaded.design(), json))


@app.command()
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
        loaded = _load(study)
        from .._study.answer import find_answer, report_failures
        from .._study.folder import REPORT, RESULT
        from .._study.run_table import read_run_table

        folder = _folder(loaded, out)
        folder.claim(RESULT, REPORT)
        options = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
        run_table = read_run_table(
            loaded, table, column or [], zone, where=where or [], **options
        )
        report_failures(run_table)
        answer = find_answer(loaded, run_table)
        _finish(answer, folder, show, json, answer.trusted or not strict)


@app.command()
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
        loaded = _load(study)
        from .._study.answer import next_runs, report_failures
        from .._study.folder import RUNS
        from .._study.run_table import design_text, read_run_table

        table = table or _folder(loaded, out).path / RUNS
        if not table.exists():
            raise ValueError(
                f"There is no {table}. Use jaxuq run first, or name a table."
            )
        options = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
        run_table = read_run_table(
            loaded, table, column or [], zone, where=where or [], **options
        )
        report_failures(run_table)
        show(design_text(loaded, next_runs(loaded, run_table, count), json))


@app.command()
def convergence(
    table: TableFile,
    output: Annotated[str, Option(metavar="COLUMN", help="The quantity of interest.")],
    size: Annotated[
        str | None, Option(metavar="COLUMN", help="The mesh size h.")
    ] = None,
    cells: Annotated[
        str | None, Option(metavar="COLUMN", help="The number of cells.")
    ] = None,
    dim: Annotated[
        int | None, Option(min=1, max=4, metavar="D", help="Dimensions, for --cells.")
    ] = None,
    where: Where = None,
    zone: Zone = None,
    order: Annotated[
        float | None, Option(metavar="P", help="The scheme's formal order, if known.")
    ] = None,
    confidence: Annotated[float, Option(metavar="LEVEL", help="For the band.")] = 0.95,
    sheet: Sheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    strict: Strict = False,
    json: Json = False,
) -> None:
    """The order, GCI and calibrated band of one quantity on several meshes.

    Each COLUMN is a header, or a column's number from 1.
    """
    with session() as show:
        if (size is None) == (cells is None) or (cells is None) != (dim is None):
            raise ValueError(
                "Give either --size COLUMN, or --cells COLUMN with --dim D."
            )
        start_jax()
        from .series import analyse, read_series

        options = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
        meshes = read_series(
            table, output, size or cells or "", dim, zone, where=where or [], **options
        )
        result = analyse(meshes, order, confidence)
        show(as_json(result.fields()) if json else str(result))
        if objection := strict and result.objection:
            say(objection)
        if result.left_out:
            raise SystemExit(Exit.RUNS_MISSING)
        if objection:
            raise SystemExit(Exit.NOT_MET)


@app.command()
def bounds(
    study: StudyFile,
    out: Out = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    store: Store = None,
    json: Json = False,
) -> None:
    """The worst case over inputs given as intervals. This runs the study's solver."""
    with session() as show:
        loaded = _load(study)
        from .._study.study_runner import open_study_runner
        from .._study.worst_case import box, worst_case

        box(loaded)
        folder = _folder(loaded, out, store)
        with open_study_runner(loaded, folder, jobs, scheduler) as runner:
            result = worst_case(loaded, runner)
        show(as_json(result.fields()) if json else str(result))
        if result.check not in (None, "satisfied"):
            raise SystemExit(Exit.NOT_MET)
