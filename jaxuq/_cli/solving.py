"""The commands that run a study's solver: `jaxuq run` and `jaxuq bounds`."""

from typing import Annotated

from typer import Option

from .._study.messages import as_json, say
from .options import Jobs, Json, Out, Scheduler, Store, Strict, StudyFile
from .results import finish, open_study, results_folder
from .terminal import Exit, session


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
        Option(min=1, metavar="N", help="Add runs, up to N in all."),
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
        loaded = open_study(study)
        from .._study.folder import REPORT, RESULT, RUNS
        from .._study.growing import GrowingStudy, find_answer
        from .._study.plan import first_design, mention_hidden_inputs, run_budget
        from .._study.run_table import as_csv
        from .._study.study_runner import open_study_runner

        plan = first_design(loaded)
        budget = run_budget(loaded, len(plan), target, max_runs)
        folder = results_folder(loaded, out, store)
        folder.claim(RUNS, RESULT, REPORT)
        with open_study_runner(loaded, folder, jobs, scheduler) as runner:
            mention_hidden_inputs(loaded)
            # An old answer must not pass for this one's, should this one have none.
            folder.remove(RESULT, REPORT)
            run_table = runner.solve(runner.extended(plan))
            say(
                f"{len(run_table.records)} runs, of which {run_table.reused} were reused."
            )
            growing, answer = GrowingStudy(loaded, runner, plan, run_table), None
            try:
                if budget is None:
                    answer, met = find_answer(loaded, run_table), True
                else:
                    answer, met = growing.grow(budget, jobs)
                    met = met or not budget.required
            finally:
                # The analysis may have found markers among the outputs.
                run_table = answer.evidence.run_table if answer else growing.run_table
                folder.write(RUNS, as_csv(run_table.columns()))
                run_table.report_failures()
        finish(answer, folder, show, json=json, strict=strict, met=met)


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
        loaded = open_study(study)
        from .._study.plan import mention_hidden_inputs
        from .._study.study_runner import open_study_runner
        from .._study.worst_case import box, worst_case

        box(loaded)
        folder = results_folder(loaded, out, store)
        with open_study_runner(loaded, folder, jobs, scheduler) as runner:
            mention_hidden_inputs(loaded)
            result = worst_case(loaded, runner)
        show(as_json(result.fields()) if json else str(result))
        if result.worst.check not in (None, "satisfied"):
            raise SystemExit(Exit.NOT_MET)
