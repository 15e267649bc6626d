"""Values recomputed for the two papers by an independent NumPy and SciPy program."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bars import ALVIN, KAMMER, exact_bar, exact_probability, graded_bar, uniform_bar
from kammer import TABLE_2, simple_fit, simple_function
from numpy.testing import assert_allclose

import jaxuq as uq

METHOD = uq.Sobol(2**20)
RF, RE = uq.Rational(), uq.Richardson(terms=2)


@pytest.mark.slow
def test_alvins_table_6(key):
    assert_allclose(exact_probability(ALVIN, 16_000), 0.0287048, atol=5e-8)
    runs = uq.evaluate(
        graded_bar, uq.designs.box_behnken(ALVIN, mesh_sizes=(0.1, 0.05, 0.025))
    )
    fine = uq.evaluate(graded_bar, uq.designs.box_behnken(ALVIN, mesh_sizes=[0.025]))
    rows = [
        (exact_bar, 0, 0.0287048),
        (uq.fit(uq.Richardson(), runs), 0.007, 0.02808),
        (uq.fit(uq.Polynomial(), fine), 0.273, 0.01677),
        (partial(graded_bar, h=0.05), 1.090, 0.00259),
    ]
    points = ALVIN.sample(uq.Sobol(4096), key=key)
    for model, bias, probability in rows:
        ratio = (
            eqx.filter_jit(eqx.filter_vmap(model))(points).mean()
            / exact_bar(points.T).mean()
        )
        assert abs(100 * (ratio - 1) - bias) < 6e-4
        pf = uq.failure_probability(model, ALVIN, below=16_000, method=METHOD, key=key)
        assert abs(pf.value - probability) < 4 * pf.std_error + 5e-6
    assert uq.fit(RF, runs).diagnostics.consistent_order == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("elements", "method", "beta", "r1", "r2", "percent", "order"),
    [
        ((10, 20, 40), RF, 15351.11, -0.020, 4.021, 2.87, 1),
        ((10, 20, 40), RE, 15351.09, 0.0056, 4.021, 2.87, 1),
        ((3, 6, 12), RF, 15334.91, -0.546, 2.377, 3.49, 2),
        ((3, 6, 12), RE, 15320.09, -0.381, 2.377, 4.51, 2),
        ((3, 4, 5), RF, 15110.18, -0.618, 0.920, 27.4, 2),
        ((3, 4, 5), RE, 14839.63, -0.491, 0.920, 78.5, 2),
    ],
)
def test_kammers_bar(kammer_runs, key, elements, method, beta, r1, r2, percent, order):
    surface = uq.fit(method, kammer_runs(*elements))
    checks = surface.diagnostics
    assert_allclose(
        [surface(KAMMER.mean), surface.coefficients[0]], beta, atol=0.02, rtol=0
    )
    assert_allclose([checks.r1, checks.r2, checks.r2_hat], [r1, r2, r2], atol=1e-3)
    assert checks.close_to_linear
    assert checks.consistent_order == order
    assert ("can pass on a wrong answer" in checks.verdict) == (order == 2)
    pf = uq.failure_probability(surface, KAMMER, below=15_000, method=METHOD, key=key)
    printed_digit = 0.05 if percent > 10 else 0.005
    assert abs(100 * pf.value - percent) < 400 * pf.std_error + printed_digit


def test_pruning_turns_eq_13_into_eq_33(kammer_runs):
    runs = kammer_runs(10, 20, 40)
    pruned = uq.fit(uq.Rational(numerator=1, prune=True), runs)
    dropped = np.array(pruned.diagnostics.terms)[~np.asarray(pruned.kept)]
    assert list(dropped) == ["h^2", "E*h^2", "rho*h^2", "L*h^2"]
    assert_allclose(pruned(runs.x), uq.fit(RF, runs)(runs.x), rtol=1e-11)


def test_pruning_gives_the_papers_13_terms(kammer_runs):
    pruned = uq.fit(uq.Richardson(terms=2, prune=True), kammer_runs(3, 6, 12))
    assert pruned.kept.sum() == 13
    assert abs(pruned.coefficients[0] - 15319.67) < 0.02


RANGES = [
    (3.14, 3.35),
    (2.88, 2.99),
    (1.81, 2.47),
    (2.49, 2.91),
    (3.05, 3.15),
    (-8.4, 1.9),
]


@pytest.mark.parametrize(
    "row", [1, *(pytest.param(row, marks=pytest.mark.slow) for row in (0, 3, 5))]
)
def test_kammers_table_2(row, key):
    meshes, _, method, _ = TABLE_2[row]
    fits = jax.jit(jax.vmap(lambda k: simple_fit(method, jnp.array(meshes), k)[0]))
    beta = np.asarray(fits(jax.random.split(key, 400)))
    low, high = RANGES[row]
    # Each tail holds 2.5%, known here and in the reference from 400 designs.
    slack = 4 * np.sqrt(2 * 0.025 / 400)
    assert (
        max(np.mean(beta < low - 0.005), np.mean(beta > high + 0.005)) < 0.025 + slack
    )
    assert beta.std() > (high - low) / 6


@pytest.mark.parametrize(
    ("meshes", "r2"), [((1.2, 0.6, 0.3), 8.2186), ((2, 1, 0.5), 36.172)]
)
def test_r2_of_the_simple_function(meshes, r2):
    x, h = (a.ravel() for a in np.meshgrid(np.linspace(-1, 1, 5), meshes))
    checks = uq.fit(
        uq.Richardson(coupling=2), uq.Runs(x, simple_function(x, h), h)
    ).diagnostics
    assert_allclose([checks.r2, checks.r2_hat], [r2, 4], rtol=2e-5)
    assert checks.verdict.startswith("Indeterminate")


def test_both_ways_to_verify_the_order(kammer_runs):
    runs = kammer_runs(10, 20, 40)
    interpolated, solved = (
        uq.verify_order(runs),
        uq.verify_order(runs, solver=uniform_bar),
    )
    assert interpolated.interpolated.sum() == 6
    assert not solved.interpolated.any()
    assert_allclose([interpolated.orders, solved.orders], np.log2(4.021), atol=2e-3)
    with pytest.warns(uq.JaxuqWarning, match="no order"):
        assert np.isnan(
            uq.verify_order(uq.Runs([0, 0, 0], [1.4, 1.2, 1.1], [1, 2, 4])).order
        )
    h = np.array([0.1, 0.13, 0.4])
    assert_allclose(uq.verify_order(uq.Runs([0, 0, 0], 2 - h**1.37, h)).order, 1.37)
