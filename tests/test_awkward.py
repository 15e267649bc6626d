"""Every method for moments, sensitivity and bounds, on every awkward model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from tests.awkward_models import AWKWARD, DIRECTION, INPUTS, MEANS, STDS, inputs

# Over this box the score runs from -REACH to REACH.
RADIUS = STDS / 10
REACH = np.abs(DIRECTION).sum() / 10
# An adjoint makes no difference to a method that takes no derivative, so one will do.
BY_VALUE = [c for c in AWKWARD if "Diffrax" not in c.name or "Recursive" in c.name]


def over(*quick, cases=AWKWARD):
    """Each case, of which only those named are in the everyday suite."""
    marked = [
        pytest.param(case, marks=() if case.name in quick else pytest.mark.slow)
        for case in cases
    ]
    return pytest.mark.parametrize("case", marked, ids=str, indirect=True)


@pytest.fixture
def case(request):
    with request.param.precision():
        yield request.param


@over()
def test_propagate_and_its_gradient(case, key):
    def statistics(shift):
        result = uq.propagate(
            case.model, inputs(shift), method=uq.Sobol(2**14), key=key
        )
        values = jnp.array(
            [result.mean, result.quantile(0.9), result.superquantile(0.9)]
        )
        return values, (values, result.std)

    z = stats.norm.ppf(0.9)
    if case.on_host:
        values, std = statistics(0.0)[1]
        with pytest.raises(ValueError, match="only outside jit, vmap and grad"):
            jax.jacrev(statistics, has_aux=True)(0.0)
    else:
        slopes, (values, std) = jax.jit(jax.jacrev(statistics, has_aux=True))(0.0)
        exact = case.expect(case.slope), case.slope(z), case.expect(case.slope, z)
        assert_allclose(slopes, exact, rtol=0.01)
    assert_allclose(values, [case.mean, case.output(z), case.superquantile(0.9)], 3e-3)
    assert_allclose(std, case.std, rtol=3e-3)


@over("times 1e-25 in float32", cases=BY_VALUE)
def test_sobol_indices(case, key):
    result = uq.sobol_indices(case.model, INPUTS, method=uq.Sobol(2**13), key=key)
    assert_allclose(result.first, case.sobol_first, atol=0.01)
    assert_allclose(result.total, 1 - case.sobol_first[::-1], atol=0.01)


@over("while_loop", "custom_vjp", "NumPy black box", "times 1e+25 in float32")
def test_local_sensitivity(case):
    if case.on_host:
        with pytest.raises(ValueError, match="local_sensitivity use sobol_indices"):
            uq.local_sensitivity(case.model, INPUTS)
        return
    result = uq.local_sensitivity(case.model, INPUTS)
    assert_allclose(result.scaled, case.slope(0.0) * DIRECTION, rtol=1e-5)
    assert_allclose(result.std, case.slope(0.0), rtol=1e-5)


@over("NumPy black box", "times 1e-25 in float32")
def test_bounds_by_autodiff_and_by_search(case):
    if case.on_host:
        with pytest.raises(ValueError, match="Autodiff use method=OneAtATime"):
            uq.bounds(case.model, MEANS, RADIUS)
        return
    result = uq.bounds(case.model, MEANS, RADIUS, search=True)
    assert_allclose(result.spread, case.slope(0.0) * REACH, rtol=1e-5)
    ends = case.output(np.array([-REACH, REACH]))
    assert_allclose([result.inner.lower, result.inner.upper], ends, rtol=1e-5)


@over("NumPy black box", cases=BY_VALUE)
def test_bounds_by_runs_and_denoise(case, key):
    # One compilation serves every run that is made on its own.
    model = case.model if case.on_host else jax.jit(lambda x: case.model(x))
    spread = case.slope(0.0) * REACH
    for method in (uq.OneAtATime(), uq.Balanced()):
        result = uq.bounds(model, MEANS, RADIUS, method=method, confirm=True)
        assert_allclose(result.spread, spread, rtol=0.02)

    def cauchy(key):
        return uq.bounds(model, MEANS, RADIUS, method=uq.CauchyDeviates(200), key=key)

    smooth = uq.denoise(model, RADIUS, 8, key=key)
    transform = (lambda f: f) if case.on_host else jax.jit
    result, average = transform(lambda key: (cauchy(key), smooth(MEANS)))(key)
    assert not result.nonlinear
    assert abs(np.log(result.spread / spread)) < 4 * np.sqrt(2 / 200)
    assert abs(average - case.output(0.0)) < 0.01 * spread
