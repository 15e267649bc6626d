"""Models that JAX cannot trace."""

import dataclasses
import json
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq._sampling.first_trace import Findings, first_trace
from tests.awkward_models import INPUTS

METHOD = uq.Sobol(300, replicates=3)


class Recorded:
    """Two outputs, in a way that fails on a tracer with no error of JAX's own."""

    def __init__(self):
        self.points, self.fault = [], None

    def __call__(self, x):
        x[0] += 0
        self.points.append(x)
        if self.fault and len(self.points) > 10:
            return self.fault()
        return [x[0] * x[1], x[0]]


MODEL = Recorded()


@pytest.fixture
def model():
    MODEL.__init__()
    return MODEL


def test_each_point_is_run_once_and_nothing_is_compiled_again(model, key, caplog):
    result = uq.propagate(model, INPUTS, method=METHOD, key=key)
    # Two trial calls, and a pilot of the first replicate, come before the sample.
    x = np.array(model.points[2 + 100 :])
    assert len(np.unique(x, axis=0)) == len(x) == 300
    assert_allclose(result.mean, [x.prod(1).mean(), x[:, 0].mean()], rtol=1e-13)
    with jax.log_compiles():
        uq.propagate(model, INPUTS, method=METHOD, key=key)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda: 1 / 0, ZeroDivisionError, "called at x = "),
        (lambda: 1.0, ValueError, r"changed its shape from \(2,\) to \(\)"),
        (lambda: None, ValueError, "real numbers, got None"),
    ],
)
def test_a_fault_stops_the_calls_and_reaches_the_user(
    model, key, fault, error, message
):
    model.fault = fault
    with pytest.raises(error, match=message):
        uq.propagate(model, INPUTS, method=METHOD, key=key)
    assert len(model.points) == 11


def test_a_model_meant_for_jax_is_not_sent_to_the_host(key):
    with pytest.raises(ValueError, match=r"jnp\.where in place of `if`"):
        uq.propagate(lambda x: jnp.sin(x[0]) if x[0] > 0 else 0, INPUTS, key=key)


def test_a_black_box_that_hides_its_exceptions_is_not_taken_for_a_constant(key):
    def guarded(x):
        try:
            return math.exp(x[0])
        except Exception:
            return 0.0

    result = uq.propagate(guarded, INPUTS, method=METHOD, key=key)
    twin = uq.propagate(lambda x: jnp.exp(x[0]), INPUTS, method=METHOD, key=key)
    assert_allclose([result.mean, result.std], [twin.mean, twin.std], rtol=1e-12)


@pytest.mark.parametrize("index", [len(INPUTS), -len(INPUTS) - 1])
@pytest.mark.parametrize("method", [None, METHOD, uq.Form()])
def test_an_index_beyond_the_inputs_is_refused(key, index, method):
    with pytest.raises(ValueError, match=rf"reads x\[{index}\], but x has length"):
        uq.failure_probability(
            lambda x: x[0] - x[index], INPUTS, below=0, method=method, key=key
        )


def test_indices_in_range_or_found_at_run_time_pass():
    def model(x):
        return x[-2] + x[1] + x[jnp.argmax(x)] + jnp.tile(x, 3)[5]

    assert first_trace(model, 2) == Findings()


@pytest.mark.parametrize("shape", [None, (5,)])
def test_noise_that_compiling_would_freeze_is_announced(key, shape):
    rng = np.random.default_rng(0)
    with pytest.warns(uq.JaxuqWarning, match="the same draw is used"):
        uq.propagate(
            lambda x: x[0] + rng.normal(size=shape), INPUTS, method=METHOD, key=key
        )


def test_constants_that_are_made_anew_are_not_noise(key):
    def model(x):
        fixed = np.random.default_rng(0).normal(size=2) + jax.random.normal(key, (2,))
        return jnp.where(x > 0, x * fixed, np.array([np.nan, 1.0]))

    assert first_trace(model, 2) == Findings()


def test_the_host_is_refused_under_a_transformation(model, key):
    with pytest.raises(TypeError, match="only outside jit"):
        jax.jit(lambda key: uq.propagate(model, INPUTS, key=key))(key)


def test_a_long_wait_is_announced(key):
    @dataclasses.dataclass
    class Unhashable:
        def __call__(self, x):
            time.sleep(0.001)
            return float(x[0])

    # The tests turn the warning into an error, so the wait never starts.
    with pytest.raises(uq.JaxuqWarning, match=r"1,048,576 calls .* minutes"):
        uq.propagate(Unhashable(), INPUTS, key=key)


MIXED = """
import faulthandler, json, jax, jax.numpy as jnp, jaxuq as uq
faulthandler.dump_traceback_later(300, exit=True)  # A hang should fail, not stall.
inputs = uq.Inputs({"a": uq.Normal(1, 1e-10), "b": uq.Normal(0, 1)})
def model(x):
    return [float(x[0]), float(jnp.sum(jnp.full(10**5, x[1])))]
with jax.enable_x64(True):
    result = uq.propagate(model, inputs, method=uq.Sobol(4096), key=jax.random.key(0))
print(json.dumps(result.std.tolist()))
"""


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_a_model_that_calls_jax_in_a_float64_context(python, devices):
    flags = f"--xla_force_host_platform_device_count={devices}"
    found = json.loads(python("-c", MIXED, XLA_FLAGS=flags))
    assert_allclose(found, [1e-10, 1e5], rtol=0.01)
