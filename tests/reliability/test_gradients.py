"""Gradients of a probability, their standard errors, and the reasons for having none."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bars import KAMMER, bar_inputs, exact_bar, exact_probability
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxuq as uq


def normals(d):
    return uq.Inputs({f"z{i}": uq.Normal(0, 1) for i in range(d)})


KEY = jax.random.key(0)
PLANE = normals(2)
LINES = uq.LineSampling(1024)
pdf, tail = stats.norm.pdf, stats.norm.sf
slow = pytest.mark.slow
# That is said of the value, where few lines meet a small region.
pytestmark = pytest.mark.filterwarnings("ignore:A few samples carry")
Status = uq.EstimateStatus


def mean(function):
    return integrate.quad(lambda b: pdf(b) * function(b), -9, 9, limit=200)[0]


# Each margin, and its density at zero.
SMOOTH = {
    "plane": (lambda a, b: 3 - a, pdf(3)),
    "parabola": (
        lambda a, b: 4 - a + 0.1 * b * b,
        mean(lambda b: pdf(4 + 0.1 * b * b)),
    ),
    "two units": (lambda a, b: jnp.minimum(4 - a, 100 * (4 + b)), 1.01 * pdf(4)),
    "corner": (lambda a, b: jnp.maximum(3 - a, 3 - b), 2 * pdf(3) * tail(3)),
    # Lines graze these two, and never cross the sides of the second.
    "island": (lambda a, b: (a - 4) ** 2 + b * b - 0.04, stats.ncx2.pdf(0.04, 2, 16)),
    "strip": (
        lambda a, b: jnp.maximum(3 - a, jnp.abs(b) - 0.3),
        pdf(3) * (1 - 2 * tail(0.3)) + 2 * pdf(0.3) * tail(3),
    ),
    "safe corner": (lambda a, b: jnp.minimum(a - 2, b - 2), 2 * pdf(2) * tail(2)),
    "never": (lambda a, b: 1 + 0 * a, 0),
}
BROKEN = {
    "pass or fail": (lambda a, b: jnp.where(a > 4, -1.0, 1.0), Status.GRADIENT_AT_JUMP),
    "jump along lines": (lambda a, b: 2 - a - (b > 0), Status.GRADIENT_AT_JUMP),
    "NaN": (lambda a, b: jnp.where(b > 1, jnp.nan, 3 - a), Status.GRADIENT_AT_JUMP),
    "stopped": (lambda a, b: 3 - a - jax.lax.stop_gradient(b), Status.WRONG_DERIVATIVE),
    "rounded": (lambda a, b: 3 - a - jnp.round(500 * b) / 500, Status.WRONG_DERIVATIVE),
}
SHAPES = SMOOTH | BROKEN


def shapes(number, x):
    return jax.lax.select_n(number, *(margin(*x) for margin, _ in SHAPES.values()))


def gradient(model, inputs, method, key=KEY, **limit):
    """The gradient by the limit, its standard error, and the estimate."""
    ((side, limit),) = limit.items()

    def replicates(limit):
        pf = uq.failure_probability(
            model, inputs, method=method, key=key, **{side: limit}
        )
        return pf.gradient_replicates, pf

    _, slopes, pf = jax.jvp(replicates, (limit,), (1.0,), has_aux=True)
    return np.mean(slopes), np.std(slopes, ddof=1) / 4, pf


def of_shape(name, key=KEY, below=0.0):
    model = Partial(shapes, np.int32(list(SHAPES).index(name)))
    return gradient(model, PLANE, LINES, key, below=below)


def test_every_boundary_gets_its_gradient():
    for name, (_, truth) in SMOOTH.items():
        slope, error, pf = of_shape(name)
        assert abs(slope - truth) <= 4 * error + 1e-4 * truth, name
        assert error <= 0.1 * truth, name
        assert not any("gradient" in problem for problem in pf.problems), name


def test_a_missing_gradient_says_why():
    for name, (_, reason) in BROKEN.items():
        with pytest.warns(uq.JaxuqWarning) as caught:
            slope, _, pf = of_shape(name)
        assert np.isnan(slope), name
        assert pf.status & reason.value, name
        assert pf.problems[-1].startswith("The gradient is NaN")
        assert pf.problems[-1] == str(caught[-1].message)


def test_a_root_on_a_scanned_point_has_a_gradient():
    for beta in (0, 1, 2, 3, 6):
        assert_allclose(of_shape("plane", below=3.0 - beta)[0], pdf(beta), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The gradient's standard error")
@pytest.mark.parametrize("name", ["island", "strip"])
def test_the_standard_error_is_the_scatter_where_lines_graze(name):
    seeds = 40
    runs = [of_shape(name, jax.random.key(s))[:2] for s in range(seeds)]
    slopes, errors = np.transpose(runs)
    misses = slopes - SMOOTH[name][1]
    assert abs(misses.mean()) < 4 * misses.std() / seeds**0.5
    assert abs(np.log(np.mean(errors**2) / np.mean(misses**2))) < 4 * (2 / seeds) ** 0.5


@slow
def test_the_default_on_a_sum_of_squares_a_network_and_a_jump():
    network = eqx.nn.MLP(4, "scalar", 16, 2, key=jax.random.key(3))

    def outputs(number, x):
        return jax.lax.select_n(number, x @ x, network(x[:4]), x[0] + (x[1] > 0))

    def default(number, limit):
        return gradient(
            Partial(outputs, np.int32(number)), normals(20), None, above=limit
        )

    limit = stats.chi2.isf(1e-3, 20)
    slope, error, _ = default(0, limit)
    assert abs(slope + stats.chi2.pdf(limit, 20)) < 4 * error < 0.05 * -slope

    y = jax.vmap(network)(np.random.default_rng(0).normal(size=(2**21, 4)))
    low, limit, high = np.quantile(y, [0.988, 0.99, 0.9917])
    slope, error, _ = default(1, limit)
    # The band holds 7800 points, so it is good to 1.1%.
    assert abs(slope * (high - low) / 0.0037 + 1) < 4 * np.hypot(error / slope, 0.011)
    assert error < 0.02 * -slope

    with pytest.warns(uq.JaxuqWarning, match="The gradient is NaN.*jumps"):
        assert np.isnan(default(2, 2.0)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [LINES, pytest.param(None, marks=slow)], ids=["lines", "default"]
)
def test_the_bar_and_its_gradients(method):
    def setting(p):
        inputs = bar_inputs(2.59e-4, 15.0)
        varied = {
            "E": uq.Normal(1e7 * p[0], 1e5),
            "rho": inputs["rho"],
            "L": uq.Normal(15, 0.15 * p[1]),
        }
        return uq.Inputs(varied), 15_400 * p[2]

    def probability(p):
        inputs, limit = setting(p)
        return uq.failure_probability(
            lambda x: p[3] * exact_bar(x), inputs, below=limit, method=method, key=KEY
        ).value

    def quadrature(p):
        inputs, limit = setting(p)
        return exact_probability(inputs, limit / p[3])

    value, gradient = jax.jit(jax.value_and_grad(probability))(jnp.ones(4))
    assert_allclose(value, 1.90811e-7, rtol=0.005)
    differences = [
        (quadrature(1 + s) - quadrature(1 - s)) / 2e-6 for s in 1e-6 * np.eye(4)
    ]
    assert_allclose(gradient, differences, rtol=0.01)


@slow
def test_default_gradient_reaches_the_solvers_outputs(kammer_runs):
    runs = kammer_runs(10, 20, 40)

    def probability(y):
        surface = uq.fit(uq.Richardson(terms=2), uq.Runs(runs.x, y, runs.h))
        return uq.failure_probability(surface, KAMMER, below=15_000, key=KEY).value

    density = np.diff(exact_probability(KAMMER, np.array([14_999.5, 15_000.5])))
    assert_allclose(jax.grad(probability)(runs.y).sum(), -density, rtol=0.01)


@pytest.mark.parametrize(
    "method", [uq.Form(), uq.ImportanceSampling(64), uq.SubsetSimulation(100)]
)
def test_other_methods_refuse_a_gradient(method):
    with pytest.raises(ValueError, match="gives no gradient"):
        jax.grad(
            lambda t: (
                uq.failure_probability(
                    jnp.sum, PLANE, above=t, method=method, key=KEY
                ).value
            )
        )(5.0)


def test_a_second_derivative_is_refused():
    def probability(t):
        return uq.failure_probability(
            jnp.sum, PLANE, above=t, method=LINES, key=KEY
        ).value

    with pytest.raises(ValueError, match="first derivative only"):
        jax.eval_shape(jax.grad(jax.grad(probability)), 5.0)


@slow
def test_the_oscillator_example(root, python):
    printed = python(root / "examples/oscillator.py", "--quick")
    pairs = np.array(re.findall(r"(\S+) ± (\S+)", printed), float).reshape(2, 3, 2)
    found, check = pairs[:, 0].T, pairs[:, 1].T
    assert check[0, 1] < check[0, 0] / 5
    # The two integrators' steps differ, which is worth a few per cent.
    slack = 4 * np.hypot(found[1], check[1]) + 0.03 * check[0]
    assert np.all(np.abs(found[0] - check[0]) < slack)
