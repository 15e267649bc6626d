import csv
import io
import json

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq

H, Y = [0.5, 0.25, 0.125], [1500.0, -2.5, 0.003]
PLAIN = "h,y\n0.5,1500\n0.25,-2.5\n0.125,3e-3\n"
BLANKS = PLAIN.replace(",", "  ")
ROWS = BLANKS.partition("\n")[2]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")

FORMS = {
    "csv": PLAIN,
    "tsv": PLAIN.replace(",", "\t"),
    "blanks": BLANKS,
    "tabs and blanks": "h y\n0.5\t1500\n0.25 \t\t-2.5\n0.125 3e-3\n",
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "utf-8 mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas, tabs": GERMAN.replace(";", "\t"),
    "decimal commas, blanks": GERMAN.replace(";", " "),
    "decimal commas, quoted": 'h,y\n"0,5",1500\n"0,25","-2,5"\n"0,125","0,003"\n',
    "thousands": PLAIN.replace("1500", '"1,500.0"'),
    "german thousands": GERMAN.replace("1500", "1.500,0"),
    "french thousands": GERMAN.replace("1500", "1\u202f500"),
    "minus sign": PLAIN.replace("-2", "\u22122"),
    "stated separator": "sep=;\n" + GERMAN,
    "titles": "Mesh study 3\nAuthor,Ann\nYear,2024\n,\n" + PLAIN,
    "blank rows": "\n" + PLAIN.replace("\n", "\n,\n\n"),
    "letter case": PLAIN.replace("h,y", " H , Y "),
    "units": PLAIN.replace("h,y", "h [mm],y (N/mm^2)"),
    "units row": PLAIN.replace("h,y", "h,y\nmm,MPa"),
    "index": ",h,y\n0,0.5,1500\n1,0.25,-2.5\n2,0.125,3e-3\n",
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "repeated header": PLAIN.replace("0.125", "h,y\n0.125"),
    "notes": 'h,y,note\n0.5,1500,"two\nlines"\n0.25,-2.5\n0.125,3e-3,ok; fine\n',
    "markdown": "| h | y |\n|---|---|\n| 0.5 | 1500 |\n| 0.25 | -2.5 |\n| 0.125 | 3e-3 |\n",
    "markdown, aligned and bold": "|**h**|`y`|\n|:-:|-:|\n|.5|1500|\n|.25|-2.5|\n|**.125**|.003|",
    "drawn": "┏━━━┳━━━┓\n┃ h ┃ y ┃\n┡━━━╇━━━┩\n│.5│1500│\n│.25│-2.5│\n│.125│.003│\n└───┴───┘",
    "dakota": "%eval_id interface h y\n1 NO_ID 0.5 1500\n2 NO_ID 0.25 -2.5\n3 NO_ID 0.125 3e-3",
    "tecplot": 'TITLE="t"\nVARIABLES = "h"\n"y"\nZONE T="a", I=3\nF=POINT\n' + ROWS,
    "tecplot block": "variables=h,y\nzone i=3, datapacking=block\n.5 .25 .125 1500\n-2.5 3e-3",
    "comsol": '% Model,a.mph\n% Version,6.1\n% h,"y (N, point 1)"\n' + PLAIN[4:],
    "comsol text": "% Model: a.mph\n% h (m)   y (N)\n" + ROWS,
    "ansys": "\ufeff# 1/2/2024\n# ,P1 - h [mm],P2 - y [N]\nName,P1,P2\nDP 0,0.5,1500\n#\n"
    "DP 1,0.25,-2.5\nDP 2,0.125,3e-3\n# end\n",
    "fluent points": "Name,h,y\nUnits,m,N\nDP 0,0.5,1500\nDP 1,0.25,-2.5\nDP 2,0.125,3e-3\n",
    "fluent report": '"y-rfile"\n"Iteration" "y etc.."\n("h" "y")\n' + ROWS,
    "openfoam": "# Forces\n# CofR : (0 0 0)\n# h  \tsolver \tU\ty\n0.5  \tGAMG \t(1 2 3)\t1500\n"
    "0.25 \tGAMG \t(1 2 3)\t-2.5\n0.125\tGAMG \t(1 2 3)\t3e-3\n",
    "fortran": " h y\n 5.0D-01 1.5D+03\n .25d0 -2.5D+00\n 0.125 0.3000-002\n",
}


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize("form", FORMS)
def test_saved_form(read, form):
    table = read(FORMS[form])
    assert_array_equal([table["h"], table["y"]], [H, Y])


def test_workbook(read):
    rows = [
        ["Study"],
        [],
        [None, "H (mm)", "y"],
        [None, 0.5, 1500],
        [],
        [None, 0.25, "-2.5"],
    ]
    table = read(workbook(notes=[["Read me"]], runs=[*rows, [None, 0.125, 0.003]]))
    assert_array_equal([table["h"], table["y"]], [H, Y])
    assert (table.rows.tolist(), table.unit("h")) == ([4, 6, 7], "mm")
    both = workbook(a=rows, b=[["z"], [7]])
    assert read(both, sheet="b")["z"] == 7
    with pytest.raises(ValueError, match="'a', 'b' all hold tables"):
        read(both)
    with pytest.raises(ValueError, match="row 2, column 'y': the formula has no saved"):
        read(workbook(a=[["h", "y"], [1, "=A2*2"]]))


def test_vectors_text_and_zones(read):
    table = read(FORMS["openfoam"])
    assert list(table) == ["h", "solver", "U_x", "U_y", "U_z", "y"]
    assert (table["solver"][0], table["U_z"][0]) == ("GAMG", 3)
    assert read("# Probe 0 (0 0 0)\n# Time 0 1\n5 6 7\n")["1"] == 7
    assert len(read("# Time forces(p v)\n1 ((1 2 3) (4 5 6))\n")) == 7
    assert read("# t (a_x a_y)\n1 (2 3)\n")["a_y"] == 3
    zones = read('variables="h"\nzone t="a, b"\n1\n2\nzone t="a, b"\n3\nzone\n4\n')[
        "zone"
    ]
    assert zones.tolist() == ["a, b", "a, b", "a, b (2)", "zone 3"]


@pytest.mark.parametrize(
    ("content", "words", "y"),
    [
        ("h y\n1 ********\n2 5\n", "row 2, column 'y'.*NaN", [np.nan, 5]),
        ("y,h\n#N/A,1\n5,2\n", "row 2, column 'y'.*NaN", [np.nan, 5]),
        ("Author,Ann\nh,y\n1,4\n", "row 2 is taken for the header", [4]),
        ("h,y\n1,4\n#2,5\n", "row 3 is marked as a comment", [4]),
        ("h,y\n1,4\n2,5\nExported today\n", "row 4 is taken for a footer", [4, 5]),
        ("n,y\na,4\nb,5\nTotal,9\n", "row 4 is taken for a footer", [4, 5]),
        ("h;y\n1;1,500\n2;2,250\n", "row 2, column 'y'.*decimal comma", [1.5, 2.25]),
        ("h;y\n0,5;1.500\n0,2;980\n", "read as 1500", [1500, 980]),
        ("h,y [µm]\n1,4\n".encode("cp1252"), "Windows-1252", [4]),
    ],
)
def test_nothing_is_assumed_in_silence(read, content, words, y):
    with pytest.warns(uq.JaxuqWarning, match=words):
        assert_array_equal(read(content)["y"], y)


def test_one_stray_byte_leaves_the_other_names_whole(read):
    with pytest.warns(uq.JaxuqWarning, match="some of its bytes are not UTF-8"):
        table = read("dé,h [".encode() + b"\xb5m]\n1,2\n")
    assert list(table) == ["dé", "h [µm]"]
    with pytest.raises(ValueError, match=r"no column.*--encoding"):
        read("шаг,y\n1,2\n".encode("cp1251"), columns=["шаг"])


def test_a_first_row_of_ones_is_not_a_row_of_units(read):
    assert_array_equal(read("h,y\n1,116\n0.5,104\n")["y"], [116, 104])
    table = read("name,h,y\n,1,MPa\na,2,3\nb,4,5\n")
    assert (table.unit("y"), table["y"][0]) == ("MPa", 3)


def test_a_failed_first_run_is_not_a_header(read):
    table = read("name,h,y\na,1,\nb,2,5\nc,3,NaN\n")
    assert_array_equal(table["y"], [np.nan, 5, np.nan])
    for first in ("A,n/a", "A,"):
        assert_array_equal(read(f"name,y\n{first}\nB,2\nC,3\n")["y"], [np.nan, 2, 3])
    assert_array_equal(read("name,x,y\nA,1,1\nB,2,2\n")["y"], [1, 2])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("h;y\n1;1,500\n2;980\n", "row 2, column 'y'.*could be 1.5 or 1500"),
        ("h;y\n1;1.500\n2;2.250\n", "could be 1.5 or 1500"),
        ("h;y\n1;1,5\n2;2.250\n", "row 3, column 'y'.*could be"),
        ("h;y\n1;1,5\n2;2.5\n", "row 3, column 'y'.*another decimal mark"),
        ("h,y\n1,2\n2,1O\n3,4\n", "row 3, column 'y': '1O' is not a number"),
        ("h,y\n1,2\n2,3\nBest,5\n", "row 4, column 'h'"),
        ("h,y\n1,2\n2,3,5\n3,4\n", "row 3, column 3"),
        ("h,y\n1,2\n2\n3,4\n", "row 3 ends before column 'y'"),
        ("h,y,z\n1,2,3\n4,5\n6,7\n", "row 3 ends before column 'z'"),
        ("h y note\n1 2 a\n2 b\n3 4 c\n", "row 3 has 2 values"),
        ('h,y,n\n1,2,"a\n2,3,b\n3,4,c\n', "row 2.*not closed"),
        ("h,y,y\n1,2,3\n", "columns 2 and 3"),
        ("1,2\n3,4\n", "no row above it names"),
        ("variables=h,y\n1 2\n3\n4 5\n6\n", "row 3 has 1 values"),
        ("variables=h,y\nzone i=3\n1 2\n3 4\n", "4 values, not the 6"),
        ("", "no rows of numbers"),
        (b"\x89PNG\0\0\1 and so on", "binary"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
    ],
)
def test_ambiguity_is_refused(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_options_and_limit(read):
    assert read("h;y\n1;1,500\n2;2\n", decimal=",")["y"][0] == 1.5
    assert read("h;y\n1;1,500\n2;2\n", decimal=".")["y"][0] == 1500
    assert read("шаг,y\n1,2\n".encode("cp1251"), encoding="cp1251")["шаг"] == 1
    assert list(read("h,y\n1,2\n2,x\n3,4\n", columns=["H"])) == ["h"]
    with pytest.raises(KeyError, match="could be column"):
        read("u [m],u [mm]\n1,2\n")["u"]
    with pytest.raises(ValueError, match="32 MiB"):
        read(b"1" * (2**25 + 1))


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2), min_size=1, max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, rows, separator, mark):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    with path.open("w", newline="") as file:
        cells = [[repr(v).replace(".", mark) for v in row] for row in rows]
        csv.writer(file, delimiter=separator).writerows([["a", "b"], *cells])
    assert_array_equal(
        np.transpose([*uq.read_table(path, decimal=mark).values()]), rows
    )


def test_dakota_files(data):
    for path in (data / "tables").iterdir():
        table = uq.read_table(path)
        names = path.read_text()[1:].split("\n")[0].split()
        assert list(table) == names
        expected = np.loadtxt(path, skiprows=1, usecols=range(2, len(names)))
        assert_array_equal(np.transpose([table[name] for name in names[2:]]), expected)


def test_nasa_files(data):
    folder = data / "nasa-tmr"
    tables = {path: uq.read_table(path) for path in folder.rglob("*.dat")}
    for path, table in tables.items():
        lines = [
            line for line in path.read_text().splitlines() if line.strip()[:1].isdigit()
        ]
        assert_array_equal(np.transpose([*table.values()][:-1]), np.loadtxt(lines))
    for line in (folder / "series.jsonl").read_text().splitlines():
        series = json.loads(line)
        table = tables[folder / series["file"]]
        y = table[series["quantity"]][table["zone"] == (series["zone"] or "zone 1")]
        assert_allclose(np.sort(y), np.sort(series["y"]))
