"""Designs and runs with several discretisation sizes."""

import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxuq as uq
from jaxuq._runs.runner import Point
from jaxuq._runs.sizes import require_separable
from jaxuq._runs.store import RunStore, stored_rows

INPUTS = uq.Inputs({"a": uq.Normal(1, 0.1), "b": uq.Normal(2, 0.1)})
SIZES = {"dx": (0.1, 0.4, 0.2), "dt": (0.02, 0.01, 0.005)}
KEY = jax.random.key(0)


def solver(x, h):
    assert isinstance(h, np.ndarray) and h.shape == (2,)
    return x[0] * x[1] + h[0] ** 2 - 3 * h[1]


def test_space_filling_changes_one_size_at_a_time():
    design = uq.designs.space_filling(INPUTS, mesh_sizes=SIZES, key=KEY)
    meshes, counts = np.unique(design.h, axis=0, return_counts=True)
    assert design.size_names == ("dx", "dt")
    assert dict(zip(map(tuple, meshes), counts, strict=True)) == {
        (0.2, 0.01): 12,
        (0.4, 0.01): 3,
        (0.1, 0.01): 3,
        (0.2, 0.02): 3,
        (0.2, 0.005): 3,
        (0.4, 0.02): 1,
    }
    for mesh in meshes:
        assert (design.x[(design.h == mesh).all(axis=1)][0] == [1, 2]).all()


@pytest.mark.parametrize("n", [None, 9, 40])
def test_a_fixed_size_leaves_the_points_of_a_plain_sequence(n):
    plain = uq.designs.space_filling(INPUTS, n, mesh_sizes=SIZES["dx"], key=KEY)
    named = uq.designs.space_filling(
        INPUTS, n, mesh_sizes=SIZES | {"dt": (0.01,)}, key=KEY
    )
    assert plain.size_names is None and (named.x == plain.x).all()
    assert (named.h == np.c_[plain.h, np.full(len(plain), 0.01)]).all()


@pytest.mark.parametrize("seed", range(8))
def test_any_levels_give_the_runs_asked_for_and_separate(seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 5, rng.integers(1, 5))
    sizes = {f"s{j}": 0.5 ** np.arange(count) for j, count in enumerate(counts)}
    n = int(rng.integers(22, 80))
    design = uq.designs.space_filling(INPUTS, n, mesh_sizes=sizes, key=KEY)
    assert len(np.unique(np.c_[design.x, design.h], axis=0)) == n
    assert [len(set(column)) for column in design.h.T] == list(counts)
    require_separable(design)


@pytest.mark.parametrize("how", ["in turn", "executor", "batch"])
def test_evaluate_gives_the_solver_an_array_and_stores_it(how, tmp_path):
    design = uq.designs.space_filling(INPUTS, mesh_sizes=SIZES, key=KEY)
    store = {"store": tmp_path / "runs.sqlite", "version": "1"}
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": {"executor": pool}, "batch": {"batch": True}}.get(
            how, {}
        )
        runs = uq.evaluate(solver, design, **options, **store)
    x, h = design.x.T, design.h.T
    np.testing.assert_allclose(runs.y, x[0] * x[1] + h[0] ** 2 - 3 * h[1], rtol=1e-14)
    assert (uq.evaluate(lambda x, h: 1 / 0, design, **store).y == runs.y).all()
    assert runs.select([0, 1]).join(runs.finite()).size_names == ("dx", "dt")
    assert (1.0, 2.0, 0.4, 0.02) in stored_rows(store["store"])[0]


def test_added_points_keep_their_sizes(tmp_path):
    points = [Point([1.0], (0.1, 0.2)), Point([1.0], (0.1,)), Point([1.0], 0.1)]
    with RunStore(tmp_path / "runs.sqlite", {"version": "1"}) as store:
        store.extend([point.key for point in points])
        assert [Point(*point) for point in store.added()] == points
    assert points[2].key == '{"x": [1.0], "h": 0.1}'


@pytest.mark.parametrize(
    ("h", "named"),
    [
        ([[0.4, 0.04], [0.2, 0.02], [0.1, 0.01]], r"h\[0\] and h\[1\]"),
        ([[0.4, 0.05], [0.2, 0.02], [0.201, 0.02], [0.1, 0.015]], r"h\[0\] and h\[1\]"),
        ([[1, 4, 1], [1, 2, 2], [1, 1, 4]], r"h\[1\] and h\[2\]"),
        (
            [[a, b, a * b] for a, b in itertools.product((1, 2), repeat=2)],
            r"h\[0\], h\[1\] and h\[2\]",
        ),
    ],
)
def test_sizes_that_change_together_are_inseparable(h, named):
    x = np.arange(len(h))
    with pytest.raises(ValueError, match=f"{named} are inseparable"):
        require_separable(uq.Runs(x, x, h))
    apart = np.vstack([h, h[0] * (1 + np.eye(len(h[0])))])
    require_separable(uq.Design(np.arange(len(apart)), apart))


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({}, "from 1 to 4"),
        (dict.fromkeys("abcde", (1, 2)), "from 1 to 4"),
        ({"sampling": (1, 2)}, "another share"),
        ({1: (1, 2)}, "a name of its own"),
        ({"dx": (1, 2), "dt": (1, 1)}, r"mesh_sizes\['dt'\] repeats"),
        ({"dx": (1, 0)}, r"mesh_sizes\['dx'\] must be positive"),
    ],
)
def test_bad_mesh_sizes_are_named(sizes, message):
    with pytest.raises(ValueError, match=message):
        uq.designs.space_filling(INPUTS, mesh_sizes=sizes, key=KEY)


def test_bad_sizes_of_runs_are_named():
    def runs(h, names=None):
        return uq.Runs([1, 2], [1, 2], h, size_names=names)

    for h, names, message in [
        (np.ones((2, 5)), None, "from 1 to 4"),
        (np.ones((3, 2)), None, "each of the 2 rows"),
        ([[1, 1], [1, -1]], None, "not in run 1"),
        (np.ones((2, 2)), ["dx"], "one name for each column"),
        (None, ["dx"], "no h"),
        (np.ones((2, 2)), ["dx", "dx"], "a name of its own"),
        (np.ones((2, 1)), ["surrogate"], "another share"),
    ]:
        with pytest.raises(ValueError, match=message):
            runs(h, names)
    named = runs(np.ones((2, 2)), ["dx", "dt"])
    for other in (runs(np.ones((2, 2)), ["dt", "dx"]), runs([1, 1])):
        with pytest.raises(ValueError, match="same sizes"):
            named.join(other)


def test_frozen_store_of_several_sizes(root, tmp_path):
    store = shutil.copy(root / "tests/frozen/runs-v1-sizes.sqlite", tmp_path)
    design = uq.Design([[1.0, 2.0]], [[0.5, 0.25]])
    assert uq.evaluate(lambda x, h: 1 / 0, design, store=store, version="1").y == 1.5
    with RunStore(store, {"version": "1"}) as opened:
        assert opened.added() == [([1.0, 2.0], (0.5, 0.25))]
