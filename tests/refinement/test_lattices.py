"""Climbing and refining lattices, their plots, and the example."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from romero import INPUTS
from scipy.special import ndtr
from scipy.stats import gamma, lognorm, t, truncnorm, weibull_min

import jaxuq as uq

NORMAL = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)})
either = pytest.mark.parametrize("grow", [uq.climb_lattice, uq.refine_lattice])
QUICK = {"samples": 2**15, "key": jax.random.key(1)}


def corner_probability(model):
    """P(model >= 1.5) by quadrature, for a region that rises into the corner (1, 1)."""
    density, n = truncnorm(-3, 3, 0.5, 0.5 / 3), 2000
    p = 0.5 + (np.arange(n) + 0.5) / (2 * n)
    low, high = np.full(n, 0.6), np.ones(n)
    for _ in range(30):
        middle = (low + high) / 2
        fails = np.asarray(model(np.c_[p, middle])) >= 1.5
        low, high = np.where(fails, low, middle), np.where(fails, middle, high)
    return density.pdf(p) @ density.sf(high) / (2 * n)


class Counted:
    """A solver that remembers its calls, and can break at one of them."""

    def __init__(self, breaks_at=None, outcome=None):
        self.calls, self.breaks_at, self.outcome = [], breaks_at, outcome

    def __call__(self, x, h=0.0):
        if len(self.calls) == self.breaks_at:
            self.breaks_at = None
            return self.outcome()
        self.calls.append((*x, h))
        return x[0] + x[1] / 2 + x[1] ** 2 / 10 + h**2 * (3 + x[0])


def quadrature(threshold):
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    return np.average(ndtr(z / 2 + z**2 / 10 - threshold), weights=weights)


def test_local_refinement_needs_fewer_runs_than_global(key):
    exact = corner_probability(uq.models.multimodal)
    result = uq.refine_lattice(uq.models.multimodal, INPUTS, above=1.5, key=key)
    on_surface = corner_probability(result.surrogate)
    assert result.settled
    assert abs(on_surface - exact) < min(0.02 * exact, result.error)
    assert abs(result.value - on_surface) < 4 * result.std_error < 0.03 * exact
    runs = uq.evaluate(uq.models.multimodal, uq.designs.lattice(INPUTS, 8))
    errors = [
        corner_probability(uq.fit(uq.Lattice(k), runs)) / exact - 1 for k in (6, 7, 8)
    ]
    assert errors[0] == pytest.approx(-0.09, abs=0.005)
    assert abs(errors[1]) > 0.02 > abs(errors[2])
    assert len(result.runs) < 81
    assert np.all(result.runs.x[25:] >= 0.5)


def test_climb_is_not_fooled_by_two_levels_that_agree():
    result = uq.climb_lattice(
        uq.models.multimodal, INPUTS, above=1.5, rtol=0.15, **QUICK
    )
    first, second = result.history[:2]
    assert second.value == pytest.approx(first.value, rel=0.15) and first.value > 4e-4
    assert result.settled and result.value == pytest.approx(2.549e-4, rel=0.05)
    assert [step.runs for step in result.history][:7] == [4, 5, 9, 13, 25, 41, 81]
    assert str(result).endswith("\nsettled")


@either
def test_meshes_limits_and_outputs_with_no_run_repeated(grow):
    solver = Counted()
    with ThreadPoolExecutor(2) as pool:
        result = grow(
            lambda x, h: solver(x, h) * np.array([1, -1]),
            NORMAL,
            below=[-np.inf, -1.0],
            above=[2.0, np.inf],
            mesh_sizes=(0.2, 0.1),
            executor=pool,
            **QUICK,
        )
    assert len(set(solver.calls)) == len(solver.calls) == len(result.runs)
    exact = np.array([quadrature(2), quadrature(1)])
    assert result.settled and np.all(
        np.abs(result.value - exact) < 5 * result.std_error
    )
    assert result.outside_share == pytest.approx(1 - (1 - 2 * ndtr(-3)) ** 2, rel=0.02)


@either
def test_a_store_spares_the_second_call(grow, tmp_path):
    log = tmp_path / "calls"

    def solver(x):
        with log.open("a") as file:
            file.write("x")
        return x[0] + x[1] / 2

    first, second = (
        grow(solver, NORMAL, above=2, store=tmp_path / "runs.sqlite", **QUICK)
        for _ in range(2)
    )
    assert len(log.read_text()) == len(first.runs) == len(second.runs)
    assert first.value == second.value


def interrupt():
    raise KeyboardInterrupt


@either
@pytest.mark.parametrize(
    ("outcome", "kind"),
    [
        (interrupt, KeyboardInterrupt),
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: np.nan, ValueError),
    ],
)
@pytest.mark.filterwarnings("ignore:The solver gave NaN")
def test_no_run_is_lost(grow, outcome, kind):
    solver = Counted(17, outcome)
    with pytest.raises(kind) as caught:
        grow(solver, NORMAL, above=2, **QUICK)
    saved = caught.value.runs
    assert len(saved) == len(solver.calls) >= 17
    result = grow(
        solver, NORMAL, above=2, runs=uq.Runs(saved.x + 1e-4, saved.y), **QUICK
    )
    assert result.settled and len(set(solver.calls)) == len(solver.calls)


@either
def test_doubts_are_warned_of(grow):
    with pytest.warns(uq.JaxuqWarning, match="max_runs"):
        result = grow(uq.models.multimodal, INPUTS, above=1.5, max_runs=30, **QUICK)
    assert not result.settled and len(result.runs) == 25
    with pytest.warns(uq.JaxuqWarning, match="no sampled point fails"):
        assert not grow(Counted(), NORMAL, above=99, **QUICK).settled
    with pytest.warns(uq.JaxuqWarning, match="beyond the box"):
        result = grow(Counted(), NORMAL, above=5, rtol=0.5, **QUICK)
    assert result.outside_failure_share > 0.5
    with pytest.warns(uq.JaxuqWarning, match="Raise samples"):
        grow(lambda x: x[0] + x[1], NORMAL, above=2, rtol=1e-6, **QUICK)


@either
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"above": None}, "Say what failure is"),
        ({"rtol": 0}, "rtol"),
        ({"max_runs": 3}, "alone takes"),
        ({"order": -1}, "order"),
        ({"above": np.arange(100)}, "at most 64"),
        ({"runs": uq.Runs([1.0], [1.0])}, "same inputs"),
        ({"runs": uq.Runs([[0.3, 0.7]], [1.0])}, "None of runs"),
    ],
)
def test_bad_input_costs_no_run(grow, options, words):
    solver = Counted()
    with pytest.raises(ValueError, match=words):
        grow(solver, NORMAL, **{"above": 1, **QUICK, **options})
    assert solver.calls == []


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("ripple", [1.0, 2.0])
def test_refinement_meets_its_tolerance(dimension, ripple, key):
    """A ripple of 2 all but vanishes on the nodes of level 5."""
    inputs = uq.Inputs({f"x{i}": uq.Normal(0, 1) for i in range(dimension)})

    def model(x):
        return np.abs(x[..., 0] - 0.3) + np.sin(
            ripple * x[..., 1:].sum(-1) + x[..., 0] / 9
        )

    result = uq.refine_lattice(model, inputs, above=2.3, max_runs=9000, key=key)
    exact = np.mean(
        model(np.random.default_rng(0).normal(size=(4 * 10**6, dimension))) >= 2.3
    )
    assert result.settled and result.value == pytest.approx(exact, rel=0.05)


def new_axes(**options):
    return Figure().add_subplot(**options)


def test_plots_show_the_model():
    def model(x):
        return x[0] + x[1]

    surface = uq.fit(uq.Lattice(6), uq.evaluate(model, uq.designs.lattice(NORMAL, 6)))
    for shown in ((surface,), (surface.at(0.1),), (model, NORMAL)):
        ax = uq.plots.failure_region(
            *shown, below=-2, above=2, fill=False, ax=new_axes()
        )
        boundary = ax.collections[0].get_paths()[0].vertices
        assert_allclose(np.abs(boundary.sum(1)), 2, atol=1e-9)
        assert (ax.get_xlabel(), ax.get_ylim()) == ("a", (-3, 3))
    assert not uq.plots.failure_region(surface, above=9, ax=new_axes()).collections
    assert (
        len(uq.plots.failure_region(surface, below=9, ax=new_axes()).collections) == 1
    )
    filled = uq.plots.surface(surface, ax=new_axes()).collections[0]
    assert_allclose([filled.zmin, filled.zmax], [-6, 6])
    assert uq.plots.surface(surface, ax=new_axes(projection="3d")).get_zlim()[1] >= 6
    ax = uq.plots.elements(surface, ax=new_axes(), numbers=True)
    assert (len(ax.collections[0].get_paths()), len(ax.texts)) == (13, 41)
    errors = uq.plots.residuals(surface, ax=new_axes()).lines[1].get_ydata()
    assert np.isfinite(errors).sum() == 16
    with pytest.raises(ValueError, match="Pass inputs"):
        uq.plots.surface(model)
    with pytest.raises(ValueError, match="takes 2 inputs"):
        uq.plots.surface(model, uq.Inputs({"a": uq.Normal(0, 1)}))
    with pytest.raises(ValueError, match="Lattice"):
        uq.plots.elements(model)


@pytest.mark.slow
def test_example_and_benchmark(root, python, tmp_path):
    printed = python(root / "examples/romero.py", "--quick")
    assert all(f"Table {number}:" in printed for number in range(1, 10))
    assert "6 41 42 208" in " ".join(printed.split())
    assert len(list((tmp_path / "output").glob("*.png"))) == 5
    assert "Level 6's time" in python(
        root / "examples/benchmarks/lattice.py", "--quick"
    )


@pytest.mark.slow
def test_no_node_lies_where_a_skewed_input_never_goes():
    def quotient(x):
        return x[0] / x[1]

    k = uq.LogNormal(1, 0.35)
    inputs = uq.Inputs({"load": uq.Normal(1, 0.1), "k": k})
    result = uq.refine_lattice(quotient, inputs, above=2.5, **QUICK)
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    exact = np.average(k.cdf((1 + 0.1 * z) / 2.5), weights=weights)
    assert result.settled
    assert abs(result.value - exact) < 0.05 * exact

    laws = [
        (uq.LogNormal(1, 0.33), lognorm(np.log1p(0.33**2) ** 0.5, 0, 1.1089**-0.5)),
        (uq.Weibull(2, 1, loc=5), weibull_min(2, 5)),
        (gamma(3), gamma(3)),
        (uq.StudentT(1), t(1)),
    ]
    inputs = uq.Inputs({str(i): ours for i, (ours, _) in enumerate(laws)})
    lower = uq.designs.lattice(inputs, 1).x.min(0)
    assert_allclose(lower, [truth.ppf(ndtr(-3)) for _, truth in laws])
    with pytest.raises(ValueError, match="'n' is discrete"):
        uq.designs.lattice(uq.Inputs({"n": uq.Discrete([1, 2])}), 1)


def test_earlier_runs_that_reach_a_bound_keep_their_box():
    inputs = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.LogNormal(1, 0.5)})
    cut = uq.Inputs({"a": uq.Uniform(-3, 3), "b": uq.Uniform(0, 2.5)})
    earlier = uq.evaluate(Counted().__call__, uq.designs.lattice(cut, 5))
    solver = Counted()
    result = uq.climb_lattice(solver, inputs, above=1.0, runs=earlier, **QUICK)
    assert result.settled and not solver.calls
