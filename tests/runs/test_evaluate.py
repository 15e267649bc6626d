import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq

DESIGN = uq.Design(np.arange(12.0).reshape(6, 2), [0.5, 0.25] * 3, names=["a", "b"])
EXPECTED = DESIGN.x.sum(axis=1) / DESIGN.h


def jax_solver(x, h):
    return jnp.sum(jnp.ones(round(1 / h))) * jnp.sum(x)


def test_plain_python_solver_runs_once_a_point_and_may_spoil_its_input():
    calls = []

    def solver(x, h):
        calls.append(type(h))
        x /= h
        return math.fsum(x)

    runs = uq.evaluate(solver, DESIGN)
    assert calls == [float] * 6
    assert_allclose(runs.y, EXPECTED)
    assert_array_equal(runs.x, np.arange(12.0).reshape(6, 2))
    assert runs.names == ("a", "b")


def test_batch_and_executor_keep_the_order():
    assert_allclose(uq.evaluate(jax_solver, DESIGN, batch=True).y, EXPECTED)
    with ThreadPoolExecutor(3) as pool:
        assert_allclose(uq.evaluate(jax_solver, DESIGN, executor=pool).y, EXPECTED)


def test_without_meshes_the_solver_takes_x_alone():
    assert uq.evaluate(lambda x: [x[0], 1], uq.Design(DESIGN.x)).y.shape == (6, 2)


@pytest.mark.parametrize("batch", [False, True])
def test_outputs_are_differentiable(batch):
    def total(scale):
        return uq.evaluate(
            lambda x, h: scale * jax_solver(x, h), DESIGN, batch=batch
        ).y.sum()

    assert_allclose(jax.jit(jax.grad(total))(2.0), EXPECTED.sum())


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_keeps_the_finished_runs(kind):
    def solver(x, h):
        if x[0] == 6:
            raise kind
        return x[0]

    with pytest.raises(kind) as caught:
        uq.evaluate(solver, DESIGN)
    assert_array_equal(caught.value.runs.finite().y, [0, 2, 4])


def test_an_exception_in_an_executor_names_the_run():
    with (
        ThreadPoolExecutor(1) as pool,
        pytest.raises(ZeroDivisionError, match="run 2") as caught,
    ):
        uq.evaluate(lambda x, h: 1 / float(x[0] - 4), DESIGN, executor=pool)
    assert_array_equal(caught.value.runs.y[:3], [-0.25, -0.5, np.nan])


def test_nan_is_kept_and_named():
    with pytest.warns(uq.JaxuqWarning, match="1 of 6 runs: 1 "):
        runs = uq.evaluate(lambda x, h: np.nan if x[0] == 2 else 1.0, DESIGN)
    assert len(runs.finite()) == 5


def test_progress_goes_to_standard_error(capsys):
    uq.evaluate(lambda x, h: 1, DESIGN, progress=True)
    printed = capsys.readouterr()
    assert "6/6" in printed.err
    assert not printed.out


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: uq.evaluate(lambda x, h: None, DESIGN), "output in run 0"),
        (
            lambda: uq.evaluate(lambda x, h: np.ones(round(1 / h)), DESIGN),
            "run 1 gave shape",
        ),
        (lambda: uq.evaluate(jax_solver, DESIGN.x), "design must"),
        (lambda: uq.Runs([1, 2], [1, 2, 3]), "y must have shape"),
        (lambda: uq.Runs([1, np.nan], [1, 2]), "x is NaN.*run 1"),
        (lambda: uq.Runs([1, 2], [1, 2], [0.1, 0]), "h must be a positive"),
        (lambda: uq.Runs([[1, 2], [1]], [1, 2]), "rectangular"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(ValueError, match=words):
        make()
