"""Several requirements, random limits and limit states, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxuq as uq

KEY, SIZES = jax.random.key(0), (0.4, 0.2, 0.1)
PLANE = uq.Inputs({name: uq.Normal(0, 1) for name in "ab"})
# The strength comes first, so the solver's x is not a prefix of the limit's.
WITH_STRENGTH = uq.Inputs(
    {"fy": uq.Normal(4, 0.8), "a": uq.Normal(0, 1), "b": uq.Normal(0, 1)},
    correlation=[[1, -0.4, 0], [-0.4, 1, 0], [0, 0, 1]],
)
OVERLAP = 0.8
sf = stats.norm.sf


def solver(x, h):
    """Three standard normal outputs, of orders 2, 1 and 2. The last overlaps the first."""
    third = OVERLAP * x[0] + (1 - OVERLAP**2) ** 0.5 * x[1]
    return np.array([x[0] + h**2, x[1] + 0.3 * h, third - h**2])


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


@pytest.fixture(scope="module")
def runs():
    return uq.evaluate(
        solver, uq.designs.space_filling(PLANE, mesh_sizes=SIZES, key=KEY)
    )


@pytest.fixture(scope="module")
def study():
    return uq.run_study(solver, PLANE, mesh_sizes=SIZES, above=[3, 2.8, 30], key=KEY)


def test_each_requirement_and_any_failing(study):
    first, second, far = study.requirements
    assert study.trusted and first.trusted and second.trusted
    assert holds(study, 1 - (1 - sf(3)) * (1 - sf(2.8)))
    assert holds(first, sf(3)) and holds(second, sf(2.8))
    assert_allclose(second.beta, 2.8, atol=0.02)
    orders = [each.diagnostics.order for each in study.surrogates]
    assert_allclose(orders, [2, 1, 2], atol=0.1)
    assert "P(y[1] >= 2.8)" in str(study)
    assert_allclose(first.curve([2.0]).value, sf(2), rtol=0.05)
    with pytest.raises(ValueError, match="requirements"):
        study.curve()
    # A requirement that is far from failure blocks nothing, and draws no run towards it.
    assert not far.trusted and far.interval[1] < 0.02 * study.value
    assert np.abs(study.runs.x).max() < 5


def test_a_decision_needs_evidence(study, runs):
    first, _, far = study.requirements
    assert [each.decide(2e-3) for each in study.requirements] == [
        "meets",
        "fails",
        "meets",
    ]
    assert first.decide(sf(3)) == far.decide(1e-12) == "undecided"
    assert study.decide(3e-3) == "fails"
    untested = uq.assess(runs.output(0), PLANE, above=4.5, key=KEY)
    assert not untested.confirmed
    assert untested.decide(2 * float(untested.interval[1])) == "undecided"
    assert untested.decide(0.1) == "meets"


@pytest.mark.parametrize("limit", [2.5, -2.5], ids=["rare", "likely"])
def test_overlapping_failures_count_once(runs, limit):
    result = uq.assess(runs, PLANE, above=[limit, np.inf, limit], key=KEY)
    survival = stats.multivariate_normal(cov=[[1, OVERLAP], [OVERLAP, 1]]).cdf(
        [limit] * 2
    )
    assert len(result.requirements) == 2 and result.surrogates[1] is None
    assert holds(result, 1 - survival)
    value = float(result.value)
    assert_allclose(min(value, 1 - value), min(survival, 1 - survival), rtol=0.06)


def test_a_random_strength_costs_no_runs_and_a_parallel_system_works():
    seen = []

    def margins(x, y):
        return jnp.array([x[0] - y[0], jnp.maximum(1.5 - y[0], 1.5 - y[1])])

    result = uq.run_study(
        lambda x, h: seen.append(x.shape) or solver(x, h),
        WITH_STRENGTH,
        mesh_sizes=SIZES,
        limit_state=margins,
        limit_inputs=["fy"],
        key=KEY,
    )
    assert set(seen) == {(2,)} and result.runs.names == ("a", "b")
    first = uq.designs.space_filling(PLANE, mesh_sizes=SIZES, key=KEY)
    assert_allclose(result.runs.x[: len(first)], first.x, atol=1e-12)
    yielding, both = result.requirements
    assert result.trusted
    assert holds(yielding, sf(4 / (0.64 + 1 + 2 * 0.4 * 0.8) ** 0.5))
    assert holds(both, sf(1.5) ** 2)
    assert_allclose(yielding.failure_point[0], yielding.failure_point[1], atol=0.05)


def test_a_limit_state_agrees_with_the_same_threshold(runs):
    plain = uq.assess(runs.output(0), PLANE, above=2.0, key=KEY)
    stated = uq.assess(
        runs.output(0), PLANE, limit_state=lambda x, y: 1e9 * (2 - y), key=KEY
    )
    assert_allclose(
        [stated.value, *stated.interval], [plain.value, *plain.interval], rtol=0.05
    )


def test_an_undefined_limit_is_not_trusted(runs):
    result = uq.assess(
        runs, PLANE, limit_state=lambda x, y: jnp.sqrt(2 - y[0]) + 1, key=KEY
    )
    assert "the limit is NaN" in result.verdict
    assert_allclose(result.value, sf(2), rtol=0.05)


def test_a_marker_in_one_output_counts_once(runs):
    y = np.where((runs.x[:, 1:] > 1.5) & [False, True, False], -999, runs.y)
    result = uq.assess(
        runs.replace(y=y), PLANE, above=[3, 3, 3], key=KEY, failed_values=[-999]
    )
    assert "-999" in result.verdict and result.decide(0.9) == "undecided"
    assert result.value < 1.1 * max(each.value for each in result.requirements)


def test_suggestions_leave_out_the_limits_inputs(runs):
    design = uq.suggest(
        runs, WITH_STRENGTH, limit_state=lambda x, y: x[0] - y[0], n=3, key=KEY
    )
    assert design.names == ("a", "b") and len(design) == 3


def test_an_interrupted_study_of_several_outputs_goes_on(study):
    calls = []

    def interrupted(x, h):
        if len(calls) == 18:
            raise KeyboardInterrupt
        calls.append(x)
        return solver(x, h)

    with pytest.raises(KeyboardInterrupt) as caught:
        uq.run_study(interrupted, PLANE, mesh_sizes=SIZES, above=[3, 2.8, 30], key=KEY)
    assert_array_equal(caught.value.runs.finite().y, study.runs.y[:18])


@pytest.mark.parametrize(
    ("inputs", "options", "words"),
    [
        (PLANE, {"above": [1, 2]}, "one limit for each"),
        (PLANE, {"above": [np.inf] * 3}, "Every limit is infinite"),
        (PLANE, {"below": [np.inf, 0, 0]}, "always fails"),
        (PLANE, {"above": np.ones(21)}, "at most 20"),
        (PLANE, {}, "assess_output"),
        (PLANE, {"above": [1, 2, 3], "limit_state": min}, "either"),
        (PLANE, {"limit_state": lambda x, y: y[0] < 1}, "margins"),
        (PLANE, {"limit_state": lambda x, y: jnp.ones(21)}, "at most 20"),
        (PLANE, {"limit_state": lambda x, y: np.sin(y)}, "JAX function"),
        (PLANE, {"limit_state": lambda x, y: y * jnp.nan}, "NaN"),
        (WITH_STRENGTH, {"above": [1, 2, 3]}, "Neither the solver nor a limit uses fy"),
        (WITH_STRENGTH, {"limit_state": lambda x, y: x[1] - y}, "nor a limit uses fy"),
    ],
)
def test_bad_input(runs, inputs, options, words):
    with pytest.raises(ValueError, match=words):
        uq.assess(runs, inputs, key=KEY, **options)


def test_a_discrete_input_is_run_at_its_values_alone():
    values, chances = np.array([0.0, 1.0, 3.0]), np.array([0.6, 0.39, 0.01])
    inputs = uq.Inputs({"crew": uq.Discrete(values, chances), "a": uq.Normal(0, 1)})
    result = uq.run_study(
        lambda x, h: sum(x) + h**2, inputs, mesh_sizes=SIZES, above=4.5, key=KEY
    )
    assert result.trusted and holds(result, chances @ sf(4.5 - values))
    assert set(result.runs.x[:, 0]) == set(values)
    with pytest.raises(ValueError, match="not discrete"):
        uq.run_study(pytest.fail, inputs.select(["crew"]), above=2, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_lesser_requirement_behind_a_kink_is_settled(seed):
    """It is about 1% of the whole, and too rough to pass for negligible untested."""

    def kinked(x, h):
        return np.array([x[0], x[1] + 0.3 * abs(x[0] - 0.3 * x[1] + 0.5)]) + h**2

    result = uq.run_study(
        kinked, PLANE, mesh_sizes=SIZES, above=[1.5, 3.3], key=jax.random.key(seed)
    )
    assert result.trusted and len(result.runs) < 50
