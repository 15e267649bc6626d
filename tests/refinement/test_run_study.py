"""One call from a solver to a trusted answer."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import pdist

import jaxuq as uq

KEY = jax.random.key(0)
INPUTS = uq.Inputs({"load": uq.LogNormal(1, 0.2), "area": uq.LogNormal(2, 0.1)})
SIZES = (0.2, 0.1, 0.05)
STUDY = {"mesh_sizes": SIZES, "above": 1.0, "order": 2, "key": KEY}
_VARIANCES = np.log1p(np.array([0.2, 0.05]) ** 2)
TRUTH = stats.norm.sf(
    (np.log(2) + (_VARIANCES[0] - _VARIANCES[1]) / 2) / _VARIANCES.sum() ** 0.5
)


def stress(x, h):
    return x[0] / x[1] * (1 - 2 * h**2)


class Counted:
    """A solver that counts its calls, and can be interrupted."""

    def __init__(self, most=np.inf):
        self.calls, self.most = 0, most

    def __call__(self, x, h):
        if self.calls >= self.most:
            raise KeyboardInterrupt
        self.calls += 1
        return stress(x, h)


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


@pytest.fixture(scope="module")
def answer():
    return uq.run_study(stress, INPUTS, **STUDY)


def test_it_ends_trusted_and_right_in_few_runs(answer):
    first = uq.designs.space_filling(INPUTS, mesh_sizes=SIZES, key=KEY)
    assert answer.trusted and holds(answer, TRUTH)
    assert len(first) < len(answer.runs) <= len(first) + 8
    assert_array_equal(answer.runs.x[: len(first)], first.x)
    again = uq.assess(answer.runs, INPUTS, above=1.0, order=2, key=KEY)
    assert (again.verdict, again.interval) == (answer.verdict, answer.interval)


def test_an_executor_changes_nothing_and_progress_shows(answer, capsys):
    with ThreadPoolExecutor(2) as pool:
        parallel = uq.run_study(stress, INPUTS, executor=pool, progress=True, **STUDY)
    assert_array_equal(parallel.runs.y, answer.runs.y)
    assert f"{len(answer.runs)}/60" in capsys.readouterr().err


def test_a_store_resumes_without_repeating_a_run(answer, tmp_path):
    options = STUDY | {"store": tmp_path / "runs.sqlite", "version": "1"}
    with pytest.raises(KeyboardInterrupt):
        uq.run_study(Counted(19), INPUTS, **options)
    result = uq.run_study(solver := Counted(), INPUTS, **options)
    assert solver.calls == len(answer.runs) - 19
    assert_array_equal(result.runs.y, answer.runs.y)
    assert uq.run_study(Counted(0), INPUTS, **options).trusted


@pytest.mark.filterwarnings("ignore::jaxuq.JaxuqWarning")
def test_a_new_budget_keeps_every_stored_run(tmp_path):
    options, solver = (
        STUDY | {"store": tmp_path / "runs.sqlite", "version": "1"},
        Counted(),
    )
    for budget in (10, 15, 60, 12):
        result = uq.run_study(solver, INPUTS, max_runs=budget, **options)
        assert solver.calls == len(result.runs)
    assert result.trusted
    other = uq.Inputs({"load": uq.LogNormal(5, 0.2), "area": INPUTS["area"]})
    assert uq.run_study(stress, other, max_runs=9, **options).runs.x[:, 0].min() > 4


def test_marked_runs_are_made_again_but_not_on_a_mesh_withdrawn(answer):
    y = np.where(np.isin(np.arange(len(answer.runs)), [3, 4]), -999, answer.runs.y)
    runs = uq.Runs(answer.runs.x, y, answer.runs.h).join(
        uq.Runs([[1, 2]], [np.nan], 0.025)
    )
    result = uq.run_study(
        solver := Counted(), INPUTS, runs=runs, extra_sizes=(), **STUDY
    )
    assert result.trusted and 2 <= solver.calls <= 6
    assert len(result.runs) == len(answer.runs) - 2 + solver.calls


def test_it_does_not_spend_runs_on_sampling_error():
    inputs = uq.Inputs({name: uq.Normal(0, 1) for name in "ab"})
    with pytest.warns(uq.JaxuqWarning, match="sampling error"):
        assert len(uq.run_study(sum, inputs, above=3, target=1.001, key=KEY).runs) < 25


@pytest.mark.parametrize("most", [5, 19])
def test_an_interruption_hands_over_every_run(most):
    with pytest.raises(KeyboardInterrupt) as caught:
        uq.run_study(Counted(most), INPUTS, **STUDY)
    assert len(caught.value.runs.finite()) == most
    result = uq.run_study(solver := Counted(), INPUTS, runs=caught.value.runs, **STUDY)
    assert result.trusted
    assert solver.calls == len(result.runs) - most


@pytest.mark.parametrize("budget", [6, 9, 21])
def test_the_budget_is_never_passed(budget):
    with pytest.warns(uq.JaxuqWarning, match="short of the target"):
        result = uq.run_study(
            solver := Counted(), INPUTS, target=1.001, max_runs=budget, **STUDY
        )
    assert solver.calls == len(result.runs) <= budget
    assert holds(result, TRUTH)


def test_it_keeps_to_the_meshes_on_offer():
    options = STUDY | {"mesh_sizes": (0.2, 0.1), "extra_sizes": ()}
    with pytest.warns(uq.JaxuqWarning, match="finer mesh than any on offer"):
        result = uq.run_study(stress, INPUTS, **options)
    assert set(result.runs.h) == {0.2, 0.1}
    assert len(result.runs) < 50  # The budget is 60.
    assert not result.trusted


def test_a_failed_run_ends_the_study_untrusted():
    solver = Counted()
    with pytest.warns(uq.JaxuqWarning, match="one failed"):
        result = uq.run_study(
            lambda x, h: solver(x, h) * (np.nan if solver.calls == 19 else 1),
            INPUTS,
            **STUDY,
        )
    assert not (result.trusted or result.confirmed)
    assert "1 of 20 runs failed and are left out (run 18)" in result.verdict
    assert np.isnan(result.runs.y[18])


def test_a_limit_out_of_reach_does_not_spend_the_budget():
    inputs = uq.Inputs({"a": uq.Uniform(0, 1)})
    with pytest.warns(uq.JaxuqWarning, match="no likely inputs come near"):
        result = uq.run_study(lambda x: x[0], inputs, above=3, key=KEY)
    assert result.value == 0
    assert len(result.runs) < 20


@pytest.mark.parametrize(
    ("solver", "limits", "correlation", "truth"),
    [
        (lambda x: x[0] + x[1], {"above": 7}, 0.5, stats.norm.sf(7 / 3**0.5)),
        (lambda x: x[0], {"below": -2.5, "above": 3}, 0, stats.norm.sf([2.5, 3]).sum()),
        (lambda x: x[0] - x[1], {"below": 4}, 0, stats.norm.cdf(4 / 2**0.5)),
        (lambda x: max(x), {"above": 3}, 0, 1 - stats.norm.cdf(3) ** 2),
    ],
    ids=["correlated", "two limits", "nearly certain", "kink"],
)
def test_a_solver_with_no_mesh(solver, limits, correlation, truth):
    inputs = uq.Inputs(
        {name: uq.Normal(0, 1) for name in "ab"}, [[1, correlation], [correlation, 1]]
    )
    result = uq.run_study(solver, inputs, key=KEY, **limits)
    assert result.trusted and holds(result, truth)
    assert "for the solver as it was run" in result.verdict


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target": 1}, "must exceed 1"),
        ({"max_runs": 5}, "at least 6 runs"),
        ({"max_runs": 2001}, "at most 2,000"),
        ({"above": None}, "Say what failure is"),
        ({"order": -1}, "order must be"),
        ({"cost": lambda h: -h}, r"cost\(0\.\d+\) must be"),
        ({"extra_sizes": [0]}, "extra_sizes must be positive"),
        ({"runs": uq.Runs(np.eye(2), [1, 2])}, "Give mesh_sizes if"),
        ({"runs": uq.Runs(np.eye(3), [1, 2, 3], 0.1)}, "have 3 inputs"),
        ({"version": "1"}, "needs a store"),
    ],
)
def test_bad_input_costs_no_run(options, words):
    with pytest.raises(ValueError, match=words):
        uq.run_study(Counted(0), INPUTS, **STUDY | options)


@pytest.mark.parametrize(
    ("solver", "words"),
    [(lambda x, h: x, "one limit for each"), (lambda x, h: np.nan, "18 of 18 runs")],
)
def test_a_bad_solver_is_named(solver, words):
    with pytest.raises(ValueError, match=words):
        uq.run_study(solver, INPUTS, **STUDY)


@pytest.mark.parametrize(
    ("d", "n"), [(1, None), (2, None), (3, 7), (5, 40), (20, None)]
)
def test_the_first_design_fills_space(d, n):
    inputs = uq.Inputs({f"x{i}": uq.Normal(0, 1) for i in range(d)})
    design = uq.designs.space_filling(inputs, n, mesh_sizes=SIZES, key=KEY)
    assert len(design) == (n or 4 * d + 4 + 2 * min(d + 1, 5))
    middle = design.x[design.h == 0.1]
    assert all(len(set(column)) == len(middle) for column in middle.T)
    assert_allclose([middle.min(0), middle.max(0)], [[-3.2] * d, [3.2] * d])
    assert_array_equal(design.x[design.h == 0.2], design.x[design.h == 0.05])
    assert not design.x[design.h == 0.05][0].any()
    rng = np.random.default_rng(0)
    chance = [pdist(rng.permuted(middle[1:], axis=0)).min() for _ in range(20)]
    assert pdist(middle[1:]).min() >= np.median(chance)


def test_the_first_design_never_changes():
    """A results folder resumes only if its study still has the same points."""
    inputs = uq.Inputs({name: uq.Normal(0, 1) for name in "abc"})
    x = uq.designs.space_filling(inputs, mesh_sizes=SIZES, key=KEY).x
    assert_allclose(
        np.arange(24) @ x,
        [46.475770167284836, -162.82594867994175, -85.87611412932063],
        rtol=1e-13,
    )
