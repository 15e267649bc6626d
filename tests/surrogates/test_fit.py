import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

RNG = np.random.default_rng(0)
X, H = RNG.uniform(-1, 1, (40, 2)), np.resize([0.1, 0.2, 0.4, 0.8], 40)
NOISE = 0.01 * RNG.normal(size=40)


def continuum(x):
    return 5 + x[..., 0] - 2 * x[..., 1] ** 2 + x[..., 0] * x[..., 1]


Y = continuum(X) / (1 + 0.7 * H**2 - 0.2 * H**4) + NOISE
RUNS = uq.Runs(X, Y, H)


@pytest.mark.parametrize(
    ("method", "truth"),
    [
        (uq.Richardson(1.5), lambda x, h: continuum(x) + (2 + x[..., 1]) * h**1.5),
        (
            uq.Richardson(2, 2, step=1, coupling=(2, 1)),
            lambda x, h: continuum(x) * (1 + h**2) + x[..., 0] * h**3,
        ),
        (
            uq.Rational(1, 1, 1),
            lambda x, h: (continuum(x) + x[..., 0] * h) / (1 + 0.5 * h),
        ),
    ],
)
def test_a_surface_of_the_right_form_is_recovered(method, truth):
    surface = uq.fit(method, uq.Runs(X, truth(X, H), H))
    assert_allclose(surface(2 * X), continuum(2 * X), atol=1e-9)
    assert_allclose(surface.at(0.33)(X[0]), truth(X[0], 0.33), atol=1e-10)
    assert surface.diagnostics.problems == ()


@pytest.mark.parametrize(("d", "degree"), [(1, 0), (1, 9), (3, 4), (12, 2), (7, 3)])
def test_polynomials_of_every_size_and_several_outputs(d, degree):
    rng = np.random.default_rng(d)
    x, weights = rng.normal(size=(400, d)), rng.normal(size=(d, 2)) / d
    y = (1 + x @ weights) ** degree
    surface = uq.fit(uq.Polynomial(degree), uq.Runs(x[:390], y[:390]))
    assert_allclose(surface(x[390:]), y[390:], rtol=1e-7, atol=1e-8)


def test_marquardt_finds_the_true_least_squares_fit():
    terms = np.c_[np.ones(40), X, X**2, X.prod(1)]
    best = scipy.optimize.least_squares(
        lambda c: terms @ c[:6] / (1 + c[6] * H**2 + c[7] * H**4) - Y,
        np.ones(8),
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    ).x
    assert_allclose(uq.fit(uq.Rational(), RUNS)(X), terms @ best[:6], rtol=1e-8)


def test_a_misleading_linearisation_is_reported():
    noisy = continuum(X) / (1 + 30 * H**2) + 10 * NOISE
    assert not uq.fit(uq.Rational(), uq.Runs(X, noisy, H)).diagnostics.close_to_linear


def test_a_pole_is_a_failed_fit():
    with pytest.warns(uq.JaxuqWarning, match="pole"):
        surface = uq.fit(
            uq.Rational(), uq.Runs(X, continuum(X) / (1 - (H / 0.6) ** 2), H)
        )
    assert surface.diagnostics.pole
    assert "pole" in surface.diagnostics.verdict


@pytest.mark.parametrize("method", [uq.Richardson(terms=2), uq.Rational()])
@given(
    powers=st.lists(st.integers(-12, 12), min_size=4, max_size=4),
    shift=st.floats(-1e3, 1e3),
)
def test_units_do_not_matter(method, powers, shift):
    a, b, y, h = 10.0 ** np.array(powers)
    x = (X + shift) * [a, b]
    surface, usual = uq.fit(method, uq.Runs(x, -y * Y, h * H)), uq.fit(method, RUNS)
    assert_allclose(surface(x), -y * usual(X), rtol=1e-8)
    ours, theirs = surface.diagnostics, usual.diagnostics
    assert_allclose(
        [ours.r1, ours.r2, ours.loo_error / y],
        [theirs.r1, theirs.r2, theirs.loo_error],
        rtol=1e-5,
    )


def test_outputs_are_fitted_separately_even_if_zero_or_constant():
    surface = uq.fit(uq.Rational(), uq.Runs(X, np.c_[Y, 1e9 * Y, 0 * Y, 3 + 0 * Y], H))
    alone = uq.fit(uq.Rational(), RUNS)(X)
    assert_allclose(surface(X), np.c_[alone, 1e9 * alone, 0 * Y, 3 + 0 * Y], rtol=1e-8)
    assert surface.diagnostics.t_values.shape == (8, 4)
    assert "Output 3" in str(surface.diagnostics)


def test_t_tests_match_scipy():
    line = stats.linregress(X[:, 0], Y)
    checks = uq.fit(uq.Polynomial(1), uq.Runs(X[:, 0], Y)).diagnostics
    assert_allclose(
        [checks.t_values[1], checks.p_values[1]],
        [line.slope / line.stderr, line.pvalue],
    )


@pytest.mark.parametrize(
    ("method", "rtol"), [(uq.Richardson(), 1e-8), (uq.Rational(), 0.02)]
)
def test_leave_one_out_matches_refitting(method, rtol):
    refits = [
        uq.fit(method, RUNS.select(np.arange(40) != i))(X[i], H[i]) for i in range(40)
    ]
    surface = uq.fit(method, RUNS)
    checks, errors = surface.diagnostics, Y - np.array(refits)
    assert_allclose(checks.loo_residuals, errors, rtol=rtol)
    assert_allclose(checks.loo_error, np.sqrt(np.mean(errors**2)), rtol=rtol)
    assert_allclose(checks.rmse, np.sqrt(np.mean((Y - surface(X, H)) ** 2)))


def test_a_run_that_cannot_be_left_out_has_no_error():
    checks = uq.fit(uq.Polynomial(1), uq.Runs([0, 0, 0, 1], [1, 2, 3, 9])).diagnostics
    assert_allclose(checks.loo_residuals, [-1.5, 0, 1.5, np.nan], atol=1e-12)


@pytest.mark.parametrize(
    ("method", "runs", "words"),
    [
        (uq.Richardson(), RUNS.select(slice(8)), "at least 9 runs, but got 8"),
        (uq.Rational(), RUNS.select(H > 0.3), "at least 3 meshes, but they are on 2"),
        (uq.Richardson(), uq.Runs(X, Y, 0.1 + 1e-16 * X[:, 0]), "on 1"),
        (uq.Richardson(), uq.Runs(X, Y), "needs the mesh size"),
        (
            uq.Polynomial(1),
            uq.Runs(X[:, [0, 0]], Y, names=["a", "b"]),
            "rank-deficient.* a, b",
        ),
        (uq.Polynomial(), uq.Runs(np.sign(X[:, 0]), Y), r"rank-deficient.*x0\^2"),
        (uq.Polynomial(1), uq.Runs(X * [1, 0], Y), "rank-deficient.*x1"),
        (uq.Rational(), uq.Runs(X, np.where(H > 0.1, 0, Y), H), "rank-deficient"),
        (uq.Polynomial(), uq.Runs(X, np.r_[Y[:-1], np.nan]), "NaN.*run 39"),
        (uq.Polynomial(30), uq.Runs(np.ones((2, 9)), [1, 2]), "limits"),
        (uq.Polynomial, RUNS, "instance"),
        (uq.Polynomial(), (X, Y), "runs must"),
    ],
)
def test_bad_input(method, runs, words):
    with pytest.raises(ValueError, match=words):
        uq.fit(method, runs)


def test_bad_calls():
    surface = uq.fit(uq.Rational(), RUNS)
    with pytest.raises(ValueError, match="takes 2 inputs"):
        surface([1.0])
    with pytest.raises(ValueError, match="h must be"):
        surface(X[0], -0.1)
    with pytest.warns(uq.JaxuqWarning, match="ignores h"):
        uq.fit(uq.Polynomial(), RUNS)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        uq.fit(uq.Rational(), RUNS)


def test_trouble_survives_vmap():
    def fitted(x, y):
        return uq.fit(uq.Polynomial(1), uq.Runs(x, y))

    batch = jax.vmap(fitted)(
        jnp.array([X, X[:, [0, 0]], X]), jnp.array([Y, Y, Y * np.nan])
    )
    assert (batch.status != 0).tolist() == [False, True, True]
    assert np.isnan(batch.coefficients).all(axis=1).tolist() == [False, True, True]
