"""SciPy's and NumPyro's distributions as inputs."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxuq as uq

Z = np.array([-8, -6.1, -4.3, -2.2, -0.71, 0.013, 0.9, 2.4, 4.1, 5.9, 8])
TAIL = special.ndtr(-abs(Z))
slow = pytest.mark.slow


def own(law):
    return uq.Inputs({"x": law})["x"]


def quantiles(law):
    return np.where(Z < 0, law.ppf(TAIL), law.isf(TAIL))


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(2e11, 1e10),
        stats.norm(1e-25, 1e-25),
        stats.t(0.5),
        stats.laplace_asymmetric(3),  # A kink.
        stats.dweibull(0.6),  # An infinite density inside.
        pytest.param(stats.genextreme(-0.2, 10, 3), marks=slow),
        pytest.param(stats.lognorm(3), marks=slow),
        pytest.param(stats.gamma(0.1), marks=slow),
        pytest.param(stats.weibull_max(2, 5), marks=slow),
        pytest.param(stats.uniform(2, 3), marks=slow),
        # Much probability lies within rounding of a bound.
        pytest.param(stats.gamma(0.3, loc=1), marks=slow),
        pytest.param(stats.beta(0.1, 0.1), marks=slow),
    ],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
def test_scipy_law_is_right_to_eight_sigma(law):
    ours, x = own(law), quantiles(law)
    assert_allclose(ours.from_normal(Z), x, rtol=1e-7)
    clear = (law.support()[0] + 1e-6 < x) & (x < law.support()[1] - 1e-6)
    tails = np.where(Z < 0, ours.cdf(x), ours.sf(x))
    exact = np.where(Z < 0, law.cdf(x), law.sf(x))
    assert_allclose(tails[clear], exact[clear], rtol=1e-6)
    assert_allclose(ours.pdf(x)[clear], law.pdf(x)[clear], rtol=1e-5)
    assert_allclose([ours.mean, ours.std], [law.mean(), law.std()])
    assert_array_equal(ours.support, law.support())


def test_tails_are_right_where_scipy_has_lost_them():
    x = np.asarray(own(stats.rice(1.0)).from_normal(Z))[-1]
    with mp.workdps(30):
        ends = [x, x + 1, x + 9]
        tail = mp.quad(lambda r: r * mp.exp(-(r * r + 1) / 2) * mp.besseli(0, r), ends)
    assert_allclose(float(tail), TAIL[-1], rtol=1e-7)


class OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return x * np.exp(-x)


class OnlyCdf(stats.rv_continuous):
    def _cdf(self, x):
        return special.expit(x)


class Doubled(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * np.exp(-x)


@slow
def test_a_users_own_scipy_laws():
    ours = own(OnlyDensity(a=0))
    assert_allclose(ours.from_normal(Z), quantiles(stats.gamma(2)), rtol=1e-8)
    assert_allclose([ours.mean, ours.std], [2, 2**0.5], rtol=1e-6)
    x = own(OnlyCdf()).from_normal(Z)
    assert_allclose(x[:-1], quantiles(stats.logistic)[:-1], rtol=1e-6)
    gap = stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]))
    assert_allclose(own(gap).from_normal(Z), quantiles(gap), rtol=1e-7)


@slow
def test_new_style_scipy_laws():
    shifted = 2 * stats.make_distribution(stats.gamma)(a=3) + 1
    for law, truth in [
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (shifted, stats.gamma(3, 1, 2)),
        (stats.truncate(stats.Normal(), lb=1), stats.truncnorm(1, np.inf)),
    ]:
        assert_allclose(own(law).from_normal(Z)[:-1], quantiles(truth)[:-1], rtol=1e-7)
    # A rare mode, beyond where the density of the common one has vanished.
    weights = [1 - 1e-7, 1e-7]
    mixed = stats.Mixture([stats.Normal(), stats.Normal(mu=500)], weights=weights)
    assert_allclose(own(mixed).isf([5e-8, 1e-15]), 500 + stats.norm.isf([0.5, 1e-8]))


@pytest.mark.parametrize(
    "law",
    [stats.poisson(3.5), stats.poisson(1e6), stats.binom(9, 0.3), stats.skellam(2, 5)],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
@slow
def test_scipy_counts(law):
    x = np.asarray(own(law).from_normal(Z))
    assert np.where(Z < 0, law.cdf(x) >= TAIL, law.sf(x - 1) > TAIL).all()
    assert np.where(Z < 0, law.cdf(x - 1) < TAIL, law.sf(x) < TAIL + 1e-16).all()


def test_scipy_arrays_and_shifted_counts():
    inputs = uq.Inputs(
        {
            "a": stats.norm([1, 2], scale=3),
            "b": stats.Uniform(a=0, b=np.array([2, 4])),
            "c": stats.poisson(2, loc=0.1),
            "d": stats.rv_discrete(values=([1, 5], [0.5, 0.5])),
        }
    )
    assert_allclose(inputs.mean, [1, 2, 1, 2, 2.1, 3])
    assert inputs.discrete == ("c", "d")


@slow
def test_sampling_a_foreign_law_calls_nothing_on_the_host(key):
    laws = {"a": stats.gumbel_r(), "b": stats.poisson(2), "c": dist.Gamma(2.0, 4.0)}

    def mean(key):
        method = uq.Sobol(2**12)
        return uq.propagate(jnp.sum, uq.Inputs(laws), method=method, key=key).mean

    lowered = jax.jit(mean).lower(key)
    assert "callback" not in lowered.as_text()
    assert_allclose(lowered.compile()(key), np.euler_gamma + 2.5, rtol=2e-3)


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (dist.Normal(1, 2), stats.norm(1, 2)),
        (dist.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
        (dist.Gumbel(1, 2), stats.gumbel_r(1, 2)),
        (dist.Weibull(3, 2), stats.weibull_min(2, scale=3)),
        (dist.Exponential(4), stats.expon(scale=0.25)),
        (dist.Uniform(1, 3), stats.uniform(1, 2)),
        (dist.LogUniform(1, 3), stats.loguniform(1, 3)),
        (dist.Gamma(3, 2), stats.gamma(3, scale=0.5)),
        (dist.Chi2(3), stats.chi2(3)),
        (dist.Beta(2, 5), stats.beta(2, 5)),
        (dist.StudentT(3, 1, 2), stats.t(3, 1, 2)),
        (dist.Cauchy(1, 2), stats.cauchy(1, 2)),
        (dist.HalfNormal(2), stats.halfnorm(0, 2)),
        (dist.TruncatedNormal(1, 2, low=0, high=5), stats.truncnorm(-0.5, 2, 1, 2)),
        (dist.Bernoulli(0.3), stats.bernoulli(0.3)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_numpyro_parameters_mean_what_they_should(law, truth):
    ours = own(law)
    if np.isfinite(truth.std()):
        assert_allclose([ours.mean, ours.std], [truth.mean(), truth.std()])
    else:
        assert_allclose([ours.df, ours.loc, ours.scale], [1, *truth.args])


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
        (dist.Gompertz(0.5, 2.0), stats.gompertz(0.5, 0, 0.5)),
        (
            dist.TransformedDistribution(
                dist.Exponential(1.0), dist.transforms.AffineTransform(3.0, 2.0)
            ),
            stats.expon(3, 2),
        ),
    ],
    ids=lambda law: type(law).__name__,
)
@slow
def test_any_numpyro_quantile_is_right_to_eight_sigma(law, truth):
    inputs = uq.Inputs({"x": law})
    assert_allclose(inputs.transform.sampled(Z[:, None])[:, 0], quantiles(truth), 1e-7)


@slow
def test_gradients_reach_numpyro_parameters():
    def far(scale):
        laws = {"a": dist.Logistic(0.0, scale), "b": dist.Normal(jnp.zeros(2), scale)}
        return uq.Inputs(laws).from_normal([8, 8, -8])

    expected = [stats.logistic.isf(TAIL[0]), 8, -8]
    assert_allclose(jax.jit(jax.jacrev(far))(2.0), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (stats.gamma, r"'x': Give .* gamma\(a\)"),
        (stats.norm(0, -1), "invalid"),
        (stats.poisson(-1), "invalid"),
        (stats.norm(np.zeros(201)), "at most 200 entries"),
        (stats.multivariate_normal([0, 0]), "univariate.*its marginals"),
        pytest.param(stats.zipf(1.5), "does not fit in a list", marks=slow),
        (Doubled(a=0), "integrates to 2"),
        (dist.Poisson(2.0), "no quantile function"),
        (dist.VonMises(0.0, 1.0), "no quantile function"),
        (dist.Dirichlet(np.ones(3)), "multivariate"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_cannot_be_an_input_is_named(law, words):
    with pytest.raises(ValueError, match=words):
        own(law)


@slow
def test_a_bound_that_jit_hides_is_refused():
    def lower(shift):
        moved = dist.transforms.AffineTransform(shift, 2.0)
        return own(dist.TransformedDistribution(dist.Exponential(1.0), moved)).support[
            0
        ]

    assert jax.jit(lambda: lower(3.0))() == 3
    with pytest.raises(ValueError, match="Give each transform its domain"):
        jax.jit(lower)(3.0)
