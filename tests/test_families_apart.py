"""The families set apart keep the contract of a benchmark problem."""

from collections import Counter

import numpy as np
import pytest
from benchmarks.families.apart import FAMILIES
from benchmarks.families.apart.inputs import from_scores

# Numbered, so that a test log says nothing about the problems.
each_family = pytest.mark.parametrize("family", FAMILIES, ids=range(len(FAMILIES)))


def sample(problem, rng, count):
    return from_scores(
        problem.inputs, rng.standard_normal((count, len(problem.inputs)))
    )


def test_every_kind_and_distribution_is_present():
    kinds = Counter(family.kind for family in FAMILIES)
    assert kinds == dict(smooth=4, kink=2, modes=2, peak=2, jump=1, noise=1)
    problems = [family.draw(np.random.default_rng(0)) for family in FAMILIES]
    used = {spec["dist"] for problem in problems for spec in problem.inputs}
    assert used == {"normal", "lognormal", "gumbel", "uniform", "weibull"}


@each_family
@pytest.mark.parametrize("seed", range(2))
def test_solve_tends_to_exact(family, seed):
    rng = np.random.default_rng(seed)
    problem = family.draw(rng)
    x = sample(problem, rng, 20)
    exact = problem.exact(x)
    coarse, fine = (
        np.abs(
            [problem.solve(point, problem.coarsest / k) for point in x] - exact
        ).mean()
        for k in (1, 64)
    )
    assert fine < coarse / 30
    assert fine < 0.01 * exact.std()


@each_family
def test_far_corners_are_finite_and_repeatable(family):
    rng = np.random.default_rng(2)
    problem = family.draw(rng)
    x = from_scores(problem.inputs, rng.choice([-7.0, 7.0], (32, len(problem.inputs))))
    first, second = ([problem.solve(p, problem.coarsest) for p in x] for _ in range(2))
    assert np.isfinite(problem.exact(x)).all()
    assert np.isfinite(first).all()
    assert first == second


@each_family
def test_the_failing_tail_has_no_plateau(family):
    rng = np.random.default_rng(3)
    problem = family.draw(rng)
    y = np.sort(problem.exact(sample(problem, rng, 5000)))
    tail = y[:500] if problem.side == "below" else y[-500:]
    assert (np.diff(tail) > 0).all()
