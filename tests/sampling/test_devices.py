"""Sampling on two devices, however JAX has been told to place things.

The number of devices is fixed when JAX starts, so this file also runs as a script.
"""

import json
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxuq as uq

N = 4099
TWO_DEVICES = "--xla_force_host_platform_device_count=2"
LANES = set()


def total(x):
    mesh = jax.sharding.get_abstract_mesh()
    LANES.add(mesh.size if mesh.manual_axes else 1)
    return x[0] + x[1]


def inputs(shift):
    return uq.Inputs({"a": uq.Normal(shift, 0.6), "b": uq.Normal(0, 0.8)})


def mean(shift, key, **options):
    method = uq.Sobol(N, replicates=3, **options)
    return uq.propagate(total, inputs(shift), method=method, key=key).mean


def index(shift, key):
    def model(x):
        return total(x * jnp.array([shift, 1]))

    return uq.sobol_indices(model, inputs(0), method=uq.Sobol(N), key=key).first[0]


def sample(shift, key):
    return inputs(shift).sample(uq.LatinHypercube(N), key=key).mean(0)[0]


def probability(method, limit=0.0):
    def verb(shift, key):
        options = {"below": limit, "method": method, "key": key}
        return uq.failure_probability(total, inputs(shift), **options).value

    return verb


def below(z):
    """The probability that the total is below 1 + z at a shift of 1, and its slope."""
    return math.erfc(-z / 2**0.5) / 2, -math.exp(-z * z / 2) / (2 * math.pi) ** 0.5


# Each verb with its exact value at a shift of 1, its derivative, and a relative tolerance.
VERBS = {
    "propagate": (mean, 1, 1, 0.01),
    "count": (probability(uq.MonteCarlo(N)), below(-1)[0], None, 0.15),
    "sobol_indices": (index, 0.36, 2 * 0.36 * 0.64, 0.05),
    "sample": (sample, 1, 1, 0.01),
    "default": (probability(None, -3.0), *below(-4), 0.02),
    "Form": (probability(uq.Form(starts=2)), below(-1)[0], None, 1e-6),
    "LineSampling": (
        probability(uq.LineSampling(16, starts=2), -0.1),
        *below(-1.1),
        1e-6,
    ),
    "ImportanceSampling": (
        probability(uq.ImportanceSampling(N, starts=2)),
        below(-1)[0],
        None,
        0.05,
    ),
    "SubsetSimulation": (
        probability(uq.SubsetSimulation(N)),
        below(-1)[0],
        None,
        0.15,
    ),
    "Adaptive": (probability(uq.Adaptive(0.2, 5000), -0.1), *below(-1.1), 0.2),
}


def contexts(verb, differentiable):
    """Each way to call a verb. Those named grad give its derivative."""
    key, devices = jax.random.key(3), jax.devices()
    one, ones = jax.device_put(1.0, devices[1]), jnp.ones(2)

    def call(shift):
        return verb(shift, key)

    def on_mesh(kind, function):
        mesh = jax.make_mesh((2,), ("x",), axis_types=(kind,))
        with jax.set_mesh(mesh):
            return function(NamedSharding(mesh, PartitionSpec("x")))

    def batch(sharding):
        return jax.jit(jax.vmap(call))(jax.device_put(ones, sharding))

    def shards(sharding):
        each = jax.vmap(call)
        return jax.shard_map(each, out_specs=sharding.spec, check_vma=False)(
            jax.device_put(ones, sharding)
        )

    def alone():
        with jax.default_device(devices[0]):
            return call(1.0)

    ways = {
        "one device": alone,
        "plain": lambda: verb(one, jax.device_put(key, devices[1])) * one,
        "jit": lambda: jax.jit(call)(one),
        "pmap": lambda: jax.pmap(call)(ones),
        "mesh": lambda: on_mesh(AxisType.Explicit, lambda _: call(1.0)),
        "jit on a mesh": lambda: on_mesh(
            AxisType.Explicit, lambda _: jax.jit(call)(1.0)
        ),
        "shard_map": lambda: on_mesh(AxisType.Explicit, shards),
        "vmap on a mesh": lambda: on_mesh(AxisType.Auto, batch),
    }
    if differentiable:
        ways["grad"] = lambda: jax.grad(call)(one)
    if verb is mean:

        def shared(shift):
            return mean(shift, key, devices=devices)

        def closure(weights):
            def model(x):
                return weights[jnp.argmax(x)] * total(x)

            method = uq.Sobol(N, replicates=3)
            return uq.propagate(model, inputs(1), method=method, key=key).mean

        def scaled(factor):
            options = {"method": uq.Sobol(N, devices=devices), "key": key}
            return uq.propagate(lambda x: factor * total(x), inputs(1), **options).mean

        def everywhere(sharding):
            return jax.device_put(ones, sharding.update(spec=PartitionSpec()))

        ways["closure"] = lambda: closure(jax.device_put(ones, devices[1]))
        ways["closure on a mesh"] = lambda: on_mesh(
            AxisType.Explicit, lambda sharding: closure(everywhere(sharding))
        )
        ways["closure from a mesh"] = lambda: closure(
            on_mesh(AxisType.Auto, everywhere)
        )
        ways["grad of a closure with devices"] = lambda: on_mesh(
            AxisType.Auto, lambda _: jax.grad(scaled)(jnp.ones(()))
        )
        ways["jit with devices"] = lambda: jax.jit(shared)(1.0)
        ways["grad with devices"] = lambda: jax.grad(shared)(one)
        ways["grad with devices on a mesh"] = lambda: on_mesh(
            AxisType.Auto, lambda _: jax.jit(jax.grad(shared))(1.0)
        )
    return ways


def main(name, wanted):
    jax.config.update("jax_enable_x64", True)
    assert jax.device_count() == 2
    verb, _, slope, _ = VERBS[name]
    found = {}
    for way, run in contexts(verb, slope is not None).items():
        if way in wanted or not wanted:
            LANES.clear()
            try:
                found[way] = np.ravel(run()).tolist(), max(LANES, default=None)
            except Exception as error:
                found[way] = f"{type(error).__name__}: {error}"[:500]
    print(json.dumps(found))


def check(python, name, *ways):
    found = json.loads(python(__file__, name, *ways, XLA_FLAGS=TWO_DEVICES))
    assert {way: got for way, got in found.items() if isinstance(got, str)} == {}
    assert set(ways) <= set(found)
    _, value, slope, tolerance = VERBS[name]
    assert_allclose(found["one device"][0], value, rtol=tolerance)
    for way, (values, _) in found.items():
        if way.startswith("grad"):
            assert_allclose(values, slope, rtol=tolerance, err_msg=way)
        else:
            assert_allclose(values, found["one device"][0][0], rtol=1e-9, err_msg=way)
    return {way: lanes for way, (_, lanes) in found.items()}


@pytest.mark.slow
def test_propagate_on_two_devices(python):
    lanes = check(python, "propagate", "one device", "plain", "grad", "pmap", "mesh")
    assert [lanes[way] for way in ("one device", "plain", "mesh")] == [1, 2, 2]


def test_counting_on_two_devices(python):
    assert check(python, "count", "one device", "plain", "jit")["plain"] == 2


@pytest.mark.slow
def test_propagate_in_every_context(python):
    assert check(python, "propagate")["jit with devices"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in VERBS if name != "propagate"])
def test_every_other_verb(python, name):
    transformed = "jit" if VERBS[name][2] is None else "grad"
    check(python, name, "one device", "plain", transformed, "pmap", "mesh")


FIT = """
import faulthandler, jax, jax.numpy as jnp, jaxuq as uq
faulthandler.dump_traceback_later(600, exit=True)  # A hang should fail, not stall.
jax.config.update("jax_enable_x64", True)
inputs = uq.Inputs({"a": uq.Normal(1, 0.6), "b": uq.Normal(0, 0.8)})
with jax.set_mesh(jax.make_mesh((2,), ("x",))):
    key = jax.random.key(0)
    design = uq.designs.latin_hypercube(inputs, 20, mesh_sizes=(0.4, 0.2, 0.1), key=key)
    runs = uq.evaluate(lambda x, h: x.sum() + h**2, design)
    surface = uq.fit(uq.GaussianProcess(2), runs)
    print(uq.propagate(surface, inputs, method=uq.Sobol(4096), key=key).mean)
    print(uq.run_study(lambda x: x.sum(), inputs, above=2, key=key).value)
"""


@pytest.mark.slow
def test_fit_and_sample_a_process_on_a_mesh(python):
    printed = python("-c", FIT, XLA_FLAGS=TWO_DEVICES)
    assert list(map(float, printed.split())) == pytest.approx([1, 0.1587], abs=0.01)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
