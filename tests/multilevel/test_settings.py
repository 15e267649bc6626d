"""What `Multilevel` refuses, and the costs that it counts."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq._multilevel.operations import counted_costs
from jaxuq._multilevel.solver import Solver

H = (1 / 32, 1 / 64, 1 / 128)
INPUTS = uq.Inputs({"a": uq.Normal(0, 1)})


@pytest.mark.parametrize(
    ("sizes", "options", "words"),
    [
        ([0.2, 0.1], {}, "2 if order is given"),
        ([0.1], {"order": 2}, "got 1"),
        ([0.2, 0.1, 0.1], {}, "repeats"),
        ([0.2, 0.1, 0.099], {}, "times the next"),
        ([0.2, 0.1, 0], {}, "positive"),
        ({"dx": H}, {}, "one size"),
        (H, {"rtol": 0}, "rtol"),
        (H, {"rtol": 5}, "rtol"),
        (H, {"atol": -1}, "atol"),
        (H, {"order": 50}, "order"),
        (H, {"cost": [1, 2, 4]}, "function of the mesh size"),
        (H, {"cost": lambda h: -h}, r"cost\(0.03125\)"),
        (H, {"max_cost": math.nan}, "max_cost"),
        (H, {"batch_size": 48}, "power of two"),
        (H, {"devices": []}, "devices"),
    ],
)
def test_bad_settings(sizes, options, words):
    with pytest.raises(ValueError, match=words):
        uq.Multilevel(sizes, **options)


def swallowing(x, h):
    try:
        return math.exp(x[0]) + h
    except Exception:
        return 0.0


@pytest.mark.parametrize(
    ("solver", "options", "words"),
    [
        (lambda x: x[0], {}, r"solver\(x, h\)"),
        (lambda x, h: math.sin(x[0]), {}, "run_study"),
        (lambda x, h: jnp.full(round(1 / h), x[0]), {}, "one shape on every mesh"),
        (lambda x, h: jnp.full(1001, x[0]), {}, "at most 1,?000"),
        (lambda x, h: x[0] + h, {"max_cost": 10}, "Raise max_cost"),
        (
            lambda x, h: x[int(h < 0.01)],
            {},
            r"reads x\[1\]",
        ),  # On the finest mesh alone.
        (swallowing, {}, "catches JAX's exceptions"),
    ],
)
def test_bad_solvers_and_budgets(solver, options, words, key):
    with pytest.raises(ValueError, match=words):
        uq.propagate(solver, INPUTS, method=uq.Multilevel(H, **options), key=key)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (lambda x, h: x[0] + h * np.random.default_rng().normal(), "numpy.random"),
        (lambda x, h: 1 + h, "ignores a traced point"),
    ],
)
def test_doubtful_solvers_are_warned_of_before_any_solve(solver, words, key):
    with pytest.raises(uq.JaxuqWarning, match=words):
        uq.failure_probability(
            solver, INPUTS, above=3, method=uq.Multilevel(H), key=key
        )


def test_it_needs_float64_and_for_a_probability_continuous_inputs(key):
    options = {"method": uq.Multilevel(H), "key": key}
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64"):
        uq.propagate(lambda x, h: x[0], INPUTS, **options)
    with pytest.raises(ValueError, match="'n' is discrete"):
        inputs = uq.Inputs({"n": uq.Discrete([1, 2])})
        uq.failure_probability(lambda x, h: x[0], inputs, below=0, **options)


def dense(x, n):
    return jnp.linalg.solve(x[0] + jnp.eye(n), jnp.ones(n))[0]


def stepped(x, n):
    return jax.lax.fori_loop(0, n, lambda _, u: jnp.sin(u), jnp.full(n, x[0]))[0]


def iterated(x, n):
    return jax.lax.while_loop(lambda u: u[0] < n, jnp.exp, jnp.full(n, x[0]))[0]


def integrated(x, n):
    term = diffrax.ODETerm(lambda t, y, _: -y)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 1 / n, x[0]).ys[0]


def shared(x, n):
    return x[0] * jnp.linalg.inv(jnp.eye(n))[0] @ jnp.ones(n)


@pytest.mark.parametrize(
    ("work", "power"),
    [(dense, 3), (stepped, 2), (iterated, 2), (integrated, 1), (shared, 1)],
)
def test_counted_costs_grow_as_the_work_does(work, power):
    costs = counted_costs(Solver(lambda x, h: work(x, round(1 / h)), H), 1)
    assert costs[-1] == 1
    assert_allclose(np.diff(np.log2(costs)), power, atol=0.25)
