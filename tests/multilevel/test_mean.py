"""Multilevel means, against closed forms. One family of solvers shares a compilation."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxuq as uq
from jaxuq import EstimateStatus as Status

H = (1 / 2, 1 / 4, 1 / 8, 1 / 16)
BUDGET = 3e6
METHOD = uq.Multilevel(H, rtol=0.005, cost=lambda h: h**-2, max_cost=BUDGET)
INPUTS = uq.Inputs({name: uq.Normal(0, 1) for name in "abc"})
TRACES = []


class Family(eqx.Module):
    """shift + exp(spread a) with a mesh error, and the indicator that this exceeds 1."""

    numbers: dict

    def __call__(self, x, h):
        TRACES.append(h)
        p = self.numbers
        error = h ** p["order"] * (p["bias"] + p["tilt"] * x[1])
        error += p["noise"] * jnp.sin(1e3 * x[2] / h) + p["drift"] * np.log(h)
        y = p["shift"] + jnp.exp(p["spread"] * x[0]) + error
        y = jnp.where(x[2] > p["nan_from"], jnp.nan, y)
        return p["unit"] * jnp.stack([y, jnp.where(p["jumps"] > 0, y > 1, 1.0)])


def family(**changes):
    numbers = {"order": 2, "bias": 1, "tilt": 0.5, "spread": 0.5, "unit": 1}
    numbers |= dict.fromkeys(["noise", "drift", "shift", "jumps"], 0)
    numbers |= {"nan_from": np.inf} | changes
    return Family({name: np.array(value, float) for name, value in numbers.items()})


def run(seed=0, **changes):
    key = jax.random.key(seed)
    return uq.propagate(family(**changes), INPUTS, method=METHOD, key=key)


def warned(words, **changes):
    with pytest.warns(uq.JaxuqWarning, match=words) as caught:
        result = run(**changes)
    assert caught[0].filename == __file__
    assert any(words in problem for problem in result.problems)
    assert not result.converged[0]
    return result


def holds(result, truth, output=0):
    return result.interval[0][output] <= truth <= result.interval[1][output]


MEAN = np.exp(0.125)


def test_the_mean_and_std_are_the_continuums():
    result = run()
    assert holds(result, MEAN)
    assert not holds(result, MEAN + H[-1] ** 2 * 2)
    assert np.diff(np.array(result.interval)[:, 0]) / 2 <= 0.005 * result.mean[0]
    assert_allclose(result.std[0], MEAN * np.expm1(0.25) ** 0.5, rtol=0.03)
    assert (result.mean[1], result.std[1]) == (1, 0)
    assert result.converged.all()
    assert "95% interval" in str(result) and "mean=[1.1" in repr(result)


def test_the_levels_show_the_true_terms_and_rates():
    levels = jax.tree.map(lambda x: x[..., 0], run().levels)
    steps = np.diff(np.square(H))
    assert np.all(abs(levels.mean - np.r_[MEAN + 0.25, steps]) < 4 * levels.std_error)
    assert_allclose(levels.variance[1:], (0.5 * steps) ** 2, rtol=0.6)
    assert_allclose(levels.mesh_error, np.square(H), rtol=0.2)
    assert_allclose([levels.order, levels.variance_rate], [2, 4], rtol=0.1)
    assert_allclose(levels.cost, np.cumsum(np.power(H, -2.0)))
    assert levels.total_cost == levels.samples @ levels.cost + levels.cost[0]
    assert levels.samples[0] >= 16 * levels.samples[-1]
    assert levels.sobol_gain[0] > 10
    rows = str(levels).splitlines()
    assert [row.split()[0] for row in rows[1:5]] == ["0.5", "0.25", "0.125", "0.0625"]


def test_the_plot_draws_the_levels():
    result = run()
    ax = uq.plots.levels(result)
    variances = result.levels.variance[:, 0]
    assert_allclose(ax.lines[1].get_ydata(), variances / variances[0])
    assert ax.get_legend().get_texts()[0].get_text() == "mesh error, $h^{2.0}$"
    ax.figure.canvas.draw()
    with pytest.raises(ValueError, match="method=Multilevel"):
        uq.plots.levels(INPUTS)


def test_a_result_depends_on_the_key_alone_and_compiles_once():
    first = run()
    TRACES.clear()
    assert eqx.tree_equal(first.interval, run().interval)
    assert run(seed=1).mean[0] != first.mean[0]
    assert not TRACES


def test_intervals_hold_over_seeds():
    assert sum(holds(run(seed), MEAN) for seed in range(100)) >= 93


@given(st.integers(-30, 30), st.floats(-1, 1), st.floats(1.5, 4))
def test_units_do_not_matter(power, bias, order):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uq.JaxuqWarning)
        plain, scaled = (
            run(bias=bias, order=order, unit=u) for u in (1, -(8.0**power))
        )
    assert_allclose(scaled.mean[0], -(8.0**power) * plain.mean[0], rtol=1e-9)
    assert abs(plain.mean[0] - MEAN) < 0.015


def test_it_says_which_finer_mesh_the_tolerance_needs():
    result = warned("finer mesh", order=0.7, bias=1)
    assert result.status[0] == Status.NEEDS_FINER_MESH
    assert holds(result, MEAN)
    assert result.levels.needed_size[0] < H[-1] / 2
    assert result.levels.total_cost[0] < BUDGET / 50


@pytest.mark.parametrize(
    "changes", [{"order": -0.5}, {"bias": 0, "drift": 0.05}, {"noise": 0.2}]
)
def test_differences_that_do_not_shrink_get_no_interval(changes):
    result = warned("do not shrink", **changes)
    assert result.status[0] == Status.NOT_CONVERGING
    assert (result.interval[0][0], result.interval[1][0]) == (-np.inf, np.inf)
    assert_allclose(result.mean[0], result.levels.mean[:, 0].sum())


def test_rounding_noise_need_not_shrink():
    result = run(bias=0, tilt=0, noise=1e-9)
    assert result.converged[0] and holds(result, MEAN)


def test_the_budget_is_spent_and_not_exceeded():
    result = warned("max_cost", spread=3)
    assert result.status[0] == Status.TOLERANCE_NOT_MET
    assert 0.99 * BUDGET < result.levels.total_cost[0] <= BUDGET


def test_a_mean_of_zero_stops_early_and_asks_for_atol():
    result = warned("give atol", shift=-MEAN)
    assert holds(result, 0)
    assert result.levels.total_cost[0] < BUDGET / 20


def test_nan_is_counted_and_left_out():
    result = warned("NaN", nan_from=1)
    share = result.nan_count[0] / result.levels.samples[:, 0].sum()
    assert_allclose(share, norm.sf(1), rtol=0.05)
    assert holds(result, MEAN)
    with pytest.warns(uq.JaxuqWarning):
        nothing = run(nan_from=-np.inf)
    assert np.isnan(nothing.mean[0]) and nothing.status[0] & Status.NAN


@pytest.mark.filterwarnings("ignore::jaxuq.JaxuqWarning")
def test_an_indicator_is_not_mistaken_for_converged():
    results = [run(seed, jumps=1, bias=0.5, tilt=0) for seed in range(20)]
    assert sum(holds(result, 0.5, output=1) for result in results) >= 18


@pytest.mark.slow
def test_gradients_of_a_forward_only_solver_under_jit_and_vmap(key):
    def moments(parameters):
        centre, time = parameters

        def euler(x, h):
            def step(state):
                return state[0] + h, state[1] * (1 + h * time * x[0])

            return jax.lax.while_loop(lambda s: s[0] < 1 - h / 2, step, (0.0, 1.0))[1]

        inputs = uq.Inputs({"rate": uq.Normal(centre, 0.2)})
        method = uq.Multilevel([1 / 16, 1 / 32, 1 / 64], order=1, rtol=0.002)
        result = uq.propagate(euler, inputs, method=method, key=key)
        return jnp.r_[result.mean, result.std, result.gradient_replicates]

    def exact(parameters):
        centre, time = parameters
        mean = jnp.exp(centre * time + (0.2 * time) ** 2 / 2)
        return jnp.stack([mean, mean * jnp.expm1((0.2 * time) ** 2) ** 0.5])

    points = jnp.array([[1.0, 1.0], [-0.5, 0.8]])
    found = jax.jit(jax.vmap(jax.jacrev(moments)))(points)
    truth = jax.vmap(jax.jacrev(exact))(points)
    assert_allclose(found[:, 0], truth[:, 0], rtol=0.006)  # The finest mesh is 2% off.
    assert_allclose(found[:, 1], truth[:, 1], rtol=0.03)
    assert_allclose(found[:, 2:].mean(1), found[:, 0])
    assert np.all(found[:, 2:].std(1) > 0)
    with pytest.raises(ValueError, match="first derivative only"):
        jax.eval_shape(jax.hessian(moments), points[0])


DEVICES = """
import jax, jax.numpy as jnp, jaxuq as uq
jax.config.update("jax_enable_x64", True)
def solver(x, h):
    return jnp.exp(x[0] * (1 + h * h))
def mean(shift, devices):
    method = uq.Multilevel([0.2, 0.1], order=2, rtol=0.002, devices=devices)
    inputs = uq.Inputs({"a": uq.Normal(shift, 0.5)})
    return uq.propagate(solver, inputs, method=method, key=jax.random.key(0)).mean
for devices in (None, jax.devices()):
    lowered = jax.jit(jax.value_and_grad(lambda s: mean(s, devices))).lower(0.0)
    print(int("all_gather" in lowered.as_text()), *map(float, lowered.compile()(0.0)))
"""


@pytest.mark.slow
def test_three_devices_take_the_same_samples(python):
    flags = (
        "--xla_force_host_platform_device_count=3 --xla_backend_optimization_level=0"
    )
    printed = python("-c", DEVICES, XLA_FLAGS=flags)
    one, three = np.array(printed.split(), float).reshape(2, 3)
    assert (one[0], three[0]) == (0, 1)
    assert_allclose(three[1:], one[1:], rtol=1e-10)
    assert_allclose(one[1:], MEAN, rtol=0.005)
