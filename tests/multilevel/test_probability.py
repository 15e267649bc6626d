"""Multilevel probabilities and their gradients, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxuq as uq
from jaxuq import EstimateStatus as Status

pytestmark = pytest.mark.slow

H = (1 / 2, 1 / 4, 1 / 8, 1 / 16)
BUDGET = 2e7
METHOD = uq.Multilevel(H, rtol=0.02, order=2, cost=lambda h: h**-2, max_cost=BUDGET)
DEFAULTS = {"order": 2, "bias": 2, "tilt": 0.3, "curve": 0.05, "above": 3.7}
DEFAULTS |= dict.fromkeys(["shift", "jump", "hidden", "frozen", "fold", "hole"], 0)
DEFAULTS |= {"below": -np.inf, "nan_from": np.inf}


def probability(moving, p, key):
    """That a + curve b² passes a limit. `hidden` adds a mode that coarse meshes lack."""
    shift, curve, above = moving

    def solver(x, h):
        a = x[0] + p["frozen"] * (jax.lax.stop_gradient(x[0]) - x[0])
        y = a + curve * x[1] ** 2 + p["jump"] * (a > 3)
        y -= p["fold"] * (a - 3.8) ** 2
        y -= p["hole"] * jnp.maximum(0, 1 - (a - 4.3) ** 2 - x[1] ** 2) ** 2
        y += h ** p["order"] * (p["bias"] + p["tilt"] * x[2] + 0.1 * a)
        y = jnp.where((h < 0.1) & (x[0] < 3.5) & (x[0] > 3.5 - p["hidden"]), 9.0, y)
        return jnp.where(x[0] > p["nan_from"], jnp.nan, y)

    normal = uq.Normal(0, 1)
    inputs = uq.Inputs({"a": uq.Normal(shift, 1), "b": normal, "c": normal})
    result = uq.failure_probability(
        solver, inputs, below=p["below"], above=above, method=METHOD, key=key
    )
    return result.gradient_replicates, result


_RUN = jax.jit(jax.jacrev(probability, has_aux=True))


def numbers(changes):
    p = {name: float(value) for name, value in (DEFAULTS | changes).items()}
    return np.array([p["shift"], p["curve"], p["above"]]), p


def run(seed=0, **changes):
    """The estimate, and each replicate's gradient."""
    return _RUN(*numbers(changes), jax.random.key(seed))[::-1]


def exact(**changes):
    """The probability and its gradient, by Gauss-Hermite quadrature over b."""
    (shift, curve, above), p = numbers(changes)
    b, weights = np.polynomial.hermite_e.hermegauss(120)
    weights /= weights.sum()
    low, high = (limit - shift - curve * b**2 for limit in (p["below"], above))
    net = norm.pdf(high) - norm.pdf(low)
    slopes = np.stack([net, net * b**2, -norm.pdf(high)]) @ weights
    return (norm.cdf(low) + norm.sf(high)) @ weights, slopes


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"bias": -8},  # The coarsest mesh gives a probability 10,000 times too small.
        {"above": 7, "bias": 1},
        {"above": 0.5},
        {"above": -2},
        {"below": -3.6},
        {"curve": -0.3},
    ],
    ids=str,
)
def test_the_probability_and_its_gradient_are_the_continuums(changes):
    (result, slopes), (truth, gradient) = run(**changes), exact(**changes)
    assert holds(result, truth)
    assert abs(result.value / truth - 1) < 0.03
    assert result.status & ~Status.NEEDS_FINER_MESH.value == 0
    error = slopes.std(0, ddof=1) / 4
    assert np.all(
        abs(slopes.mean(0) - gradient) < 4 * error + 0.005 * abs(gradient).max()
    )
    assert np.all(error < 0.1 * abs(gradient).max())


def test_intervals_hold_over_seeds():
    results, truth = [run(seed)[0] for seed in range(100)], exact()[0]
    assert sum(holds(result, truth) for result in results) >= 93
    assert sum(result.converged for result in results) >= 95


def test_a_coarse_root_starts_the_fine_search():
    levels = run()[0].levels
    solves = np.diff(levels.cost) * np.square(H[1:])
    assert np.all(solves[1:] < 4)
    assert_allclose([levels.order, levels.variance_rate], [2, 4], rtol=0.2)
    assert_allclose(levels.mesh_error, 2.37 * np.square(H), rtol=0.1)


def test_lines_are_scanned_only_if_one_root_does_not_explain_them():
    def solves(**changes):  # On the coarsest mesh, for a line of level 1.
        return run(**changes)[0].levels.cost[1] * H[0] ** 2

    assert solves() < 25 < 45 < solves(fold=2, curve=0)


def test_lines_follow_the_curvature():
    result = run(curve=0.1, bias=0, tilt=0)[0]
    b, weights = np.polynomial.hermite_e.hermegauss(120)
    unweighted = norm.sf(3.7 - 0.1 * b**2) ** 2 @ weights / weights.sum()
    assert result.levels.variance[0] < unweighted / 100


@pytest.mark.parametrize("bias", [-1, 0.5])
def test_a_band_of_failures_is_measured_to_its_far_edge(bias):
    edges = 3.8 + np.roots([-2, 1, 0.1])
    truth = np.ptp(norm.sf(edges))
    results = [run(seed, fold=2, curve=0, bias=bias)[0] for seed in range(10)]
    assert sum(holds(result, truth) for result in results) >= 9
    assert_allclose([result.value for result in results], truth, rtol=0.05)


def test_roots_that_come_and_go_are_allowed_for_on_the_fine_levels():
    # Some lines graze a safe hollow inside the failure region.
    a, b = np.meshgrid(np.arange(3, 8, 0.002) + 0.001, np.arange(-1, 1, 0.004) + 0.002)
    safe = (a > 3.7) & (a - np.maximum(0, 1 - (a - 4.3) ** 2 - b**2) ** 2 < 3.7)
    truth = norm.sf(3.7) - np.sum(safe * norm.pdf(a) * norm.pdf(b)) * 0.002 * 0.004
    results = [run(seed, hole=1, curve=0, bias=0.5)[0] for seed in range(8)]
    assert all(holds(result, truth) for result in results)
    for levels in (result.levels for result in results):
        allowed = levels.std_error[-1] ** 2 * levels.samples[-1]
        assert allowed > 0.99 * levels.variance[-2] * 0.5**levels.order


def test_failures_that_only_the_finest_mesh_has_are_not_lost():
    # The roots know nothing of this stretch. Only the probes can see it.
    result = run(hidden=0.3)[0]
    assert result.levels.mean.sum() > 3 * exact()[0]
    assert result.status & Status.NOT_CONVERGING


def test_meshes_that_do_not_converge_get_no_interval():
    result = run(order=-0.3, bias=0.3)[0]
    assert result.status == Status.NOT_CONVERGING
    assert result.interval == (0, 1)
    assert "do not shrink" in str(result)


def test_a_slow_order_needs_a_finer_mesh():
    result = run(order=0.7)[0]
    assert result.status == Status.NEEDS_FINER_MESH
    assert holds(result, exact()[0])
    assert "About h = " in result.problems[0]


def test_a_jump_is_named_and_has_no_gradient():
    result, slopes = run(jump=3, above=4.5)
    assert result.status & Status.LOST_ROOTS and result.status & Status.GRADIENT_AT_JUMP
    assert np.isnan(slopes).all()


def test_a_wrong_derivative_is_named():
    result, slopes = run(frozen=0.5, tilt=0)
    assert holds(result, exact()[0])
    assert result.status == Status.WRONG_DERIVATIVE and np.isnan(slopes).all()


def test_nan_counts_as_failure_and_the_interval_spans_both_readings():
    result = run(nan_from=3.5)[0]
    assert result.status & Status.NAN and result.nan_count > 0
    assert holds(result, exact()[0]) and holds(result, norm.sf(3.5))


def test_no_failures_and_no_safe_points_still_get_intervals():
    never, always = run(above=1e3, curve=0)[0], run(above=-1e3)[0]
    assert never.value == 0 and never.status == Status.NO_FAILURES
    assert never.interval[0] == 0 < never.interval[1] < 0.2
    assert_allclose(always.value, 1)
    assert always.converged and 0.8 < always.interval[0] < 1
    assert np.isnan(run(above=np.nan)[0].value)


def test_it_exports_for_cuda_with_its_gradient(key):
    exported = jax.export.export(_RUN, platforms=["cuda"])(*numbers({}), key)
    assert "callback" not in exported.mlir_module()


def test_several_outputs_and_limits_of_a_coarse_bar(key):
    def frequencies(x, h):
        n = round(1 / h)
        return jnp.stack([1.0, 2.0]) * jnp.sqrt(x[0]) * jnp.sinc(1 / n) ** -2

    inputs = uq.Inputs({"stiffness": uq.Uniform(0.81, 1.21)})
    method = uq.Multilevel([1 / 4, 1 / 8, 1 / 16, 1 / 32], order=2, rtol=0.05)
    below = np.array([[0.95, 2.0], [0.92, 2.1], [1.0, 1.9]])
    result = uq.failure_probability(
        frequencies, inputs, below=below, method=method, key=key
    )
    truth = ((below / [1, 2]) ** 2 - 0.81) / 0.4
    assert np.all((result.interval[0] <= truth) & (truth <= result.interval[1]))
    assert result.levels.samples.shape == (4, 3, 2)
    assert result.gradient_replicates.shape == (16, 3, 2)
    assert str(result.levels).count("Entry") == 6
