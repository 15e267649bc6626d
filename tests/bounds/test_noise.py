"""What each method promises when the model has a uniform random error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

ERROR = 0.01
SIZES = [10, 100, pytest.param(1000, marks=pytest.mark.slow)]


def trials(method, slopes, repeats):
    """Results for a noisy linear black box on the unit box about zero, stacked."""
    rng = np.random.default_rng(len(slopes))
    results = [
        uq.bounds(
            lambda x: slopes @ x + ERROR * (2 * rng.random() - 1),
            np.zeros(len(slopes)),
            1,
            method=method,
            model_error=ERROR,
            key=key,
        )
        for key in jax.random.split(jax.random.key(1), repeats)
    ]
    return jax.tree.map(lambda *leaves: np.array(leaves), *results)


def mixed(n):
    return np.linspace(0.5, 1.5, n) * (-1) ** np.arange(n)


def assert_rate(hits, rate):
    assert abs(hits.mean() - rate) < 3.5 * np.sqrt(rate * (1 - rate) / len(hits))


@pytest.mark.parametrize("n", SIZES)
def test_one_at_a_time_always_encloses(n):
    result = trials(uq.OneAtATime(), mixed(n), 100)
    assert np.all((result.lower <= -n) & (result.upper >= n) & (result.reached[1] <= n))


def test_one_at_a_time_margin_is_attained_by_the_worst_errors():
    def model(x):
        return x.sum() + (-ERROR if x.any() else ERROR)

    result = uq.bounds(model, np.zeros(5), 1, method=uq.OneAtATime(), model_error=ERROR)
    assert_allclose(result.lower, -5)


@pytest.mark.parametrize("n", SIZES)
def test_balanced_holds_at_its_confidence(n):
    result = trials(uq.Balanced(), mixed(n), 300)
    assert np.mean((result.lower <= -n) & (result.upper >= n)) >= result.confidence
    assert_allclose(result.margin, ERROR * np.sqrt(6 * n + 3))
    scores = (result.value + result.spread - n) / (result.exact_margin / 3)
    assert abs(scores.std() - 1) < 3.5 / np.sqrt(600)


def test_exact_variance_when_all_effects_share_a_sign():
    result = trials(uq.Balanced(exact=True), np.ones(50), 600)
    assert_allclose((result.margin / 3 / ERROR) ** 2, 0.647, atol=1e-3)
    scores = (result.value + result.spread - 50) / (result.margin / 3)
    assert abs(scores.std() - 1) < 3.5 / np.sqrt(1200)


@pytest.mark.parametrize("method", [uq.Balanced(), uq.CauchyDeviates(200)])
def test_noise_alone_proves_no_violation(method):
    result = trials(method, np.full(100, 1e-4), 30)
    assert set(result.check(0.0101)) == {"cannot be guaranteed"}
    assert np.all(result.upper >= 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("improved", [False, True])
@pytest.mark.parametrize("n", SIZES)
def test_cauchy_is_within_a_fifth_19_times_in_20(n, improved):
    result = trials(uq.CauchyDeviates(200, improved=improved), mixed(n), 300)
    assert_rate(abs(result.spread / n - 1) < 0.2, 0.95)
    assert np.mean(result.upper >= n) > 0.99 and np.mean(result.reached[1] <= n) > 0.99
    assert (result.value.std() < 0.15 * ERROR / np.sqrt(3)) == improved


def test_cauchy_scale_is_scipys_maximum_likelihood(key):
    draws = np.asarray(jax.random.cauchy(key, (198, 10))) @ mixed(10)
    slopes = np.stack([mixed(10), 1e-40 * mixed(10), np.zeros(10)])
    result = uq.bounds(
        lambda x: slopes @ x, np.zeros(10), 1, method=uq.CauchyDeviates(200), key=key
    )
    scale = stats.cauchy.fit(draws, floc=0)[1]
    assert_allclose(result.spread, scale * np.array([1, 1e-40, 0]), rtol=1e-4)


@pytest.mark.parametrize("count", [4, 25])
@pytest.mark.parametrize("n", SIZES)
def test_denoise_cuts_noise_by_the_root_of_the_count(n, count, key):
    rng, slopes = np.random.default_rng(0), mixed(n)
    model = uq.denoise(
        lambda x: slopes @ x + rng.uniform(-ERROR, ERROR), 0.1, count, key=key
    )
    errors = [model(x) - slopes @ x for x in rng.normal(size=(400, n))]
    gain = ERROR / np.sqrt(3 * np.mean(np.square(errors)))
    assert abs(gain / np.sqrt(count) - 1) < 3.5 / np.sqrt(800)


@given(st.sampled_from([1, 2, 7]), st.integers(0, 99), st.floats(0, 5))
def test_denoise_offsets_sum_to_zero_within_the_radius(count, seed, radius):
    seen = []
    uq.denoise(
        lambda x: seen.append(x) or 0.0, [radius, 0], count, key=jax.random.key(seed)
    )(np.zeros(2))
    assert len(seen) == count and np.all(np.abs(seen) <= [radius, 0])
    assert_allclose(np.sum(seen, axis=0), 0, atol=1e-13)


def test_a_denoised_jax_model_is_a_jax_model(key):
    def rough(x):
        return 2 * x + 1e-3 * jnp.sin(1e5 * x)

    model = uq.denoise(rough, 0.01, 64, key=key)
    x = np.linspace(0, 1, 500)[:, None]
    y = jax.jit(jax.vmap(model))(x)
    assert_allclose(y[7], model(x[7]), rtol=1e-9)
    assert np.std(y - 2 * x) < 0.35 * np.std(rough(x) - 2 * x)


def test_denoise_refuses_bad_input(key):
    with pytest.raises(ValueError, match="-1 for input 1"):
        uq.denoise(sum, [1, -1], 4, key=key)
    with pytest.raises(ValueError, match="count must be at least 1"):
        uq.denoise(sum, 1, 0, key=key)
    with pytest.raises(ValueError, match="each of the 3 inputs"):
        uq.denoise(sum, [1, 1], 4, key=key)(np.zeros(3))
