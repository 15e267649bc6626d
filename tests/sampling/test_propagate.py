import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

INPUTS = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Uniform(0, 1)})
Q = np.array([1e-3, 0.05, 0.5, 0.9, 0.999])


def awkward(x):
    """Plain; far from zero; tiny; skewed over many decades; heavy on both sides."""
    a, b = x
    return jnp.array(
        [a, 1e9 + a, 1e-30 * a, jnp.exp(4 * a), jnp.tan(np.pi * (b - 0.5))]
    )


@pytest.fixture(scope="module")
def pair():
    method, key = uq.MonteCarlo(200_001), jax.random.key(1)
    y = jax.vmap(awkward)(INPUTS.sample(method, key=key))
    return uq.propagate(awkward, INPUTS, method=method, key=key), np.asarray(y)


def test_moments_are_those_of_the_sample(pair):
    result, y = pair
    assert_allclose(result.mean, y.mean(0), rtol=1e-8)
    assert_allclose(result.std, y.std(0, ddof=1), rtol=1e-8)
    assert_allclose(result.skewness, stats.skew(y), rtol=1e-6, atol=1e-4)
    assert_allclose(result.kurtosis, stats.kurtosis(y, fisher=False), rtol=1e-5)
    assert_allclose(result.std_error, stats.sem(y), rtol=1e-8)
    assert_allclose(result.quantile(np.array([0, 1])), [y.min(0), y.max(0)], rtol=1e-9)
    assert result.model_calls == len(y)
    assert result.outside_share is None


def test_quantiles_and_cdf_are_well_within_sampling_error(pair):
    result, y = pair
    quantiles = np.asarray(result.quantile(Q))
    ranks = np.mean(y[:, None] <= quantiles, axis=0)
    error = np.sqrt(Q * (1 - Q) / len(y))[:, None]
    assert np.all(np.abs(ranks - Q[:, None]) < 0.4 * error)
    assert_allclose(result.cdf(quantiles[:, 3])[:, 3], Q, rtol=1e-6)


def test_histogram_and_density(pair):
    result, y = pair
    counts, edges = result.histogram(30)
    exact, exact_edges = np.histogram(y[:, 0], 30)
    assert_allclose(edges[:, 0], exact_edges, atol=1e-12)
    assert np.all(np.abs(counts[:, 0] - exact) <= 0.5 * np.sqrt(exact) + 1)
    assert_allclose(counts.sum(0), len(y))
    at = np.linspace(-3, 3, 7)
    kernel = stats.norm.pdf(at[:, None], y[:, 0], 0.2).mean(1)
    assert_allclose(result.density(at, bandwidth=0.2)[:, 0], kernel, rtol=2e-3)
    assert_allclose(result.density(at)[:, 0], stats.norm.pdf(at), atol=0.006)


def test_default_bandwidth_is_silvermans(key):
    method = uq.MonteCarlo(200)
    y = np.asarray(INPUTS.sample(method, key=key))[:, 1]
    result = uq.propagate(lambda x: x[1], INPUTS, method=method, key=key)
    width = 0.9 * min(y.std(), stats.iqr(y) / 1.349) * len(y) ** -0.2
    at = np.array([-0.1, 0.5, 1.1])
    kernel = stats.norm.pdf(at[:, None], y, width).mean(1)
    assert_allclose(result.density(at), kernel, rtol=0.01)


def test_constant_and_discrete_outputs(key):
    def model(x):
        return jnp.array([7.0, x[1] > 0.75, jnp.clip(x[0], 1, 2) - 1])

    result = uq.propagate(model, INPUTS, method=uq.Sobol(2**14), key=key)
    assert result.std[0] == 0
    assert_allclose(result.mean[:2], [7, 0.25])
    assert_allclose(result.quantile(0.5), [7, 0, 0], atol=1e-12)
    assert_allclose(result.quantile(0.9), [7, 1, stats.norm.ppf(0.9) - 1], atol=2e-3)
    assert_allclose(result.cdf(0.0), [0, 0.75, stats.norm.cdf(1)], atol=1e-3)


def test_point_masses_beside_a_continuum(key):
    def model(x):
        return jnp.where(x[1] < 0.1, 0.3, jnp.clip(x[0], -1.1, 1.7))

    result = uq.propagate(model, INPUTS, method=uq.Sobol(2**14), key=key)
    at = np.array([-1.1, 0.3 - 1e-9, 0.3, 1.7 - 1e-9])
    assert_allclose(
        result.cdf(at), 0.9 * stats.norm.cdf(at) + 0.1 * (at >= 0.3), atol=2e-3
    )


def test_nan_is_counted_and_left_out(key):
    with pytest.warns(uq.JaxuqWarning, match="256 of 1,024"):
        result = uq.propagate(
            lambda x: jnp.where(x[1] < 0.25, jnp.nan, x[1]),
            INPUTS,
            method=uq.Sobol(1024),
            key=key,
        )
    assert result.nan_count == 256
    assert_allclose(result.mean, 0.625, atol=1e-3)


@pytest.mark.parametrize(
    "read",
    [
        lambda r: r.cdf(0.0),
        lambda r: r.density(0.0),
        lambda r: r.histogram(3)[0][0],
    ],
)
def test_gradient_of_a_histogram_raises(read, pair):
    result = pair[0]

    def moved(shift):
        return jnp.sum(read(jax.tree.map(lambda leaf: leaf + shift, result)))

    with pytest.raises(ValueError, match="counting samples"):
        jax.grad(moved)(0.0)


def test_superquantiles_are_those_of_the_sample(pair):
    result, y = pair
    for q, found in zip(Q, result.superquantile(Q), strict=True):
        level = np.quantile(y, q, axis=0, method="inverted_cdf")
        excess = np.maximum(y - level, 0) / (1 - q)
        error = np.abs(found - level - excess.mean(0))
        assert np.all(error < 0.05 * stats.sem(excess))
    assert_allclose(result.superquantile(1.0), y.max(0), rtol=1e-9)


def test_a_rare_output_in_tiny_units(key):
    def loss(x):
        return 1e-25 * jnp.maximum(x[0] - 3.4, 0)

    method = uq.Sobol(2**18, dtype="float32")
    result = uq.propagate(loss, INPUTS, method=method, key=key)
    square = stats.norm.expect(lambda a: (a - 3.4) ** 2, lb=3.4)
    assert_allclose(result.std, 1e-25 * square**0.5, rtol=0.15)
    exact = stats.norm.ppf(0.9999) - 3.4
    assert_allclose(result.quantile(0.9999), 1e-25 * exact, rtol=0.15)
