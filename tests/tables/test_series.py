"""`jaxuq convergence`, from the table to what it prints."""

import json
import math
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq._cli.series import analyse, read_series


@pytest.fixture
def series(saved):
    def series(content, output, measure, dim=None, **options):
        return read_series(saved(content), output, measure, dim, None, **options)

    return series


def assert_second_order(meshes, limit):
    result = uq.gci(meshes.h, meshes.y)
    assert_allclose([result.order, result.value], [2, limit], rtol=1e-9)


def table(*sizes, header="m"):
    return f"{header};y\n" + "".join(
        f"{size};{y}\n" for size, y in zip(sizes, (116, 104, 101), strict=True)
    )


@pytest.mark.parametrize(
    ("arguments", "limit"),
    [
        (("no-header.dat", "2", "1"), 2.5),
        (("grid-as-product.csv", "Drag", "Grid", 2), 1),
        (("cells-with-suffix.md", "Lift", "Cells", 3), 1),
        (("count-as-size.csv", "w", "nx", 1), 5),
        ((table("800", "6.4k", "51.2 K cells"), "y", "m", 3), 100),
        ((table("62500", "0,5 Mio.", "4 million"), "y", "m", 3), 100),
        ((table("8 \u00d7 4 \u00d7 1", "16X8X1", "32*16*1"), "y", "m", 2), 100),
        ((table("8^3", "16³", "32x32x32"), "y", "m", 3), 100),
        ((table("1/8", "1/16", "0.03125"), "y", "m"), 100),
        ((table("2 mm", "1mm", "0,5 [mm]"), "y", "m"), 100),
        (
            ("Size,Peak stress\n4 mm,116 MPa\n2 mm,104 MPa\n1 mm,101 MPa", "2", "size"),
            100,
        ),
    ],
)
def test_ways_to_write_a_mesh(series, arguments, limit):
    assert_second_order(series(*arguments), limit)


def test_one_of_several_series(series):
    assert_second_order(series("long-format.csv", "f", "h", where=["mode=2"]), 300)
    with pytest.raises(ValueError, match=r"repeated.*--where.*'mode'"):
        series("long-format.csv", "f", "h")
    for wrong in ("mode", "=2", "mode!=1", "h<=0.2"):
        with pytest.raises(ValueError, match="--where must be COLUMN=VALUE"):
            series("long-format.csv", "f", "h", where=[wrong])


def test_failed_runs_are_left_out(series):
    with pytest.warns(uq.JaxuqWarning, match="row 5 has no value of 'T'"):
        assert_second_order(series("failed-finest-mesh.csv", "T", "h"), 100)
    with pytest.warns(uq.JaxuqWarning, match="row 3, 6 has no value"):
        meshes = series("h,y\n.4,116\n.2,inf\n.2,104\n.1,101\n.05,\n", "y", "h")
    assert_second_order(meshes, 100)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("count-as-size.csv", "w", "nx"), "counts of cells.*--cells"),
        ((table(4, 8, 16, header="No. of elements"), "y", "1"), "counts of cells"),
        (("grid-as-product.csv", "Drag", "Grid"), "counts of cells.*--cells"),
        ((table("2 mm", "1 mm", "500 um"), "y", "m"), "row 4.*not given in mm"),
        ((table("2 mm", "1 mm", "500"), "y", "m"), "row 4.*not given in mm"),
        ((table("2 m", 1, 0.5, header="h [mm]"), "y", "h"), "row 2.*not given in mm"),
        ((table("1,200k", "4,800k", "900"), "y", "m", 2), "could be 1.2 or 1200"),
        (("h,y\n1,\n2,\n3,\n", "y", "h"), "has no values"),
    ],
)
def test_doubtful_meshes_are_refused(series, arguments, words):
    with pytest.raises(ValueError, match=words):
        series(*arguments)


def test_doubtful_meshes_are_questioned(series):
    with pytest.warns(uq.JaxuqWarning, match="counts of cells"):
        series(table(4, 8, 16), "y", "m")
    with pytest.warns(uq.JaxuqWarning, match="counts of cells"):
        assert_second_order(series(table(4, 2, 1, header="n"), "y", "n"), 100)
    with pytest.warns(uq.JaxuqWarning, match="refined in 2 directions, not 3"):
        series("grid-as-product.csv", "Drag", "Grid", 3)
    # A singularity, on sizes that are whole.
    assert series(table(4, 8, 16, header="h [mm]"), "y", "h").h.tolist() == [4, 8, 16]


def test_caution(series):
    meshes = series("tiny-oscillation.csv", "CL", "h")
    result = uq.gci(meshes.h, meshes.y)
    assert_allclose(result.order, math.log(2e-4 / 1.2e-6, 1.25))
    assert "agree by chance" in result.caution
    assert str(result).endswith(result.caution)
    h = [1, 2, 4]
    assert "oscillate" in uq.gci(h, [1, 1.1, 0.8]).caution
    assert "at 1 of 2 points" in uq.gci(h, [[2, 1], [5, 1.001], [17, 2]]).caution
    assert uq.gci(h, [2, 17, 257]).caution is None


@pytest.mark.slow
def test_the_command(saved, series):
    def jaxuq(name, options):
        command = [sys.executable, "-m", "jaxuq", "convergence", saved(name)]
        return subprocess.run(
            [*command, *options.split()], capture_output=True, text=True
        )

    done = jaxuq("tiny-oscillation.csv", "--size 1 --output 2 --strict")
    assert done.returncode == 4
    assert "--strict is not met: CL oscillates" in done.stderr
    assert "Caution" in done.stdout
    assert "0.000%" not in done.stdout

    content = "h,mode,f\n.8,2,348\n.4,2,312\n.2,2,303\n.1,2,\n.1,1,101\n"
    done = jaxuq(content, "--size h --output f --where mode=2 --strict --json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["left_out"], result["caution"]) == (3, [5], None)
    assert result["three_grid_gci"]["value"] == pytest.approx(300)

    sixth = series("h,y\n1,1\n2,64\n4,4096\n", "y", "h")
    assert analyse(sixth, 6, 0.95).caution is None
    assert "the scheme's 2" in analyse(sixth, 2, 0.95).caution
