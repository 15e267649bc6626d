"""Answers to whole studies, against closed forms, and their reports."""

import base64
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from jaxuq._report.report import report
from jaxuq._report.tables import blocks
from jaxuq._study.evidence import Evidence
from jaxuq._study.finished import read_run_table
from jaxuq._study.folder import ResultsFolder
from jaxuq._study.growing import GrowingStudy, find_answer, suggested_runs
from jaxuq._study.load import load_study
from jaxuq._study.messages import as_json
from jaxuq._study.plan import RunBudget, first_design
from jaxuq._study.run_table import as_csv, design_columns
from jaxuq._study.study_runner import open_study_runner
from jaxuq._study.worst_case import worst_case
from tests.study.test_commands import HOSTILE, Page, rendered

INPUTS = """
[inputs]
a = { distribution = "normal", mean = 10.0, cov = 0.1 }
b = { distribution = "normal", mean = 20.0, std = 2.0 }
"""
# In the continuum s = a and u = b, so the two requirements are independent.
STUDY = f"""{INPUTS}r = {{ distribution = "normal", mean = 28.0, std = 2.0 }}
[constants]
k = 0.5
[mesh]
elements = [4, 8, 16]
measured = "size"
order = 2
[mesh.dt]
sizes = [0.2, 0.1, 0.05]
order = 1
[solver]
function = "model.py:solve"
outputs = ["s", "u", "size"]
[[failure]]
name = "Strength"
output = "s"
above = "k * r"
allowed = 0.01
[[failure]]
output = "u"
below = "30 * k"
allowed = 0.001
"""
MODEL = """
def solve(x, h):
    size = 1 / (1 / h[0] + 2)
    return x[0] * (1 - 3 * size**2 - 0.3 * h[1]), x[1] + 9 * size**2 + h[1], size
"""
EXACT = stats.norm.sf([4 / 2**0.5, 2.5])


def grown(project, budget):
    study = load_study(project.path)
    plan = first_design(study)
    with open_study_runner(study, ResultsFolder(project.out, study.names)) as runner:
        table = runner.solve(runner.extended(plan))
        return GrowingStudy(study, runner, plan, table).grow(budget, 1)


def from_table(project, columns, *renames):
    project.write("t.csv", as_csv(columns))
    study = load_study(project.path)
    return find_answer(
        study, read_run_table(study, project.home / "t.csv", renames, None)
    )


def fields(answer):
    return json.loads(as_json(answer.fields()))


def holds(figure, exact):
    return figure["interval"][0] <= exact <= figure["interval"][1]


@pytest.fixture
def bracket(project):
    project.path.write_text(STUDY)
    project.write("model.py", MODEL)
    return project


def test_two_requirements_two_sizes_and_a_random_limit(bracket):
    answer, met = grown(bracket, RunBudget(2, 60, True))
    found = fields(answer)
    assert met and found["trusted"]
    assert holds(found, 1 - np.prod(1 - EXACT))
    assert all(map(holds, found["requirements"], EXACT))
    assert [each["decision"] for each in found["requirements"]] == ["meets", "fails"]
    assert found["requirements"][1]["beta"] == pytest.approx(2.5, abs=0.05)
    assert (found["solver_inputs"], [*found["budget"]][:2]) == (["a", "b"], ["h", "dt"])
    (objection,) = answer.objections
    assert re.search(r"u < 30 \* k = 15 fails: .* above the allowed 0.001", objection)

    # The same runs as a table, with no solver; and with one of them lost.
    bracket.edit('function = "model.py:solve"\n', "")
    columns = answer.evidence.run_table.columns()
    columns["Cells"] = columns.pop("n")
    assert fields(from_table(bracket, columns, "n=Cells"))["value"] == found["value"]
    columns["u"][3] = np.nan
    lacking = from_table(bracket, columns, "n=Cells")
    assert [each.decision for each in lacking.outcomes] == ["undecided", "fails"]
    assert "1 of" in lacking.verdict and not lacking.trusted

    # A study that forgets the table's time step loses even a trusted, decided answer.
    bracket.edit("[mesh.dt]\nsizes = [0.2, 0.1, 0.05]\norder = 1\n", "")
    with pytest.warns(uq.JaxuqWarning, match="the same run"):
        table = read_run_table(
            load_study(bracket.path), bracket.home / "t.csv", ["n=Cells"], None
        )
    table = replace(answer.evidence.run_table, conflict=table.conflict)
    mixed = replace(answer, evidence=replace(answer.evidence, run_table=table))
    found = fields(mixed)
    assert re.match(r"Do not rely on this: rows .*'dt'.*\[mesh.NAME", found["verdict"])
    assert not (found["trusted"] or found["confirmed"])
    assert [each.decision for each in mixed.outcomes] == ["undecided"] * 2


def test_with_no_failure_a_table_gives_statistics(project):
    project.path.write_text(INPUTS + "[mesh]\nelements = [4, 8, 16]\norder = 2")
    study = load_study(project.path)
    columns = design_columns(first_design(study), study.sizes)
    drag = (columns["a"] + columns["b"]) * (1 + columns["h"] ** 2)
    others = {"case": np.arange(len(drag)), "code": ["foam"] * len(drag)}
    answer = from_table(project, others | columns | {"drag": drag})
    found = fields(answer)
    assert (list(found["outputs"]), found["trusted"]) == (["drag"], True)
    assert holds(found["mean"], 30) and holds(found["std"], 5**0.5)
    assert holds(found["quantiles"]["0.99"], stats.norm.ppf(0.99, 30, 5**0.5))
    assert found["mesh_bias"] == pytest.approx(30 / 16**2, rel=0.1)
    assert re.search(r"input 2\.2\d, numerical \d", str(answer))


def test_counts_given_as_sizes_are_questioned_in_the_verdict(project):
    columns = project.solve().columns()
    project.edit("0.4, 0.2, 0.1", "40, 20, 10")
    question = "Are mesh.sizes counts of elements? As sizes, they make 10 the finest"
    assert question in from_table(project, columns | {"h": 4 / columns["h"]}).verdict
    assert (
        "counts" not in from_table(project, columns | {"h": 100 * columns["h"]}).verdict
    )


def test_bounds_take_each_requirement_and_its_limit(bracket):
    bracket.edit('distribution = "normal", mean', "nominal", "std", "radius")
    bracket.edit("cov = 0.1", "radius = 3.5")
    study = load_study(bracket.path)
    with open_study_runner(study, ResultsFolder(bracket.out, study.names)) as runner:
        strength, sag = worst_case(study, runner).each
    # On the finest mesh s is 0.976 a, and the mesh error is taken at a = 10.
    share = 1 - 3 / 18**2 - 0.3 * 0.05
    assert strength.mesh_error == pytest.approx(10 * (1 - share), rel=0.1)
    assert strength.result.upper - strength.mesh_error == pytest.approx(
        13.5 * share - 13
    )
    assert 17 < sag.result.lower <= 18
    assert (strength.check != "satisfied", sag.check) == (True, "satisfied")


def test_a_wide_table_is_split_and_keeps_every_column():
    columns = {f"input number {i}": ["-1.234567e-05"] * 2 for i in range(30)}
    parts = list(blocks([("Run", ["1", "2"])], columns))
    assert [name for part in parts for name in part.headers[1:]] == list(columns)
    assert {(part.headers[0], part.rows[1][0]) for part in parts} == {("Run", "2")}
    assert max(len("  ".join(part.headers)) for part in parts) < 90


@pytest.mark.slow
def test_statistics_add_runs_until_trusted(project):
    project.edit('[failure]\noutput = "y"\nbelow = 57.0\n', "")
    study = load_study(project.path)
    evidence = Evidence.of(study, project.solve())
    assert set(suggested_runs(evidence, 3).h) <= {0.4, 0.2, 0.1, 0.05}
    answer, met = grown(project, RunBudget(2, 60, True))
    assert met and 25 < len(project.calls) < 60
    assert holds(fields(answer)["mean"], 60)
    text = Page(report(answer)).text
    assert "ASME V&V 20" in text and "99% quantile" in text


@pytest.mark.slow
def test_with_derivatives_fewer_runs_than_inputs_will_do(project):
    names = [f"x{i}" for i in range(20)]
    lines = [
        "[inputs]",
        *(
            f'{name} = {{ distribution = "normal", mean = 0, std = 1 }}'
            for name in names
        ),
        f'[solver]\nfunction = "m.py:f"\noutputs = {["y", *(f"d{n}" for n in names)]}',
        "[gradients.y]",
        *(f'{name} = "d{name}"' for name in names),
        '[failure]\noutput = "y"\nabove = 10',
    ]
    project.path.write_text("\n".join(lines))
    project.write("m.py", "def f(x):\n    return [x.sum(), *[1.0] * len(x)]")
    answer, _ = grown(project, RunBudget(2, 19, True))
    lower, upper = answer.result.interval
    assert lower <= stats.norm.sf(10 / 20**0.5) <= upper < 2 * lower


@pytest.mark.slow
def test_a_new_mesh_is_measured_when_it_is_first_run(bracket):
    bracket.edit("[4, 8, 16]", "[4, 8]")
    answer, met = grown(bracket, RunBudget(2, 60, True))
    design, runs = answer.evidence.run_table.design, answer.result.runs
    assert met and holds(fields(answer), 1 - np.prod(1 - EXACT))
    assert np.unique(runs.h[:, 0]) == pytest.approx([1 / 18, 1 / 10, 1 / 6])
    assert len(np.unique(np.c_[design.x, design.h], axis=0)) == len(design)


@pytest.mark.slow
def test_the_report_and_strict(bracket):
    picture = b'<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>'
    (bracket.home / "part.svg").write_bytes(picture)
    keys = (
        f'author = "{HOSTILE}"\nrevision = 3\nnotes = "{HOSTILE}"\npicture = "part.svg"'
    )
    bracket.edit("[inputs]", f"{keys}\n[inputs]", "Strength", HOSTILE)
    _, err = bracket.jaxuq("run", "study.toml", "--target", 2, "--strict", code=4)
    assert "--strict is not met: the requirement on u < 30 * k = 15 fails" in err
    assert "The solver is not given r" in err
    page = Page(rendered(bracket.out / "report.html", bracket.home / "profile"))
    top = page.text[: page.text.index("Error budget")]
    assert "script" not in {tag for tag, _ in page.tags}
    assert top.count(HOSTILE) == 3 and "Revision 3" in top
    assert re.search(r"Fails 1 of 2 requirements.*2\.8\d\s*0\.01meets", top, re.S)
    sources = [attributes.get("src", "") for _, attributes in page.tags]
    assert any(base64.b64encode(picture).decode() in source for source in sources)
    # At n = 16 and dt = 0.1, the solver gives u = 20 + 9 / 18² + 0.1.
    assert "20.1278" in page.text[page.text.index("nominal results") :][:900]
    table = uq.read_table(bracket.out / "runs.csv")
    assert list(table) == ["a", "b", "n", "h", "dt", "s", "u", "size"]
