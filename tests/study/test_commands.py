"""The commands as a user types them. Those that compile `assess` are slow."""

import base64
import json
import os
import re
import runpy
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from bars import ALVIN, exact_probability
from scipy import stats

import jaxuq as uq
from jaxuq._cli.series import analyse, read_series

HOSTILE = "<script>document.title='x'</script>$^&"


def test_help_does_not_import_jax(python):
    script = """
import sys
from jaxuq._cli.commands import app
for command in "", "init", "run", "design", "assess", "suggest", "convergence", "bounds":
    app([*command.split(), "--help"], standalone_mode=False)
assert not {"jax", "numpy"} & set(sys.modules)
"""
    assert python("-c", script).count("Usage:") == 8


def test_init_solves_as_it_is_and_overwrites_nothing(project):
    assert "exists already" in project.jaxuq("init", code=2)[1]
    project.path.unlink()
    project.jaxuq("init")
    run_table = project.solve()
    (modulus, density, length), elements = (
        run_table.design.x[0],
        round(1 / run_table.design.h[0]),
    )
    expected = uq.models.bar_frequency(
        modulus, density, np.full(elements, length / elements)
    )
    assert not run_table.failed
    assert run_table.values("f3")[0] == pytest.approx(float(expected), rel=1e-12)


def test_design(project):
    project.write("t.csv", project.jaxuq("design", "study.toml")[0])
    table = uq.read_table(project.home / "t.csv")
    assert list(table) == ["a", "b", "c", "h", "y"]
    assert (set(table["a"]), np.isnan(table["y"]).sum()) == ({8, 10, 12}, 25)


def test_errors_have_codes_and_no_result(project):
    assert project.jaxuq("run", "absent.toml", "--json", code=2)[0] == ""
    project.write("hook", "echo no licence >&2; exit 1")
    out, err = project.jaxuq("run", "study.toml", "--json", code=1)
    assert (out, "no licence" in err) == ("", True)


def test_bounds(project):
    project.edit('distribution = "normal", mean', "nominal")
    project.edit("std", "radius")
    project.edit("0.4, 0.2, 0.1", "0.1")
    project.edit("57.0", "56.0")
    result = json.loads(project.jaxuq("bounds", "study.toml", "--json")[0])
    assert [result["lower"], result["upper"]] == pytest.approx([57.01, 63.01])
    assert result["check"] == "satisfied"
    project.edit("56.0", "58.0")
    assert "y >= 58: violated" in project.jaxuq("bounds", "study.toml", code=4)[0]
    assert len(project.calls) == len(set(project.calls)) == 7


def test_series_are_checked(project, data):
    path = data / "nasa-tmr/Bump/SST/cf_convergence_sst.dat"
    for zone, words in [(None, "Choose one"), ("CFL3D", "does not name one zone")]:
        with pytest.raises(ValueError, match=words):
            read_series(path, "C_f", "N", 2, zone)
    project.write("t.csv", "n,y\n4,1\n16,2\n4,3\n")
    with pytest.raises(
        ValueError, match="rows 2 and 4, column 'n': the mesh is repeated"
    ):
        read_series(project.home / "t.csv", "y", "n", 2, None)


@pytest.mark.slow
def test_convergence_meets_celik(project):
    project.write("t.csv", "Cells;Length [m]\n18000;6,063\n8000;5,972\n4500;5,863\n")
    arguments = "convergence t.csv --output length --cells cells --dim 2 --json"
    result = json.loads(project.jaxuq(*arguments.split())[0])
    assert (round(result["order"], 2), round(result["gci"], 3)) == (1.53, 0.022)
    assert result["three_grid_gci"]["value"] == pytest.approx(6.1685, abs=1e-4)
    assert result["interval"][0] < 6.1685 < result["interval"][1]


@pytest.mark.slow
def test_convergence_of_every_nasa_file(data):
    for path in (data / "nasa-tmr").rglob("*.dat"):
        table = uq.read_table(path)
        for zone in set(table["zone"]):
            meshes = read_series(path, list(table)[-2], "N", 2, zone)
            assert meshes.h == pytest.approx(table["N"][table["zone"] == zone] ** -0.5)
            result = analyse(meshes, None, 0.95)
            assert np.isfinite(result.band.interval).all()
            assert "Three-grid GCI" in str(result)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def rendered(path, profile):
    """The page as Chromium has it after loading, or as written if there is no Chromium."""
    if not (chromium := shutil.which("chromium")):
        return path.read_text()
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync "
    flags += "--disable-background-networking --disable-component-update --dump-dom"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [chromium, *flags.split(), f"--user-data-dir={profile}", path.as_uri()]
    return subprocess.run(
        command, capture_output=True, check=True, encoding="utf-8"
    ).stdout


@pytest.mark.slow
def test_whole_studies(project, root):
    """One test, so that the commands share their compiled code."""
    demo = project.jaxuq(
        "run", root / "examples/bar/study.toml", "--out", "demo", "--json"
    )
    result = json.loads(demo[0])
    assert (
        result["interval"][0] < exact_probability(ALVIN, 16000) < result["interval"][1]
    )
    assert result["trusted"]

    # Killed half-way and started again.
    project.write("hook", "[ $(wc -l < calls) = 13 ] && kill -9 $PPID && sleep 99")
    project.jaxuq("run", "study.toml", code=-9)
    resumed = json.loads(project.jaxuq("run", "study.toml", "--json")[0])
    assert (len(project.calls), resumed["runs"]["reused"]) == (26, 12)
    assert resumed["interval"][0] < stats.norm.cdf(-(3**0.5)) < resumed["interval"][1]

    # The same runs made without a break, as a table with a hostile name and a failed run.
    project.out = project.home / "unbroken"
    run_table = project.solve()
    rows = np.c_[run_table.design.x, run_table.design.h, run_table.values("y")].tolist()
    lines = [
        f"a;b;{HOSTILE};h;y",
        *(";".join(map(repr, row)) for row in rows),
        "9;19;29;0.1;",
    ]
    project.write("t.csv", "\n".join(lines))
    project.edit("c = {", f'"{HOSTILE}" = {{')
    project.edit("[inputs]", f'title = "{HOSTILE}"\n[inputs]')
    out, err = project.jaxuq("assess", "study.toml", "t.csv", "--json", code=3)
    again = json.loads(out)
    assert (again["value"], again["interval"]) == (
        resumed["value"],
        resumed["interval"],
    )
    assert (again["trusted"], again["runs"]["failed"]) == (False, [27])
    assert "near failure" in again["verdict"]
    assert "Trust this" not in again["verdict"]
    assert "row 27" in err

    page = Page(rendered(project.home / again["report"], project.home / "profile"))
    assert "script" not in {tag for tag, _ in page.tags}
    assert page.text.count(HOSTILE) >= 5
    assert page.text.index(again["verdict"]) < page.text.index("Error budget")
    sections = "budget convergence distribution sensitivities fit inputs runs versions"
    assert [a["id"] for tag, a in page.tags if tag == "h2"] == sections.split()
    images = [a["src"].split(",") for _, a in page.tags if "src" in a]
    assert [kind for kind, _ in images] == ["data:image/svg+xml;base64"] * 6
    assert not any(b"<script" in base64.b64decode(image) for _, image in images)
    assert re.search(r"a0\.33\d0\.33\d", page.text)

    out = project.jaxuq("suggest", "study.toml", "t.csv", "-n", 4, "--json")[0]
    totals = np.sum(json.loads(out)["x"], axis=1)
    assert len(totals) == 4
    assert np.abs(totals - 57).min() < 0.5


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
def test_calculix_holds_the_reference(project, root):
    folder = root / "examples/calculix"
    out = project.jaxuq(
        "run",
        folder / "study.toml",
        "--out",
        "ccx",
        "--jobs",
        2,
        "--target",
        1.5,
        "--json",
    )[0]
    assert json.loads(out)["trusted"]
    lower, upper = json.loads(out)["interval"]
    assert (
        lower
        < runpy.run_path(folder / "reference.py")["probability"]()
        < upper
        < 1.5 * lower
    )
