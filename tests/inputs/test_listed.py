import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxuq as uq
from jaxuq._inputs.inputs import require_continuous


@given(st.lists(st.integers(0, 9), min_size=6, max_size=6), st.permutations(range(6)))
def test_discrete_agrees_with_scipy(weights, values):
    p = np.add(weights, [1, 1, 0, 0, 0, 0]) / (sum(weights) + 2)
    ours, truth = uq.Discrete(values, p), stats.rv_discrete(values=(values, p))
    x, levels = np.arange(-1, 7, 0.5), np.linspace(0.0123, 0.9987, 16)
    assert_allclose(ours.cdf(x), truth.cdf(x), atol=1e-15)
    assert_allclose(ours.sf(x), truth.sf(x), atol=1e-15)
    assert_allclose(ours.pdf(x), truth.pmf(x), atol=1e-15)
    assert_array_equal(ours.ppf(levels), truth.ppf(levels))
    assert_array_equal(ours.from_normal(special.ndtri(levels)), truth.ppf(levels))
    assert_allclose([ours.mean, ours.std], [truth.mean(), truth.std()])
    occurs = truth.pmf(x) > 0
    assert_array_equal(ours.ppf(ours.cdf(x))[occurs], x[occurs])
    assert_array_equal(ours.isf(ours.sf(x))[occurs], x[occurs])


def test_a_very_rare_value_keeps_its_probability():
    law = uq.Discrete([-1, 0, 1], [1e-20, 1, 1e-18])
    assert_allclose(law.pdf([-1, 1]), [1e-20, 1e-18])
    low, high = special.ndtri(1e-20), -special.ndtri(1e-18)
    z = [low - 1e-6, low + 1e-6, high - 1e-6, high + 1e-6]
    assert_array_equal(law.from_normal(z), [-1, 0, 0, 1])
    assert_array_equal(law.ppf([0.9e-20, 1.1e-20]), [-1, 0])
    assert_array_equal(law.isf([0.9e-18, 1.1e-18]), [1, 0])


@pytest.mark.slow
def test_listed_inputs_are_sampled_and_differentiated(key):
    def inputs(top, p=0.25):
        laws = {
            "a": uq.Discrete([0, top], [1 - p, p]),
            "b": uq.Discrete([1, 2]),
            "c": uq.Empirical([0, 1, 5]),
        }
        return uq.Inputs(laws)

    def mean(*arguments):
        return inputs(*arguments).sample(uq.Sobol(4096), key=key).sum(1).mean()

    value, slope = jax.value_and_grad(mean)(4.0)
    assert_allclose([value, slope], [1 + 1.5 + 1.75, 0.25], rtol=1e-4)
    with pytest.raises(ValueError, match="jumps as its probabilities change"):
        jax.grad(mean, 1)(4.0, 0.25)
    assert inputs(4).discrete == ("a", "b")
    with pytest.raises(ValueError, match=r"Form needs .* 'a', 'b' are .* Use Sobol"):
        require_continuous(inputs(4), "Form", "Sobol")


@pytest.mark.parametrize("digits", [12, 0])
def test_empirical_interpolates_as_numpy_does(digits):
    samples = np.random.default_rng(0).gamma(2, size=40).round(digits)
    law, p = uq.Empirical(samples), (np.arange(39_000) + 0.5) / 39_000
    x = np.quantile(samples, p)
    assert_allclose(law.ppf(p), x, atol=1e-13)
    assert_allclose([law.mean, law.std], [x.mean(), x.std()], rtol=1e-6)
    at = np.r_[np.linspace(-1, 8, 37), samples.min(), samples.max()]
    assert_allclose(law.cdf(at), (x[:, None] <= at).mean(0), atol=3e-5)
    assert_allclose(law.sf(at), 1 - law.cdf(at), atol=1e-15)
    slopes = jax.vmap(jax.grad(law.cdf))(jnp.asarray(at + 0.01))
    assert_allclose(law.pdf(at + 0.01), slopes)
