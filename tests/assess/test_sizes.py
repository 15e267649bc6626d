"""A mesh size and a time step, each with its own order."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

KEY = jax.random.key(0)
PLANE = uq.Inputs({name: uq.Normal(0, 1) for name in "ab"})
SIZES = {"dx": (0.4, 0.2, 0.1), "dt": (0.08, 0.04, 0.02)}
TRUTH = stats.norm.sf(3 / 1.25**0.5)
LIMIT = {"above": 13.0, "key": KEY}


def solver(x, h):
    return (10 + x[0] + 0.5 * x[1]) * (1 + 0.5 * h[0] ** 2) * (1 - 0.8 * h[1])


def first_runs(solver, sizes=SIZES):
    return uq.evaluate(
        solver, uq.designs.space_filling(PLANE, mesh_sizes=sizes, key=KEY)
    )


def test_both_errors_are_removed(tmp_path):
    options = {
        "mesh_sizes": SIZES,
        "order": (2, 1),
        "store": tmp_path / "runs",
        **LIMIT,
    }
    result = uq.run_study(solver, PLANE, **options)
    assert result.trusted and result.interval[0] < TRUTH < result.interval[1]
    assert list(result.budget) == ["dx", "dt", "surrogate", "sampling"]
    assert_allclose(result.budget["dx"] + result.budget["dt"], result.budget.mesh)
    assert_allclose(result.surrogate.diagnostics.order, [2, 1], atol=0.1)
    assert "Only dx and dt were refined" in result.verdict
    again = uq.run_study(solver, PLANE, **options)
    assert_allclose(again.runs.h, result.runs.h)


@pytest.mark.parametrize("coarse", [0, 1], ids=list(SIZES))
def test_the_budget_and_suggest_find_the_size_that_matters(coarse):
    shares = np.where(np.arange(2) == coarse, 1, 0.01)
    runs = first_runs(lambda x, h: 10 + x[0] + shares @ [6 * h[0] ** 2, 12 * h[1]])
    budget, names = uq.assess(runs, PLANE, **LIMIT).budget, list(SIZES)
    assert budget[names[coarse]] > 20 * budget[names[1 - coarse]]
    finer = uq.suggest(runs, PLANE, n=12, **LIMIT).h.min(axis=0) < runs.h.min(axis=0)
    assert finer.tolist() == (shares == 1).tolist()


def test_a_fixed_time_step_is_named_and_then_refined():
    runs = first_runs(solver, SIZES | {"dt": (0.04,)})
    result = uq.assess(runs, PLANE, **LIMIT)
    assert not result.trusted
    assert "The error from dt is not covered" in result.verdict
    assert "dt not covered" in str(result)
    assert (uq.suggest(runs, PLANE, n=2, **LIMIT).h[:, 1] == 0.02).all()
    alone = uq.assess(uq.Runs(runs.x, runs.y, runs.h[:, 0]), PLANE, **LIMIT)
    assert "such as a fixed time step, is not covered" in alone.verdict


def test_bad_input():
    runs = first_runs(solver)
    with pytest.raises(ValueError, match="inseparable"):
        uq.assess(runs.replace(h=runs.h[:, :1] * [1, 0.2]), PLANE, **LIMIT)
    with pytest.raises(ValueError, match="each mesh size"):
        uq.run_study(pytest.fail, PLANE, mesh_sizes=SIZES, order=2, **LIMIT)
    with pytest.raises(ValueError, match="do not match mesh_sizes"):
        uq.suggest(runs, PLANE, mesh_sizes=dict(reversed(SIZES.items())), **LIMIT)
    with pytest.raises(ValueError, match="extra_sizes names dz"):
        uq.run_study(
            pytest.fail, PLANE, mesh_sizes=SIZES, extra_sizes={"dz": [1]}, **LIMIT
        )
