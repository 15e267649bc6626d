import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import jaxuq as uq

INPUTS = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)})


def first(x):
    return x[0]


def estimate(model=first, n=1000, inputs=INPUTS, **options):
    options = {"method": uq.MonteCarlo(n), "key": jax.random.key(0), **options}
    return uq.failure_probability(model, inputs, **options)


def test_no_failures_give_an_upper_bound():
    pf = estimate(below=-50)
    assert pf.value == 0 < pf.std_error
    assert_allclose(pf.interval, [0, 0.003682], atol=5e-7)
    assert_allclose(estimate(below=50).interval, [1 - 0.003682, 1], atol=5e-7)
    assert "[0, 0.003682]" in str(pf)
    assert_allclose(estimate(below=-50, method=uq.Sobol(1000)).interval, pf.interval)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 200])
def test_thresholds_match_a_plain_count(count):
    def model(x):
        return jnp.round(x * 4) / 4  # Ties tell < from <=.

    y = np.asarray(model(INPUTS.sample(uq.MonteCarlo(5001), key=jax.random.key(0))))
    limits = np.round(np.random.default_rng(0).normal(size=(count, 1)) * 4) / 4
    below, above = y[:, None] < limits, y[:, None] >= limits + 1
    assert_allclose(estimate(model, 5001, below=limits).value, below.mean(0))
    both = estimate(model, 5001, below=limits, above=limits + 1)
    assert_allclose(both.value, (below | above).mean(0))


@pytest.mark.parametrize("n", [1, 17, 1025])
def test_exactly_n_points_are_counted(n):
    pf = estimate(below=np.inf, method=uq.LatinHypercube(n, chunk_size=32))
    assert pf.value == 1
    assert pf.model_calls == n


@pytest.mark.parametrize("below", [0.0, np.zeros(70)])
def test_nan_is_never_safe(below):
    with pytest.warns(uq.JaxuqWarning, match="NaN at 512 of 1,024"):
        pf = estimate(lambda x: jnp.sqrt(x[0]), below=below, method=uq.Sobol(1024))
    assert np.all(pf.nan_count == 512)
    assert np.all((pf.value == 0.5) & (pf.interval[0] == 0) & (pf.interval[1] >= 0.5))


def test_a_traced_nan_threshold_is_not_safe():
    assert np.isnan(jax.jit(lambda t: estimate(below=t).value)(jnp.nan))


def test_share_outside_the_fitted_region():
    surface = uq.fit(
        uq.Polynomial(), uq.evaluate(first, uq.designs.box_behnken(INPUTS))
    )
    pf = estimate(surface, below=np.array([-2.5, 0]), method=uq.Sobol(2**16))
    share = 1 - (1 - 2 * ndtr(-2)) ** 2
    assert_allclose(pf.outside_share, share, atol=1e-3)
    assert_allclose(pf.outside_failure_share, [1, share], atol=2e-3)
    with pytest.raises(ValueError, match="Reorder inputs"):
        estimate(
            surface, inputs=uq.Inputs({"b": INPUTS["b"], "a": INPUTS["a"]}), below=0
        )


@pytest.mark.slow
def test_counts_past_2_to_the_32_without_float64(python):
    script = """
import jax, jaxuq as uq
inputs, method = uq.Inputs({"z": uq.Normal(0, 1)}), uq.MonteCarlo(2**32 + 2**28 + 5)
pf = uq.failure_probability(lambda x: x[0], inputs, below=2.0, method=method, key=jax.random.key(0))
print(pf.value, pf.std_error, *pf.interval, pf.model_calls, pf.value.dtype.itemsize)
"""
    value, error, lower, upper, n, size = map(float, python("-c", script).split())
    assert (n, size) == (2**32 + 2**28 + 5, 4)
    assert value * n > 2**32
    assert_allclose(error, np.sqrt(ndtr(2) * ndtr(-2) / n), rtol=1e-3)
    assert abs(value - ndtr(2)) < 4 * error
    assert_allclose(upper - lower, 2 * 1.96 * error, rtol=0.05)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: estimate(below=t).value,
        lambda t: estimate(lambda x: x[0] * t, below=1).value,
        lambda t: estimate(inputs=uq.Inputs({"a": uq.Normal(t, 1)}), below=1).value,
    ],
)
def test_gradient_raises(function):
    for transformed in (
        jax.grad(function),
        jax.grad(jax.jit(function)),
        jax.jacfwd(function),
    ):
        with pytest.raises(ValueError, match="counting samples"):
            transformed(1.0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "below= for"),
        ({"below": np.nan}, "NaN"),
        ({"below": 2, "above": 1}, "swap them"),
        ({"below": 0, "confidence": 95}, "between 0 and 1"),
        ({"below": 0, "key": 3}, "jax.random.key"),
        ({"below": 0, "method": "sobol"}, "method must be"),
        ({"below": 0, "inputs": {"a": uq.Normal(0, 1)}}, "jaxuq.Inputs"),
        ({"below": 0, "model": lambda x: jnp.exp(math.sin(x[0]))}, "cannot trace"),
        ({"below": 0, "model": lambda x: jnp.outer(x, x)}, "scalar or 1-D"),
        ({"below": np.zeros(3), "model": lambda x: x}, "do not broadcast"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        estimate(**options)
