"""Derivatives of quantiles and superquantiles, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

Q = np.array([0.01, 0.3, 0.5, 0.9, 0.99])
Z = stats.norm.ppf(Q)
TAIL = stats.norm.pdf(Z) / (1 - Q)  # The mean of a standard normal beyond Z.
FLOOR = stats.norm.ppf(0.295)


def propagated(p, key, n=2**16):
    """At p = (0, 1, 1, FLOOR), a + w b is normal with a standard deviation of √2."""
    shift, spread, weight, floor = p
    inputs = uq.Inputs({"a": uq.Normal(shift, spread), "b": uq.Normal(0, 1)})

    def model(x):
        total = x[0] + weight * x[1]
        return jnp.array([x[0], total, jnp.exp(total), jnp.maximum(x[0], floor)])

    return uq.propagate(model, inputs, method=uq.MonteCarlo(n), key=key)


@pytest.fixture(scope="module")
def slopes():
    """For 24 keys: d(quantile, superquantile)[level, output] / dp."""

    def both(p, key):
        result = propagated(p, key)
        return jnp.array([result.quantile(Q), result.superquantile(Q)])

    jacobian = jax.jit(jax.jacfwd(both))
    at = jnp.array([0, 1, 1, FLOOR])
    return np.array([jacobian(at, jax.random.key(seed)) for seed in range(24)])


def assert_unbiased(found, exact):
    assert np.all(np.abs(found.mean(0) - exact) < 4 * stats.sem(found) + 1e-9)


def test_a_shift_is_exact_and_a_scale_has_no_bias(slopes):
    assert_allclose(slopes[:, :, :, :2, 0], 1, rtol=1e-9)
    assert_unbiased(slopes[:, 0, :, 0, 1], Z)
    assert_unbiased(slopes[:, 1, :, 0, 1], TAIL)


def test_a_weight_whose_effect_varies_along_the_level(slopes):
    assert_unbiased(slopes[:, 0, :, 1, 2], Z / 2**0.5)
    assert_unbiased(slopes[:, 1, :, 1, 2], TAIL / 2**0.5)
    assert slopes[:, 0, :, 1, 2].std(0).max() < 0.06


def test_a_lognormal_output(slopes):
    s = 2**0.5
    assert_unbiased(slopes[:, 0, :, 2, 0], np.exp(s * Z))
    beyond = np.e * (s * stats.norm.cdf(s - Z) + stats.norm.pdf(s - Z)) / (1 - Q)
    assert_unbiased(slopes[:, 1, :, 2, 2], beyond / s)


def test_a_point_mass_moves_alone(slopes):
    assert_allclose(slopes[:, 0, 0, 3], np.tile([0, 0, 0, 1], (24, 1)), atol=1e-12)
    # The level 0.3 is just beside it, but for a key that puts it inside.
    assert_allclose(np.median(slopes[:, 0, 1, 3], 0), [1, Z[1], 0, 0], atol=0.01)


@pytest.mark.slow
def test_derivatives_by_the_level_and_of_the_extremes(key):
    def read(shift, q):
        result = propagated((shift, 1, 1, 0), key)
        return jnp.array([result.superquantile(q), result.minimum, result.maximum])[
            :, 0
        ]

    by_shift, by_level = jax.jit(jax.jacrev(read, (0, 1)))(0.0, 0.9)
    assert_allclose(by_shift, 1)
    assert_allclose(by_level[0], (TAIL[3] - Z[3]) / 0.1, rtol=0.05)


@pytest.mark.parametrize("name", ["quantile", "superquantile"])
def test_a_second_derivative_is_refused(name, key):
    def read(spread):
        return getattr(propagated((0, spread, 1, 0), key, 64), name)(0.9)[1]

    for second in (jax.hessian(read), jax.grad(jax.grad(jax.jit(read)))):
        with pytest.raises(ValueError, match="first derivative only"):
            jax.eval_shape(second, 1.0)
