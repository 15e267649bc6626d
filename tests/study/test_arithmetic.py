"""Limits such as "0.9 * fy": what they are worth, and that nothing in them runs."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxuq._study.arithmetic import parse

INPUTS, CONSTANTS = {"fy": 3.0, "yield": 5.0, "µ": 0.25}, {"k": 2, "kind": "CPS8"}


def value(text):
    return parse(text, INPUTS, CONSTANTS)({k: np.float64(v) for k, v in INPUTS.items()})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.9 * fy", 2.7),
        ("1 + fy ^ k * 2", 19),
        ("-fy ** 2", -9),
        ("2 ** fy ** 2", 512),
        ("yield - fy - 1", 1),
        ("1e1 / µ / .5", 80),
        ("\n (fy +\t007)", 10),
        ("9 ** 9 ** 9 ** 9", math.inf),
        ("(" * 99 + "-" * 100 + "1" + ")" * 99, 1),
    ],
)
def test_precedence_and_names(text, expected):
    assert value(text) == pytest.approx(expected)


def combined(parts):
    (a, x), sign, (b, y) = parts
    return f"({a} {sign} {b})", {"+": x + y, "-": x - y, "*": x * y}[sign]


@given(
    st.recursive(
        st.sampled_from([("fy", 3), ("yield", 5), ("k", 2), ("7", 7), ("-1", -1)]),
        lambda inner: st.tuples(inner, st.sampled_from("+-*"), inner).map(combined),
        max_leaves=12,
    )
)
def test_it_agrees_with_whole_number_arithmetic(pair):
    assert value(pair[0]) == pair[1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("open('made', 'w')", "the call of 'open' is not allowed"),
        ("__import__('os').mkdir('made')", "'__import__'"),
        ("math.sqrt(fy)", "'math.sqrt'"),
        ("sqrt (fy)", r"\*\* 0.5"),
        ("fy.__class__", r"'.__class__' is not allowed"),
        ("fy[0]", r"'\[' is not allowed"),
        ("fy // 2", "'//' is not allowed"),
        ("fy >= 2", "'>=' is not allowed"),
        ("0,9 * fy", "',' is not allowed"),
        ("fy if k else 1", "'if' is neither"),
        ("lambda: 1", "'lambda' is neither"),
        ("0.9 * Fy", "Did you mean 'fy'"),
        ("350 MPa", "'MPa' is neither"),
        ("kind * 2", "'kind' is text"),
        ("0.9 fy", "lacks an operator"),
        ("2 (fy)", "lacks an operator"),
        ("(fy", "lacks an operator"),
        ("", "lacks an operator"),
        ("1+" * 200 + "1", "the limit is 300"),
    ],
)
def test_anything_else_is_refused_by_name(text, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=words):
        value(text)
    assert not list(tmp_path.iterdir())


@given(st.lists(st.sampled_from([*"()+-*/^., 1e_'", "fy", "k", "not"])).map("".join))
def test_any_text_is_a_number_or_a_refusal(text):
    try:
        assert isinstance(value(text), float)
    except ValueError as error:
        assert "arithmetic only" in str(error) or "neither an input" in str(error)
