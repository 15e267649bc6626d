"""`assess`, `suggest` and the process under them."""

import io

import jax
import numpy as np
import pytest
from bars import ALVIN, KAMMER, exact_bar, exact_probability, graded_bar, uniform_bar
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

KEY = jax.random.key(0)
TRUTH = exact_probability(KAMMER, 15_000)


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def ratio(result):
    return result.interval[1] / result.interval[0]


@pytest.fixture(scope="module")
def fine(kammer_runs):
    return uq.assess(kammer_runs(10, 20, 40), KAMMER, below=15_000, order=2, key=KEY)


def test_fine_meshes_give_a_narrow_interval_that_a_few_runs_confirm(fine):
    runs = uq.evaluate(
        graded_bar, uq.designs.box_behnken(ALVIN, mesh_sizes=(0.1, 0.05, 0.025))
    )
    alvin = uq.assess(runs, ALVIN, below=16_000, order=2, key=KEY)
    for result, truth in ((fine, TRUTH), (alvin, 0.0287048)):
        assert holds(result, truth)
        assert ratio(result) <= 1.4
        assert not result.trusted
        assert result.verdict.startswith("Provisional")
        assert "Run between the design's levels, as at (E = " in result.verdict
        assert sum(result.budget.values()) == pytest.approx(1)
    assert "P(y < 16000) = 0.02" in str(alvin)
    more = uq.suggest(runs, ALVIN, below=16_000, order=2, n=6, key=KEY)
    runs = runs.join(uq.evaluate(graded_bar, more))
    alvin = uq.assess(runs, ALVIN, below=16_000, order=2, key=KEY)
    assert holds(alvin, 0.0287048)
    assert alvin.trusted
    assert alvin.verdict.startswith("Trust this")
    assert alvin.budget.mesh == alvin.budget["mesh"]


@pytest.mark.parametrize("elements", [(3, 6, 12), (3, 4, 5)])
def test_coarse_meshes_are_called_coarse(kammer_runs, elements):
    result = uq.assess(kammer_runs(*elements), KAMMER, below=15_000, order=2, key=KEY)
    assert holds(result, TRUTH)
    assert not result.trusted
    assert "meshes are too coarse" in result.verdict


def test_units_signs_and_limits(fine):
    runs = fine.surrogate.runs
    inputs = uq.Inputs(
        {
            n: uq.Normal(1e3 * d.mean, 1e3 * d.std)
            for n, d in zip(KAMMER.names, KAMMER.distributions, strict=True)
        }
    )
    other = uq.Runs(1e3 * runs.x[::-1], -1e-9 * runs.y[::-1], 50 * runs.h[::-1])
    mirrored = uq.assess(other, inputs, above=-15e-6, order=2, key=KEY)
    assert_allclose(
        [mirrored.value, *mirrored.interval], [fine.value, *fine.interval], rtol=0.02
    )
    both = uq.assess(runs, KAMMER, below=15_000, above=15_700, order=2, key=KEY)
    assert holds(both, TRUTH + 1 - exact_probability(KAMMER, 15_700))


@pytest.mark.slow
def test_a_margin_that_never_failed_in_the_runs_can_still_reach_zero():
    design = uq.designs.box_behnken(KAMMER, mesh_sizes=(0.4, 0.2, 0.1))
    z = np.asarray((design.x - KAMMER.mean) / KAMMER.std)
    y = np.exp(0.4 * z[:, 0]) - np.exp(-0.4 * 2.4) + 0.01 * design.h**2
    result = uq.assess(
        uq.Runs(design.x, y, design.h), KAMMER, below=0, order=2, key=KEY
    )
    assert y.min() > 0 and not result.trusted
    # Rounding decides between two fits. The narrower starts 2% above the truth.
    lower, upper = result.interval
    assert 0.95 * lower < stats.norm.cdf(-2.4) < upper


def test_remeshing_noise_and_jittered_sizes(fine):
    runs, rng = fine.surrogate.runs, np.random.default_rng(0)
    h = runs.h * np.exp(0.01 * rng.normal(size=25))
    y = exact_bar(runs.x.T) * (1 + 2.5 * h**2 * (1 + 0.1 * rng.normal(size=25)))
    result = uq.assess(uq.Runs(runs.x, y, h), KAMMER, below=15_000, order=2, key=KEY)
    assert holds(result, TRUTH)
    assert ratio(fine) < ratio(result) < 10


def plane_study(solver, z=None, h=None, **limit):
    """Assess a solver of the standard scores, by default on the Box-Behnken design."""
    design = uq.designs.box_behnken(KAMMER, mesh_sizes=(0.1, 0.05, 0.025))
    mean, std = np.asarray(KAMMER.mean), np.asarray(KAMMER.std)
    z, h = ((design.x - mean) / std, design.h) if z is None else (z, h)
    return uq.assess(
        uq.Runs(mean + std * z, solver(*z.T, h), h), KAMMER, order=2, key=KEY, **limit
    )


def test_coverage_with_solver_noise():
    rng = np.random.default_rng(0)

    def solver(a, b, c, h):
        return a + b / 2 + 5 * h**2 + 0.05 * rng.normal(size=len(h))

    held = [
        holds(plane_study(solver, above=2.2), stats.norm.sf(2.2 / 1.25**0.5))
        for _ in range(30)
    ]
    assert np.mean(held) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 30)


def test_what_the_runs_cannot_show_is_not_trusted():
    axes = np.kron(np.eye(3), np.linspace(-3, 3, 10)[:, None])
    sizes = np.resize([0.1, 0.05, 0.025], 30)
    assert not plane_study(
        lambda a, b, c, h: a + b + c + h**2, axes, sizes, above=4
    ).trusted
    endless = plane_study(lambda a, b, c, h: a + 0.05 * np.log(h), above=1.5)
    assert "too coarse to show convergence" in endless.verdict
    nearly_certain = plane_study(lambda a, b, c, h: a + 40 * h**1.3, below=2)
    assert nearly_certain.interval[1] < 2 * nearly_certain.interval[0]
    assert not nearly_certain.trusted


def test_without_mesh_sizes_it_says_so():
    design = uq.designs.box_behnken(KAMMER)
    for h in (None, 0.1):
        result = uq.assess(
            uq.Runs(design.x, exact_bar(design.x.T), h), KAMMER, below=15_000, key=KEY
        )
        assert holds(result, TRUTH)
        assert "Mesh error is not covered" in result.verdict
        assert result.budget.mesh == 0
        assert not result.trusted


@pytest.mark.slow
def test_rare_impossible_and_certain_failure(fine):
    runs = fine.surrogate.runs
    rare = uq.assess(runs, KAMMER, below=14_400, order=2, key=KEY)
    assert holds(rare, exact_probability(KAMMER, 14_400))
    assert 0.5 < rare.value / exact_probability(KAMMER, 14_400) < 2
    assert rare.interval[1] > 1e-4  # No run has looked so far out.
    assert "outside the range of the runs" in rare.verdict
    never = uq.assess(runs, KAMMER, below=5_000, order=2, key=KEY)
    assert never.value == never.interval[0] == 0 < never.interval[1] < 1e-3
    always = uq.assess(runs, KAMMER, below=20_000, order=2, key=KEY)
    assert 0.999 < always.interval[0] < always.value == 1
    flat = uq.assess(
        uq.Runs(runs.x, 0 * runs.y + 3, runs.h), KAMMER, below=2, order=2, key=KEY
    )
    assert flat.value == 0


@pytest.mark.slow
def test_1000_scattered_runs_of_10_inputs():
    inputs = uq.Inputs({f"x{i}": uq.Normal(0, 1) for i in range(10)})
    rng = np.random.default_rng(0)
    x, h = 1.3 * rng.normal(size=(1000, 10)), np.exp(rng.uniform(-3.5, -1, 1000))
    total = x.sum(axis=1) / 10**0.5
    y = total + 0.1 * total**2 + 3 * h**2 * (1 + 0.2 * x[:, 0])
    result = uq.assess(uq.Runs(x, y, h), inputs, above=2.4, key=KEY)
    assert holds(result, stats.norm.sf(2))
    assert ratio(result) < 1.3


def test_suggest_rescues_coarse_meshes_cheaply(kammer_runs):
    runs = kammer_runs(3, 6, 12)
    budget = np.sum((2 / runs.h) ** 3) / 2
    design = uq.suggest(
        runs, KAMMER, below=15_000, n=2, cost=lambda h: h**-3, order=2, key=KEY
    )
    spent = np.sum(design.h**-3)
    result = uq.assess(
        runs.join(uq.evaluate(uniform_bar, design)),
        KAMMER,
        below=15_000,
        order=2,
        key=KEY,
    )
    assert holds(result, TRUTH)
    assert ratio(result) <= 1.5
    assert spent <= budget


@pytest.mark.slow
def test_suggest_finds_the_corner_of_the_multimodal_function():
    inputs = uq.Inputs({name: uq.TruncatedNormal(0.5, 0.5 / 3, 0, 1) for name in "ab"})
    runs = uq.evaluate(uq.models.multimodal, uq.designs.lattice(inputs, 4))
    for _ in range(2):
        design = uq.suggest(runs, inputs, above=1.5, n=14, key=KEY)
        runs = runs.join(uq.evaluate(uq.models.multimodal, design))
    assert len(runs) == 41
    assert_allclose(
        uq.assess(runs, inputs, above=1.5, key=KEY).value, 2.54e-4, rtol=0.02
    )


@pytest.mark.slow
def test_process_spread_and_draws_agree_and_hold_the_truth(kammer_runs):
    surface = uq.fit(uq.GaussianProcess(order=2), kammer_runs(3, 6, 12))
    x = np.asarray(KAMMER.sample(uq.Sobol(8), key=KEY))
    assert np.all(np.abs(surface(x) - exact_bar(x.T)) < 1.96 * surface.std(x))
    on_mesh = np.array([uniform_bar(point, 1 / 12) for point in x])
    assert np.all(
        np.abs(surface(x, 1 / 12) - on_mesh) < np.minimum(3 * surface.std(x, 1 / 12), 1)
    )
    draws = surface.draw(1024, key=KEY)(x)
    covered = np.abs(draws - surface(x)[:, None]) < 1.96 * surface.std(x)[:, None]
    assert abs(covered.mean() - 0.95) < 0.03
    one = surface.draw(key=KEY)
    sampled = uq.propagate(one, KAMMER, method=uq.Sobol(256), key=KEY)
    assert_allclose(sampled.mean, one(KAMMER.mean), rtol=1e-3)
    assert surface.diagnostics.loo_error < 1


def test_process_round_trip_and_frozen_sample(fine, root, tmp_path):
    uq.save(tmp_path / "s.json", fine.surrogate)
    loaded, x = uq.load(tmp_path / "s.json"), 1.01 * KAMMER.mean
    assert_allclose(
        [loaded(x), loaded.std(x)],
        [fine.surrogate(x), fine.surrogate.std(x)],
        rtol=1e-4,
    )
    frozen = uq.load(root / "tests/frozen/surrogate-v1-gaussian-process.json")
    assert_allclose(frozen(KAMMER.mean), 15351.1152, atol=0.1)
    # What the release that wrote the file predicted, off the runs.
    points = np.outer([1.013, 0.97], KAMMER.mean)
    assert_allclose(
        frozen(points, [0, 0.07]), [15154.153564908296, 16025.067703645766], rtol=1e-8
    )
    assert_allclose(
        frozen.std(points, [0, 0.07]),
        [0.6961413913908737, 3.3808102601295906],
        rtol=1e-3,
    )
    second = uq.load(root / "tests/frozen/surrogate-v2-gaussian-process.json")
    assert_allclose(
        second([[1.1, 2.0], [0.8, 2.3]]),
        [2.167221317602403, 0.09964360363315128],
        rtol=1e-8,
    )
    assert_allclose(
        frozen(KAMMER.mean, 0.05), uniform_bar(KAMMER.mean, 0.05), atol=0.01
    )


@pytest.mark.slow
def test_process_with_several_outputs_under_jit_and_grad():
    x, h = (a.ravel() for a in np.meshgrid(np.linspace(0, 3, 7), [0.1, 0.2, 0.4]))
    y = np.c_[np.sin(x) + h**2, x**2 - h**2]

    def predict(y, h):
        return uq.fit(uq.GaussianProcess(2), uq.Runs(x, y, h))([1.2])

    values, shift = jax.jit(
        lambda y, h: jax.jvp(lambda y: predict(y, h), (y,), (y * 0 + 1,))
    )(y, h)
    assert_allclose(values, [np.sin(1.2), 1.44], atol=2e-3)
    assert_allclose(shift, 1, atol=0.01)


@pytest.mark.slow
def test_plots(fine):
    figure = Figure()
    axes = figure.subplots(1, 4)
    curve = fine.curve([15_000, 15_200])
    assert_allclose(curve.value, exact_probability(KAMMER, curve.thresholds), rtol=0.03)
    assert_allclose(
        uq.plots.convergence(fine, ax=axes[0]).lines[0].get_ydata()[0], 15_000, atol=5
    )
    assert len(uq.plots.failure_curve(fine, ax=axes[1]).collections) == 1
    bars = uq.plots.budget(fine, ax=axes[2]).patches
    assert_allclose([bar.get_width() / 100 for bar in bars], list(fine.budget.values()))
    for function in (uq.gci, uq.extrapolate):
        line = uq.plots.convergence(function([1, 2, 4], [2, 5, 17]), ax=axes[3]).lines[
            -1
        ]
        assert_allclose(line.get_xydata(), [[0, 1]], atol=0.05)
    figure.savefig(io.BytesIO())


X = np.random.default_rng(0).normal(size=(9, 3))


@pytest.mark.parametrize("function", [uq.assess, uq.suggest])
@pytest.mark.parametrize(
    ("runs", "options", "words"),
    [
        (uq.Runs(X, X), {}, "one limit for each"),
        (uq.Runs(X[:, :2], X[:, 0]), {}, "have 2 inputs"),
        (uq.Runs(X[:4], X[:4, 0]), {}, "at least 5 runs"),
        (uq.Runs(X[:, [0, 1, 1]], X[:, 0]), {}, "rank-deficient.*rho, L"),
        (uq.Runs(X, X[:, 0] * np.nan), {}, "NaN"),
        (uq.Runs(np.ones((2001, 3)), np.ones(2001)), {}, "at most 2000 runs"),
        (uq.Runs(X, X[:, 0]), {"below": [1, 2]}, "other thresholds"),
        (uq.Runs(X, X[:, 0]), {"order": -2}, "order must be"),
        (uq.Runs(X, X[:, 0], names=["L", "E", "rho"]), {}, "Reorder"),
    ],
)
def test_bad_input(function, runs, options, words):
    with pytest.raises(ValueError, match=words):
        function(runs, KAMMER, **{"below": 0, "key": KEY, **options})
