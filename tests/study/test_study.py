import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxuq as uq
from jaxuq._runs.placeholders import fill
from jaxuq._study.finished import read_run_table
from jaxuq._study.load import load_study
from jaxuq._study.plan import first_design
from jaxuq._study.run_table import as_csv, design_columns

COMMAND = '["sh", "solve.sh", "{a}", "{b}", "{c}", "{h}"]'


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "[failure]",
            "[faliure]",
            "faliure is not a known key. Did you mean 'failure'",
        ),
        ("sizes", "size", "mesh.size is not a known key. Did you mean 'sizes'"),
        ("order = 2", "timeout = 2", r"mesh.timeout .* belongs under \[solver\]"),
        ("mean = 10.0", "maen = 10.0", "inputs.a.maen .* Did you mean 'mean'"),
        ("a = { distribution", "a = { distrbution", "Did you mean 'distribution'"),
        ('"normal"', '"normol"', "inputs.a.distribution .* Did you mean 'normal'"),
        ("std = 1.0", "std = -1.0", "inputs.a: .*std"),
        (", std = 1.0", "", "inputs.a.std is missing"),
        ("57.0", "[57]", "failure.below must be a number"),
        ("57.0", "nan", "failure.below is nan"),
        ("below = 57.0", "", "failure.below or failure.above is missing"),
        ("57.0", "57.0\nabove = 50", "must be less than"),
        ("0.2, 0.1]", "0.2, 0]", r"mesh.sizes\[2\] is 0"),
        ("0.2, 0.1]", "0.2, 0.2]", "mesh.sizes must differ"),
        ('output = "y"', 'output = "Y"', "failure.output .* Did you mean 'y'"),
        ('"{c}"', '"{C}"', "solver.command: {C} .* Did you mean 'c'"),
        ('"{c}"', '"{c:d}"', "format"),
        (', "{h}"', "", "never see {h}"),
        ('["sh",', '["shh",', "'shh' was not found"),
        (COMMAND, '"sh solve.sh"', "solver.command must be a list"),
        ('files = ["solve.sh"]', 'files = ["solv.sh"]', "Did you mean 'solve.sh'"),
        ('files = ["solve.sh"]', "", "Add it to solver.files"),
        ('files = ["solve.sh"]', 'files = ["."]', "holds the results folder"),
        (r"(\S+)", r"\S+", "solver.outputs.y needs one group"),
        (r"(\S+)", r"(\S+", "not a regular expression"),
        (r"'y = (\S+)'", r'"y = (\S+)"', "line 12.*single quotes"),
        (r"'y = (\S+)'", "{ patern = '(.)' }", "Did you mean 'pattern'"),
        (r"'y = (\S+)'", "{ pattern = '(.)', file = 'solve.sh' }", "also copied in"),
        (
            r"'y = (\S+)'",
            "{ pattern = '(.)', file = '../y' }",
            "inside the run's folder",
        ),
        ("[mesh]", "[correlation]\na.d = 0.1\n[mesh]", "correlation.a.d"),
        ("[mesh]", "[design]\nmethod = 'latin'\n[mesh]", "'latin_hypercube'"),
        ("[mesh]", "[design]\nruns = 9\n[mesh]", "design.runs is fixed"),
        ("[inputs]", "version = 2\n[inputs]", "Upgrade jaxuq"),
        (
            'distribution = "normal", mean = 10.0, std = 1.0',
            "lower = 1, upper = 2",
            "bounds",
        ),
    ],
)
def test_a_mistake_is_named_before_any_run(project, old, new, words):
    project.edit(old, new)
    with pytest.raises(ValueError, match=words):
        project.solve()
    assert not project.calls
    assert not project.out.exists()


def test_version_1_still_opens(root):
    study = load_study(root / "tests/frozen/study-v1.toml")
    inputs = study.inputs()
    assert [type(law) for law in inputs.distributions] == [
        uq.Normal,
        uq.LogNormal,
        uq.Beta,
    ]
    assert inputs.correlation[1, 0] == 0.3
    assert (len(first_design(study)), study.requirements[0].event) == (
        33,
        "y < 0.5 N or y >= 9.5 N",
    )


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_placeholders_keep_every_digit_and_other_braces(value):
    filled, rest = fill("{E}|{E:.0f}|{{E}} ${E} { a 1; } {}", {"E": value}).split(
        "|", 1
    )
    assert float(filled) == value
    assert rest == f"{value:.0f}|" + "{E} ${E} { a 1; } {}"


@pytest.fixture
def table(project):
    def read(*renames, **changes):
        study = load_study(project.path)
        columns = (
            design_columns(first_design(study), study.sizes)
            | {"y": np.arange(25.0)}
            | changes
        )
        project.write(
            "t.csv", as_csv({k: v for k, v in columns.items() if v is not None})
        )
        return read_run_table(study, project.home / "t.csv", renames, None)

    return read


def test_names_stay_text_in_csv_and_come_back(project, table):
    project.edit("a = {", '"=SUM(A1,B1)" = {')
    run_table = table()
    assert (project.home / "t.csv").read_text().startswith('"\'=SUM(A1,B1)",b')
    assert_array_equal(run_table.design.x, first_design(load_study(project.path)).x)


def test_tables_are_checked_against_the_study(project, table):
    assert table(y=np.r_[1, np.nan, np.ones(23)]).failures() == ["row 3: y is missing"]
    assert table("y=P4", y=None, P4=np.ones(25)).values("y").sum() == 25
    project.edit("57.0", '57.0\nunit = "Pa"')
    for changes, words in [
        ({"y": None}, "no column 'y'"),
        ({"a": np.r_[np.nan, np.ones(24)]}, "row 2, column 'a': the value is missing"),
        ({"a": np.linspace(8e3, 12e3, 25)}, "Are the units the same"),
        ({"y": None, "y [MPa]": np.ones(25)}, "is in MPa, but the study has y in Pa"),
    ]:
        with pytest.raises(ValueError, match=words):
            table(**changes)
    project.edit("[mesh]\nsizes = [0.4, 0.2, 0.1]\norder = 2", "")
    assert table(y=np.ones(13), h=np.full(13, 0.5)).design.h[0] == 0.5


def test_the_studies_in_the_docs_open(project, root):
    least, plate, time_step, gradients = re.findall(
        r"```toml\n(.*?)```", (root / "docs/study-files.md").read_text(), re.S
    )
    project.write("plate.geo", "{n}")
    project.write("job.inp", "{E} {nu} {load}")
    for text, shape in (
        (least, (9, 1)),
        (plate, (18, 2)),
        (plate + time_step + gradients, (25, 2)),
    ):
        project.path.write_text(text)
        assert first_design(load_study(project.path)).x.shape == shape
