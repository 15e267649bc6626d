import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
from bars import ALVIN, KAMMER, exact_bar, graded_bar
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxuq.models import bar_frequency, bar_frequency_exact


def matrices(modulus, density, lengths, xp=np):
    difference = np.eye(len(lengths)) - np.eye(len(lengths), k=-1)
    stiffness = difference.T @ xp.diag(modulus / lengths) @ difference
    mass = density * lengths
    own = abs(difference).T @ xp.diag(mass / 6) @ abs(difference)
    return stiffness, own + xp.diag(abs(difference).T @ mass / 6)


def test_reference_frequencies():
    found = [graded_bar(ALVIN.mean, 1 / count) for count in (10, 20, 40)]
    assert_allclose(found, [17079.1005, 16553.0826, 16419.2968], atol=1e-3, rtol=0)
    exact = [exact_bar(ALVIN.mean), exact_bar(KAMMER.mean)]
    assert_allclose(exact, [16374.5311, 15351.1152], atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "mode"), [(1, 1), (3, 3), (20, 1), (20, 3), (20, 20), (60, 17)]
)
def test_matches_a_dense_solver_at_any_scatter(count, mode):
    rng = np.random.default_rng(count)
    spread = np.repeat([0.01, 0.3, 1.5], 30)[:, None]
    properties = np.exp(spread * rng.normal(size=(3, 90, count)))
    found = jax.vmap(lambda *p: bar_frequency(*p, mode))(*properties)
    dense = [
        scipy.linalg.eigh(*matrices(*p))[0][mode - 1]
        for p in zip(*properties, strict=True)
    ]
    assert_allclose(found, np.sqrt(dense) / (2 * np.pi), rtol=1e-7)


@given(st.lists(st.floats(-20, 20), min_size=15, max_size=15))
def test_any_contrast_against_high_precision(exponents):
    properties = 10.0 ** np.reshape(exponents, (3, 5))
    with mp.workdps(300):
        exact = np.frompyfunc(mp.mpf, 1, 1)(properties)
        stiffness, mass = (mp.matrix(m.tolist()) for m in matrices(*exact))
        inverse = mp.cholesky(mass) ** -1
        value = sorted(mp.eigsy(inverse * stiffness * inverse.T, eigvals_only=True))[2]
        truth = float(mp.sqrt(value) / (2 * mp.pi))
    assert_allclose(bar_frequency(*properties), truth, rtol=1e-11)


def test_extreme_units():
    usual = bar_frequency(1.0, 1.0, np.ones(5))
    assert_allclose(
        bar_frequency(1e250, 1e-200, np.full(5, 1e150)), usual * 1e75, rtol=1e-12
    )


def test_converges_at_second_order_without_rounding_loss():
    counts = np.array([1000, 100_000])
    found = [bar_frequency(1.0, 1.0, np.full(n, 1 / n)) for n in counts]
    errors = np.array(found) / bar_frequency_exact(1.0, 1.0, 1.0) - 1
    assert_allclose(errors, (2.5 * np.pi / counts) ** 2 / 24, rtol=1e-2)


def test_first_and_second_derivatives():
    point = np.exp(0.5 * np.random.default_rng(0).normal(size=(3, 6)))

    def dense(p):
        stiffness, mass = matrices(*p, xp=jnp)
        inverse = jnp.linalg.inv(jnp.linalg.cholesky(mass))
        return jnp.sqrt(jnp.linalg.eigvalsh(inverse @ stiffness @ inverse.T)[2]) / (
            2 * np.pi
        )

    for derivative in (jax.grad, jax.hessian):
        found = jax.jit(derivative(lambda p: bar_frequency(*p)))(point)
        assert_allclose(found, jax.jit(derivative(dense))(point), rtol=1e-8, atol=1e-11)


def test_float32_stays_float32():
    found = bar_frequency(
        jnp.float32(1e7), 2.59e-4, np.repeat([1.25, 1, 0.75, 0.5, 0.25], 4)
    )
    assert found.dtype == np.float32
    assert_allclose(found, 16553.0826, rtol=3e-6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((-1, 1, np.ones(5)), "modulus must be positive"),
        ((1, np.ones(4), np.ones(5)), "density must be one number or one for each"),
        ((1, 1, [1, 0, 1]), "element_lengths must be positive"),
        ((1, 1, 1.0), "one length for each element"),
        ((1, 1, np.ones(2)), "no mode 3"),
        ((1, 1, np.ones(5), 0), "mode must be at least 1"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(ValueError, match=words):
        bar_frequency(*arguments)


def test_traced_bad_input_gives_nan():
    found = jax.vmap(lambda e: bar_frequency(e, e, np.ones(5)))(
        jnp.array([1.0, -1.0, 0.0])
    )
    assert np.isnan(found).tolist() == [False, True, True]
