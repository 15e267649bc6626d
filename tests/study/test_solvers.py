"""The worked examples with real solvers, against references that do not use jaxuq."""

import json
import os
import runpy
import shutil

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxuq._study.load import load_study
from jaxuq._study.plan import first_design


def needs(*programs):
    absent = [name for name in programs if not shutil.which(name)]
    return pytest.mark.skipif(bool(absent), reason=f"{absent} not installed")


def trusted_answer(project, folder):
    out = project.jaxuq(
        "run", folder / "study.toml", "--out", "out", "--strict", "--json"
    )
    answer = json.loads(out[0])
    assert answer["trusted"]
    return answer


def holds(answer, truth):
    lower, upper = answer["interval"]
    return lower < truth < upper <= 2 * lower


@pytest.mark.slow
def test_the_plates_series_tends_to_kirschs_solution(root):
    response = runpy.run_path(root / "examples/plate/reference.py")["response"]
    assert_allclose(response(0.1), [3, 100], rtol=2e-5)
    assert_allclose(response(17.0), response(17.0, terms=32), rtol=1e-6)


@pytest.mark.slow
@needs("gmsh", "ccx")
def test_plate(project, root):
    folder = root / "examples/plate"
    answer = trusted_answer(project, folder)
    truth = runpy.run_path(folder / "reference.py")["probabilities"]()
    assert holds(answer, truth["any"])
    assert [each["output"] for each in answer["requirements"]] == ["stress", "stretch"]
    for each in answer["requirements"]:
        assert holds(each, truth[each["output"]]) and each["decision"] == "meets"
    assert answer["solver_inputs"] == ["tension", "radius", "E"]


@needs("gmsh", "ccx")
def test_the_plates_yield_strength_adds_no_run(root, tmp_path):
    path = shutil.copytree(root / "examples/plate", tmp_path / "plate") / "study.toml"
    random = first_design(load_study(path))
    text = path.read_text().replace('"0.9 * fy"', "351.0").replace("\nfy =", "\n# fy =")
    path.write_text(text)
    assert_array_equal(first_design(load_study(path)).x, random.x)


@pytest.mark.slow
@needs("blockMesh", "icoFoam")
def test_cavity(project, root, monkeypatch):
    if "WM_PROJECT_DIR" not in os.environ:  # Debian's package leaves it unset.
        monkeypatch.setenv("WM_PROJECT_DIR", "/usr/share/openfoam")
    folder = root / "examples/cavity"
    answer = trusted_answer(project, folder)
    assert holds(answer, runpy.run_path(folder / "reference.py")["probability"]())
    assert {"h", "dt"} <= set(answer["budget"])
