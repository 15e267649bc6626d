"""The calibration benchmark's truths, against closed forms and refined meshes."""

import numpy as np
import pytest
from benchmarks.families import apart, development
from benchmarks.families.cases import draw_case, to_inputs
from benchmarks.families.problem import Family, Problem
from benchmarks.families.truth import lower_tail
from scipy import stats
from scipy.special import ndtr

# Each has a dimension, a response, and the probability that it is below t.
CLOSED_FORMS = {
    "plane": (20, lambda z: z.sum(axis=1) / np.sqrt(20), ndtr),
    "two-sided": (20, lambda z: -np.abs(z[:, 0]), lambda t: 2 * ndtr(t)),
    "union": (
        20,
        lambda z: np.min([z[:, 0], z[:, 1] + 0.3, 8 * (z[:, 2] + 4.5)], axis=0),
        lambda t: 1 - ndtr(-t) * ndtr(0.3 - t) * ndtr(4.5 - t / 8),
    ),
    "parallel": (4, lambda z: z[:, :2].max(axis=1), lambda t: ndtr(t) ** 2),
    "sphere": (10, lambda z: -(z**2).sum(axis=1), lambda t: stats.chi2.sf(-t, 10)),
    "plateaus": (2, lambda z: np.ceil(4 * z[:, 0]), lambda t: ndtr(np.floor(t) / 4)),
}


@pytest.mark.parametrize("target", [1e-6, 0.05])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_tail_matches_closed_form(name, target):
    dimension, response, cdf = CLOSED_FORMS[name]
    tail = lower_tail(response, dimension, target, np.random.default_rng(0))
    assert tail.relative_error <= 0.02
    assert abs(tail.probability / cdf(tail.limit) - 1) < 4 * tail.relative_error
    assert 0.5 < tail.probability / target < 2


def test_inputs_match_scipy_in_both_tails():
    pairs = [
        ({"dist": "normal", "mean": 2, "std": 3}, stats.norm(2, 3)),
        ({"dist": "uniform", "lower": -1, "upper": 0}, stats.uniform(-1, 1)),
        ({"dist": "weibull", "shape": 3, "scale": 2}, stats.weibull_min(3, scale=2)),
    ]
    for dist, law in [
        ("lognormal", stats.lognorm(0.3)),
        ("gumbel", stats.gumbel_r(9, 2)),
    ]:
        pairs.append(({"dist": dist, "mean": law.mean(), "std": law.std()}, law))
    z = np.array([-7, -1, 0.5, 4])
    for marginal, law in pairs:
        expected = np.where(z < 0, law.ppf(ndtr(z)), law.isf(ndtr(-z)))
        np.testing.assert_allclose(to_inputs([marginal], z[:, None])[:, 0], expected)
    far = to_inputs([pairs[-1][0]], [8.0])
    assert far == pytest.approx(pairs[-1][1].isf(ndtr(-8)), rel=1e-10)


@pytest.mark.parametrize("side", ["below", "above"])
def test_case_is_true_and_repeatable(side):
    inputs = [{"dist": "weibull", "shape": 4, "scale": 2}]
    problem = Problem(
        inputs, lambda x, h: x[0] + h, lambda x: x[:, 0], side, 1, 1, True
    )
    family = Family("strength", "smooth", lambda rng: problem)
    case = draw_case(family, 2)
    law = stats.weibull_min(4, scale=2)
    truth = law.cdf(case.limit) if side == "below" else law.sf(case.limit)
    assert abs(case.probability / truth - 1) < 4 * case.relative_error
    assert case.mesh_sizes in [(1, 1 / 2, 1 / 3), (1, 1 / 2, 1 / 4)]
    assert case == draw_case(family, 2) != draw_case(family, 4)


@pytest.mark.parametrize("family", development.FAMILIES, ids=lambda family: family.name)
def test_solve_tends_to_exact(family):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        problem = family.draw(rng)
        z = rng.standard_normal((12, len(problem.inputs)))
        x = to_inputs(problem.inputs, 2 * z)
        coarse, fine = (
            np.abs([problem.solve(point, h) for point in x] - problem.exact(x))
            for h in (problem.coarsest, problem.coarsest / 64)
        )
        # The lowest order is 1/2, which gains a factor of 8.
        assert fine.mean() < coarse.mean() / 7
        assert fine.max() < 0.1 * problem.exact(x).std()
        corners = to_inputs(problem.inputs, 7 * np.sign(z))
        assert np.isfinite(problem.exact(corners)).all()
        assert np.isfinite([problem.solve(c, problem.coarsest) for c in corners]).all()


def test_families_set_apart_tend_to_exact():
    """Only a count is shown, so that a failure gives nothing of them away."""
    stalled = 0
    for family in apart.FAMILIES:
        rng = np.random.default_rng(0)
        problem = family.draw(rng)
        x = to_inputs(problem.inputs, rng.standard_normal((12, len(problem.inputs))))
        coarse, fine = (
            np.abs([problem.solve(point, h) for point in x] - problem.exact(x)).mean()
            for h in (problem.coarsest, problem.coarsest / 32)
        )
        stalled += not fine < coarse / 3
    assert stalled == 0
