"""Columns by number, and rows by value."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxuq as uq
from jaxuq._study.finished import read_run_table
from jaxuq._study.load import load_study


@pytest.mark.parametrize(
    "content",
    [
        "h,y\n4,101.5\n1.5,104\n",
        "| h | y |\n|---|---|\n| 4 | 101.5 |\n| 1.5 | 104 |\n",
        "variables=h,y\n4 101.5\n1.5 104\n",
        "y,y\n4,101.5\n1.5,104\n",
        "4 101.5\n1.5 104\n",
        "4, 101.5\n1.5, 104\n",
        "4;101,5\n1,5;104\n",
        "4,0 101,5\n1,5 104,0\n",
        "# The results of a study\n4 101.5\n1.5 104\n",
        "# Results\n4,101.5\n1.5,104\n",
        "4 (101.5 0 0)\n1.5 (104 0 0)\n",
    ],
)
def test_columns_by_number(read, content):
    table = read(content, columns=["2", 1])
    assert_array_equal([table["1"], table["2"]], [[4, 1.5], [101.5, 104]])


@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 3), min_size=2, max_size=5),
    st.sampled_from(
        [(",", "."), (", ", "."), *((s, m) for s in ";\t |" for m in ".,")]
    ),
)
def test_any_numbers_come_back_without_a_header(tmp_path_factory, rows, form):
    separator, mark = form
    path = tmp_path_factory.getbasetemp() / "bare.txt"
    lines = (separator.join(repr(v).replace(".", mark) for v in row) for row in rows)
    path.write_text("\n".join(lines))
    table = uq.read_table(path, columns=[1, 2, 3], decimal=mark)
    assert_array_equal(np.transpose([*table.values()]), rows)


def test_a_header_that_is_a_number_comes_first(read):
    probes = "# Time 0 1\n5 6 7\n"
    assert read(probes, columns=["1"])["1"] == 7
    with pytest.raises(ValueError, match="a number means a header"):
        read(probes, columns=["2"])
    assert "1" not in read("h,y\n1,2\n")
    assert read("# h 100 200\n5 6 7\n", columns=[1, 200])["1"] == 5
    with pytest.warns(uq.JaxuqWarning, match="row 1 is taken for the header"):
        assert read("h,1,2\n.4,5,6\n.2,7,8\n", columns=["h", "2"])["2"][1] == 8


def test_numbers_count_empty_columns_and_pass_over_a_header_that_does_not_fit(read):
    assert read("h,,y,z\n1,,2,3\n", columns=[3]).header("3") == "y"
    with pytest.warns(uq.JaxuqWarning, match="taken to start at row 2"):
        assert read("h y\n0 .4 116\n1 .2 104\n", columns=[3])["3"][0] == 116


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("h,y\n1,2\n", {"columns": [3]}, "1 is 'h', 2 is 'y'"),
        ("h,y\n1,2\n", {"columns": [0]}, "Counting from 1"),
        ("no-header.dat", {"columns": [1, "y"]}, "choose every column by its number"),
        ("~4,2.5\n2,3\n1,4\n", {"columns": [1, 2]}, "row 1.*is not a number"),
        ("1 2\n3\n4 5\n", {"columns": [1]}, "row 2 ends"),
        ("1 2\n3 4 5\n6 7\n", {"columns": [1]}, "row 2, column 3"),
        ("long-format.csv", {"where": {"mode": 3}}, "choices are '1', '2'"),
        ("long-format.csv", {"where": {"mod": 1}}, "Did you mean 'mode'"),
        ("long-format.csv", {"where": "mode=1"}, "where must map"),
        ("long-format.csv", {"where": {"mode": None}}, "must be text, a number"),
    ],
)
def test_bad_choices(read, content, options, words):
    with pytest.raises(ValueError, match=words):
        read(content, **options)


CASES = "s;Re;y\nA;1e5;blew up\nB;100000;2\nB;0,30000000000000004;3\nb;1e5;4\nC;1e5;5\n"


@pytest.mark.parametrize(
    ("where", "y"),
    [
        ({"s": "B"}, [2, 3]),
        ({"s": "c"}, [5]),
        ({"S": ["C", "B"], "re": 1e5}, [2, 5]),
        ({2: "0.3"}, [3]),
        ({"Re": np.array([0.3])}, [3]),
    ],
)
def test_rows_by_value(read, where, y):
    table = read(CASES, columns=["y"], where=where)
    assert (table["y"].tolist(), table.rows.tolist()) == (y, [n + 1 for n in y])


def test_a_case_that_is_named_only_once(read):
    with pytest.warns(uq.JaxuqWarning, match="row 3, column 's'.*not chosen"):
        read("s,y\nA,1\n,2\nB,3\n", where={"s": "A"})


@pytest.fixture
def runs(tmp_path, saved):
    def runs(content, *renames, unit="MPa", name="load", **options):
        path = tmp_path / "study.toml"
        path.write_text(
            f'inputs.{name} = {{ distribution = "normal", mean = 100, std = 15 }}\n'
            f'failure = {{ output = "stress", above = 50, unit = "{unit}" }}\n'
        )
        return read_run_table(
            load_study(path), saved(content), renames, None, **options
        )

    return runs


def test_a_study_is_held_to_the_tables_units(runs):
    assert runs("workbench-units.csv", unit="N/mm2").values("stress")[0] == 28
    in_cells = "load,stress\n90,36 MPa\n110,44 MPa\n"
    assert runs(in_cells).values("stress")[1] == 44
    for content in ("workbench-units.csv", in_cells):
        with pytest.raises(
            ValueError, match="is in MPa, but the study has stress in ksi"
        ):
            runs(content, unit="ksi")


def test_runs_by_number_and_by_value(runs):
    table = runs("1 90 36\n2 90 7\n1 110 44\n", "load=2", "stress=3", where=["1=1"])
    assert (table.values("stress").tolist(), table.labels) == ([36, 44], [1, 3])
    with pytest.raises(ValueError, match="there is no column '1'"):
        runs("load,stress\n90,36\n", name="1")


def test_runs_that_look_mistaken(runs):
    with pytest.warns(uq.JaxuqWarning, match="rows 2 and 3 are the same run.*--where"):
        runs("load,node,stress\n90,1,36\n90,2,7\n110,1,44\n")
    with pytest.warns(uq.JaxuqWarning, match="is column 'nx' a count of cells"):
        runs("load,nx,stress\n90,4,36\n110,8,44\n", "h=nx")
