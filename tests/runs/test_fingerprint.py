"""Solvers that hold jaxuq's own objects keep their stored runs across releases.

frozen/solvers-v1.sqlite is what the first release wrote for `solvers()`. None of them has
bytecode of its own, which would tie it to one version of Python.
"""

import contextlib
import functools
import math
import operator
import shutil
import sqlite3
import types

import jax
import numpy as np
import pytest

import jaxuq as uq

DESIGN = uq.Design([[0.1, 0.2]])
FUNCTIONS = """assess bounds climb_lattice denoise evaluate extrapolate failure_probability
fit gci least_squares_gci load local_sensitivity propagate read_table refine_lattice save
sobol_indices suggest verify_order designs.box_behnken designs.latin_hypercube
models.bar_frequency models.multimodal"""


def holding(*things):
    return functools.partial(operator.is_, things)


def solvers(frozen):
    key = np.array([0, 1], np.uint32)
    inputs = uq.Inputs({"a": uq.Normal(1.0, 2.0), "b": uq.Uniform(0.0, 1.0)})
    found = {name: holding(operator.attrgetter(name)(uq)) for name in FUNCTIONS.split()}
    for name in ("polynomial", "rational", "richardson"):
        found[name] = holding(uq.load(frozen / f"surrogate-v1-{name}.json"))
    laws = uq.LogNormal(1, 2), uq.Gumbel(1, 2), uq.Weibull(1, 2), uq.Exponential(1)
    return found | {
        "denoised": uq.denoise(math.fsum, 0.1, 4, key=key),
        "denoised model": uq.denoise(uq.models.sphere_octant, 0.1, 4, key=key),
        "inputs": holding(inputs),
        "bound method": holding(inputs.from_normal),
        "distributions": holding(*laws, uq.Triangular(0, 1, 2)),
        "samplers": holding(uq.MonteCarlo(8), uq.Sobol(8), uq.LatinHypercube(8)),
        "bounds methods": holding(uq.Autodiff(), uq.Balanced(), uq.CauchyDeviates(8)),
        "runs": holding(DESIGN, uq.Runs([1.0], [2.0], [0.5])),
    }


def is_stored(solver, store):
    def count():
        with contextlib.closing(sqlite3.connect(store)) as db:
            return db.execute("SELECT count(*) FROM runs").fetchone()

    before = count()
    uq.evaluate(solver, DESIGN, store=store)
    return count() == before


@pytest.fixture
def store(root, tmp_path):
    return shutil.copy(root / "tests/frozen/solvers-v1.sqlite", tmp_path / "s")


def test_runs_of_the_first_release_are_found(root, store):
    found = solvers(root / "tests/frozen")
    assert [name for name in found if not is_stored(found[name], store)] == []


def test_other_solvers_do_not_get_them(root, store):
    key = np.array([0, 1], np.uint32)
    surrogate = uq.load(root / "tests/frozen/surrogate-v1-polynomial.json")
    leaves, tree = jax.tree.flatten(surrogate)
    altered = [
        tree.unflatten([*leaves[:i], leaf + 1, *leaves[i + 1 :]])
        for i, leaf in enumerate(leaves)
        if np.asarray(leaf).dtype == float
    ]
    assert len(altered) > 3
    for solver in (
        uq.denoise(math.fsum, 0.1, 5, key=key),
        uq.denoise(math.prod, 0.1, 4, key=key),
        holding(uq.designs.central_composite),
        holding(jax.grad(uq.models.multimodal)),
        holding(jax.vmap(uq.models.multimodal)),
        *map(holding, altered),
    ):
        assert not is_stored(solver, store)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.grad])
def test_a_function_may_move_and_gain_arguments(store, wrap):
    assert not is_stored(holding(wrap(uq.designs.central_composite)), store)
    old = uq.designs.central_composite
    moved = types.FunctionType(old.__code__, old.__globals__, None, old.__defaults__)
    moved.__module__ = "jaxuq._elsewhere"
    moved.__kwdefaults__ = {**old.__kwdefaults__, "new": None}
    assert is_stored(holding(wrap(moved)), store)
