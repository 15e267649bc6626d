"""The examples run, and print the figures that the docs quote."""

import re

import pytest


@pytest.mark.slow
def test_mesh_bias(root, python):
    printed = python(root / "examples/mesh_bias.py")
    ratios = [float(x) for x in re.findall(r"\]\s+(\S+)", printed)]
    assert ratios == pytest.approx([0, 0.09, 0.584, 1], abs=0.004)


@pytest.mark.slow
def test_lightest_bar(root, python):
    printed = python(root / "examples/lightest_bar.py", "--quick")
    uniform, tapered = (
        [*map(float, row)] for row in re.findall(r"(\S+) +(\S+) ± (\S+)", printed)
    )
    assert tapered[0] < 0.98 * uniform[0]
    assert abs(tapered[1] - 0.9e-4) < 4 * tapered[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words", "figures"),
    [
        ("alvin", ["13/6 = 2.2", "1.090", "0.273"], 2),
        ("kammer", ["15334.91", "14839.63", "36.172"], 1),
    ],
)
def test_example(root, python, tmp_path, name, words, figures):
    printed = python(root / f"examples/{name}.py", "--quick")
    assert [word for word in words if word not in printed] == []
    assert len(list((tmp_path / "output").glob("*.png"))) == figures
