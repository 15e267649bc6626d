"""Bounds against closed forms, and against the corners of the box."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxuq as uq

A = np.array([[2.0, -3.0, 0.5], [-1.0, 0.0, 4.0]])
NOMINAL, RADIUS = np.array([1.0, 2.0, -3.0]), np.array([0.1, 0.2, 0.4])
RUNNING = [uq.OneAtATime(), uq.Balanced(), uq.CauchyDeviates(40, improved=True)]
EXACT = [uq.Autodiff(), *RUNNING[:2]]
UNSURE = "cannot be guaranteed"


def over(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda m: type(m).__name__)


def pair(x):
    return jnp.dot(A, x)


def single(x):
    return A[0] @ x


class Recorder:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x)
        return self.function(x)


@over(EXACT)
@given(st.lists(st.tuples(*[st.floats(-9, 9)] * 3), min_size=3, max_size=3))
def test_linear_models_match_their_corners(method, rows):
    slopes, nominal, radius = np.array(rows).T
    radius = abs(radius)
    corners = nominal + radius * np.array(list(itertools.product((-1, 1), repeat=3)))
    model = slopes.dot
    if isinstance(method, uq.Autodiff):
        model = jax.tree_util.Partial(jnp.dot, slopes)
    result = uq.bounds(model, nominal + 0.0, radius, method=method, model_error=1e-13)
    y = corners @ slopes
    assert_allclose([result.lower, result.upper], [y.min(), y.max()], atol=1e-11)


@over(EXACT)
def test_vector_outputs_are_exact(method):
    result = uq.bounds(pair, NOMINAL, RADIUS, method=method, confirm=True)
    assert_allclose(result.contributions, A * RADIUS, atol=1e-14)
    assert_allclose(result.upper, A @ NOMINAL + abs(A) @ RADIUS, rtol=1e-14)
    assert_allclose(result.lower, A @ NOMINAL - abs(A) @ RADIUS, rtol=1e-14)
    assert not result.margin.any() and not result.nonlinearity.any()
    assert result.check(result.upper) == ["satisfied"] * 2
    assert result.check([0, -12]) == ["satisfied", "violated"]


def test_margins_follow_the_paper():
    def run(method):
        return uq.bounds(pair, NOMINAL, RADIUS, method=method, model_error=[0.01, 0.02])

    error = np.array([0.01, 0.02])
    gradient, each, balanced = map(run, EXACT)
    assert_allclose(gradient.margin, error)
    assert_allclose(each.margin, 7 * error)
    assert_allclose(balanced.margin, 3 * error * np.sqrt(7 / 3))
    assert_allclose(run(uq.Balanced(2, exact=True)).margin[0], 0.02)
    assert_allclose(each.upper, each.value + each.spread + each.margin)
    assert (each.margin_kind, each.confidence) == ("worst-case", None)
    assert "statistical margin at 99.73%" in str(balanced)
    assert "linearity not tested" in str(each)


@pytest.mark.filterwarnings("ignore:This answer takes the model to be linear")
def test_three_answers_in_both_directions():
    result = uq.bounds(
        single, NOMINAL, RADIUS, method=uq.OneAtATime(), model_error=0.01
    )
    answers = ["satisfied", UNSURE, UNSURE, "violated"]
    assert result.check([-4.42, -4.44, -4.56, -4.58]) == answers
    assert result.check([-6.58, -6.56, -6.44, -6.42], at_least=True) == answers
    assert type(result.check(0)) is str


@pytest.mark.parametrize(
    ("method", "calls"), list(zip(RUNNING, [13, 14, 41], strict=True))
)
def test_a_black_box_sees_only_its_runs_inside_the_box(method, calls, key):
    model = Recorder(lambda x: float(np.sum(x)))
    nominal, radius = np.linspace(-1, 3, 12), np.linspace(0, 0.7, 12)
    result = uq.bounds(model, nominal, radius, method=method, key=key)
    assert result.model_calls == len(model.points) == calls
    assert {type(x) for x in model.points} == {np.ndarray}
    x = np.array(model.points)
    assert np.all((nominal - radius <= x) & (x <= nominal + radius))
    assert_allclose(result.value, nominal.sum())
    with ThreadPoolExecutor(2) as pool:
        again = uq.bounds(model, nominal, radius, method=method, key=key, executor=pool)
    assert again.upper == result.upper


def test_a_jax_model_is_batched():
    slopes = np.linspace(-1, 2, 300)
    model = Recorder(lambda x: jnp.dot(slopes, x))
    result = uq.bounds(model, np.ones(300), 0.1, method=uq.Balanced())
    assert (len(model.points), result.model_calls) == (3, 302)
    assert_allclose(result.contributions, 0.1 * slopes, atol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: x.at[0].mul(2).sum(),
        lambda x: jax.lax.fori_loop(0, 3, lambda i, total: total + x[i], x[0]),
    ],
)
def test_a_jax_model_that_refuses_numpy(model, key):
    for each in (model, uq.denoise(model, 0.1, 3, key=key)):
        result = uq.bounds(each, NOMINAL, RADIUS, method=uq.OneAtATime())
        assert_allclose(result.spread, 0.8)


@pytest.mark.parametrize("total", [np.sum, jnp.sum])
def test_noise_is_never_frozen(total):
    rng = np.random.default_rng(0)
    model = Recorder(lambda x: total(x) + rng.uniform(-0.01, 0.01))
    result = uq.bounds(model, np.zeros(20), 1, method=uq.Balanced(), model_error=0.01)
    assert len(model.points) == result.model_calls == 22
    assert len(set(result.contributions.round(9))) == 20


def test_a_black_box_that_returns_jax_arrays():
    model = Recorder(lambda x: jnp.asarray(float(np.sum(x))))
    for batch, calls in [(None, 22), (False, 21)]:
        model.points.clear()
        result = uq.bounds(model, np.zeros(20), 1, method=uq.OneAtATime(), batch=batch)
        assert (result.upper, result.model_calls, len(model.points)) == (
            20,
            calls,
            calls,
        )


def test_autodiff_compiles_once_but_notices_a_changed_model(caplog):
    slopes = np.array([1.0, 2.0])

    def model(x):
        return float(slopes[0]) * x[0] + float(slopes[1]) * x[1]

    assert uq.bounds(model, [0, 0], 1).upper == 3
    with jax.log_compiles():
        assert uq.bounds(model, [0, 0], 2).upper == 6
    assert "Compiling" not in caplog.text
    slopes[1] = 5
    assert uq.bounds(model, [0, 0], 1).upper == 6


@over([uq.Autodiff(), *RUNNING])
def test_jit_vmap_grad_and_export(method, key):
    def upper(scale):
        return uq.bounds(single, NOMINAL, scale * RADIUS, method=method, key=key).upper

    function = jax.jit(jax.vmap(jax.value_and_grad(upper)))
    scales = jnp.array([1.0, 2.0, -1.0])
    values, slopes = function(scales)
    assert_allclose(values[:2], [upper(1.0), upper(2.0)], rtol=1e-10)
    assert_allclose(slopes[0], values[1] - values[0], rtol=1e-8)
    assert np.isnan(values[2])
    assert jax.export.export(function, platforms=["cuda"])(scales).platforms == (
        "cuda",
    )


@over(EXACT)
def test_gradient_in_a_parameter_of_the_model(method):
    def upper(a):
        return uq.bounds(lambda x: a * x[0], [2.0], 0.5, method=method).upper

    assert_allclose(jax.grad(upper)(3.0), 2.5)


def test_float32():
    options = {"method": uq.OneAtATime()}
    with jax.enable_x64(False):
        plain = uq.bounds(lambda x: x[0] - 1e9, [1e9], 0.5, **options)
        rounded = uq.bounds(lambda x: 1e7 + jnp.sum(x), [0, 0], 0.25, **options)
        assert_allclose(uq.bounds(single, NOMINAL, RADIUS).spread, 1, rtol=1e-6)
        with pytest.raises(ValueError, match=r"input 0 .* lost in rounding"):
            uq.bounds(lambda x: jnp.sum(x) - 1e9, [1e9], 0.5, **options)
    assert plain.upper == 0.5
    assert rounded.upper >= 1e7 + 0.5


@over([uq.Autodiff(), *RUNNING])
def test_nonlinearity_warns_and_withholds_the_guarantee(method, key):
    def model(x):
        return x @ x

    options = {"method": method, "key": key}
    if isinstance(method, uq.OneAtATime):
        options["confirm"] = True
    assert not uq.bounds(model, NOMINAL, RADIUS / 10, **options).nonlinear
    with pytest.warns(uq.JaxuqWarning, match="linearisation fails"):
        result = uq.bounds(model, np.zeros(3), 1, **options)
    assert result.nonlinear and "NOT LINEAR" in str(result)
    assert result.check([2.9, 3.1]) == ["violated", UNSURE]
    assert result.check(-0.1, at_least=True) == UNSURE


@over(EXACT)
@pytest.mark.parametrize(
    "model",
    [
        lambda x: x[0] * (x[1] - x[2]),
        lambda x: x[0] + x[1] ** 2 - x[2] ** 2,
        lambda x: x.sum() + (x[0] - x[1]) * (x[0] - x[2]),
    ],
)
def test_curvature_that_cancels_at_the_corners(method, model):
    grid = itertools.product((-1, 0, 1), repeat=3)
    highest = max(model(np.array(x)) for x in grid)
    with pytest.warns(uq.JaxuqWarning, match="linearisation fails"):
        result = uq.bounds(model, np.zeros(3), 1, method=method, confirm=True)
    assert result.check(highest - 0.01) != "satisfied"


@pytest.mark.parametrize("n", [1, 3, 40])
def test_stated_noise_is_not_taken_for_curvature(n):
    rng = np.random.default_rng(0)

    def model(x):
        return x.sum() + rng.choice([-0.3, 0.3])

    options = {"method": uq.OneAtATime(), "model_error": 0.3, "confirm": True}
    for _ in range(50):
        assert uq.bounds(model, np.zeros(n), 1, **options).nonlinearity < 1e-12


def test_slight_curvature_never_gives_a_wrong_answer():
    for sign in (1, -1):
        result = uq.bounds(lambda x, s=sign: x[0] + s * 0.05 * x[0] ** 2, [0], 1)
        true = 1 + sign * 0.05
        assert result.check(true - 0.01) != "satisfied"
        assert result.check(true + 0.01) != "violated"


def test_search_finds_interior_extremes():
    def model(x):
        return jnp.array([1e-9 * (jnp.sin(3 * x[0]) - (x[1] - 0.3) ** 2), x[0] + x[1]])

    with pytest.warns(uq.JaxuqWarning, match="for output 0:"):
        result = uq.bounds(model, [0, 0], [2, 1], search=True)
    assert_allclose(result.inner.upper, [1e-9, 3], rtol=1e-7)
    assert_allclose(result.inner.lower, [-2.69e-9, -3], rtol=1e-7)
    assert_allclose(model(result.inner.upper_at[0])[0], result.inner.upper[0])
    assert result.check([0.99e-9, 3]) == ["violated", "satisfied"]
    assert "inner estimate" in str(result)


@over([uq.Autodiff(), *RUNNING])
def test_zero_radius(method, key):
    result = uq.bounds(lambda x: x[0] ** 0.5 + x[1], [0, 2], 0, method=method, key=key)
    assert result.lower == result.upper == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radius": [0.1, -0.2, 0.1]}, "radius .* -0.2 for input 1"),
        ({"radius": [0.1, 0.2]}, "radius .* 3 inputs"),
        ({"nominal": [0, 0, np.nan]}, "nan for input 2"),
        ({"nominal": np.eye(3)}, "nominal must hold"),
        ({"model_error": -1}, "model_error must be zero or more"),
        ({"model_error": [1, 1]}, "model_error .* each output"),
        ({"method": uq.Balanced}, "method must be"),
        ({"method": uq.CauchyDeviates(50)}, "key must be"),
        ({"model": 3}, "model must be"),
        ({"model": lambda x: np.outer(x, x)}, "run 0 gave shape"),
        ({"model": lambda x: x[x > 1.05]}, "run 1 gave shape"),
        ({"model": lambda x: None}, "output in run 0"),
        ({"model": lambda x: float(x[0]), "search": True}, "leave out search"),
        ({"model": lambda x: float(x[0]), "method": uq.Autodiff()}, "OneAtATime"),
        (
            {
                "model": lambda x: (x[1] - 2) ** 0.5 + x[0],
                "method": uq.Autodiff(),
                "confirm": False,
            },
            "input 1",
        ),
        (
            {"model": lambda x: jnp.log(x[0] - 0.95), "method": uq.Autodiff()},
            "run 2.*lowest",
        ),
        (
            {"model": lambda x: jnp.log(2.1 - x[1]), "batch": True},
            "run 2, with input 1",
        ),
        ({"nominal": np.zeros(20_000), "radius": 1}, "too many to store"),
    ],
)
def test_bad_input(change, message):
    call = {"model": single, "nominal": NOMINAL, "radius": RADIUS, "method": RUNNING[0]}
    with pytest.raises(ValueError, match=message):
        uq.bounds(**call | change)


def test_a_failed_run_stops_at_once_and_keeps_the_others():
    model = Recorder(lambda x: np.nan if x[1] > 2 else x[0])
    with pytest.raises(ValueError, match="run 2, with input 1 raised") as caught:
        uq.bounds(model, NOMINAL, RADIUS, method=uq.Balanced())
    assert len(model.points) == 3
    assert_allclose(caught.value.runs.y, [1, 1.1])


def test_a_failed_corner_keeps_the_earlier_runs():
    def model(x):
        return 1 / 0 if x.min() > 0 else x.sum()

    with pytest.raises(ZeroDivisionError) as caught:
        uq.bounds(model, [0, 0], 1, method=uq.OneAtATime(), confirm=True)
    assert "run 3, at the corner" in caught.value.__notes__[0]
    assert_allclose(caught.value.runs.y, [0, 1, 1])


def test_a_batch_that_ignores_its_points_is_dropped():
    answer = [0.0]

    def model(x):
        # Like a solver that fails quietly on a tracer, and leaves its last output file.
        if isinstance(x, np.ndarray):
            answer[0] = x[:-1].sum()
        return jnp.asarray(answer[0])

    assert uq.bounds(model, np.zeros(10), 1, method=uq.OneAtATime()).upper == 9


def test_cauchy_sees_curvature_off_the_diagonal(key):
    with pytest.warns(uq.JaxuqWarning, match="linearisation fails"):
        uq.bounds(
            lambda x: (x[0] - x[1]) ** 2,
            [0, 0],
            1,
            method=uq.CauchyDeviates(99),
            key=key,
        )


def test_search_reports_a_hole_in_the_model():
    def model(x):
        return jnp.where(abs(x[0] - 0.5) < 0.1, jnp.nan, x[0])

    with pytest.raises(ValueError, match=r"run of the search, at x = 0\.[45]"):
        uq.bounds(model, [0], 1, search=True)


def test_a_check_that_never_tested_linearity_says_so():
    def stress(x):
        return x[0] / (x[1] * x[2] ** 3)

    result = uq.bounds(stress, [1, 1, 1], 0.1, method=uq.OneAtATime())
    assert result.upper < 1.5 < stress([1.1, 0.9, 0.9])
    with pytest.warns(
        uq.JaxuqWarning, match="no run tested that.*confirm=True"
    ) as caught:
        result.check(1.5)
    assert caught[0].filename == __file__
    assert f"upper={result.upper:.6g}," in repr(result)


def test_a_low_cauchy_sample_is_not_taken_for_curvature():
    method = uq.CauchyDeviates(50, sigmas=1)
    for seed in range(60):
        result = uq.bounds(
            np.sum, np.zeros(8), 1, method=method, key=jax.random.key(seed)
        )
        assert not result.nonlinear
        assert result.upper >= 8 - 1e-12


def test_a_batch_may_branch_on_its_constants():
    def model(x):
        return x.sum() if jnp.ones(2).sum() > 1 else 0

    assert uq.bounds(model, [0, 0], 1, method=uq.Balanced(), batch=True).upper == 2


@pytest.mark.parametrize("total", [np.sum, jnp.sum])
def test_denoise_passes_on_the_mesh_size(total, key):
    smooth = uq.denoise(lambda x, h: total(x) + h**2, 0.1, 5, key=key, chunk_size=2)
    design = uq.Design(np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([0.5, 0.25]))
    assert_allclose(uq.evaluate(smooth, design).y, [3.25, 7.0625])
    if total is jnp.sum:
        assert_allclose(jax.jit(jax.grad(smooth, 1))(jnp.ones(2), 0.5), 1)
