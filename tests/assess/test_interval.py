"""Each part of the interval, against a plain twin or a closed form."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq._assess.analysis import analyse
from jaxuq._assess.event import AtRuns, Event
from jaxuq._assess.gauges import ThresholdGauge
from jaxuq._assess.hidden import CHANCE, hidden_modes
from jaxuq._assess.output import Output
from jaxuq._assess.question import Question
from jaxuq._assess.requirements import Threshold
from jaxuq._assess.sample import sample_event
from jaxuq._assess.space import Space
from jaxuq._assess.standing import by_observed_order
from jaxuq._surrogates.process.posterior import Posterior

KEY = jax.random.key(0)
PLANE = uq.Inputs({name: uq.Normal(0, 1) for name in "ab"})
SPACE, LIMITS = Space.of(PLANE), Threshold(0, above=2.0)
DESIGN = uq.designs.space_filling(PLANE, 30, mesh_sizes=(0.4, 0.2, 0.1), key=KEY)


def event_of(surface, space, limits):
    output = Output(surface)
    return Event([output], space, ThresholdGauge(limits, output))


def analysis(solver, above, design=DESIGN):
    question = Question.of("test", PLANE, [Threshold(0, above=above)], order=2, key=KEY)
    return analyse(question, uq.evaluate(solver, design))


@pytest.fixture(scope="module")
def smooth():
    runs = uq.evaluate(lambda x, h: x[0] + np.sin(x[1]) + h**2 + 0.5 * h**3, DESIGN)
    return uq.fit(uq.GaussianProcess(), runs)


@pytest.fixture(scope="module")
def surprised(smooth):
    """The same hyperparameters, conditioned on outputs with a bump that they do not expect."""
    p, x = smooth.posterior, smooth.runs.x
    y = smooth.runs.y + 2 * np.exp(-2 * ((x - x[5]) ** 2).sum(axis=1))
    # A little noise keeps the matrix fit for the plain solves below.
    learned = p.learned._replace(hyper=p.learned.hyper._replace(noise=np.float64(-4)))
    posterior = jax.tree.map(
        lambda leaf: leaf[None], Posterior.of(p.u, p.t, y, None, learned)
    )
    return eqx.tree_at(lambda s: (s.posteriors, s.runs.y), smooth, (posterior, y))


def left_out(surface, rows):
    """The errors at some runs and their spreads, by solving for the others."""
    p = surface.posterior
    matrix = np.linalg.inv(p.whiten.T @ p.whiten)
    v = np.linalg.solve(p.whiten, p.white - p.white_basis @ p.learned.mesh_error.centre)
    rest = np.setdiff1d(np.arange(len(v)), rows)
    weights = np.linalg.solve(matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, rows)])
    variances = matrix[rows, rows] - np.sum(
        weights * matrix[np.ix_(rest, rows)], axis=0
    )
    return v[rows] - v[rest] @ weights, np.sqrt(variances)


def test_the_spread_is_widened_by_the_leave_one_out_errors(smooth, surprised):
    errors, stds = np.hstack([left_out(surprised, [row]) for row in range(30)])
    inflation = np.sqrt(np.mean((errors / stds) ** 2))
    assert inflation > 3
    assert_allclose(surprised.diagnostics.inflation, inflation, rtol=0.02)
    p = surprised.posterior
    at = p.project(np.array([[0.3, -0.55]]), p.t.min(axis=0)[None])
    student = stats.t.ppf(0.975, p.freedom) / stats.norm.ppf(0.975)
    expected = np.sqrt(
        (inflation * student) ** 2 * p.surface_variance(at) + p.mesh_variance(at)
    )
    assert_allclose(p.std(at.u, at.t), expected, rtol=0.03)


def test_an_event_leaves_out_whole_points_and_widens_most_near_a_surprise(surprised):
    event, x = event_of(surprised, SPACE, LIMITS), surprised.runs.x
    rows = np.flatnonzero((x == x[0]).all(axis=1))
    assert len(rows) == 3
    assert_allclose(event.runs.errors[rows], -left_out(surprised, rows)[0], rtol=0.02)
    errors, stds = left_out(surprised, [5])
    inflation = event.predict(event.z).parts[0].inflation
    assert_allclose(inflation[5], abs(errors / stds), rtol=0.02)
    assert_allclose(inflation.min(), surprised.posterior.inflation)


@pytest.mark.parametrize("point", [(0.9, 2.9), (0.0, 0.0)], ids=["surface", "mesh"])
def test_draws_have_the_predicted_reach(smooth, surprised, point):
    """Far from the runs the surface decides it, and at the repeated point the mesh does."""
    event, z = (
        event_of(surprised if point[0] else smooth, SPACE, LIMITS),
        np.array([point]),
    )
    found = event.predict(z)
    drawn = np.hstack(
        [event.drawn_margins(z, None, np.random.default_rng(i)) for i in range(8)]
    )
    covered = np.mean(np.abs(drawn - found.margin) < 1.96 * found.std)
    assert abs(covered - 0.95) < 0.015


def test_the_sample_is_right_within_its_own_error():
    inputs = uq.Inputs({f"x{i}": uq.Normal(0, 1) for i in range(6)})
    runs = uq.evaluate(sum, uq.designs.space_filling(inputs, key=KEY))
    limits = Threshold(0, -4.5 * 6**0.5, 4.7 * 6**0.5)
    event = event_of(uq.fit(uq.GaussianProcess(), runs), Space.of(inputs), limits)
    samples = [
        sample_event(event, 2048, np.random.default_rng(seed)) for seed in range(20)
    ]
    truth = stats.norm.sf([4.5, 4.7]).sum()
    scores = np.array([(sample.value - truth) / sample.std_error for sample in samples])
    assert abs(scores.mean()) < 4 / 20**0.5
    assert 0.4 < scores.std() < 1.5
    assert_allclose(np.mean([sample.weights.sum() for sample in samples]), 1, atol=0.01)
    strata = samples[0].strata(100, np.random.default_rng(0))
    assert_allclose(strata.weights @ (strata.margin < 0), samples[0].value)


def test_runs_rule_out_the_modes_that_they_would_have_met(smooth):
    sample = sample_event(
        event_of(smooth, SPACE, LIMITS), 2048, np.random.default_rng(0)
    )
    angles = np.linspace(0, 2 * np.pi, 64)
    ring = 3 * np.c_[np.cos(angles), np.sin(angles)]
    hidden = hidden_modes(np.eye(2), ring, AtRuns(*np.zeros((5, 64))), sample)
    # Distances are uniform from 0.5 to 7, and those under 3 are gone.
    left = CHANCE * 4 / 6.5
    assert_allclose(
        hidden.chance * len(hidden.added), left / (1 - CHANCE + left), rtol=0.01
    )
    assert_allclose(hidden.added.max(), stats.norm.sf(3), rtol=0.1)


def test_an_unexplored_side_raises_the_upper_end():
    x = np.random.default_rng(0).uniform([-4, -1], [4, 1], (30, 2))
    band = analysis(lambda x: x[0], 3.5, uq.Design(x)).band
    assert band.seen[1] < 2 * stats.norm.sf(3.5)
    assert 2 * band.seen[1] < band.upper < stats.norm.sf(1)


def test_a_limit_far_beyond_the_runs_leaves_most_of_the_gap_open():
    x = np.random.default_rng(0).uniform(-1.5, 1.5, (30, 2))
    band = analysis(lambda x: x[0], 4.5, uq.Design(x)).band
    assert_allclose(band.value, stats.norm.sf(4.5), rtol=0.05)
    assert band.seen[1] > stats.norm.sf(2.5)


def test_a_lasting_low_order_is_covered():
    band = analysis(lambda x, h: x[0] - 0.6 * h**0.5, 2).band
    assert band.lower < stats.norm.sf(2) < band.upper
    assert band.shares.mesh > 0.7
    # The finest mesh is 0.6 √0.1 short, and the factor of safety adds half of that.
    shifts = by_observed_order(band.best.event, band.best.sample)
    (observed,) = stats.norm.sf(band.best.sample.beta(shifts))
    assert_allclose(observed, stats.norm.sf(2 - 0.3 * 0.1**0.5), rtol=0.06)
    assert band.upper >= observed


def test_a_kink_keeps_a_rival_with_no_ridge():
    found = analysis(lambda x, h: x[0] + 4 * max(x[0] + x[1] - 1, 0) + h**2, 8)
    ridged = [
        r.surface.posterior.learned.hyper.direction.any() for r in found.rivals[0]
    ]
    assert ridged[0]
    assert (
        sum(r.weight for r, has in zip(found.rivals[0], ridged, strict=True) if not has)
        > 0.25
    )
    assert not found.band.standing.smooth
