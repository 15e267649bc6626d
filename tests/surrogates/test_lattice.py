"""Fitting a lattice: matching runs, meshes, transformations, files and probabilities."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bars import KAMMER, exact_probability, uniform_bar
from numpy.testing import assert_allclose
from romero import INPUTS, PRINTED, THRESHOLD, both, shares
from scipy.special import ndtr

import jaxuq as uq

UNITS = uq.Inputs({"E": uq.Normal(2.1e11, 3.3e9), "gap": uq.LogNormal(2.59e-7, 1.3e-8)})
MESHES = (0.4, 0.2, 0.1)
POINT = np.array([0.37, 0.81])
# An independent implementation's values from 2^22 Sobol points, in the order of PRINTED.
RECOMPUTED = np.array(
    [
        [0.97925, 0.95634, 0.94201, 0.98118, 0.98461, 0.98406, 0.98456],
        [0.71430, 0.44586, 0.47680, 0.49344, 0.46512, 0.44520, 0.44851],
        [0.070225, 0.048834, 0.013616, 0.008074, 0.007408, 0.007233, 0.007560],
        [5.35e-4, 5.45e-4, 1.11e-4, 1.56e-4, 1.98e-4, 2.32e-4, 2.54e-4],
        [0.99997, 0.99982, 0.97398, 0.98398, 0.98270, 0.98262, 0.98262],
        [0.98572, 0.64089, 0.44929, 0.45174, 0.44210, 0.44759, 0.44711],
        [0.62721, 0.17182, 0.044928, 0.037874, 0.034779, 0.034552, 0.035210],
        [0.090400, 0.022813, 0.002234, 0.003137, 0.001288, 0.001247, 0.001196],
    ]
)


def wavy(x, h=0.0):
    return np.sin(3 * x[..., 0]) * np.exp(x[..., 1]) + h**2 * x[..., 0] - h**4 / 2


def runs_of(level, **options):
    return uq.evaluate(wavy, uq.designs.lattice(INPUTS, level, **options))


def test_the_test_functions():
    x = np.random.default_rng(0).random((20, 2))
    r, angle = np.hypot(*x.T), np.arctan(x[:, 1] / x[:, 0])
    first = (
        (0.8 * r + 0.35 * np.sin(2.4 * np.pi * r / 2**0.5)) * 1.5 * np.sin(1.3 * angle)
    )
    assert_allclose(both(x), np.c_[first, 1.5 - np.sqrt(2.25 - r**2)], atol=1e-14)
    assert np.all(both(jnp.zeros(2)) == 0)
    assert np.all(jax.jacrev(both)(jnp.zeros(2)) == 0)
    with pytest.raises(ValueError, match="shape"):
        uq.models.multimodal([1, 2, 3])


@pytest.mark.slow
def test_the_56_probabilities(key):
    runs, method = uq.evaluate(both, uq.designs.lattice(INPUTS, 6)), uq.Sobol(2**22)
    models = [*(uq.fit(uq.Lattice(level), runs) for level in range(1, 7)), both]
    x = INPUTS.sample(method, key=key)
    found = np.array([shares(model, x) for model in models]).T
    spread = np.sqrt(found * (1 - found))
    # Sobol points on both sides are well inside a binomial error.
    assert np.all(np.abs(found - RECOMPUTED) < 2 * spread / np.sqrt(method.n))
    assert np.all(np.abs(found - list(PRINTED.values())) < 3.5 * spread / 1e3)
    limits = THRESHOLD.reshape(2, 4).T
    pf = uq.failure_probability(models[5], INPUTS, above=limits, method=method, key=key)
    assert np.all(np.abs(pf.value.T.ravel() - found[:, 5]) < 5 * pf.std_error.T.ravel())


def test_box():
    inputs = uq.Inputs(
        {
            "bounded": uq.Beta(20, 20, -1, 3),
            "unbounded": uq.Normal(10, 2),
            "far from its bound": uq.LogNormal(100, 1),
            "near its bound": uq.Exponential(0.5),
        }
    )
    x = uq.designs.lattice(inputs, 1).x
    assert_allclose([x.min(0), x.max(0)], [[-1, 4, 97, 0], [3, 16, 103, 8]])
    assert_allclose(uq.designs.lattice(inputs, 1, spread=4).x.max(0), [3, 18, 104, 10])


def test_after_leaves_out_what_was_run():
    low, new, high = (
        uq.designs.lattice(UNITS, level, mesh_sizes=MESHES, after=after)
        for level, after in ((4, 0), (7, 4), (7, 0))
    )
    assert np.array_equal(np.r_[low.x, new.x], high.x)
    assert np.array_equal(np.r_[low.h, new.h], high.h)


@pytest.mark.parametrize("level", [5, 6])
@pytest.mark.parametrize("digits", [5, 6, 17])
def test_any_order_units_and_rounding(level, digits):
    x, plain = uq.designs.lattice(UNITS, level).x, runs_of(level)
    order = np.random.default_rng(0).permutation(len(x))
    printed = np.char.mod(f"%.{digits}g", x).astype(float)
    surface = uq.fit(uq.Lattice(level), uq.Runs(printed[order], 1e-9 * plain.y[order]))
    found = surface(surface.lower + POINT * (surface.upper - surface.lower))
    assert_allclose(found, 1e-9 * uq.fit(uq.Lattice(level), plain)(POINT), rtol=1e-12)


def test_a_missing_node_is_named():
    runs = runs_of(6)
    with pytest.raises(
        ValueError, match=r"no run at the node \(p1 = 0.625, p2 = 0.875\)\."
    ):
        uq.fit(uq.Lattice(6), runs.select(np.arange(41) != 26))
    with pytest.raises(ValueError, match="nor at 36 more"):
        uq.fit(uq.Lattice(7), runs)
    runs.x[4] += 0.03
    with pytest.raises(
        ValueError, match=r"p1 = 0.5, p2 = 0.5\).*1 of them lie on no node"
    ):
        uq.fit(uq.Lattice(6), runs)
    with pytest.raises(ValueError, match=r"\(p1 = 0, p2 = 1\) on mesh h = 0.2\."):
        uq.fit(uq.Lattice(3), runs_of(3, mesh_sizes=MESHES).select(np.arange(27) != 4))
    with pytest.raises(ValueError, match="p2 has one value"):
        uq.fit(uq.Lattice(1), runs.select([0, 1]))


def test_runs_off_the_nodes_are_reported():
    runs = runs_of(3)
    extra = uq.Runs(np.vstack([runs.x, POINT]), np.r_[runs.y, 7.0])
    with pytest.warns(uq.JaxuqWarning, match="no node"):
        surface = uq.fit(uq.Lattice(3), extra)
    assert np.array_equal(surface.values[:, 0], runs.y)
    with pytest.raises(ValueError, match="none in run 9"):
        uq.fit(uq.Lattice(3, local=True), extra)
    runs.x[4] += 0.03
    with pytest.warns(uq.JaxuqWarning, match="2% of the node spacing"):
        uq.fit(uq.Lattice(3), runs)


def test_repeats_are_averaged_and_finer_nodes_test_the_surface():
    runs, fine = runs_of(5), runs_of(13)
    twice = uq.Runs(np.r_[runs.x, runs.x], np.r_[runs.y + 1, runs.y - 1])
    assert_allclose(uq.fit(uq.Lattice(5), twice).values[:, 0], runs.y, atol=1e-15)
    surface = uq.fit(uq.Lattice(5), fine)
    assert np.array_equal(surface.values[:, 0], runs.y)
    checks = surface.diagnostics
    assert_allclose(checks.residuals, fine.y - surface(fine.x), atol=1e-14)
    assert np.array_equal(np.flatnonzero(checks.used), np.arange(25))
    below = (runs.y - uq.fit(uq.Lattice(4), runs)(runs.x))[13:]
    assert_allclose(checks.loo_error, np.sqrt(np.mean(below**2)))
    assert "25 of 4225 runs" in str(checks)


@pytest.mark.parametrize("level", [4, 5])
def test_meshes_extrapolate_to_zero(level):
    runs = runs_of(level, mesh_sizes=MESHES)
    runs = runs.select(np.random.default_rng(0).permutation(len(runs)))
    surface = uq.fit(uq.Lattice(level), runs)
    assert_allclose(surface(runs.x), wavy(runs.x), atol=1e-13)
    assert_allclose(surface(runs.x, runs.h), runs.y, atol=1e-13)
    assert_allclose(surface.at(0.3)(runs.x), wavy(runs.x, 0.3), atol=1e-13)
    assert_allclose(surface.diagnostics.mesh_correction, 0.1**2 - 0.1**4 / 2)


def test_order_terms_and_step():
    design = uq.designs.lattice(INPUTS, 3, mesh_sizes=(0.4, 0.3, 0.17, 0.1))
    first = uq.Runs(design.x, wavy(design.x) + design.h**0.8, design.h)
    surface = uq.fit(uq.Lattice(3, order=0.8, terms=1), first)
    assert_allclose(surface.values[:, 0], wavy(design.x[::4]), atol=1e-13)
    assert_allclose(surface.observed_order, 0.8, rtol=1e-4)
    odd = uq.Runs(design.x, design.h**2 + design.h**3 / 3, design.h)
    assert_allclose(uq.fit(uq.Lattice(3, step=1), odd).values[:, 0], 0, atol=1e-13)
    for y in (first.y, np.cos(30 * design.h)):
        with pytest.warns(uq.JaxuqWarning, match="stated order"):
            uq.fit(uq.Lattice(3), uq.Runs(design.x, y, design.h))
    with pytest.warns(uq.JaxuqWarning, match="so close"):
        uq.fit(uq.Lattice(1), runs_of(1, mesh_sizes=(0.1, 0.100001)))
    with pytest.raises(ValueError, match="at least 5 meshes"):
        uq.fit(uq.Lattice(3, terms=4), first)


@pytest.mark.slow
def test_bar_on_three_meshes_gives_the_continuum_probability(key):
    design = uq.designs.lattice(KAMMER, 5, mesh_sizes=(1 / 10, 1 / 20, 1 / 40))
    surface = uq.fit(uq.Lattice(5), uq.evaluate(uniform_bar, design))
    pf = uq.failure_probability(surface, KAMMER, below=15_000, key=key)
    assert abs(pf.value - exact_probability(KAMMER, 15_000)) < 4 * pf.std_error


@pytest.mark.parametrize(("level", "local", "finest"), [(6, False, 6), (1, True, 4)])
def test_transformations_in_the_outputs(level, local, finest):
    runs = runs_of(finest, mesh_sizes=MESHES)

    def predict(y):
        return uq.fit(uq.Lattice(level, local=local), uq.Runs(runs.x, y, runs.h))(POINT)

    value = predict(runs.y)
    batch = np.array([runs.y, 2 * runs.y, np.r_[np.inf, runs.y[1:]]])
    assert_allclose(jax.jit(jax.vmap(predict))(batch), [value, 2 * value, np.nan])
    assert_allclose(predict(batch[:2].T), [value, 2 * value])
    weights = np.asarray(jax.jit(jax.grad(predict))(runs.y))
    assert_allclose([weights @ runs.y, weights.sum()], [value, 1])


@pytest.mark.slow
def test_traced_points_and_meshes():
    runs = runs_of(3, mesh_sizes=MESHES)

    def predict(x, h):
        return uq.fit(uq.Lattice(3), uq.Runs(x, runs.y, h))(POINT)

    def moved(t):
        return predict(runs.x * (1 + t), runs.h + t)

    slope = (moved(1e-6) - moved(-1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.grad(moved))(0.0), slope, rtol=1e-6)
    assert_allclose(jax.jvp(moved, (0.0,), (1.0,))[1], slope, rtol=1e-6)
    compiled, broken = jax.jit(predict), runs.x.copy()
    broken[13] += 0.2
    assert_allclose(compiled(runs.x, runs.h), predict(runs.x, runs.h))
    assert np.isnan(compiled(broken, runs.h))


@pytest.mark.parametrize(("level", "dtype"), [(6, "float32"), (3, "float64")])
def test_sampling_counts_points_outside(level, dtype, key):
    inputs = uq.Inputs({"a": uq.Normal(1e7, 1e5), "b": uq.Normal(0, 1e-4)})
    runs = uq.evaluate(
        lambda x: x[0] + 1e9 * x[1], uq.designs.lattice(inputs, level, spread=2)
    )
    surface, n = uq.fit(uq.Lattice(level), runs), 2**18
    method = uq.MonteCarlo(n, dtype=dtype)
    pf = uq.failure_probability(surface, inputs, above=1.041e7, method=method, key=key)
    assert surface(np.array([1.1e7, 0])) == pytest.approx(1.1e7)
    assert abs(pf.value - ndtr(-4.1 / 2**0.5)) < 4 * pf.std_error
    outside = 1 - (1 - 2 * ndtr(-2)) ** 2
    assert abs(pf.outside_share - outside) < 4 * np.sqrt(outside / n)
    assert pf.outside_failure_share == 1


@pytest.mark.parametrize("method", [uq.Lattice(6), uq.Lattice(3, local=True)])
def test_kernel_keeps_float32_passes_nan_and_exports_for_cuda(method):
    surface = uq.fit(method, runs_of(6))
    single = jax.tree.map(lambda a: a.astype("f4") if a.dtype == float else a, surface)
    x = np.vstack([uq.designs.lattice(INPUTS, 9).x, [np.nan, 0.5]])
    found = single(jnp.asarray(x, "f4"))
    assert found.dtype == np.float32 and np.isnan(found[-1])
    assert_allclose(found, surface(x), atol=3e-6)
    exported = jax.export.export(jax.jit(lambda x: surface(x)), platforms=["cuda"])(x)
    assert "custom_call" not in exported.mlir_module()


@pytest.mark.parametrize("method", [uq.Lattice(4), uq.Lattice(3, local=True, terms=1)])
@pytest.mark.parametrize("meshes", [MESHES[1:], MESHES])
def test_save_and_load(method, meshes, tmp_path):
    runs = runs_of(4, mesh_sizes=meshes)
    surface = uq.fit(method, uq.Runs(runs.x, np.c_[runs.y, -runs.y], runs.h))
    uq.save(tmp_path / "lattice.json", surface)
    jax.tree.map(
        np.testing.assert_array_equal, uq.load(tmp_path / "lattice.json"), surface
    )


def test_frozen_file(root, tmp_path):
    path = root / "tests/frozen/lattice-v1.json"
    surface = uq.load(path)
    x = np.vstack([uq.designs.lattice(INPUTS, 3).x, [0.75, 0.5], [0.875, 0.75]])
    assert_allclose(surface(x), wavy(x), atol=1e-13)
    assert_allclose(surface(x, 0.3), wavy(x, 0.3), atol=1e-13)
    assert surface.input_names == INPUTS.names
    for name, damage in {
        "nodes": lambda nodes: [*nodes[:-1], [0.3, 0.3]],
        "values": lambda values: values[1:],
        "mesh_sizes": lambda sizes: sizes[::-1],
        "status": lambda _: 64,
    }.items():
        document = json.loads(path.read_text())
        document["fit"][name] = damage(document["fit"][name])
        (tmp_path / "bad.json").write_text(json.dumps(document))
        with pytest.raises(ValueError, match=f"damaged: {name}"):
            uq.load(tmp_path / "bad.json")


def cube(count):
    return uq.Inputs({f"x{i}": uq.Uniform(0, 1) for i in range(count)})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: uq.Lattice(0), "at least 1"),
        (lambda: uq.Lattice(2.5), "whole number"),
        (lambda: uq.Lattice(3, local=1), "True or False"),
        (lambda: uq.designs.lattice(INPUTS, 18), "131,585 nodes.*level 17"),
        (lambda: uq.designs.lattice(cube(10), 4), "level 3 or lower"),
        (lambda: uq.designs.lattice(cube(11), 1), "at most 10 inputs"),
        (lambda: uq.designs.lattice(cube(1), 3, after=2), "same nodes"),
        (lambda: uq.designs.lattice(INPUTS, 3, after=3), "at most 2"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
