"""Constants, counts, further sizes, markers and random limits, up to the runs they make."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq
from jaxuq._study.evidence import Evidence
from jaxuq._study.finished import read_run_table
from jaxuq._study.load import load_study
from jaxuq._study.meshes import Levels, StudyMeshes
from jaxuq._study.plan import first_design, run_budget
from jaxuq._study.run_table import as_csv
from jaxuq._study.schema import Mesh
from jaxuq._study.sizes import Size

A = 'distribution = "normal", mean = 10.0, std = 1.0'
SIZES = "sizes = [0.4, 0.2, 0.1]"
FY = 'fy = { distribution = "normal", mean = 57.0, std = 20.0 }\n[mesh]'
DT = "[mesh.dt]\nsizes = [0.02, 0.01, 0.005]\n[solver]"
SECOND = '[[failure]]\noutput = "y"\nabove = 70\n'


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        (["std = 1.0", "std = 1.0, cov = 0.1"], "inputs.a has both std and cov"),
        (["mean = 10.0, std", "mean = 0, cov"], "with mean 0 give std"),
        (["std = 1.0", "cov = -0.1"], "inputs.a.cov must be positive"),
        (["mean = 10.0", "mean = [10.0, 11.0]"], "inputs.a.mean must be a number"),
        ([A, 'distribution = "discrete", values = 3'], "must be a list of numbers"),
        ([A, 'distribution = "log_uniform", lower = 0, upper = 1'], "inputs.a: lower"),
        (["[mesh]", "[constants]\nk = true\n[mesh]"], "constants.k must be a finite"),
        (["[mesh]", "[constants]\na = 1\n[mesh]"], "a is both an input and a constant"),
        (["[mesh]", FY], "never see {fy}.* remove it from .inputs."),
        (["57.0", '"5.7e1 N/mm2"'], "If it is a unit, give the limit as 5.7e1,"),
        (["[mesh]", FY, "57.0\n", '"fy ** 0.5"\n'], "not a finite number at fy = -"),
        (["57.0", '"1 / 0"'], "failure.below is '1 / 0', which is not a finite"),
        (["57.0", '"abs(a)"'], "failure.below: the call of 'abs'"),
        (["57.0", "0.9 * a"], "Put arithmetic in quotes"),
        (["57.0", '"a"\nabove = "a - 1"'], "must be less than"),
        (["57.0", "57.0\nallowed = 5"], "failure.allowed is 5"),
        (["57.0", "57.0\nauthor = 'me'"], "belongs at the top"),
        (["[failure]", SECOND + "[failure]"], r"requirements with \[\[failure\]\]"),
        (
            ["[failure]", SECOND + "[[failure]]\nabov = 1"],
            r"failure\[1\].abov .*'above'",
        ),
        (["[failure]", SECOND * 20 + "[[failure]]"], "21 requirements.* limit is 20"),
        (
            ["[failure]", SECOND + "unit = 'Pa'\n[[failure]]\nunit = 'psi'"],
            "y in Pa and in psi",
        ),
        ([SIZES, SIZES + "\nelements = [4]"], "both sizes and elements"),
        ([SIZES, "elements = [4, 8.5]"], "mesh.elements must be whole"),
        ([SIZES, "elements = [1000, 1100]\ndimension = 3"], "more than 5%"),
        ([SIZES, SIZES + "\ndimension = 2"], "give them as mesh.elements"),
        ([SIZES, "elements = [4]\nextra_sizes = [1]"], "Use mesh.extra_elements"),
        ([SIZES, "elements = [4]", "c = {", "n = {"], "n is both an input and a size"),
        (
            [SIZES, SIZES + "\nmeasured = 'size'"],
            "mesh.measured is 'size', which is not",
        ),
        (["[solver]", DT], "never see {dt}"),
        (["[solver]", "[mesh.dt]\nsize = [1]\n[solver]"], "mesh.dt.size .* 'sizes'"),
        (["[solver]", "[mesh.dt]\n[solver]"], "mesh.dt.sizes is missing"),
        (["[solver]", "[design]\nmethod = 'box_behnken'\n" + DT], "takes one size"),
        (["[solver]", "[mesh.p]\n[mesh.q]\n[mesh.r]\n" + DT], "5 sizes.* limit is 4"),
        (
            ["[solver]", "[design]\nmethod='space_filling'\nruns=2\n[solver]"],
            "design.runs",
        ),
        (["files", "steps = [['true']]\nfiles"], "needs one of"),
        (
            ["command = [", "steps = [['true'], [", '"{h}"]', '"{H}"]]'],
            r"steps\[1\]: {H}",
        ),
        (["files", "inputs = ['a']\nfiles"], "placeholders say"),
        (["[failure]", "[gradients.y]\na = 'da'\n[failure]"], "gradients.y.a is 'da'"),
        (
            ["[failure]", "[gradients.y]\nA = 'y'\n[failure]"],
            "not an input of the solver",
        ),
        (["[failure]", "[gradients.z]\na = 'y'\n[failure]"], "'z' is not an output"),
        (
            ['"normal", mean =', '"discrete", values = [1,', ", std = 1.0", "]"],
            "not discrete",
        ),
        (["[inputs]", "picture = 'solve.sh'\n[inputs]"], "not a PNG"),
    ],
)
def test_a_mistake_is_named_before_any_run(project, edits, words):
    project.edit(*edits)
    with pytest.raises(ValueError, match=words):
        project.solve()
    assert not project.calls


def test_a_template_that_is_listed_as_a_file_is_named(project):
    project.write("deck.inp", "*STEP {h:.3f}")
    project.edit(', "{h}"', "", "files = [", 'files = ["deck.inp", ')
    with pytest.raises(
        ValueError, match=r"'deck.inp' has a placeholder.*solver.templates"
    ):
        project.solve()


def test_a_missing_column_is_told_how_to_be_named(project):
    project.write("t.csv", "a,b,depth,h,y\n10,20,30,0.1,60\n")
    with pytest.raises(ValueError, match=r"no column 'c'.* --column c=COLUMN"):
        read_run_table(load_study(project.path), project.home / "t.csv", [], None)


def test_repeats_that_differ_by_rounding_are_no_conflict(project):
    rows = "1,10,20,30,0.1,60\n2,10,20,30,0.1,60.0000001\n3,11,20,30,0.1,61\n"
    project.write("t.csv", "job,a,b,c,h,y\n" + rows)
    assert read_run_table(
        load_study(project.path), project.home / "t.csv", [], None
    ).sound


def test_the_limit_on_runs(project):
    with pytest.raises(ValueError, match="--max-runs is 2001, and the limit is 2000"):
        run_budget(load_study(project.path), 25, None, 2001)


@pytest.mark.parametrize(
    ("keys", "mean", "std"),
    [
        ('"lognormal", mean = 200, cov = 0.03', 200, 6),
        ('"normal", mean = -50, cov = 0.1', -50, 5),
        ('"student_t", df = 4, loc = 3, scale = 2', 3, 8**0.5),
        ('"loguniform", lower = 1, upper = 2.718281828459045', np.e - 1, 0.49197),
        ('"discrete", values = [1, 3], probabilities = [0.25, 0.75]', 2.5, 0.75**0.5),
        ('"empirical", samples = [0, 6, 12]', 6, 12**0.5),
        ('"weibull", shape = 1, scale = 2, loc = 5', 7, 2),
    ],
)
def test_distributions(project, keys, mean, std):
    project.edit(A, f"distribution = {keys}")
    law = load_study(project.path).inputs()["a"]
    assert (float(law.mean), float(law.std)) == pytest.approx((mean, std), rel=1e-5)


def test_a_rank_correlation_holds_for_the_solvers_inputs_too(project):
    project.edit(
        "[inputs]", "correlation_kind = 'spearman'\n[correlation]\na.c = 0.5\n[inputs]"
    )
    study = load_study(project.path)
    assert study.inputs(["a", "c"]).correlation[0, 1] == pytest.approx(
        2 * np.sin(np.pi / 12)
    )
    assert study.inputs(["a", "b"]).correlation is None


def test_a_discrete_input_is_run_only_at_its_values(project):
    project.edit(A, 'distribution = "discrete", values = [8, 10, 15]')
    assert set(first_design(load_study(project.path)).x[:, 0]) == {8, 10, 15}
    project.edit("[mesh]", "[design]\nmethod = 'box_behnken'\n[mesh]")
    with pytest.raises(ValueError, match="a has no such values"):
        project.solve()


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ((SIZES, "sizes = [4, 8, 16]"), "Are mesh.sizes counts of elements"),
        (("std = 1.0", "cov = 5"), "500% of the mean"),
        (("[mesh]", "[constants]\nnu = 0.3\n[mesh]"), "uses the constant nu"),
    ],
)
def test_a_likely_slip_is_questioned(project, edit, words):
    project.edit(*edit)
    project.write("hook", "exit 1")
    with pytest.warns(uq.JaxuqWarning, match=words):
        project.solve()


def test_only_a_constant_that_the_solver_sees_is_paid_for(project):
    project.edit("[mesh]", "[constants]\nk = 3\nkind = 'CPS8'\nlimit = 57\n[mesh]")
    project.edit('"{h}"', '"{h}", "{k}", "{kind}"', "57.0", '"limit"')
    project.solve()
    assert project.calls[0].endswith(" 3 CPS8")
    project.edit("limit = 57", "limit = 58")
    assert project.solve().reused == 25
    project.edit("k = 3", "k = 4")
    assert project.solve().reused == 0


def test_counts_and_a_time_step_reach_the_solver_and_come_back(project):
    project.edit(SIZES, "elements = [1000, 8000, 64000]", "[solver]", DT)
    project.edit('"{h}"', '"{dt}", "{n}"')
    table = project.solve()
    assert {call.split()[-1] for call in project.calls} == {"1000", "8000", "64000"}
    project.edit("order = 2", "dimension = 3")
    study, table = load_study(project.path), project.solve()
    assert table.reused == len(project.calls)
    runs = Evidence.of(study, table).runs
    assert runs.size_names == ("h", "dt")
    assert_allclose(np.unique(runs.h[:, 0]), [0.025, 0.05, 0.1])
    assert_allclose(runs.y, runs.x.sum(axis=1) + runs.h[:, 1] ** 2)
    for absent in ("", "n", "h"):
        columns = {k: v for k, v in table.columns().items() if k != absent}
        project.write("t.csv", as_csv(columns))
        again = read_run_table(study, project.home / "t.csv", [], None)
        assert_array_equal(again.design.h, table.design.h)


def test_sizes_that_change_together_are_inseparable(project):
    columns = project.solve().columns()
    project.write("t.csv", as_csv(columns | {"dt": columns["h"] / 10}))
    project.edit("[solver]", DT)
    study = load_study(project.path)
    with pytest.raises(ValueError, match="h and dt are inseparable"):
        Evidence.of(study, read_run_table(study, project.home / "t.csv", [], None))


def test_derivatives_are_columns_that_a_row_may_lack(project):
    slopes = {"da": np.r_[np.nan, np.full(24, -1.0)], "dc": np.arange(25.0)}
    project.write("t.csv", as_csv(project.solve().columns() | slopes))
    keys = "failed_values = [-1]\n[gradients.y]\nc = 'dc'\na = 'da'\n"
    project.edit("[failure]", keys + "[failure]")
    study = load_study(project.path)
    table = read_run_table(study, project.home / "t.csv", [], None)
    assert table.complete
    expected = np.c_[slopes["da"], np.full(25, np.nan), slopes["dc"]]
    assert_array_equal(Evidence.of(study, table).runs.gradient, expected)


def test_a_function_gets_its_inputs_sizes_and_constants(project):
    text = project.path.read_text()
    solver = text[text.index("command") : text.index("[failure]")]
    project.edit(solver, 'function = "m.py:f"\n', "57.0", '"fy * b / 20"')
    project.edit("[mesh]", FY.replace("[mesh]", "[constants]\nk = 2\n[mesh]"))
    project.edit(SIZES, "elements = [4, 16, 64]\ndimension = 2", "[solver]", DT)
    project.write("m.py", "def f(x, h, k):\n    return k * x.sum() + h[0] - h[1]")
    assert load_study(project.path).solver_names == ["a", "c"]
    project.edit("function", 'inputs = ["a", "b", "c"]\nfunction')
    table = project.solve()
    x, (n, dt) = table.design.x, table.design.h.T
    assert x.shape[1] == 3
    assert_allclose(table.values("y"), 2 * x.sum(axis=1) + n**-0.5 - dt)
    project.edit('["a", "b", "c"]', '["a", "b"]')
    with pytest.raises(ValueError, match="nor a limit uses the input c"):
        project.solve()


def test_a_marker_is_a_failed_run_and_is_made_again_once_declared(project):
    project.write("hook", '[ "$1 $2" = "8.0 18.0" ] && { echo y = -999; exit 0; }')
    table = Evidence.of(load_study(project.path), project.solve()).run_table
    assert [line.split(": ")[1][:30] for line in table.failures()] == [
        "y is -999, which looks like a "
    ]
    project.edit("[failure]", "failed_values = [-999]\n[failure]")
    table = project.solve()
    assert "one of solver.failed_values" in table.failures()[0]
    assert table.values("y")[table.failed] == [-999]
    project.write("hook", "")
    assert project.solve().complete
    assert len(project.calls) == 27


@pytest.mark.parametrize(
    ("keys", "made", "h"),
    [
        ({"sizes": [4, 2, 1]}, lambda s: 0.5 * s + 1, [3, 2, 1.5]),
        ({"sizes": [4, 2, 1], "dimension": 2}, lambda s: 400 / s**2, [0.2, 0.1, 0.05]),
        ({"elements": [4, 8, 16]}, lambda n: n + 4, [1 / 8, 1 / 12, 1 / 20]),
        ({"elements": [4, 8, 16]}, lambda n: 12 / n, [3, 1.5, 0.75]),
    ],
)
def test_measured_sizes_stand_for_the_listed_ones_and_map_back(keys, made, h):
    size = Size("h", Mesh(measured="m", **keys))
    listed = np.repeat(size.listed, 2)
    levels = Levels.of(size, listed, made(listed) * np.tile([1.02, 1 / 1.02], 3))
    assert_allclose(levels.h(size.listed), h)
    assert_array_equal(levels.listed(levels.h(levels.offered)), levels.offered)
    advice = StudyMeshes([levels]).in_listed_terms(f"such as h = {h[-1] / 2:.3g}.")
    assert advice == ("such as h = 0.5." if "sizes" in keys else "such as n = 32.")


def test_a_measured_count_needs_its_dimension():
    for keys, words in [("sizes", "mesh.dimension"), ("elements", "something else")]:
        size = Size("h", Mesh(measured="m", **{keys: [16, 8, 4]}))
        with pytest.raises(ValueError, match=words):
            Levels.of(size, np.array(size.listed), np.array([30.0, 120, 480]))
