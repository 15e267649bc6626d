"""Runs that carry gradients: by autodiff, from the solver, and through a store."""

import math
import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq
from tests.awkward_models import BY_NAME, WEIGHTS, score

DESIGN = uq.Design([[1.0, 2.0], [3.0, 0.5], [0.1, 4.0]], [0.2, 0.2, 0.1])
A, B = DESIGN.x.T
Y = np.c_[A * A * B + DESIGN.h, A + B * DESIGN.h]
GRADIENT = np.stack([np.c_[2 * A * B, A * A], np.c_[A**0, DESIGN.h]], axis=1)


def plain(x, h):
    return [x[0] * x[0] * x[1] + h, x[0] + x[1] * h]


def adjoint(x, h):
    return plain(x, h), [[2 * x[0] * x[1], x[0] * x[0]], [1.0, h]]


SOURCES = pytest.mark.parametrize(
    ("solver", "source"), [(plain, True), (adjoint, "returned")]
)


@SOURCES
@pytest.mark.parametrize("way", ["in turn", "batch", "threads"])
def test_gradients_match_the_closed_form(solver, source, way):
    with ThreadPoolExecutor(2) as pool:
        options = {
            "batch": way == "batch",
            "executor": pool if way == "threads" else None,
        }
        runs = uq.evaluate(solver, DESIGN, gradient=source, **options)
    assert_allclose(runs.y, Y, rtol=1e-14)
    assert_allclose(runs.gradient, GRADIENT, rtol=1e-14)


@pytest.mark.slow
def test_worker_processes_differentiate_in_the_callers_precision():
    design = uq.Design(DESIGN.x)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        runs = uq.evaluate(math.prod, design, gradient=True, executor=pool)
    assert_array_equal(runs.gradient, design.x[:, ::-1])


@pytest.mark.parametrize("name", ["while_loop", "custom_vjp"])
def test_a_solver_with_one_mode(name):
    case, x = BY_NAME[name], np.array([4.2, 0.9])
    runs = uq.evaluate(case.model, uq.Design([x]), gradient=True)
    assert_allclose(runs.gradient[0], case.slope(score(x)) * WEIGHTS, rtol=1e-7)


def test_a_python_branch_on_an_input():
    runs = uq.evaluate(
        lambda x: x[0] ** 2 if x[0] > 0 else -x[0],
        uq.Design([-2.0, 3.0]),
        gradient=True,
    )
    assert_allclose(runs.gradient, [[-1], [6]])


def test_gradients_are_themselves_differentiable():
    def total(scale):
        runs = uq.evaluate(lambda x, h: scale * x[0] ** 2, DESIGN, gradient=True)
        return runs.gradient.sum()

    assert_allclose(jax.grad(total)(3.0), 2 * A.sum())


@pytest.mark.parametrize(
    ("solver", "source", "words"),
    [
        (lambda x, h: math.sin(x[0]), True, 'pass gradient="returned"'),
        (lambda x, h: np.linalg.norm(x), True, 'pass gradient="returned"'),
        (adjoint, True, "returns .y, gradient., so"),
        (plain, "returned", "no array of derivatives"),
        (
            lambda x, h: (1.0, np.ones(3)),
            "returned",
            r"shape \(2,\).*gave shape \(3,\)",
        ),
        (
            lambda x, h: (1.0, ["a", "b"]),
            "returned",
            "gradient in run 0 must be a real",
        ),
        (plain, "adjoint", "gradient must be True"),
    ],
)
def test_refusals(solver, source, words):
    with pytest.raises(ValueError, match=words):
        uq.evaluate(solver, DESIGN, gradient=source)


def test_nan_in_a_gradient_is_kept_with_a_warning(tmp_path):
    design = uq.Design([0.0, 4.0])
    for solver in (lambda x: jnp.sqrt(x[0]), lambda x: 1 / 0):
        with pytest.warns(
            uq.JaxuqWarning, match="gradient holds NaN.* 1 of 2 runs: 0 "
        ):
            runs = uq.evaluate(
                solver, design, gradient=True, store=tmp_path / "s", version="1"
            )
        assert len(runs.finite()) == 2
        assert runs.gradient[1] == 0.25 and not np.isfinite(runs.gradient[0])


def test_a_failed_run_needs_no_gradient():
    def solver(x):
        return (x[0], [1.0]) if x[0] else math.nan

    with pytest.warns(uq.JaxuqWarning, match="solver gave NaN"):
        runs = uq.evaluate(solver, uq.Design([0.0, 4.0]), gradient="returned")
    assert_array_equal(runs.gradient, [[np.nan], [1]])


@SOURCES
def test_a_store_makes_a_run_again_only_for_its_gradient(solver, source, tmp_path):
    def run(solver, **options):
        return uq.evaluate(solver, DESIGN, store=tmp_path / "s", version="1", **options)

    def broken(x, h):
        raise OSError("no licence")

    run(plain)
    with pytest.raises(OSError, match="no licence"):
        run(broken, gradient=source)
    assert_allclose(run(broken).y, Y)
    run(solver, gradient=source)
    assert_allclose(run(broken, gradient=source).gradient, GRADIENT)
    assert run(broken).gradient is None


def test_a_gradient_of_the_wrong_shape_does_not_cost_the_run(tmp_path):
    design, options = uq.Design([2.0]), {"store": tmp_path / "s", "version": "1"}
    with pytest.raises(ValueError, match="shape") as caught:
        uq.evaluate(lambda x: (7.0, [1, 2]), design, gradient="returned", **options)
    assert caught.value.runs.y == 7
    assert uq.evaluate(lambda x: 1 / 0, design, **options).y == 7


def test_frozen_store(root, tmp_path):
    store = shutil.copy(root / "tests/frozen/runs-v1-gradients.sqlite", tmp_path / "s")
    runs = uq.evaluate(
        lambda x, h: 1 / 0, DESIGN, store=store, version="frozen", gradient=True
    )
    assert_allclose(runs.gradient, GRADIENT)


def test_tables_keep_their_gradients():
    runs = uq.Runs(DESIGN.x, Y, DESIGN.h, gradient=GRADIENT)
    assert_array_equal(runs.select([2, 0]).gradient, GRADIENT[[2, 0]])
    assert_array_equal(runs.output(1).gradient, GRADIENT[:, 1])
    assert_array_equal(runs.replace(names=["a", "b"]).gradient, GRADIENT)
    bare = runs.replace(y=Y * [[1], [np.nan], [1]], gradient=None)
    mixed = bare.join(runs).finite()
    assert np.isnan(mixed.gradient[:2]).all()
    assert_array_equal(mixed.gradient[2:], GRADIENT)
    assert bare.join(bare).gradient is None
    assert uq.Runs([1, 2], [1, 4], gradient=[2, 4]).gradient.shape == (2, 1)
    with pytest.raises(ValueError, match="gradient=None to drop"):
        runs.replace(y=2 * Y)
    with pytest.raises(ValueError, match=r"gradient must have shape \(3, 2, 2\)"):
        runs.replace(gradient=GRADIENT[:, 0])


def test_a_saved_surrogate_keeps_them(root, tmp_path):
    frozen = uq.load(root / "tests/frozen/surrogate-v3-gradients.json")
    uq.save(tmp_path / "s.json", frozen)
    assert '"version": 3' in (tmp_path / "s.json").read_text()
    for surface in (frozen, uq.load(tmp_path / "s.json")):
        assert_array_equal(surface.runs.gradient, [[2], [np.nan], [6], [8]])
        assert_allclose(surface([2.5]), 6.25)
