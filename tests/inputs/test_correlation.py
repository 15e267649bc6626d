import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxuq as uq
from jaxuq._inputs.correlation import pearson


def of_scores(a, b, value, kind="pearson"):
    return uq.Inputs({"a": a, "b": b}, [[1, value], [value, 1]], kind).correlation[0, 1]


@given(st.floats(0.05, 2), st.floats(0.05, 2), st.floats(-0.95, 0.95))
def test_pearson_of_lognormals_has_a_closed_form(first, second, rho):
    sigmas = np.sqrt(np.log1p(np.square([first, second])))
    value = np.expm1(rho * sigmas.prod()) / (first * second)
    found = of_scores(uq.LogNormal(1, first), uq.LogNormal(3, 3 * second), value)
    assert_allclose(found, rho, atol=1e-9)


@pytest.mark.slow
def test_other_closed_forms():
    uniform, coin = uq.Uniform(0, 1), uq.Discrete([0, 5])
    assert_allclose(of_scores(uniform, uniform, 0.7), 2 * np.sin(np.pi * 0.7 / 6))
    assert_allclose(of_scores(uq.Normal(0, 1), coin, 0.6), 0.6 * np.sqrt(np.pi / 2))
    back = pearson([uniform, uniform], np.array([[1, 0.7], [0.7, 1]]))
    assert_allclose(back[0], [1, 6 / np.pi * np.arcsin(0.35)])
    for kind in ("pearson", "spearman"):
        assert_allclose(of_scores(coin, coin, 0.8, kind), np.sin(np.pi * 0.8 / 2))


@pytest.mark.parametrize("kind", ["pearson", "spearman"])
@pytest.mark.slow
def test_samples_have_the_correlation_asked_for(kind, key):
    laws = {
        "a": uq.Gumbel(1, 2),
        "b": uq.Discrete([0, 1, 9, 1], [0.5, 0.2, 0.1, 0.2]),
        "c": stats.fisk(8),
    }
    matrix = [[1, 0.5, -0.4], [0.5, 1, 0], [-0.4, 0, 1]]
    inputs = uq.Inputs(laws, matrix, correlation_kind=kind)
    x = np.asarray(inputs.sample(uq.Sobol(2**16), key=key))
    x = stats.rankdata(x, axis=0) if kind == "spearman" else x
    assert_allclose(np.corrcoef(x.T), matrix, atol=3e-3)


@pytest.mark.slow
def test_gradient_through_the_conversion():
    def rho(value, std):
        return of_scores(uq.LogNormal(1, std), uq.LogNormal(1, std), value)

    def exact(value, std):
        return jax.numpy.log1p(value * std**2) / jax.numpy.log1p(std**2)

    found = jax.jit(jax.grad(rho, (0, 1)))(0.5, 0.8)
    assert_allclose(found, jax.grad(exact, (0, 1))(0.5, 0.8))


@pytest.mark.slow
def test_from_samples_keeps_marginals_and_ranks(key):
    z = np.random.default_rng(0).multivariate_normal(
        [0] * 3, 0.6 + 0.4 * np.eye(3), 999
    )
    data = np.c_[np.exp(z[:, :2]), z[:, 2] > 0.5]
    inputs = uq.Inputs.from_samples({"u": data[:, :2], "flag": data[:, 2].tolist()})
    assert inputs.names == ("u[0]", "u[1]", "flag")
    x = np.asarray(inputs.sample(uq.Sobol(2**14), key=key))
    levels = [0.05, 0.5, 0.9]
    assert_allclose(np.quantile(x, levels, 0), np.quantile(data, levels, 0), rtol=5e-3)
    assert_allclose(stats.spearmanr(x)[0], stats.spearmanr(data)[0], atol=0.01)
    twins = uq.Inputs.from_samples({"a": z[:, 0], "b": z[:, 0] ** 3})
    assert 0.9999 < twins.correlation[0, 1] < 1


def test_a_correlated_hypercube_can_keep_its_strata(key):
    laws = {"a": uq.Uniform(0, 200), "b": uq.Uniform(0, 200)}
    inputs = uq.Inputs(laws, {("a", "b"): 0.7}, "spearman")
    mixed = uq.designs.latin_hypercube(inputs, 200, key=key).x
    assert_array_equal(mixed, inputs.sample(uq.LatinHypercube(200), key=key))
    assert len(np.unique(mixed[:, 1].astype(int))) < 200
    x = uq.designs.latin_hypercube(inputs, 200, keep_strata=True, key=key).x
    assert_array_equal(np.sort(x.astype(int), axis=0).T, [range(200)] * 2)
    assert_array_equal(x.argsort(0), mixed.argsort(0))


WIDE = uq.LogNormal(1, 2)
PAIR = {"a": WIDE, "b": WIDE}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: of_scores(WIDE, WIDE, -0.5), r"'a' and 'b' .* -0\.200 to 1\.000"),
        (lambda: of_scores(WIDE, uq.StudentT(2), 0.5), "'b' has no finite variance"),
        (lambda: of_scores(WIDE, WIDE, 0.5, "kendall"), "'spearman'"),
        (lambda: uq.Inputs(PAIR, {("a", "c"): 0.5}), "pair of different names"),
        (lambda: uq.Inputs(PAIR, {("a", "b"): 0.5, ("b", "a"): 0.4}), "twice"),
        (
            lambda: uq.Inputs({**PAIR, "c": WIDE}, 1.15 * np.eye(3) - 0.15, "pearson"),
            "pearson correlation is not positive definite",
        ),
        (lambda: uq.Inputs({"u": uq.Normal(np.zeros(5001), 1)}, {}), "at most 5,000"),
        (lambda: uq.Inputs.from_samples({"a": [1, 2], "b": [1, 2, 3]}), "equally many"),
        (lambda: uq.Inputs.from_samples({"a": [1, 2], "b": [1, 2]}), "over 2 obs"),
        (lambda: uq.Inputs.from_samples({"a": [1, np.nan]}), r"samples\['a'\].*NaN"),
        (lambda: uq.Inputs.from_samples(np.eye(3)), "mapping"),
    ],
)
def test_bad_correlations_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
