"""Every reliability method on the awkward models, on the host, and in bounded memory."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from tests.awkward_models import (
    AWKWARD,
    BY_NAME,
    DIRECTION,
    INPUTS,
    MEANS,
    STDS,
    dense_solve,
    inputs,
)

KEY = jax.random.key(0)
BETA = 3.0
TRUTH = stats.norm.sf(BETA)
slow = pytest.mark.slow
WITH_SLOPES = {
    "Form": partial(uq.Form, starts=2),
    "LineSampling": partial(uq.LineSampling, 32, starts=2),
    "ImportanceSampling": partial(uq.ImportanceSampling, 2048, starts=2),
}
WITHOUT_SLOPES = {
    "SubsetSimulation": partial(uq.SubsetSimulation, 2000),
    "Adaptive": partial(uq.Adaptive, 0.3, 20_000),
}
METHODS = WITH_SLOPES | WITHOUT_SLOPES


def group(name, wanted):
    return pytest.param([c for c in AWKWARD if wanted(c) and not c.on_host], id=name)


def solved(case):
    return case.name.startswith("Diffrax")


# Each group is the outputs of one model, so that a method compiles once for all of it.
FORWARD = group("while_loop", lambda c: c.name == "while_loop")
REVERSE = group(
    "reverse", lambda c: not (solved(c) or c.float32) and "reverse" in c.modes
)
SINGLE = group("float32", lambda c: c.float32)
ADJOINTS = [group(c.name, c.__eq__) for c in AWKWARD if solved(c)]
DOUBLE = group("float64", lambda c: not (c.float32 or solved(c)))


def estimate(cases, method, p=(0.0, 1.0, 1.0)):
    """With a shift of the inputs, and factors inside the model and on the limit."""
    return uq.failure_probability(
        lambda x: jnp.stack([case.model(x.at[0].mul(p[1])) for case in cases]),
        inputs(p[0]),
        above=p[2] * jnp.array([case.output(BETA) for case in cases]),
        method=method,
        key=KEY,
    )


def on_host(method):
    case = BY_NAME["NumPy black box"]
    limit = case.output(BETA)
    return uq.failure_probability(
        case.model, INPUTS, above=limit, method=method, key=KEY
    )


def assert_right(pf, truth=TRUTH):
    error = np.nan_to_num(pf.std_error)
    assert np.all(pf.converged)
    assert np.all(np.abs(pf.value - truth) < 4 * error + 1e-3 * truth)
    assert np.all(error < 0.25 * truth)


@slow
@pytest.mark.parametrize("cases", [FORWARD, REVERSE, SINGLE, *ADJOINTS])
def test_form(cases):
    with cases[0].precision():
        pf = estimate(cases, METHODS["Form"]())
    assert_right(pf)
    assert_allclose(pf.beta, BETA, rtol=1e-4)
    assert_allclose(pf.design_point / (MEANS + BETA * DIRECTION * STDS), 1, rtol=1e-3)
    assert_allclose(pf.importance_factors / DIRECTION**2, 1, rtol=1e-3)


@slow
@pytest.mark.parametrize(
    ("cases", "name", "jacobian"),
    [
        (FORWARD.values[0], "LineSampling", jax.jacrev),
        (SINGLE.values[0], "LineSampling", jax.jacrev),
        (REVERSE.values[0], "default", jax.jacfwd),
    ],
    ids=["while_loop", "float32", "reverse"],
)
def test_gradients_in_the_mode_that_the_model_lacks(cases, name, jacobian):
    def probability(p):
        pf = estimate(cases, METHODS[name]() if name in METHODS else None, p)
        return pf.value, pf

    with cases[0].precision():
        slopes, pf = jacobian(probability, has_aux=True)(jnp.array([0.0, 1, 1]))
    by_factor = DIRECTION[0] * (MEANS[0] / STDS[0] + BETA * DIRECTION[0])
    exact = [[1, by_factor, -c.output(BETA) / c.slope(BETA)] for c in cases]
    assert_right(pf)
    assert_allclose(slopes, stats.norm.pdf(BETA) * np.array(exact), rtol=0.01)


@slow
@pytest.mark.parametrize("cases", [DOUBLE, SINGLE])
@pytest.mark.parametrize("name", ["ImportanceSampling", *WITHOUT_SLOPES])
def test_the_sampling_methods(name, cases):
    if name in WITH_SLOPES:  # Outputs of opposite modes leave their model with neither.
        cases = [case for case in cases if "reverse" in case.modes]
    with cases[0].precision():
        assert_right(estimate(cases, METHODS[name]()))


@pytest.mark.parametrize(
    "name", ["SubsetSimulation", pytest.param("Adaptive", marks=slow)]
)
def test_a_black_box_runs_on_the_host(name):
    assert_right(on_host(METHODS[name]()))


DISCRETE = uq.Inputs({"a": uq.Normal(0, 1), "bolts": uq.Discrete([0, 1], [0.75, 0.25])})


@pytest.mark.parametrize("name", WITH_SLOPES)
def test_a_method_that_needs_slopes_names_one_that_does_not(name):
    with pytest.raises(
        ValueError, match=f"^{name} needs the model's der.*use Adaptive"
    ):
        on_host(METHODS[name]())
    with pytest.raises(ValueError, match=f"^{name} needs cont.*'bolts'.*Use Adaptive"):
        uq.failure_probability(
            jnp.sum, DISCRETE, above=4, method=METHODS[name](), key=KEY
        )


@slow
def test_discrete_inputs_have_a_probability_but_no_gradient():
    def probability(limit, method):
        return uq.failure_probability(
            jnp.sum, DISCRETE, above=limit, method=method, key=KEY
        )

    pf = probability(4.0, METHODS["SubsetSimulation"]())
    assert_right(pf, stats.norm.sf([4, 3]) @ [0.75, 0.25])
    with pytest.raises(ValueError, match="these are discrete: 'bolts'"):
        jax.eval_shape(jax.grad(lambda t: probability(t, None).value), 4.0)


@slow
@pytest.mark.parametrize("name", [*WITH_SLOPES, "SubsetSimulation", "default"])
def test_no_method_gives_the_model_more_than_a_chunk(name):
    """A point's 97 by 97 matrix shows in the traced program, with its batch beside it."""

    def probability(limit):
        options = {"method": METHODS[name](chunk_size=4)} if name in METHODS else {}
        return uq.failure_probability(
            partial(dense_solve, 97),
            INPUTS,
            above=limit,
            chunk_size=None if options else 4,
            key=KEY,
            **options,
        ).value

    differentiable = name == "LineSampling"
    program = jax.jit(jax.grad(probability) if differentiable else probability).lower(
        2.0
    )
    batches = re.findall(r"<(\d+)x97x97x", program.as_text())
    assert 1 < max(map(int, batches)) <= 4


@slow
def test_a_dense_solve_fits_in_memory_by_default():
    def probability(limit):
        model, method = partial(dense_solve, 400), uq.SubsetSimulation(10_000)
        return uq.failure_probability(
            model, INPUTS, above=limit, method=method, key=KEY
        ).value

    memory = jax.jit(probability).lower(2.0).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2**30


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"chunk_size": 100}, "power of two"),
        ({"chunk_size": 64, "method": uq.Sobol(64)}, "Give chunk_size to the sampler"),
    ],
)
def test_a_bad_chunk_size(options, words):
    with pytest.raises(ValueError, match=words):
        uq.failure_probability(jnp.sum, INPUTS, below=0, key=KEY, **options)
