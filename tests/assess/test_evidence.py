"""A verdict must be earned: each kind of study that once got a confident wrong answer."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq._assess.markers import find_markers
from jaxuq._assess.space import Space
from jaxuq._surrogates.process.regimes import classify

KEY = jax.random.key(0)
SIZES = (1 / 4, 1 / 8, 1 / 16)
LAWS = {"lognormal": uq.LogNormal, "gumbel": uq.Gumbel, "uniform": uq.Uniform}
MISSES = [
    json.loads(line)
    for line in Path(__file__).with_name("misses.jsonl").read_text().splitlines()
]
SQUARE = uq.Inputs({name: uq.Uniform(-1, 1) for name in "ab"})
PLANE = uq.Inputs({name: uq.Normal(0, 1) for name in "ab"})


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def assess_miss(case):
    laws = [dict(each) for each in case["inputs"]]
    inputs = uq.Inputs(
        {f"x{i}": LAWS[law.pop("dist")](**law) for i, law in enumerate(laws)}
    )
    limits = {side: case.get(side) for side in ("below", "above")}
    runs = uq.Runs(case["x"], case["y"], case["h"])
    return uq.assess(runs, inputs, order=case["order"], key=KEY, **limits)


@pytest.mark.parametrize(
    ("number", "words", "must_hold"),
    [
        (0, "no run lies near the failure boundary", False),
        (1, "has no run", True),
        (2, "no run has tested", False),
        (3, "only one point was run on several meshes", True),
        (4, "do not reach far enough", True),
        (5, "39 of 150 runs gave -1", True),
    ],
)
def test_a_miss_is_not_trusted_and_quotes_no_false_bound(number, words, must_hold):
    result, truth = assess_miss(MISSES[number]), MISSES[number]["pf"]
    assert not result.confirmed
    assert words in result.verdict
    assert result.interval[1] >= truth
    assert result.interval[0] <= truth * (1 if must_hold else 1.25)


def test_marker_values_can_be_named_or_ruled_out():
    runs = uq.evaluate(
        lambda x: 20 + x[0] if x[1] < 1.5 else 0,
        uq.designs.space_filling(PLANE, 30, key=KEY),
    )
    assert (
        "gave 0, which looks like a marker"
        in uq.assess(runs, PLANE, below=1, key=KEY).verdict
    )
    real = uq.assess(runs, PLANE, below=1, failed_values=(), key=KEY)
    assert "marker" not in real.verdict
    assert holds(real, stats.norm.sf(1.5)) and real.interval[0] > 0
    named = uq.assess(runs, PLANE, below=1, failed_values=[20], key=KEY)
    assert "gave 20, which looks like a marker" in named.verdict


def test_a_stray_run_and_a_slip_of_units_are_named(tested):
    y = 20 + tested.y
    y[9] = 0.02
    assert (
        "gave 0.02, far from what"
        in uq.assess(uq.Runs(tested.x, y, tested.h), PLANE, below=17, key=KEY).verdict
    )
    inputs = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Normal(1000, 1)})
    assert "distribution of b" in uq.assess(tested, inputs, above=3, key=KEY).verdict


def test_a_limit_within_a_jump_is_trusted_and_its_surface_is_saved(tmp_path):
    def solver(x, h):
        return (0.5 * x[0] + 3 * (x[0] + 0.5 * x[1] > 2.6 + 2 * h**2)) * (1 + h**2)

    result = uq.run_study(solver, PLANE, mesh_sizes=SIZES, above=2.5, order=2, key=KEY)
    assert result.trusted and holds(result, stats.norm.sf(2.6 / 1.25**0.5))
    uq.save(tmp_path / "jump.json", result.surrogate)
    x = np.array([[1.9, 0.9], [2.3, 1.1], [-1, 0]])
    for surface in (result.surrogate, uq.load(tmp_path / "jump.json")):
        assert_allclose(surface(x), [solver(point, 0) for point in x], atol=0.02)


def test_the_divide_matches_rejection_sampling():
    """Among planes from the prior, those that sort the runs rightly are the posterior."""
    rng = np.random.default_rng(0)
    u = np.array([[-1.0], [-0.5], [0.1], [0.6], [1.0]])
    labels = np.where(u[:, 0] > 0.3, 1.0, -1.0)
    found, _ = classify(u, None, labels, np.array([2.0]))
    weights = rng.normal(size=(200_000, 4)) * [1, 1, 0.12, 0.08]
    weights = weights[(weights @ found.features(u, None).T * labels > 0).all(axis=1)]
    at = found.features(np.array([[0.2], [0.35], [0.5]]), None)
    ours = stats.norm.cdf(at @ found.weights / np.linalg.norm(at @ found.root, axis=1))
    assert_allclose(ours, (weights @ at.T > 0).mean(axis=0), atol=0.08)


def test_markers_give_an_interval_that_spans_both_readings():
    result = assess_miss(MISSES[5])
    assert holds(result, 0.045) and holds(result, 0.29)
    assert_allclose(result.value, 0.29, atol=0.04)
    assert len(result.runs) == 150


@pytest.mark.slow
@pytest.mark.parametrize(
    ("margin", "inputs", "truth"),
    [
        (lambda a, b: 0.6 + b + 2 * a * (a * a - 1), SQUARE, None),
        (lambda a, b: b - 0.5 + np.cos(2 * np.pi * a), SQUARE, None),
        (
            lambda a, b: min(2 - 0.5 * a, 4 * (2.8 - b)),
            PLANE,
            1 - stats.norm.cdf(4) * stats.norm.cdf(2.8),
        ),
    ],
    ids=["cubic", "ripple", "second mode"],
)
def test_following_suggest_from_box_behnken_ends_right(margin, inputs, truth):
    if truth is None:  # The margin is b plus a function of a.
        truth = np.clip((1 - margin(np.linspace(-1, 1, 200_001), 0)) / 2, 0, 1).mean()

    def solver(x, h):
        return margin(*x) + 0.02 * h**2

    question = {"below": 0, "order": 2, "key": KEY}
    runs = uq.evaluate(solver, uq.designs.box_behnken(inputs, mesh_sizes=SIZES))
    while not (result := uq.assess(runs, inputs, **question)).trusted:
        assert len(runs) < 60
        runs = runs.join(uq.evaluate(solver, uq.suggest(runs, inputs, n=3, **question)))
    assert holds(result, truth)


@pytest.fixture(scope="module")
def tested():
    """A plane's runs, which pass every test."""
    return uq.run_study(plane, PLANE, mesh_sizes=SIZES, above=3, order=2, key=KEY).runs


def plane(x, h):
    return x[0] + x[1] + 0.5 * h**2


@pytest.mark.parametrize(
    ("kept", "words"),
    [
        (lambda y, x, h: ~((y >= 3) & (y < 4)), "on its failing side"),
        (lambda y, x, h: ~((y < 3) & (y > 2)), "on its safe side"),
        (lambda y, x, h: x[:, 0] > -0.6, "do not reach far enough"),
        (lambda y, x, h: np.abs(x[:, 1]) > 0.7, "b has no run"),
        (
            lambda y, x, h: np.linalg.norm(x - 1.5, axis=1) > 0.7,
            "likeliest ways to fail",
        ),
    ],
)
def test_each_piece_of_evidence_is_needed(tested, kept, words):
    # Two more runs beside the boundary, away from its design point.
    extra = uq.evaluate(plane, uq.Design([[2.3, 0.9], [0.6, 2.2]], [1 / 8, 1 / 4]))
    runs = tested.join(extra)
    assert uq.assess(runs, PLANE, above=3, order=2, key=KEY).trusted
    fewer = runs.select(kept(runs.x.sum(axis=1), runs.x, runs.h))
    result = uq.assess(fewer, PLANE, above=3, order=2, key=KEY)
    assert not result.trusted
    assert words in result.verdict
    assert holds(result, stats.norm.sf(3 / 2**0.5))


def test_sides_are_judged_at_mesh_size_zero():
    """Every run is safe as it stands, but those near the limit fail in the continuum."""

    def solver(x, h):
        return x[0] - 40 * h**2

    inputs = uq.Inputs({"a": uq.Normal(0, 1)})
    a = np.r_[np.linspace(-3, 1.5, 10), 1.9, 2.0, 2.1, 2.1, 2.1, 0, 0]
    runs = uq.evaluate(solver, uq.Design(a, [1 / 8] * 13 + [1 / 4, 1 / 16] * 2))
    result = uq.assess(runs, inputs, above=2, order=2, key=KEY)
    assert runs.y.max() < 2
    assert "failing side" not in result.verdict
    assert holds(result, stats.norm.sf(2))


def test_one_meshed_point_leaves_the_mesh_error_elsewhere_open():
    """The mesh error is small at the nominal point, and ten times that at the limit."""

    def solver(x, h):
        return x[0] + h**2 * (1 + 5 * x[0])

    x = np.asarray(uq.designs.space_filling(PLANE, 30, key=KEY).x)
    design = uq.Design(np.vstack([x, x[0], x[0]]), [1 / 8] * 30 + [1 / 4, 1 / 16])
    result = uq.assess(uq.evaluate(solver, design), PLANE, above=2, order=2, key=KEY)
    assert holds(result, stats.norm.sf(2))
    assert "only one point was run on several meshes" in result.verdict


def test_skewed_inputs_are_fitted_in_normal_scores():
    inputs = uq.Inputs({"a": uq.Gumbel(100, 30), "b": uq.Weibull(1.5, 2)})
    scale = 30 * 6**0.5 / np.pi
    laws = (
        stats.gumbel_r(100 - np.euler_gamma * scale, scale),
        stats.weibull_min(1.5, scale=2),
    )

    def solver(x):
        return sum(
            stats.norm.isf(law.sf(value)) for law, value in zip(laws, x, strict=True)
        )

    runs = uq.evaluate(solver, uq.designs.latin_hypercube(inputs, 12, key=KEY))
    result = uq.assess(runs, inputs, above=5, key=KEY)
    assert_allclose(result.value, stats.norm.sf(5 / 2**0.5), rtol=0.1)
    assert_allclose(result.surrogate([250.0, 7.0]), solver([250.0, 7.0]), rtol=0.01)


def test_a_count_that_contradicts_the_surface_is_named():
    """One row in ten is a spike, which a smooth surface takes for a little noise."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 2))
    y = x[:, 0] + (np.arange(400) % 10 == 0) * rng.uniform(48, 52, 400)
    result = uq.assess(uq.Runs(x, y), PLANE, above=44, key=KEY)
    assert "40 of the 400 points fail, which contradicts" in result.verdict
    assert holds(result, 0.1)
    assert not result.confirmed


def test_runs_added_at_the_boundary_do_not_count_against_a_sample():
    x = np.asarray(PLANE.sample(uq.Sobol(128), key=KEY))
    x = np.vstack([x, np.c_[np.full(6, 3.6), np.linspace(-1, 1, 6)]])
    assert (
        "contradicts"
        not in uq.assess(uq.Runs(x, x[:, 0]), PLANE, above=3.5, key=KEY).verdict
    )


@pytest.mark.parametrize(
    ("values", "marked"),
    [
        ([-1, -1], True),
        ([1e30], True),
        ([-9999, -9999, 1e20], True),
        ([0, 0, 0], True),
        ([10, 10, 10], False),  # A plateau that the other outputs run up to.
        ([31.4159, 31.4159], False),  # Equal by symmetry.
        ([40], False),
    ],
)
def test_markers(values, marked):
    y = np.r_[values, np.linspace(10.01, 12, 20)]
    found = find_markers(np.arange(len(y))[:, None], y)
    assert found.tolist() == [marked] * len(values) + [False] * 20


@given(st.integers(0, 2**32), st.floats(0.01, 2), st.integers(6, 200))
def test_continuous_outputs_have_no_markers(seed, skew, count):
    rng = np.random.default_rng(seed)
    assert not find_markers(rng.random((count, 2)), rng.lognormal(0, skew, count)).any()


@given(st.integers(0, 2**32))
def test_the_tabulated_space_matches_the_inputs(seed):
    z = np.random.default_rng(seed).uniform(-3, 3, (5, 3))
    x = np.asarray(MIXED.from_normal(z))
    assert_allclose(SPACE.inputs(z), x, rtol=1e-4, atol=1e-6)
    assert_allclose(SPACE.scores(x), z, atol=1e-4)
    assert_allclose(SPACE.score_scale()(x)[:, :2], (z @ SPACE.root.T)[:, :2], atol=1e-3)


MIXED = uq.Inputs(
    {"a": uq.LogNormal(1, 0.3), "b": uq.Exponential(2), "c": uq.Uniform(1, 2)},
    [[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]],
)
SPACE = Space.of(MIXED)


@pytest.mark.parametrize("mesh", [0.2, 0.1], ids=["like mesh error", "like a dent"])
def test_a_run_that_meets_a_second_mode_is_followed_up(mesh):
    """Only the run at (3.2, 3) meets the mode, which holds four fifths of the failures."""
    design = uq.designs.box_behnken(PLANE, mesh_sizes=(0.2, 0.1, 0.05))
    added = np.array(
        [
            *(
                [3.2, 3, mesh],
                [3.2, 0.86, 0.05],
                [3.39, -3.38, 0.1],
                [3.01, -0.86, 0.05],
            ),
            *(
                [-3.37, -2.63, 0.1],
                [3.35, 2.14, 0.05],
                [0.86, -0.47, 0.1],
                [3.2, 0, 0.1],
            ),
            *([-0.48, 0.29, 0.1], [3.2, 0, 0.05], [3.2, 0, 0.2], [2, 0, 0.025]),
        ]
    )
    x, h = np.r_[design.x, added[:, :2]], np.r_[design.h, added[:, 2]]
    y = np.minimum(1.6 - x[:, 0] / 2, 4 * (2.8 - x[:, 1])) + 2 * h**2
    question = dict(below=0.0, order=2, key=KEY)
    result = uq.assess(uq.Runs(x, y, h), PLANE, **question)
    assert not result.trusted and "another way to fail" in result.verdict
    assert result.interval[1] > 3 * stats.norm.sf(3.2)  # The first mode alone.
    a, b = uq.suggest(uq.Runs(x, y, h), PLANE, n=4, **question).x.T
    assert ((b > 2.8) & (a < 2)).any()
