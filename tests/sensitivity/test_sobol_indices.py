import io
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

ANGLES = uq.Inputs({name: uq.Uniform(-np.pi, np.pi) for name in "abc"})
ALONE, MIXED = (
    np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0]),
    0.01 * np.pi**8 * 8 / 225,
)
VARIANCE = ALONE.sum() + MIXED
ISHIGAMI = np.array([ALONE, ALONE + MIXED * np.array([1, 0, 1])]) / VARIANCE


def ishigami(x):
    return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2


def test_ishigami_in_any_units_and_its_plot(key):
    result = uq.sobol_indices(
        lambda x: ishigami(x) * jnp.array([1, 1e-9]) + jnp.array([1e6, 0]),
        ANGLES,
        key=key,
    )
    for output in (0, 1):
        assert_allclose(
            [result.first[output], result.total[output]], ISHIGAMI, atol=2e-3
        )
    assert_allclose(result.variance, [VARIANCE, 1e-18 * VARIANCE], rtol=1e-3)
    assert result.model_calls == 5 * 2**17
    ax = uq.plots.sobol_indices(result, ax=Figure().subplots(), output=1)
    assert_allclose(
        [bar.get_width() for bar in ax.patches], ISHIGAMI.ravel(), atol=2e-3
    )
    ax.figure.savefig(io.BytesIO())


@pytest.mark.slow
def test_g_function_with_an_unused_input(key):
    a = np.array([0, 1, 4.5, 9, 99])
    inputs = uq.Inputs({f"x{i}": uq.Uniform(0, 1) for i in range(6)})
    result = uq.sobol_indices(
        lambda x: jnp.prod((jnp.abs(4 * x[:5] - 2) + a) / (1 + a)), inputs, key=key
    )
    own = np.r_[1 / (3 * (1 + a) ** 2), 0]
    whole = np.prod(1 + own)
    assert_allclose(result.first, own / (whole - 1), atol=2e-3)
    assert_allclose(result.total, own * whole / (1 + own) / (whole - 1), atol=2e-3)
    assert result.total[5] < 1e-25
    assert "x5" in str(result)


@pytest.mark.parametrize("sampler", [uq.MonteCarlo, uq.Sobol])
def test_coverage(sampler):
    def intervals(seed):
        result = uq.sobol_indices(
            ishigami, ANGLES, method=sampler(2048), key=jax.random.key(seed)
        )
        return jnp.array([result.first_interval, result.total_interval])

    found = jax.lax.map(intervals, jnp.arange(400))
    held = np.mean((found[:, :, 0] <= ISHIGAMI) & (found[:, :, 1] >= ISHIGAMI), axis=0)
    assert np.all(np.abs(held - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 400))


def test_interval_allows_for_the_error_in_the_variance():
    """A total index of 1 is a ratio of two sums that err together."""
    inputs = uq.Inputs({"a": uq.Exponential(1)})

    def total(seed):
        result = uq.sobol_indices(
            lambda x: x[0] ** 1.5,
            inputs,
            method=uq.LatinHypercube(1024),
            key=jax.random.key(seed),
        )
        return result.total[0], result.total_interval[1][0]

    found, upper = np.asarray(jax.lax.map(total, jnp.arange(400)))
    excess = ((upper - found) / stats.t.ppf(0.975, 15)) ** 2 - (found - 1) ** 2
    assert abs(excess.mean()) < 4 * stats.sem(excess)


def test_refusals_and_nan(key):
    options = {"method": uq.Sobol(64), "key": key}
    pair = {"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)}
    with pytest.raises(ValueError, match="need independent inputs"):
        uq.sobol_indices(jnp.sum, uq.Inputs(pair, [[1, 0.5], [0.5, 1]]), **options)
    with pytest.raises(ValueError, match="The output is constant"):
        uq.sobol_indices(lambda x: 0.1, ANGLES, **options)
    with pytest.warns(uq.JaxuqWarning, match="NaN"):
        result = uq.sobol_indices(
            lambda x: jnp.sqrt(x[0]), ANGLES, tolerance=9, **options
        )
    assert result.nan_count > 0


def test_constant_outputs_leave_the_others_and_their_gradient_alone(key):
    def first(weight):
        def model(x):
            one = jnp.sin(weight * x[0]) ** 2 + jnp.cos(weight * x[0]) ** 2
            return jnp.array([weight * x[0] + x[1], 0.1, one])

        result = uq.sobol_indices(model, ANGLES, method=uq.Sobol(4096), key=key)
        return result.first[0, 0], result

    with pytest.warns(uq.JaxuqWarning, match="Output 1, 2 is constant.* are NaN"):
        slope, result = jax.grad(first, has_aux=True)(2.0)
    assert_allclose([result.first[0, 0], slope], [4 / 5, 4 / 25], atol=2e-3)
    assert np.isnan(result.total[1:]).all()
    assert result.constant.tolist() == [False, True, True]


@pytest.mark.slow
def test_a_heavy_tail_is_right_or_is_not_converged():
    inputs = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)})

    def growth(slopes, x):  # One function, so that it compiles once.
        return jnp.exp(slopes @ x)

    def indices(slopes, seed):
        model = jax.tree_util.Partial(growth, slopes)
        return uq.sobol_indices(
            model, inputs, method=uq.Sobol(2**13), key=jax.random.key(seed)
        )

    kept = 0
    for steepness in np.linspace(0.1, 1, 10):
        slopes = steepness * np.array([2.5, 1.5])
        total = 1 - np.expm1(slopes[::-1] ** 2) / np.expm1(slopes @ slopes)
        for seed in range(10):
            with warnings.catch_warnings(record=True, action="always") as caught:
                result = indices(slopes, seed)
            assert len(caught) == (not result.converged)
            if result.converged:
                kept += 1
                assert_allclose(result.total, total, atol=0.05)
    assert kept >= 20
    assert "have not converged" in str(caught[0].message)
    assert "NOT CONVERGED" in str(result)


def test_a_fitted_surface(key):
    runs = uq.evaluate(lambda x: x[0] + 2 * x[1], uq.designs.box_behnken(ANGLES))
    surface = uq.fit(uq.Polynomial(), runs)
    result = uq.sobol_indices(surface, ANGLES, method=uq.Sobol(4096), key=key)
    assert_allclose(result.total, [0.2, 0.8, 0], atol=2e-3)
