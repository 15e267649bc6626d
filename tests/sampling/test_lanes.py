"""A long plain call runs in threads, and finishes in NumPy. Neither may change its result."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq._sampling import lanes

INPUTS = uq.Inputs({"a": uq.Normal(1, 2), "b": uq.Normal(0, 1)})


def model(x):
    return jnp.where(x[1] > 3, jnp.nan, x[0] * x[1])


@pytest.fixture
def threads(monkeypatch):
    """Cut even a short call into uneven lanes, and collect the threads that ran them."""
    monkeypatch.setattr(lanes, "_LEAST_NUMBERS", 2**10)
    monkeypatch.setattr(lanes, "_USUAL_NUMBERS", 2**13)
    monkeypatch.setattr(lanes, "cores", lambda: 3)
    seen, to_host = set(), lanes.to_host
    monkeypatch.setattr(
        lanes, "to_host", lambda x: seen.add(threading.current_thread()) or to_host(x)
    )
    return lambda: seen - {threading.current_thread()}


@pytest.mark.filterwarnings("ignore::jaxuq.JaxuqWarning")
@pytest.mark.parametrize(
    "verb, options",
    [
        (uq.failure_probability, {"below": np.array([-19.0, 0.0])}),
        pytest.param(uq.propagate, {}, marks=pytest.mark.slow),
    ],
)
def test_lanes_agree_with_one_compiled_loop(verb, options, threads, key):
    def run(key):
        method = uq.Sobol(20_003, replicates=5, chunk_size=512)
        return verb(model, INPUTS, method=method, key=key, **options)

    plain = run(key)
    assert threads() and np.all(plain.nan_count > 0)
    pairs = zip(*map(jax.tree.leaves, (plain, jax.jit(run)(key))), strict=True)
    for ours, theirs in pairs:
        assert isinstance(ours, jax.Array) and ours.dtype == theirs.dtype
        assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize("reason", ["callback", "LAPACK", "context"])
def test_what_may_not_suit_another_thread_stays_out_of_lanes(reason, threads, key):
    def double(x):
        if reason == "callback":
            return jax.pure_callback(
                lambda a: 2 * a, x[1], x[1], vmap_method="expand_dims"
            )
        if reason == "LAPACK":
            return jnp.linalg.solve(jnp.eye(2) / 2, x)[1]
        return 2 * x[1]

    with jax.enable_x64(reason != "context"):
        pf = uq.failure_probability(
            double, INPUTS, above=2, method=uq.MonteCarlo(4096), key=key
        )
    assert not threads()
    assert pf.value.dtype == (np.float32 if reason == "context" else np.float64)
    assert abs(float(pf.value) - 0.158655) < 4 * float(pf.std_error)
