import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

THREE = {"z": uq.Normal(1, 2), "a": uq.LogNormal(3, 2), "m": uq.Gamma(2, 1)}


def test_order_is_kept_through_jit():
    inputs = jax.jit(lambda x: x)(uq.Inputs(THREE))
    assert inputs.names == ("z", "a", "m")
    assert_allclose(inputs.mean, [1, 3, 2])
    assert_allclose(inputs.std, [2, 2, np.sqrt(2)])
    assert inputs["a"].mean == 3


def test_correlation_is_that_of_the_normal_scores(key):
    matrix = np.array([[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]])
    inputs, n = uq.Inputs(THREE, matrix), 50_000
    x = np.asarray(inputs.sample(uq.MonteCarlo(n), key=key))
    u = np.array([d.cdf(column) for d, column in zip(THREE.values(), x.T, strict=True)])
    assert_allclose(np.corrcoef(stats.norm.ppf(u)), matrix, atol=4 / np.sqrt(n))
    assert_allclose(
        np.corrcoef(u), 6 / np.pi * np.arcsin(matrix / 2), atol=4 / np.sqrt(n)
    )
    assert min(stats.kstest(row, "uniform").pvalue for row in u) > 1e-3
    scores = uq.MonteCarlo(n).scores(3, key=key)
    assert_allclose(inputs.from_normal(scores[:50]), x[:50], rtol=1e-9)


def test_gradient_in_the_correlation(key):
    def product(rho):
        pair = uq.Inputs(
            {"a": uq.Normal(0, 2), "b": uq.Normal(0, 3)}, [[1, rho], [rho, 1]]
        )
        return pair.sample(uq.Sobol(2**14), key=key).prod(axis=1).mean()

    assert_allclose(jax.grad(product)(0.4), 6, rtol=2e-3)


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "not positive definite"),
        (np.ones((3, 3)), "not positive definite"),
        (np.eye(2), r"shape \(3, 3\)"),
        (2 * np.eye(3), "diagonal"),
        (np.tri(3), "symmetric"),
        (np.full((3, 3), np.nan), "NaN"),
    ],
)
def test_bad_correlation(matrix, words):
    with pytest.raises(ValueError, match=words):
        uq.Inputs(THREE, matrix)


@pytest.mark.parametrize(
    "bad", [{}, [uq.Normal(0, 1)], {"a": 3.0}, {1: uq.Normal(0, 1)}]
)
def test_bad_mapping(bad):
    with pytest.raises(ValueError, match=r"(?i)input"):
        uq.Inputs(bad)


def test_selection_keeps_the_correlation_of_those_chosen():
    inputs = uq.Inputs(THREE, [[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]])
    pair = inputs.select(["m", "z"])
    assert pair.names == ("m", "z")
    assert_allclose(pair.mean, [2, 1])
    assert_allclose(pair.correlation, [[1, -0.3], [-0.3, 1]])
    with pytest.raises(ValueError, match="repeats"):
        inputs.select(["m", "m"])
    with pytest.raises(KeyError, match="No input 'q'"):
        inputs.select(["q"])


def test_repr_shows_the_numbers():
    inputs = uq.Inputs({"a": uq.Normal(1, 2), "u": uq.Exponential(np.ones((9, 2)))})
    assert repr(inputs) == (
        "Inputs({'a': Normal(mean=1.0, std=2.0), 'u': Exponential(rate=<9 x 2 numbers>)})"
    )
