"""Response surfaces that are fitted to gradients as well as values."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq

RNG = np.random.default_rng(0)
D = 5
UNITS = 10.0 ** np.arange(-2, 3)
HESSIAN = (lambda a: a + a.T)(RNG.normal(size=(D, D))) / 10
SLOPE, POINT = RNG.normal(size=(2, D))


def quadratic(z):
    return 9 + z @ SLOPE + np.sum(z @ HESSIAN * z, axis=-1) / 2, SLOPE + z @ HESSIAN


def test_richardson_removes_the_gradients_own_mesh_error():
    # 8 runs for 27 terms. The second output has gradients by every input but one.
    z, h = RNG.normal(size=(8, D)), np.array([0.1] * 7 + [0.4])
    y, gradient = quadratic(z)
    y, gradient = y + h**2 * (3 + z.sum(1)), (gradient + h[:, None] ** 2) / UNITS
    gradient = np.stack([gradient, 2 * gradient], axis=1)
    gradient[2, 1, 3] = np.nan
    runs = uq.Runs(z * UNITS, np.c_[y, 2 * y], h, gradient=gradient)
    with pytest.warns(uq.JaxuqWarning, match="NaN or infinity in 1 of 8 runs: 2 "):
        surface = uq.fit(uq.Richardson(), runs)
    assert_allclose(surface(POINT * UNITS), quadratic(POINT)[0] * np.array([1, 2]))


@pytest.mark.slow
def test_rational_recovers_its_own_form():
    z, h = RNG.normal(size=(9, D)), np.tile([0.1, 0.2, 0.4], 3)
    y, gradient = quadratic(z)
    below = 1 + 2 * h**2 + h**4
    runs = uq.Runs(z, y / below, h, gradient=gradient / below[:, None])
    assert_allclose(uq.fit(uq.Rational(), runs)(POINT), quadratic(POINT)[0])


def curved(x):
    y = np.exp(x.sum(1) / 3)
    return uq.Runs(x, y, gradient=np.c_[y, y] / 3)


# The corners fix the box, which weights the gradients, whichever other run is left out.
X = np.r_[RNG.uniform(-1, 1, (5, 2)), [[-1, -1], [1, 1]]]


def test_leaving_a_run_out_leaves_its_gradient_out():
    runs = curved(X)
    without = uq.fit(uq.Polynomial(), runs.select(np.arange(1, 7)))
    diagnostics = uq.fit(uq.Polynomial(), runs).diagnostics
    assert_allclose(diagnostics.loo_residuals[0], runs.y[0] - without(X[0]))
    assert diagnostics.residuals.shape == (7,) and diagnostics.problems == ()

    with pytest.warns(uq.JaxuqWarning, match="wrong sign"):
        wrong = uq.fit(uq.Polynomial(), runs.replace(gradient=-runs.gradient))
    assert "wrong sign" in wrong.diagnostics.problems[0]
    assert "wrong sign" in str(wrong.diagnostics)


@pytest.mark.slow
def test_the_fit_is_differentiable_in_gradients_that_have_gaps():
    runs = curved(X)
    gradient, step = runs.gradient.copy(), RNG.normal(size=(7, 2))
    gradient[3, 1] = np.nan

    @jax.jit
    def predict(gradient):
        return uq.fit(uq.Polynomial(), runs.replace(gradient=gradient))(POINT[:2])

    change = predict(gradient + step) - predict(gradient)
    assert_allclose(np.vdot(jax.grad(predict)(gradient), step), change)


def test_too_few_runs():
    z = RNG.normal(size=(D, D))
    y, gradient = quadratic(z)
    with pytest.raises(ValueError, match="at least 6 runs with gradients, but got 5"):
        uq.fit(uq.Polynomial(), uq.Runs(z, y, gradient=gradient))
