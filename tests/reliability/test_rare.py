import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bars import ALVIN, exact_bar
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxuq as uq

KEY = jax.random.key(0)
PLANE = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)})
tail = stats.norm.sf
slow = pytest.mark.slow


def shapes(number, x):
    """Many limit states behind one compilation. Each fails below zero."""
    a, b = x
    margins = [
        4 - a + 0.1 * b**2,
        jnp.minimum(4 - a, 4.2 + a),
        25 - a**2,  # No gradient at the mean, and b is unused.
        jnp.maximum(3 - a, 3 - b),
        jnp.where(a > 4, -1.0, 1.0),
        a - 2,  # The mean fails.
        1 + 0 * a,
        0 * a - 1,
        jnp.where(a > 3.2, jnp.nan, 3 - a),
        jnp.minimum(4 - a, 100 * (4 + b)),  # The second mode shows only once it fails.
        a * a + b * b - 25,
        2 - a - (b > 0),
        a - 4 - 0.1 * b**2,  # The first shape, with the safe side beyond it.
        jnp.minimum(2 - a, 2.1 - 0.6 * a - 0.8 * b),
    ]
    return jax.lax.select_n(number, *margins)


PARABOLA = integrate.quad(lambda b: stats.norm.pdf(b) * tail(4 + 0.1 * b * b), -9, 9)[0]
TRUTHS = [
    PARABOLA,
    tail(4) + tail(4.2),
    2 * tail(5),
    tail(3) ** 2,
    tail(4),
    tail(-2),
    0,
    1,
]
LINES, WEIGHTS, SUBSET = (
    uq.LineSampling(512),
    uq.ImportanceSampling(2**14),
    uq.SubsetSimulation(4000),
)
ADAPTIVE = uq.Adaptive(0.03, 400_000)


def estimate(number, method, key=KEY):
    return uq.failure_probability(
        Partial(shapes, np.int32(number)), PLANE, below=0, method=method, key=key
    )


def name(method):
    return type(method).__name__


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxuq.JaxuqWarning")
@pytest.mark.parametrize("method", [LINES, WEIGHTS, SUBSET, ADAPTIVE], ids=name)
def test_every_shape_gets_the_right_answer_or_says_why_not(method):
    for number, truth in enumerate(TRUTHS):
        pf = estimate(number, method)
        if number in (4, 6) and pf.problems:
            assert pf.interval[0] <= truth <= pf.interval[1]
        else:
            assert abs(pf.value - truth) <= 4 * pf.std_error, number
            assert pf.std_error <= 0.3 * truth, number
            assert pf.converged
        assert pf.interval[0] < pf.interval[1]


@pytest.mark.parametrize("method", [LINES, WEIGHTS, SUBSET, ADAPTIVE], ids=name)
def test_nan_is_never_safe(method):
    with pytest.warns(uq.JaxuqWarning) as caught:
        pf = estimate(8, method)
    assert any("NaN" in str(each.message) for each in caught)
    assert pf.nan_count > 0
    assert pf.interval[0] < 0.7 * tail(3)
    assert abs(pf.value - tail(3)) < 4 * pf.std_error


@pytest.mark.parametrize(
    "method", [LINES, WEIGHTS, SUBSET, pytest.param(ADAPTIVE, marks=slow)], ids=name
)
def test_coverage(method):
    seeds = 60
    results = [
        (estimate(n, method, jax.random.key(s)), TRUTHS[n])
        for n in (0, 3)
        for s in range(seeds)
    ]
    held = np.mean([pf.interval[0] <= truth <= pf.interval[1] for pf, truth in results])
    assert held >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / (2 * seeds))
    # Coverage alone would pass an interval that is far too wide.
    stated, real = np.transpose(
        [(pf.std_error, pf.value - truth) for pf, truth in results[:seeds]]
    )
    assert abs(np.log(np.mean(stated**2) / np.mean(real**2))) < 4 * np.sqrt(2 / seeds)


@pytest.mark.parametrize("method", [LINES, WEIGHTS], ids=name)
def test_a_failure_mode_in_other_units_is_found(method):
    assert_allclose(estimate(9, method).value, 2 * tail(4), rtol=0.1)


def test_lines_measure_the_safe_side_when_failure_is_the_rule():
    assert estimate(7, LINES).value == 1
    assert_allclose(1 - estimate(10, LINES).value, np.exp(-12.5), rtol=0.3)


def test_form():
    assert_allclose(estimate(0, uq.Form()).value, PARABOLA, rtol=0.005)
    assert_allclose(1 - estimate(12, uq.Form()).value, PARABOLA, rtol=0.005)
    for number in (1, 2, 5):
        pf = estimate(number, uq.Form())
        assert_allclose(pf.value, TRUTHS[number], rtol=1e-5)
    assert pf.interval == (0, 1)
    assert "no estimate of its error" in str(pf)
    for number in (3, 4, 6):
        with pytest.warns(uq.JaxuqWarning, match="design point"):
            assert not estimate(number, uq.Form()).converged
    assert_allclose(
        estimate(0, uq.Form(starts=1, second_order=False)).value, tail(4), rtol=1e-5
    )


def test_form_counts_the_overlap_of_two_planes_once():
    def both(a):
        return stats.norm.pdf(a) * tail((2.1 - 0.6 * a) / 0.8)

    truth = tail(2) + tail(2.1) - integrate.quad(both, 2, 12)[0]
    pf = estimate(13, uq.Form(second_order=False))
    assert_allclose(pf.value, truth, rtol=1e-5)


def test_adaptive_keeps_to_its_budget_and_says_when_it_falls_short():
    with pytest.warns(uq.JaxuqWarning, match="tolerance was not met"):
        pf = estimate(3, uq.Adaptive(1e-4, 400_000))
    assert pf.model_calls <= 400_000
    assert not pf.converged
    assert abs(pf.value - TRUTHS[3]) < 4 * pf.std_error


@slow
def test_the_default_searches_only_where_failures_are_few():
    limits = np.array([16_000, 15_400, 0])
    pf = uq.failure_probability(exact_bar, ALVIN, below=limits, key=KEY)
    assert_allclose(pf.value, [0.0287048, 1.90811e-7, 0], rtol=0.005)
    assert 0 < pf.interval[1][2] < 4e-6


@slow
@pytest.mark.parametrize(
    "method", [uq.Form(), LINES, WEIGHTS, SUBSET, ADAPTIVE], ids=name
)
def test_arrays_vmap_float32_and_cuda_export(method):
    def run(limits, key):
        pf = uq.failure_probability(
            lambda x: x * jnp.array([1, 2]), PLANE, above=limits, method=method, key=key
        )
        return pf.value, pf.std_error

    limits, keys = np.array([[[4.0, 7.0]], [[3.0, 9.0]]]), jax.random.split(KEY)
    with jax.enable_x64(False):
        value, error = jax.jit(jax.vmap(run))(limits, keys)
    truth = tail(limits / [1, 2])
    assert value.dtype == np.float32
    assert np.all(np.abs(value - truth) <= 4 * np.nan_to_num(error) + 2e-3 * truth)
    assert jax.export.export(jax.jit(run), platforms=["cuda"])(
        limits[0], KEY
    ).platforms == ("cuda",)


@slow
@pytest.mark.parametrize(
    "names", [("RP28", "RP53"), ("RP60", "Four-branch serial system")]
)
def test_standard_problems(data, root, python, names):
    printed = python(
        root / "examples/benchmarks/rare_events.py", "--seeds", "3", "--only", *names
    )
    rows = [line.split()[-4:-1] for line in printed.splitlines()[-2:]]
    assert all(
        float(worst[:-1]) < 5 and converged == "3" for worst, _, converged in rows
    )
