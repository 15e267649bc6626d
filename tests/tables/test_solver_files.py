"""The habits of particular programs."""

import contextlib
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxuq as uq
from jaxuq._tables.units import same_unit


def repacked(path, *edits, added=()):
    data = io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(data, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for before, after in edits:
                content = content.replace(before, after)
            new.writestr(name, content)
        for name in added:
            new.writestr(name, "<calcChain/>")
    return data.getvalue()


def test_formulas_that_were_never_calculated(read, saved):
    path, flag = saved("uncalculated.xlsx"), b'fullCalcOnLoad="1"'
    for content in ("uncalculated.xlsx", repacked(path, (flag, b'calcOnSave="0"'))):
        with pytest.raises(ValueError, match=r"row 2, column 'stress'.*Open.*save it"):
            read(content)
    assert_array_equal(read("uncalculated.xlsx", columns=[2])["2"], [101, 104, 116])
    given = repacked(path, (b"B3/2</f><v>0", b"B3/2</f><v>52"))
    assert_array_equal(read(given)["stress"], [0, 52, 0])
    # Saved again by a program that did not calculate, and by Excel, which did.
    with pytest.warns(
        uq.JaxuqWarning, match="every formula in the column is saved as 0"
    ):
        read(repacked(path, (flag, b"")))
    zeros = repacked(path, (flag, b""), added=["xl/calcChain.xml"])
    assert_array_equal(read(zeros)["stress"], [0, 0, 0])


def test_columns_of_a_sheet_are_counted_from_a(read):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in ([None, 0.2, None, 5], [None, 0.1, None, 6]):
        book.active.append(row)
    book.save(data)
    assert_array_equal(read(data.getvalue(), columns=[2, 4])["4"], [5, 6])


def test_workbench_units(read):
    table = read("workbench-units.csv")
    assert list(table) == ["Name", "P1", "P2"]
    assert [table.unit(name) for name in ("stress", "P2", "load", "Name")] == [
        *("MPa", "MPa", "N", None)
    ]


@pytest.mark.parametrize(
    "content",
    [
        "h,T\nm,K\n1,2\n",
        "h [m],T [K]\nm,K\n1,2\n",
        "# h T\n# [m] [K]\n1 2\n",
        "# h T\n# (-) (K)\n1 2\n",
        '% h,"T (K), Point: (0.1, 0.2)"\n1,2\n',
        "% h   T (K) @ t=2\n1 2\n",
        "h,T=max(u) [K]\n1,2\n",
    ],
)
def test_no_unit_is_dropped(read, content):
    table = read(content)
    assert (table.unit("T"), table["T"], table["h"]) == ("K", 2, 1)


def test_spellings_of_a_unit():
    kinds = [
        ["MPa", "N/mm²", "N mm^-2", "MN/m**2"],
        ["Pa", "N/m^2", "kg/(m s^2)"],
        ["mPa"],
        ["ksi"],
        ["psi"],
        ["kg/m^3", "kg m^-3", "kg·m⁻³"],
        ["t/mm3", "tonne mm^-3"],
        ["W/(m K)", "W m^-1 K^-1", "W/m/K"],
        ["Hz", "1/s"],
        ["rad/s"],
        ["°C", "C", "degC", "℃"],
        ["K"],
        ["µm", "um"],
        ["m"],
        ["1000 m"],
        ["10 m"],
        ["m^0.5"],
        ["kN m", "kNm", "kN*m"],
        ["%"],
        ["-", "1"],
    ]
    units = [(k, unit) for k, kind in enumerate(kinds) for unit in kind]
    wrong = [(a, b) for i, a in units for k, b in units if same_unit(a, b) != (i == k)]
    assert not wrong


FORCES = "((1 2 3) (4 5 6)) ((7 8 9) (10 11 12))"


@pytest.mark.parametrize(
    "content",
    [
        "foam-forces.dat",
        f"# Time forces(pressure viscous) moments(pressure viscous)\n1 {FORCES}\n",
        f"# Time\tforces(pressure viscous) moments(pressure viscous)\n1\t{FORCES}\n",
        f"# Time\tforces(pressure, viscous)\tmoments(pressure, viscous)\n1\t({FORCES})\n",
    ],
)
def test_openfoam_forces(read, content):
    table = read(content)
    found = [
        table[f"{whole}_{part}_{axis}"][0]
        for whole in ("forces", "moments")
        for part in ("pressure", "viscous")
        for axis in "xyz"
    ]
    assert (found, len(table)) == (list(range(1, 13)), 13)


def test_openfoam_probes(read):
    table = read("foam-probes.dat")
    assert list(table) == ["Time", "0", "1"]
    assert_array_equal([table["0"], table["probe 1"]], [[101.5, 102.5], [99.5, 98.5]])
    assert read("# x 1 2\n# y 1 2\n# z 0 0\n# Time\n0.1 5 6\n")["1"] == 6
    vectors = "# Probe 0 (0 0 0)\n# Probe 0\n# Time\n0.1 (4 5 6)\n"
    assert read(vectors)["Probe 0_y"] == 5


def test_comsol_long_names(read):
    table = read("comsol-long-names.txt")
    assert_array_equal(table["von Mises stress"], [101.5, 104.5])
    assert table.unit("displacement magnitude") == "m"
    names = [
        "Maximum element size (mm)",
        "Temperature (degC), Point: (0.1, 0.2)",
        "Total heat flux (W/(m*K)) @ t=2, k=3",
        "Number of degrees of freedom",
    ]
    assert list(read(f"% {' '.join(names)}\n1 2 3 4\n")) == names


def test_tecplot_repeats(read):
    table = read("tecplot-repeat.dat")
    assert_array_equal([table["t"], table["y"]], [[0.1] * 3, [101, 104, 116]])
    assert_array_equal(read("variables=a,b,c\n2*0,5 7\n1, 2*3\n")["b"], [0.5, 3])
    with pytest.raises(ValueError, match="row 2: repeats make more than"):
        read("variables=a\n99999999999*1\n")


def test_tecplot_block_that_is_not_stated(read):
    with pytest.warns(uq.JaxuqWarning, match="read variable by variable"):
        table = read("tecplot-block-unstated.dat")
    assert_array_equal(table["h"], [0.1, 0.2, 0.4, 0.8])
    with pytest.warns(uq.JaxuqWarning, match="read point by point"):
        read("variables=h,y,z\nzone i=3\n.1 .2 .4\n9 8 7\n5 6 5\n")
    assert read("variables=h,y,z\nzone i=3\n.1 9 5\n.2 8 6\n.4 7 5\n")["y"][2] == 7


@given(st.integers(2, 7), st.integers(2, 5), st.booleans(), st.integers(1, 8))
def test_tecplot_packing_is_never_mistaken_in_silence(
    tmp_path_factory, count, width, block, per_line
):
    values = np.random.default_rng(count).uniform(1, 9, (count, width))
    values[:, 0] = 0.5 ** np.arange(count)
    lines = [
        " ".join(map(str, record[start : start + per_line]))
        for record in (values.T if block else values)
        for start in range(0, len(record), per_line)
    ]
    path = tmp_path_factory.getbasetemp() / "zone.dat"
    names = "abcde"[:width]
    path.write_text(
        "\n".join([f"variables={','.join(names)}", f"zone i={count}", *lines])
    )
    # The suite turns the warning into an error.
    with contextlib.suppress(uq.JaxuqWarning):
        table = uq.read_table(path)
        assert_array_equal(np.transpose([table[name] for name in names]), values)
