"""The examples run, and print the figures that the docs quote."""

import pytest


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
