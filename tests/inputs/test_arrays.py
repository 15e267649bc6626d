import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxuq as uq

MIXED = {
    "a": uq.Normal(1, 2),
    "u": uq.Normal(np.arange(6).reshape(2, 3), [1, 2, 3]),
    "w": [uq.Uniform(0, 2), uq.Discrete([1, 3])],
}


def test_everything_is_one_for_each_entry():
    inputs = jax.jit(lambda each: each)(uq.Inputs(MIXED))
    assert inputs.names[:3] + inputs.names[-2:] == (
        "a",
        "u[0,0]",
        "u[0,1]",
        "w[0]",
        "w[1]",
    )
    assert len(inputs) == len(inputs.distributions) == 9
    means = [1, 0, 1, 2, 3, 4, 5, 1, 2]
    assert_allclose(inputs.mean, means)
    assert_allclose([each.mean for each in inputs.distributions], means)
    assert_allclose([inputs.distributions[i].mean for i in range(-9, 0)], means)
    assert inputs["u[1,2]"].std == 3 and inputs.discrete == ("w[1]",)
    named = inputs.unpack(inputs.from_normal(np.ones((4, 9))))
    assert [each.shape for each in named.values()] == [(4,), (4, 2, 3), (4, 2)]
    assert_allclose(named["u"][0], [[1, 3, 5], [4, 6, 8]])


def test_selection_keeps_arrays_whole():
    inputs = uq.Inputs(MIXED, {("w[0]", "u[0,1]"): 0.4})
    chosen = inputs.select(["w", "u[0,1]"])
    assert list(chosen.unpack(chosen.mean)) == ["w", "u[0,1]"]
    assert_allclose(chosen.correlation, [[1, 0, 0.4], [0, 1, 0], [0.4, 0, 1]])
    with pytest.raises(ValueError, match=r"repeats 'w\[0\]'"):
        inputs.select(["w", "w[0]"])


A = np.array([2.0, 3.5])


@pytest.mark.parametrize(
    ("ours", "truth"),
    [
        (uq.Weibull(A, 2, 1), stats.weibull_min(A, 1, 2)),
        (uq.Gamma(A, 2), stats.gamma(A, scale=2)),
        (uq.Gamma([3, 3], 2), stats.gamma([3, 3], scale=2)),
        (uq.Triangular(0, A, 4), stats.triang(A / 4, 0, 4)),
        (uq.LogUniform(1, A), stats.loguniform(1, A)),
        (uq.Beta(A, 2), stats.beta(A, 2)),
        (uq.StudentT(A + 1), stats.t(A + 1)),
        (uq.TruncatedNormal(0, 1, -1, A), stats.truncnorm(-1, A)),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.slow
def test_array_parameters_agree_with_scipy(ours, truth):
    z = np.array([[-3.0, 0.4], [1.1, -2.0], [0.2, 3.0]])
    x, inputs = truth.ppf(special.ndtr(z)), uq.Inputs({"x": ours})
    assert_allclose(inputs.transform.sampled(z), x)
    assert_allclose(ours.ppf(0.3), truth.ppf(0.3))
    assert_allclose(ours.cdf(x), special.ndtr(z))
    assert_allclose([inputs.mean, inputs.std], [truth.mean(), truth.std()])


@pytest.mark.slow
def test_gradient_in_an_array_of_parameters(key):
    def mean(centres):
        inputs = uq.Inputs({"u": uq.Normal(centres, 0.5)})
        method = uq.Sobol(2**10)
        return uq.propagate(lambda x: x @ x, inputs, method=method, key=key).mean

    centres = jnp.linspace(-1, 1, 300)
    assert_allclose(jax.grad(mean)(centres), 2 * centres, atol=0.02)


@pytest.mark.slow
def test_the_rest_of_the_library_takes_arrays_and_fields(key, tmp_path):
    field = uq.RandomField(0, 1, mean=1, std=0.5, length=1, terms=2)
    inputs = uq.Inputs({"u": uq.Normal([1, 2], [1, 2]), "k": field})

    def model(x):
        named = inputs.unpack(x)
        return named["u"].sum() + named["k"]([0.2])

    parts = np.r_[1, 4, (field(np.eye(2), [0.2]) - 1) ** 2]
    limit = 4 + 3 * np.sqrt(parts.sum())
    indices = uq.sobol_indices(model, inputs, key=key)
    assert_allclose(indices.first, parts / parts.sum(), atol=2e-3)
    assert_allclose(uq.local_sensitivity(model, inputs).std ** 2, parts.sum())
    runs = uq.evaluate(model, uq.designs.box_behnken(inputs))
    uq.save(tmp_path / "plane.json", uq.fit(uq.Polynomial(1), runs))
    plane = uq.load(tmp_path / "plane.json")
    assert plane.input_names == ("u[0]", "u[1]", "k[0]", "k[1]")
    form = uq.failure_probability(model, inputs, above=limit, method=uq.Form(), key=key)
    assert_allclose(form.value, special.ndtr(-3), rtol=1e-6)
    runs = uq.evaluate(model, uq.designs.space_filling(inputs, key=key))
    assessed = uq.assess(runs, inputs, above=limit, key=key)
    assert assessed.interval[0] < special.ndtr(-3) < assessed.interval[1]


@pytest.mark.parametrize(
    ("laws", "words"),
    [
        ({"u": uq.Normal(np.zeros(100_001), 1)}, "at most 100,000 entries"),
        ({"u": uq.Normal([0, 0], 1), "u[1]": uq.Normal(0, 1)}, "repeats"),
        ({"u": [uq.Normal([0, 0], 1)]}, "of one number"),
        ({"u": [1.0, 2.0]}, "Put a constant in the model"),
    ],
)
def test_bad_arrays_are_named(laws, words):
    with pytest.raises(ValueError, match=words):
        uq.Inputs(laws)
