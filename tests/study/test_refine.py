"""The command line's use of the loop that adds runs, which has its own tests."""

import json

import pytest
from scipy import stats

from jaxuq._study.folder import ResultsFolder
from jaxuq._study.growing import GrowingStudy
from jaxuq._study.load import load_study
from jaxuq._study.plan import RunBudget, first_design, run_budget
from jaxuq._study.study_runner import open_study_runner


def grown(project, target, budget):
    study = load_study(project.path)
    with open_study_runner(study, ResultsFolder(project.out, study.names)) as runner:
        table = runner.solve(runner.extended(first_design(study)))
        return GrowingStudy(study, runner, first_design(study), table).grow(
            RunBudget(target, budget, True), 1
        )


def test_it_stops_at_the_budget_or_when_trusted_and_resumes(project):
    answer, met = grown(project, 2, 26)
    assert (len(answer.evidence.run_table.records), met, answer.trusted) == (
        26,
        False,
        False,
    )
    answer, met = grown(project, 2, 99)
    assert met and answer.trusted
    assert answer.evidence.run_table.reused == 26
    assert len(project.calls) == len(answer.evidence.run_table.records) <= 35
    lower, upper = answer.result.interval
    assert lower <= stats.norm.cdf(-(3**0.5)) <= upper


def test_it_stops_when_an_added_run_fails(project):
    project.write("hook", '[ "$(wc -l < calls)" -gt 25 ] && exit 1')
    answer, met = grown(project, 1.1, 99)
    assert (answer.evidence.run_table.failed, met) == ([25, 26], False)


@pytest.mark.slow
def test_a_narrow_but_untrusted_answer_does_not_meet_a_target(project):
    out, _ = project.jaxuq(
        "run", project.path, "--target", 2, "--max-runs", 25, "--json", code=4
    )
    fields = json.loads(out)
    assert fields["interval"][1] < 2 * fields["interval"][0]
    assert not fields["trusted"]


@pytest.mark.parametrize(
    ("keys", "options", "expected"),
    [
        ("", (None, None), None),
        ("", (1.5, None), (1.5, 50, True)),
        ("", (None, 40), (1, 40, False)),
        ("max_runs = 60", (None, None), (2, 60, False)),
        ("max_runs = 60\ntarget = 1.8", (None, 30), (1.8, 30, True)),
        ("max_runs = 60\ntarget = 1.8", (1.3, None), (1.3, 60, True)),
    ],
)
def test_the_budget_comes_from_the_options_or_the_study(
    project, keys, options, expected
):
    project.edit("[failure]", f"[analysis]\n{keys}\n[failure]")
    assert run_budget(load_study(project.path), 25, *options) == expected


def test_a_budget_below_the_design_is_refused(project):
    project.edit("[failure]", "[analysis]\nmax_runs = 9\n[failure]")
    with pytest.raises(ValueError, match=r"analysis\.max_runs is below the 25 runs"):
        run_budget(load_study(project.path), 25, None, None)
