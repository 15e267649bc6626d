"""Chunks that fit in memory, judged by XLA's own account of what it compiled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq._sampling import memory
from tests.awkward_models import INPUTS, dense_solve, heron, root, score

POINTS = jax.ShapeDtypeStruct((2, 2**15), np.float64)


def temporary_bytes(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    return compiled.memory_analysis().temp_size_in_bytes


def long_history(x):
    """Cheap to run, but reverse mode stores 10^4 states of 16 numbers."""
    step = lambda state, _: (jnp.sin(state * x[0]), None)  # noqa: E731
    return jax.lax.scan(step, x[1] * jnp.arange(16), length=10_000)[0].sum()


@pytest.mark.parametrize("model", [functools.partial(dense_solve, 400), long_history])
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "grad"])
def test_a_costly_model_stays_within_the_budget(model, transform):
    total = transform(lambda x: memory.map_points(model, x).sum())
    assert temporary_bytes(total, POINTS) < memory.budget()


def test_a_cheap_model_and_the_value_of_a_long_history_are_not_split():
    def loops(model):
        traced = jax.make_jaxpr(functools.partial(memory.map_points, model))(POINTS)
        return str(traced).count("scan[")

    assert (loops(jnp.sum), loops(long_history)) == (0, 1)


@settings(max_examples=4)
@given(st.integers(1, 40), st.sampled_from([1, 4, 16]))
def test_chunks_change_neither_values_nor_derivatives(count, size):
    x = np.random.default_rng(count).normal(size=(2, count))

    def mapped(weight, x):
        y = memory.map_points(lambda p: jnp.sin(weight * p), x, size)
        return y.sum(), y

    both = jax.jit(jax.grad(mapped, (0, 1), has_aux=True))
    (by_weight, by_x), y = both(2.0, x)
    assert_allclose(y, np.sin(2 * x))
    assert_allclose(by_weight, np.sum(x * np.cos(2 * x)))
    assert_allclose(by_x, 2 * np.cos(2 * x))


def test_the_model_gets_no_more_points_than_chunk_size(key):
    sizes = set()

    def record(x):
        sizes.add(len(x))
        return np.asarray(x)[:, 0]

    def model(x):
        return jax.pure_callback(record, x[0], x, vmap_method="expand_dims")

    uq.propagate(model, INPUTS, method=uq.MonteCarlo(21, chunk_size=1), key=key)
    assert sizes == {1}


def test_running_out_of_memory_names_the_setting(key):
    def model(x):
        # More than any machine can address, so the request fails at once.
        return jnp.sort(x[0] * jnp.arange(2.0**32))[1]

    method = uq.MonteCarlo(2**14, chunk_size=2**14)
    with pytest.raises(MemoryError, match=r"MonteCarlo\(\.\.\., chunk_size="):
        uq.propagate(model, INPUTS, method=method, key=key)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_while_loop_gets_both_modes(mode):
    x = np.array([[3.0, 4.0, 5.0], [1.0, 1.1, 0.8]])

    def mapped(shift, stretch):
        return memory.map_points(lambda p: heron(p + shift), stretch * x, 2)

    found = jax.jit(mode(mapped, (0, 1)))(jnp.zeros(2), 1.0)
    slopes = np.outer(0.5 / root(score(x)), [1.6, -6])
    assert_allclose(found[0], slopes)
    assert_allclose(found[1], np.sum(slopes * x.T, axis=1))


def test_a_model_with_neither_mode_is_refused():
    def total(x):
        return memory.map_points(
            lambda p: jax.pure_callback(np.sin, p, p, vmap_method="sequential"), x
        ).sum()

    with pytest.raises(ValueError, match="in either mode"):
        jax.grad(total)(jnp.ones((2, 3)))
