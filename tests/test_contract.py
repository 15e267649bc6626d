"""What every sampler and every surrogate promises, tested the same way for each."""

import json
import re
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import jaxuq as uq
from tests import awkward_models

SAMPLERS = [uq.MonteCarlo, uq.LatinHypercube, uq.Sobol]
# A hypercube goes through the same replicated loop as Sobol points.
every_sampler = pytest.mark.parametrize(
    "sampler",
    [uq.MonteCarlo, pytest.param(uq.LatinHypercube, marks=pytest.mark.slow), uq.Sobol],
)
N = 20_000


class Weighted(eqx.Module):
    weight: jax.Array

    def __call__(self, x):
        TRACES.append(x.dtype)
        return x[0] + self.weight * x[1]


TRACES = []


def study(method, mean, weight, key):
    """A normal output with this mean and a standard deviation of hypot(1, weight)."""
    inputs = uq.Inputs({"a": uq.Normal(mean, 1), "b": uq.Normal(0, 1)})
    model = Weighted(jnp.asarray(weight))
    output = uq.propagate(model, inputs, method=method, key=key)
    frozen = jax.lax.stop_gradient((model, inputs, weight))
    pf = uq.failure_probability(*frozen[:2], below=frozen[2], method=method, key=key)
    return jnp.array([output.mean, output.std, pf.value])


def assert_near_truth(found, mean, weight):
    std = np.hypot(1, weight)
    errors = np.array([std, std / np.sqrt(2), 0.5]) / np.sqrt(N)
    assert np.all(
        np.abs(found - np.array([mean, std, ndtr((weight - mean) / std)])) < 4 * errors
    )


@pytest.mark.slow
@every_sampler
def test_sampler_under_jit_and_vmap_and_with_new_values(sampler, key):
    means, weights, keys = (
        np.array([1.0, 3.0]),
        np.array([0.5, 2.0]),
        jax.random.split(key),
    )
    first = study(sampler(N), means[0], weights[0], keys[0])
    traces = len(TRACES)
    second = study(sampler(N), means[1], weights[1], keys[1])
    assert len(TRACES) == traces
    assert_near_truth(first, 1.0, 0.5)
    assert_near_truth(second, 3.0, 2.0)
    batch = jax.jit(jax.vmap(lambda *a: study(sampler(N), *a)))(means, weights, keys)
    assert_allclose(batch, [first, second], rtol=1e-12)


@pytest.mark.slow
@every_sampler
def test_sampler_gradients(sampler, key):
    moments = jax.grad(lambda p: study(sampler(N), *p, key)[:2].sum())(
        jnp.array([1.0, 2.0])
    )
    assert_allclose(moments, [1, 2 / np.sqrt(5)], atol=5 / np.sqrt(N))


@pytest.mark.slow
@every_sampler
def test_sampler_in_float32(sampler, key):
    with jax.enable_x64(False):
        found = study(sampler(N), 1.0, 0.5, key)
    assert TRACES[-1] == found.dtype == np.float32
    assert_near_truth(found, 1.0, 0.5)


EVERY_KIND = uq.Inputs(
    {
        str(i): each
        for i, each in enumerate(
            [
                uq.Normal(1, 1),
                uq.LogNormal(1, 0.5),
                uq.Gumbel(1, 1),
                uq.Uniform(0, 1),
                uq.TruncatedNormal(0, 1, 6, 9),
                uq.Exponential(2),
                uq.Weibull(2, 1),
                uq.Triangular(0, 1, 3),
                uq.Gamma(3, 1),
                uq.Beta(2, 3, 0, 1),
            ]
        )
    },
    np.eye(10) + 0.3 * (np.eye(10, k=1) + np.eye(10, k=-1)),
)


def test_every_distribution_samples_in_float32(key):
    x = EVERY_KIND.sample(uq.Sobol(2**14, dtype="float32"), key=key)
    assert x.dtype == np.float32
    assert np.all(
        np.abs(np.mean(np.float64(x), 0) - EVERY_KIND.mean) < 2e-3 * EVERY_KIND.std
    )
    assert_allclose(x.std(0), EVERY_KIND.std, rtol=0.01)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Trace as if a GPU were the default device, which sets the chunks and the budget."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_a_gpus_chunk_fits_its_memory(as_on_a_gpu, key):
    def mean(shift):
        model, method = partial(awkward_models.dense_solve, 400), uq.MonteCarlo(2**24)
        return uq.propagate(
            model, awkward_models.inputs(shift), method=method, key=key
        ).mean

    module = jax.export.export(jax.jit(jax.grad(mean)), platforms=["cuda"])(
        0.0
    ).mlir_module()
    assert f"tensor<2x{2**20}xf64>" in module
    matrices = max(map(int, re.findall(r"tensor<(\d+)x400x400xf64>", module)))
    assert 2**26 < matrices * 400**2 * 8 < 2**30


@every_sampler
def test_sampling_kernels_export_for_cuda(sampler, key, as_on_a_gpu):
    def kernel(inputs, key):
        def model(x):
            return uq.models.bar_frequency(jnp.exp(x[:5]), 1.0, np.ones(5)) + x.sum()

        options = {"method": sampler(10**6), "key": key}
        pf = uq.failure_probability(model, inputs, below=0.0, **options)
        return pf.interval, uq.propagate(model, inputs, **options).quantile(0.1)

    leaves, tree = jax.tree.flatten(
        EVERY_KIND
        if sampler is uq.Sobol
        else uq.Inputs({n: uq.Normal(0, 1) for n in "abcde"})
    )
    function = jax.jit(
        lambda leaves, key: kernel(jax.tree.unflatten(tree, leaves), key)
    )
    exported = jax.export.export(function, platforms=["cuda"])(leaves, key)
    # A CPU's chunks of five or ten inputs hold at most 2^14 points.
    lengths = re.findall(r"tensor<(?:5|10)x(\d+)xf64>", exported.mlir_module())
    assert max(map(int, lengths)) > 2**14
    assert "custom_call" not in exported.mlir_module().replace("custom_call @mhlo", "")


DEVICES = """
import json, jax, jax.numpy as jnp, jaxuq as uq
jax.config.update("jax_enable_x64", True)
assert jax.device_count() == 4
key = jax.device_put(jax.random.key(3), jax.devices()[2])
def inputs(mean=1.0):
    return uq.Inputs({"a": uq.Normal(mean, 1), "b": uq.Weibull(2, 1)})
results, lanes = [], [1]
def product(x):
    lanes.append(jax.sharding.get_abstract_mesh().size)
    return jnp.prod(x)
for options in ({"devices": jax.devices()[:1]}, {"chunk_size": 128}):
    method = uq.%s(10_007, **options)
    pf = uq.failure_probability(product, inputs(), below=0.1, method=method, key=key)
    def moments(mean):
        out = uq.propagate(jnp.prod, inputs(mean), method=method, key=jax.random.key(3))
        return out.mean, out
    slope, out = jax.grad(moments, has_aux=True)(1.0) if %s else moments(1.0)
    values = [pf.value, *pf.interval, out.mean, out.std, out.quantile(0.3), slope]
    results.append([max(lanes), [float(v) for v in values]])
print(json.dumps(results))
"""


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_same_result_on_one_and_four_devices(sampler, python):
    script = DEVICES % (sampler.__name__, sampler is uq.Sobol)
    flags = "--xla_force_host_platform_device_count=4"
    (one, alone), (four, shared) = json.loads(python("-c", script, XLA_FLAGS=flags))
    assert (one, four) == (1, 4)
    assert alone[0] == shared[0]
    assert_allclose(shared, alone, rtol=1e-12)


INPUTS = uq.Inputs({"a": uq.Normal(1, 0.1), "b": uq.Normal(2, 0.3)})
MESHED = uq.designs.box_behnken(INPUTS, mesh_sizes=(0.4, 0.2, 0.1))
SURROGATES = [
    (uq.Polynomial(), uq.designs.box_behnken(INPUTS)),
    (uq.Richardson(terms=2), MESHED),
    (uq.Rational(), MESHED),
]


@pytest.mark.parametrize(
    ("method", "design"), SURROGATES, ids=lambda v: type(v).__name__
)
def test_surrogate_contract(method, design, key, caplog):
    size = 0 if design.h is None else design.h
    y = np.exp(design.x[:, 0]) * design.x[:, 1] * (1 + np.sin(size) ** 2)
    point = np.array([1.05, 2.1])

    def predict(y, x=design.x, h=design.h):
        return uq.fit(method, uq.Runs(x, y, h))(point)

    value = predict(y)
    assert_allclose(value, np.exp(1.05) * 2.1, rtol=5e-3)
    with jax.log_compiles():
        doubled = predict(2 * y)
    assert "Compiling" not in caplog.text
    assert_allclose(
        jax.jit(jax.vmap(predict))(jnp.array([y, 2 * y])), [value, doubled], rtol=1e-7
    )

    arguments = (y, design.x, design.h)
    rng = np.random.default_rng(0)
    step = jax.tree.map(lambda a: 1e-6 * a * rng.normal(size=a.shape), arguments)
    up, down = (
        predict(*jax.tree.map(lambda a, s, k=k: a + k * s, arguments, step))
        for k in (1, -1)
    )
    gradient = jax.jit(jax.grad(lambda a: predict(*a)))(arguments)
    change = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, step)))
    assert_allclose(change, (up - down) / 2, rtol=1e-3)

    surface = uq.fit(method, uq.Runs(design.x, y, design.h))
    assert_allclose(
        jax.grad(surface)(point), [np.exp(1.05) * 2.1, np.exp(1.05)], rtol=0.02
    )
    single = uq.Sobol(4096, dtype="float32")
    pf = uq.failure_probability(surface, INPUTS, below=5.0, method=single, key=key)
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    exact = np.average(ndtr((5 / np.exp(1 + 0.1 * z) - 2) / 0.3), weights=weights)
    assert abs(pf.value - exact) < 4 * pf.std_error + 0.002
