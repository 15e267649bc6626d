"""Response surfaces over mesh size and time step together."""

import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq

INPUTS = uq.Inputs({"a": uq.Normal(1, 0.1), "b": uq.Normal(2, 0.1)})
SIZES = {"dx": (0.4, 0.2, 0.1), "dt": (0.04, 0.02, 0.01)}
POINT = np.array([1.05, 1.9])


def exact(x, h):
    (a, b), (dx, dt) = np.moveaxis(x, -1, 0), np.moveaxis(h, -1, 0)
    return a * b + (1 + a) * dx**2 - 3 * b * dt


@pytest.fixture(scope="module")
def runs():
    design = uq.designs.space_filling(INPUTS, mesh_sizes=SIZES, key=jax.random.key(0))
    return uq.evaluate(exact, design)


@pytest.fixture(scope="module")
def surface(runs):
    return uq.fit(uq.Richardson((2, 1)), runs)


def test_each_size_has_its_own_term(surface):
    assert_allclose(surface(POINT), 1.05 * 1.9)
    h = np.array([[0.3, 0.0], [0.0, 0.03], [0.15, 0.005]])
    assert_allclose(surface(POINT, h), exact(POINT, h))
    assert_allclose(surface.at(h[2])(POINT), exact(POINT, h[2]))
    assert_allclose(jax.grad(surface, 1)(POINT, h[2]), [2 * 2.05 * 0.15, -3 * 1.9])
    assert surface.diagnostics.terms[6:] == (
        *("dx^2", "a*dx^2", "b*dx^2"),
        *("dt^1", "a*dt^1", "b*dt^1"),
    )


def test_only_zero_stands_for_every_size(surface):
    for h in (0.1, [0.1], [0.1, 0.1, 0.1]):
        with pytest.raises(ValueError, match=r"sizes dx, dt.*\(\.\.\., 2\)"):
            surface(POINT, h)
        with pytest.raises(ValueError, match="sizes dx, dt"):
            surface.at(h)
    traced = jax.jit(lambda h: surface(POINT, h))
    assert_allclose([traced(0.0), traced(0.1)], [1.05 * 1.9, np.nan])
    assert_allclose(jax.jit(lambda model: model(POINT))(surface.at(0)), 1.05 * 1.9)


def test_diagnostics_find_which_order_is_wrong(runs):
    both = uq.Runs(runs.x, np.c_[runs.y, -runs.y], runs.h, size_names=runs.size_names)
    found = uq.fit(uq.Richardson((2, 2)), both).diagnostics
    assert_allclose(found.r2, [[4, 4], [2, 2]])
    assert found.consistent_order.tolist() == [[1, 1], [0, 0]]
    assert str(found).count("dx: First order") == 2
    assert str(found).count("dt: Indeterminate") == 2


def test_orders_are_observed_with_or_without_the_solver(runs):
    found = uq.verify_order(runs)
    assert_allclose(found.order, [2, 1])
    assert_allclose(found.orders, np.array([2, 1])[found.size])
    assert_allclose(found.h, [[0.1, 0.2, 0.4], [0.01, 0.02, 0.04]])
    sparse = uq.evaluate(exact, uq.designs.box_behnken(INPUTS, mesh_sizes=SIZES))
    for solver in (None, exact):
        found = uq.verify_order(sparse, solver=solver)
        assert_allclose(found.order, [2, 1], rtol=1e-6 if solver else 0.2)
        assert found.interpolated.any() == (solver is None)
    with pytest.raises(ValueError, match="differ in dt alone, but they are on 2"):
        uq.verify_order(runs.select(runs.h[:, 1] > 0.01))


@pytest.mark.slow
def test_the_heat_equation_in_space_and_time():
    """Backward Euler and central differences on u_t = k u_xx, against exp(-k π² t)."""

    def decay(x, h):
        rate = x[0] * (2 / h[0] * np.sin(np.pi * h[0] / 2)) ** 2
        return (1 + rate * h[1]) ** -round(0.1 / h[1])

    inputs = uq.Inputs({"k": uq.Normal(1, 0.05)})
    sizes = {"dx": (1 / 8, 1 / 16, 1 / 32), "dt": (0.004, 0.002, 0.001)}
    runs = uq.evaluate(decay, uq.designs.central_composite(inputs, mesh_sizes=sizes))
    observed = uq.verify_order(runs).order
    assert_allclose(observed, [2, 1], atol=0.03)
    truth = np.exp(-0.1 * np.pi**2)
    finest = abs(decay([1.0], [1 / 32, 0.001]) - truth)
    for method in (uq.Richardson(observed), uq.Richardson((2, 1), 2, step=(2, 1))):
        assert abs(uq.fit(method, runs)([1.0]) - truth) < finest / 10


@pytest.mark.parametrize(
    "make",
    ["box_behnken", "central_composite", "effective_independence", "subset_selection"],
)
@pytest.mark.parametrize("d", [1, 2, 4, 5])
def test_designs_determine_a_term_for_each_size(make, d):
    inputs = uq.Inputs({f"x{i}": uq.Normal(0, 0.5) for i in range(d)})
    sizes = SIZES | {"dz": (1.0, 0.5), "fixed": (3.0,)}
    design = getattr(uq.designs, make)(inputs, mesh_sizes=sizes)
    assert design.size_names == tuple(sizes)
    assert [set(column) for column in design.h.T] == list(map(set, sizes.values()))
    one = np.c_[np.ones(len(design)), design.x].T
    columns = [one[i] * one[j] for i in range(d + 1) for j in range(i + 1)]
    columns += [term * size**2 for size in design.h.T[:3] for term in one]
    assert np.linalg.matrix_rank(columns) == len(columns)


def test_what_cannot_be_fitted_is_refused(runs):
    def on(h):
        return uq.Runs(runs.x, runs.y, h, size_names=runs.size_names)

    dx = runs.h[:, :1]
    for method, given, words in [
        (uq.Richardson(), runs, r"1 order\(s\), but the runs have 2 size\(s\): dx, dt"),
        (uq.Richardson((2, 1)), uq.Runs(runs.x, runs.y, dx[:, 0]), "2 order"),
        (uq.Rational(), runs, "Use Richardson"),
        (uq.Lattice(1), runs, "Lattice takes one mesh size"),
        (uq.Richardson((2, 1)), on(dx * [1, 0.1]), "dx and dt are inseparable"),
        (uq.Richardson((2, 1)), on(dx ** [1, 0]), "change dt, or leave it out"),
    ]:
        with pytest.raises(ValueError, match=words):
            uq.fit(method, given)
    for options in (
        {"order": (2, 0)},
        {"order": ()},
        {"order": (2, 1), "step": [1] * 3},
    ):
        with pytest.raises(ValueError, match=r"order|step"):
            uq.Richardson(**options)


def test_polynomial_warns_only_if_a_size_changes(runs):
    uq.fit(uq.Polynomial(), runs.select((runs.h == [0.2, 0.02]).all(axis=1)))
    with pytest.warns(uq.JaxuqWarning, match="several meshes"):
        uq.fit(uq.Polynomial(), runs.select(runs.h[:, 0] == 0.2))


def test_files_of_several_sizes_are_version_3(surface, root, tmp_path):
    uq.save(tmp_path / "s.json", surface)
    assert json.loads((tmp_path / "s.json").read_text())["version"] == 3
    loaded, h = uq.load(tmp_path / "s.json"), np.array([0.15, 0.005])
    assert_array_equal(loaded(POINT, h), surface(POINT, h))
    assert (loaded.method, loaded.runs.size_names) == (surface.method, ("dx", "dt"))
    frozen = uq.load(root / "tests/frozen/surrogate-v3-richardson.json")
    assert_allclose(frozen(POINT, h), exact(POINT, h))
    uq.save(
        tmp_path / "s.json", uq.load(root / "tests/frozen/surrogate-v1-richardson.json")
    )
    plain = json.loads((tmp_path / "s.json").read_text())
    assert plain["version"] == 1 and "size_names" not in plain["runs"]


def test_plots_show_one_size(surface, runs):
    ax = uq.plots.convergence(surface, ax=Figure().subplots(), size="dt")
    middle = (surface.lower + surface.upper) / 2
    for line in ax.lines[:2]:
        dt, y = line.get_data()
        assert_allclose(y, exact(middle, np.c_[0 * dt, dt]))
    assert ax.get_xlabel() == "dt" and dt.max() == 0.04
    with pytest.raises(ValueError, match="one of dx, dt"):
        uq.plots.convergence(surface, ax=ax, size="dy")
    lines = uq.plots.design(runs, ax=Figure().subplots(), size=1).lines
    counts = {line.get_label(): len(line.get_xdata()) for line in lines}
    assert counts == {"dt = 0.01": 3, "dt = 0.02": 18, "dt = 0.04": 4}


def test_frozen_process_of_two_sizes(root):
    process = uq.load(root / "tests/frozen/surrogate-v3-gaussian-process.json")
    h = np.array([[0.0, 0.0], [0.15, 0.015]])
    assert process.runs.size_names == ("dx", "dt")
    assert_allclose(process(POINT, h), [1.998828619, 1.956404245], rtol=1e-7)
    assert np.all(abs(process(POINT, h) - exact(POINT, h)) < 3 * process.std(POINT, h))


@pytest.mark.slow
def test_plots_of_an_assessment_with_a_fixed_size_and_a_random_limit(runs, key):
    inputs = uq.Inputs(
        {"limit": uq.Normal(2.4, 0.1), "a": uq.Normal(1, 0.1), "b": uq.Normal(2, 0.1)}
    )
    runs = runs.select(runs.h[:, 1] == 0.02)
    answer = uq.assess(
        runs, inputs, limit_state=lambda x, y: x[0] - y, order=(2, 1), key=key
    )
    ax = uq.plots.budget(answer, ax=Figure().subplots())
    assert [text.get_text() == "not covered" for text in ax.texts] == [0, 1, 0, 0]
    assert ax.get_ylim()[0] > 3.4
    curve = uq.plots.convergence(answer, ax=Figure().subplots()).lines[0].get_ydata()
    assert_allclose(curve[0], answer.failure_point[0], rtol=0.01)
    fixed = uq.plots.convergence(answer, ax=Figure().subplots(), size="dt")
    assert "dt = 0" not in str([line.get_label() for line in fixed.lines])
    chosen = uq.assess(runs, INPUTS, above=2.4, order=(2, 1), key=key).curve([2.3, 2.2])
    line = uq.plots.failure_curve(chosen, ax=Figure().subplots()).lines[0]
    assert_allclose(line.get_data(), [[2.2, 2.3], chosen.value[::-1]])
