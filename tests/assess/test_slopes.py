"""Observed gradients in the Gaussian process, and in the studies that rest on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

KEY, SIZES = jax.random.key(0), (0.4, 0.2, 0.1)
POWERS = np.array([1, -1, 0.5, 2, -0.5, 0.3])
INPUTS = uq.Inputs({f"x{i}": uq.LogNormal(1, 0.1) for i in range(len(POWERS))})
_SCATTER = np.log1p(0.01)
EXACT = stats.lognorm(
    np.linalg.norm(POWERS) * _SCATTER**0.5, scale=np.exp(-POWERS.sum() * _SCATTER / 2)
)


def solver(x, h):
    """The mesh error changes the slope in the first input."""
    y, error = -np.prod(x**POWERS), h**2 * x[0] ** 2
    return y * (1 + error), y * (POWERS * (1 + error) + 2 * error * np.eye(6)[0]) / x


@pytest.fixture(scope="module")
def runs():
    design = uq.designs.space_filling(INPUTS, mesh_sizes=SIZES, key=KEY, gradient=True)
    return uq.evaluate(solver, design, gradient="returned")


@pytest.mark.slow
def test_the_process_takes_the_slopes_on_their_meshes(runs, tmp_path):
    gradient = runs.gradient.copy()
    gradient[3], gradient[:, 5] = np.nan, np.inf
    with pytest.warns(uq.JaxuqWarning, match="left out of the fit"):
        surface = uq.fit(uq.GaussianProcess(2), runs.replace(gradient=gradient))
    slopes = jax.vmap(jax.grad(surface))(runs.x, runs.h)
    known = np.isfinite(gradient)
    assert_allclose(slopes[known], gradient[known], atol=0.03)
    assert_allclose(jax.grad(surface)(jnp.ones(6)), -POWERS, atol=0.05)
    uq.save(tmp_path / "saved.json", surface)
    assert_allclose(
        jax.vmap(jax.grad(uq.load(tmp_path / "saved.json")))(runs.x, runs.h), slopes
    )


def test_a_run_is_left_out_with_its_slopes(runs):
    p = uq.fit(uq.GaussianProcess(2), runs).posterior
    matrix = np.linalg.inv(p.whiten.T @ p.whiten)
    v = np.linalg.solve(p.whiten, p.white - p.white_basis @ p.learned.mesh_error.centre)
    value, rest = 7 * 4, np.r_[: 7 * 4, 7 * 5 : len(v)]
    foretold = matrix[value, rest] @ np.linalg.solve(
        matrix[np.ix_(rest, rest)], v[rest]
    )
    assert_allclose(p.leave_one_out()[0][4], v[value] - foretold, rtol=0.01)


def test_a_study_needs_fewer_runs_than_the_first_design_without_them():
    options = {"mesh_sizes": SIZES, "key": KEY}
    result = uq.run_study(
        solver, INPUTS, below=-EXACT.isf(1e-3), order=2, gradient="returned", **options
    )
    assert result.trusted and result.interval[0] < 1e-3 < result.interval[1]
    assert len(result.runs) < len(uq.designs.space_filling(INPUTS, **options))


@pytest.mark.slow
def test_a_fit_is_differentiable_in_the_gradients(runs):
    def at(scale):
        scaled = runs.replace(y=scale * runs.y, gradient=scale * runs.gradient)
        return uq.fit(uq.GaussianProcess(2), scaled)(jnp.full(6, 1.05))

    value, slope = jax.value_and_grad(at)(1.0)
    assert_allclose(slope, value, rtol=0.01)


def test_too_many_slopes_are_refused(runs):
    with pytest.raises(ValueError, match="428 runs of 6 inputs"):
        uq.fit(uq.GaussianProcess(), runs.select(np.arange(429) % len(runs)))


def test_a_frozen_process_keeps_its_slopes(root):
    surface = uq.load(root / "tests/frozen/surrogate-v3-sloped-process.json")
    assert_allclose(surface([0.3, 0.4]), 0.4552056757, rtol=1e-7)
    assert_allclose(surface([0.3, 0.4]), np.sin(0.3) + 0.4**2, atol=0.01)


def test_gradients_of_the_wrong_sign_are_named_and_dropped(runs):
    wrong = runs.replace(gradient=-runs.gradient)
    result = uq.assess(wrong, INPUTS, below=-EXACT.isf(0.1), key=KEY)
    assert not result.trusted and "wrong sign" in result.verdict
    assert result.surrogate.runs.gradient is None
    assert result.interval[0] < 0.1 < result.interval[1]


@pytest.mark.slow
@pytest.mark.parametrize("honest", [True, False], ids=["a jump", "one wrong run"])
def test_one_odd_run_stops_a_study_only_if_more_runs_do_not_explain_it(honest):
    inputs, key = uq.Inputs({name: uq.Normal(0, 1) for name in "ab"}), jax.random.key(0)
    first = uq.designs.space_filling(inputs, key=key, gradient=True)
    odd = np.asarray(first.x)[np.argmax(first.x[:, 0])]

    def solver(x):
        off = x[0] > 2.8 if honest else (x == odd).all()
        return 0.3 * x[0] + 0.1 * x[1] + 4 * off, np.array([0.3, 0.1])

    question = dict(above=2.0 if honest else 0.8, key=key)
    runs = uq.evaluate(solver, first, gradient="returned")
    assert "contradicts its neighbours" in uq.assess(runs, inputs, **question).verdict
    if honest:
        result = uq.run_study(solver, inputs, gradient="returned", **question)
        assert result.trusted and result.interval[0] < 2.555e-3 < result.interval[1]
    else:
        with pytest.warns(uq.JaxuqWarning, match="some look faulty"):
            result = uq.run_study(solver, inputs, gradient="returned", **question)
        assert not result.trusted and len(result.runs) <= 2 * len(first) + 1
