"""`Form` on strongly curved boundaries, and the design point that it reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxuq as uq

KEY = jax.random.key(0)
INPUTS = uq.Inputs({name: uq.Normal(0, 1) for name in "abc"})


def paraboloid(height, curvatures, centre, x):
    return height - x[0] + curvatures @ (x[1:] - centre) ** 2


def form(*shape):
    model = Partial(paraboloid, *(np.array(each, float) for each in shape))
    return uq.failure_probability(model, INPUTS, below=0.0, method=uq.Form(), key=KEY)


def test_a_strongly_curved_boundary():
    pf = form(4.5, [4, 0.15], [1, 1.5])
    assert pf.converged
    assert_allclose(pf.beta, 4.7455, atol=5e-5)
    assert_allclose(pf.value, 1.07e-7, rtol=0.05)
    assert "beta 4.745" in str(pf)
    assert "beta=4.745" in repr(pf)


def pair(lower, upper):
    return st.tuples(*[st.floats(lower, upper)] * 2).map(np.array)


@given(st.floats(0.5, 6), pair(-2, 2), pair(-2, 2))
def test_the_design_point_of_any_paraboloid(height, exponents, centre):
    curvatures = 10**exponents

    def across(a):
        return 2 * a * curvatures * centre / (1 + 2 * a * curvatures)

    # Lagrange's conditions leave one equation, for the first coordinate.
    a = optimize.brentq(
        lambda a: paraboloid(height, curvatures, centre, np.r_[a, across(a)]), 0, 20
    )
    point = np.r_[a, across(a)]
    pf = form(height, curvatures, centre)
    assert_allclose(pf.beta, np.linalg.norm(point), atol=1e-4)
    assert_allclose(pf.design_point, point, atol=0.02)
    assert_allclose(pf.importance_factors, point**2 / (point @ point), atol=0.01)


def test_the_design_point_of_correlated_inputs_for_several_limits():
    stds, slopes = np.array([2.0, 0.5]), np.array([1.0, -3.0])
    correlation = np.array([[1, 0.6], [0.6, 1]])
    inputs = uq.Inputs({"a": uq.Normal(1, 2), "b": uq.Normal(0, 0.5)}, correlation)
    limits, method = np.array([-4.0, 2.0]), uq.Form(starts=1, second_order=False)
    pf = uq.failure_probability(
        lambda x: slopes @ x, inputs, below=limits, method=method, key=KEY
    )
    covariance = correlation * np.outer(stds, stds)
    std = np.sqrt(slopes @ covariance @ slopes)
    beta = (1 - limits) / std
    assert_allclose(pf.beta, beta)
    assert_allclose(pf.value, stats.norm.sf(beta))
    assert_allclose(pf.design_point, [1, 0] - np.outer(beta, covariance @ slopes) / std)
    assert_allclose(pf.importance_factors, [[0.64, 0.36]] * 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [uq.Form(), uq.LineSampling(256)], ids=["form", "lines"]
)
def test_a_stiffness_in_si_units_in_float32(method):
    inputs = uq.Inputs({"E": uq.LogNormal(2.1e11, 1e10), "I": uq.Normal(8e9, 4e8)})
    with jax.enable_x64(False):
        pf = uq.failure_probability(
            jnp.prod, inputs, below=1.3e21, method=method, key=KEY
        )
    assert_allclose(pf.value, 1.94e-4, rtol=0.01)
