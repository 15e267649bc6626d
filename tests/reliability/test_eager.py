"""A plain call searches in NumPy, with few programs, and finds what a compiled one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import monitoring
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxuq as uq
from jaxuq._sampling import keys

INPUTS = uq.Inputs({name: uq.Normal(0, 1) for name in "abc"})


def two_modes(x):
    return jnp.minimum(4.5 - x[0] + 0.1 * x[1] ** 2, 4.6 + x[2])


@pytest.fixture
def compiled():
    """The names of the programs that are compiled during a test."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    monitoring.register_event_duration_secs_listener(listen)
    yield names
    monitoring.unregister_event_duration_listener(listen)


def test_the_default_gives_the_released_answer_from_few_programs(compiled):
    first, second = jax.random.key(0), jax.random.key(1)
    compiled.clear()
    pf = uq.failure_probability(two_modes, INPUTS, below=0, key=first)
    # From release 06ee8c0, in which one compiled program made the whole search.
    assert_allclose(pf.value, 4.5465570576e-06, rtol=1e-8)
    assert pf.model_calls == 1_466_344
    assert 0 < len(compiled) <= 10

    compiled.clear()
    pf = uq.failure_probability(lambda x: x[0], INPUTS, below=-5, key=second)
    assert abs(float(pf.value) - stats.norm.cdf(-5)) < 4 * float(pf.std_error)
    assert not any("_one_chunk" in name for name in compiled)


def test_reading_a_distribution_compiles_nothing(compiled, key):
    result = uq.propagate(lambda x: x[:2], INPUTS, method=uq.Sobol(4096), key=key)

    def read(result):
        return result.quantile([0.1, 1]), result.cdf(0.3), *result.histogram(7)

    compiled.clear()
    plain = read(result)
    assert not compiled
    for ours, theirs in zip(plain, jax.jit(read)(result), strict=True):
        assert isinstance(ours, jax.Array)
        assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.parametrize("kind", ["typed", "raw", "rbg"])
def test_keys_are_those_of_jax(kind, partitionable):
    make = jax.random.PRNGKey if kind == "raw" else jax.random.key
    key = make(2**40 + 7, impl="rbg" if kind == "rbg" else None)

    def derived(key):
        found = keys.split(key, 3), keys.fold_in(key, 2**31 + 5)
        return *map(jax.random.key_data, found), keys.seed_of(key)

    with jax.threefry_partitionable(partitionable):
        for ours, theirs in zip(derived(key), jax.jit(derived)(key), strict=True):
            assert_array_equal(ours, np.asarray(theirs))
