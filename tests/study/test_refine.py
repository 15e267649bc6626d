"""The loop that adds runs, with a stand-in for the analysis, which has its own tests."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxuq as uq
from jaxuq._study import answer
from jaxuq._study.folder import ResultsFolder
from jaxuq._study.study import load_study
from jaxuq._study.study_runner import open_study_runner


@pytest.fixture
def refined(project, monkeypatch):
    def assess(runs, inputs, **_):
        return SimpleNamespace(interval=(1, 1 + 30 / len(runs)))

    def suggest(runs, inputs, n, mesh_sizes, **_):
        x = 100 * len(runs) + np.arange(3.0 * n).reshape(n, 3)
        return uq.Design(x, min(mesh_sizes), names=inputs.names)

    monkeypatch.setattr(answer, "assess", assess)
    monkeypatch.setattr(answer, "suggest", suggest)

    def run(target, budget):
        study = load_study(project.path)
        folder = ResultsFolder(project.out, study.names)
        with open_study_runner(study, folder) as runner:
            first = answer.find_answer(
                study, runner.solve(runner.extended(study.design()))
            )
            return answer.refine(
                first, runner, study.design(), target, budget, 2
            ).run_table

    return run


def test_it_stops_at_the_budget_or_the_target_and_resumes(project, refined):
    assert len(refined(2, 28).records) == 28
    run_table = refined(2, 99)
    assert (len(run_table.records), run_table.reused, len(project.calls)) == (
        30,
        28,
        30,
    )
    assert set(run_table.design.h[25:]) == {0.05}


def test_it_stops_when_an_added_run_fails(project, refined):
    project.write("hook", '[ "$4" = 0.05 ] && exit 1')
    assert refined(1.1, 99).failed == [25, 26]
