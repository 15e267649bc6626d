import json

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxuq as uq

H = [1, 2, 4]


@pytest.mark.parametrize(
    ("cells", "y", "order", "limit", "percent", "behaviour"),
    [
        ((18000, 8000, 4500), (6.063, 5.972, 5.863), 1.53, 6.1685, 2.2, "monotone"),
        ((18000, 4500, 980), (10.788, 10.725, 10.605), 0.75, 10.8801, 1.1, "monotone"),
        (
            (18000, 4500, 980),
            (6.0042, 5.9624, 6.0909),
            1.51,
            6.0269,
            0.5,
            "oscillatory",
        ),
    ],
)
def test_celiks_examples(cells, y, order, limit, percent, behaviour):
    result = uq.gci(np.array(cells[::-1]) ** -0.5, y[::-1])
    found = (
        round(float(result.order), 2),
        round(float(result.value), 4),
        round(100 * float(result.gci), 1),
    )
    assert found == (order, limit, percent)
    assert result.behaviour == behaviour
    assert_allclose(result.interval, y[0] * (1 + result.gci * np.array([-1, 1])))


def test_nasas_published_values(data):
    lines = (data / "nasa-tmr/published-gci.jsonl").read_text().splitlines()
    assert len(lines) == 238
    for row in map(json.loads, lines):
        result = uq.gci(row["h"], row["y"])
        for found, text in (
            (result.order, row["order"]),
            (100 * result.gci, row["gci_fine"][:-1]),
        ):
            assert abs(float(found) - float(text)) <= 0.505 * 10.0 ** -len(
                text.split(".")[1]
            ), row


@given(st.floats(0.2, 6), st.floats(1.1, 4), st.floats(1.1, 4), st.integers(-20, 20))
def test_a_power_law_is_recovered_at_any_ratios(order, fine, coarse, power):
    h, unit = np.cumprod([1, fine, coarse]), np.e**power
    result = uq.gci(h * unit, unit * (np.pi - h**order / 7))
    assert_allclose([result.order, result.value], [order, unit * np.pi], rtol=1e-8)


def test_awkward_series():
    diverging = uq.gci(H, [1.4, 1.2, 1.1])
    assert (diverging.behaviour, diverging.gci) == ("divergent", np.inf)
    assert np.isnan(diverging.value)
    # The differences grow with h, but more slowly than those of log h.
    assert uq.gci([1, 1.1, 4], [1.0, 1.1, 1.4]).behaviour == "divergent"
    assert np.isnan(uq.gci(H, [1.0, 2.0, 1.5]).value)
    assert_allclose([(r := uq.gci(H, [2, 5, 17])).order, r.value], [2, 1])
    zero = uq.gci(H, [0, 0.03, 0.15])
    assert_allclose(
        [zero.order, zero.value, *zero.interval], [2, -0.01, -0.0125, 0.0125]
    )


@pytest.mark.parametrize("function", [uq.gci, uq.extrapolate])
@pytest.mark.parametrize(
    ("y", "least"),
    [
        ([1, 1, 1.1], 0.01),
        ([7, 7, 7], 0),
        ([0, 0, 0], 0),
        ([1, 1 + 2e-16, 1], 2e-16),
        ([1.2345] * 3, 9e-5),
    ],
)
def test_settled_series_have_a_finite_band_of_some_width(function, y, least):
    result = function(H, y)
    lower, upper = result.interval
    assert result.behaviour == "converged"
    assert lower <= result.value <= upper
    assert least < upper - lower < 1


def plain_least_squares(h, y):
    """Eça and Hoekstra's procedure, written out with SciPy."""
    n = len(h)

    def fit(powers, w, unknowns):
        matrix = h[:, None] ** np.r_[0, powers]
        c = np.linalg.lstsq(matrix * w[:, None] ** 0.5, y * w**0.5)[0]
        return (
            np.sqrt(n * w @ (y - matrix @ c) ** 2 / (n - unknowns)),
            c[0],
            matrix[0] @ c,
        )

    weights = [np.full(n, 1 / n), 1 / h / np.sum(1 / h)]
    orders = [
        scipy.optimize.minimize_scalar(
            lambda p, w=w: fit([p], w, 3)[0], bounds=(0.01, 8), options={"xatol": 1e-12}
        ).x
        for w in weights
    ]
    best, order = min((fit([p], w, 3), p) for p, w in zip(orders, weights, strict=True))
    if not 0.5 <= order <= 2:
        forms = [[1], [2]] + [[1, 2]] * int(order < 0.5)
        best = min(fit(form, w, len(form) + 1) for form in forms for w in weights)
    sigma, limit, fitted = best
    step, error, residual = np.ptp(y) / (n - 1), abs(fitted - limit), abs(fitted - y[0])
    safety = 1.25 if 0.5 <= order < 2.1 else 3
    half = (
        safety * error + sigma + residual
        if sigma < step
        else 3 * sigma / step * (error + sigma + residual)
    )
    return order, limit, half / abs(y[0])


@pytest.mark.parametrize("order", [0.3, 1.0, 1.7, 2.05, 3.0])
def test_least_squares_matches_a_plain_version(order):
    h = np.array([1, 1.3, 2, 2.9, 4])
    y = 5 + h**order + 0.004 * np.random.default_rng(0).normal(size=5)
    result = uq.least_squares_gci(h, y)
    assert_allclose(
        [result.order, result.value, result.gci], plain_least_squares(h, y), rtol=1e-5
    )


def test_least_squares_on_scatter_and_on_a_constant():
    h = [1, 1.3, 2, 2.9, 4]
    assert uq.least_squares_gci(h, [1.0, 1.2, 0.9, 1.15, 1.0]).gci > 0.3
    flat = uq.least_squares_gci(h, [3.0] * 5)
    assert flat.value == 3
    assert 0 < flat.gci < 1e-6


def test_gradient_and_field():
    y = np.array([2.0, 5, 17])
    assert_allclose(
        jax.grad(lambda y: uq.gci(H, y).value)(y), np.array([16, -8, 1]) / 9
    )
    assert list(uq.gci(H, np.c_[y, y[::-1]]).behaviour) == ["monotone", "divergent"]


@pytest.mark.parametrize("function", [uq.gci, uq.extrapolate])
@pytest.mark.parametrize(
    ("h", "y", "words"),
    [
        ([1, 2, 2], [1, 2, 3], "h = 2.0 is repeated"),
        (H, [1, np.nan, 3], "NaN or infinite on mesh 1"),
        ([0, 1, 2], [1, 2, 3], "positive"),
        ([1, 2], [1, 2], "3 meshes or more"),
        (H, [1, 2], "one entry for each mesh"),
    ],
)
def test_bad_input(function, h, y, words):
    with pytest.raises(ValueError, match=words):
        function(h, y)
