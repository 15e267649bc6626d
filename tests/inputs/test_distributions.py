import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxuq as uq
from jaxuq._inputs.special import log, normal_score
from jaxuq._sampling.quantile import quick_scores

SIGMA = np.sqrt(np.log1p(0.25))
BETA = 2 * np.sqrt(6) / np.pi
PAIRS = [
    (uq.Normal(3, 2), stats.norm(3, 2)),
    (uq.LogNormal(4, 2), stats.lognorm(SIGMA, scale=4 * np.exp(-(SIGMA**2) / 2))),
    (uq.Gumbel(5, 2), stats.gumbel_r(5 - np.euler_gamma * BETA, BETA)),
    (uq.Uniform(0, 3), stats.uniform(0, 3)),
    (uq.Exponential(2.5), stats.expon(scale=0.4)),
    (uq.Weibull(1.7, 3), stats.weibull_min(1.7, scale=3)),
    (uq.Triangular(0, 1, 4), stats.triang(0.25, 0, 4)),
    (uq.TruncatedNormal(1, 2, -1, 6), stats.truncnorm(-1, 2.5, 1, 2)),
    (uq.Gamma(2, 3), stats.gamma(2, scale=3)),
    (uq.Beta(2, 5, 0, 3), stats.beta(2, 5, 0, 3)),
    (uq.StudentT(4.5, 1, 2), stats.t(4.5, 1, 2)),
    (uq.LogUniform(0.1, 30), stats.loguniform(0.1, 30)),
]
HARD = [
    (uq.Normal(0, 1e-200), stats.norm(0, 1e-200)),
    (uq.Weibull(0.4, 1e-9), stats.weibull_min(0.4, scale=1e-9)),
    (uq.Weibull(60, 1), stats.weibull_min(60)),
    (uq.Triangular(0, 0, 2), stats.triang(0, 0, 2)),
    (uq.Triangular(0, 2, 2), stats.triang(1, 0, 2)),
    (uq.TruncatedNormal(0, 1, 0, np.inf), stats.halfnorm()),
    (uq.TruncatedNormal(3, 2, -np.inf, np.inf), stats.norm(3, 2)),
    (uq.TruncatedNormal(0, 1, 8, 9), stats.truncnorm(8, 9)),
    (uq.TruncatedNormal(0, 1, -np.inf, -12), stats.truncnorm(-np.inf, -12)),
    (uq.Gamma(0.05, 1e-12), stats.gamma(0.05, scale=1e-12)),
    (uq.Gamma(5000, 2), stats.gamma(5000, scale=2)),
    (uq.Beta(0.5, 2), stats.beta(0.5, 2)),
    (uq.Beta(800, 1200), stats.beta(800, 1200)),
    (uq.Beta(1.5, 2e4), stats.beta(1.5, 2e4)),
    pytest.param(
        uq.Weibull(1.7, 3, loc=-2),
        stats.weibull_min(1.7, -2, 3),
        marks=pytest.mark.slow,
    ),
    pytest.param(uq.StudentT(0.7, 1), stats.t(0.7, 1), marks=pytest.mark.slow),
    pytest.param(uq.StudentT(1.5, 1), stats.t(1.5, 1), marks=pytest.mark.slow),
    pytest.param(uq.StudentT(2e4, 9), stats.t(2e4, 9), marks=pytest.mark.slow),
    pytest.param(uq.LogUniform(2, 3), stats.loguniform(2, 3), marks=pytest.mark.slow),
    pytest.param(
        uq.LogUniform(1e-30, 1e30),
        stats.loguniform(1e-30, 1e30),
        marks=pytest.mark.slow,
    ),
]
P = np.array([1e-6, 1e-3, 0.1, 0.3, 0.5, 0.8, 0.999, 1 - 1e-6])
COMMON = [ours for ours, _ in PAIRS]


@pytest.mark.parametrize(
    ("ours", "truth"), PAIRS + HARD, ids=lambda d: repr(d)[:40].split(" ob")[0]
)
def test_agrees_with_scipy(ours, truth):
    x = truth.ppf(P)
    assert_allclose(ours.ppf(P), x, rtol=1e-9)
    assert_allclose(ours.isf(P), truth.isf(P), rtol=1e-9)
    assert_allclose(ours.cdf(x), truth.cdf(x), rtol=1e-7)
    assert_allclose(ours.sf(x), truth.sf(x), rtol=1e-7)
    assert_allclose(ours.pdf(x), truth.pdf(x), rtol=1e-8)
    if truth.mean() < np.inf:
        assert_allclose(ours.mean, truth.mean(), rtol=1e-10)
    if truth.std() > 0:
        assert_allclose(ours.std, truth.std(), rtol=1e-8)
    edges = np.resize([-np.inf, np.inf, np.nan, *truth.support()], 8)
    assert_allclose(ours.cdf(edges), truth.cdf(edges))
    assert_allclose(ours.pdf(edges)[:3], [0, 0, np.nan])
    assert_allclose(ours.ppf(np.resize([0.0, 1.0], 8))[:2], truth.support())


@pytest.mark.parametrize(("ours", "truth"), PAIRS, ids=[repr(d) for d in COMMON])
def test_far_tails(ours, truth):
    tails = np.logspace(-120, -15, 8)
    if truth.support()[0] in (0, -np.inf):
        assert_allclose(truth.cdf(np.asarray(ours.ppf(tails))), tails, rtol=1e-10)
        assert_allclose(ours.cdf(ours.ppf(tails)), tails, rtol=1e-10)
    if truth.support()[1] == np.inf:
        assert_allclose(truth.sf(np.asarray(ours.isf(tails))), tails, rtol=1e-10)
        assert_allclose(ours.sf(ours.isf(tails)), tails, rtol=1e-10)


@pytest.mark.parametrize(
    ("ours", "mirror"),
    [
        (uq.Uniform(-3, 0), stats.uniform(0, 3)),
        (uq.Triangular(-4, -1, 0), stats.triang(0.25, 0, 4)),
        (uq.Triangular(-4, 0, 0), stats.triang(0, 0, 4)),
        (uq.Beta(5, 2, -3, 0), stats.beta(2, 5, 0, 3)),
    ],
)
def test_upper_tail_at_a_bound(ours, mirror):
    tails = np.logspace(-120, -15, 8)
    assert_allclose(mirror.cdf(-np.asarray(ours.isf(tails))), tails, rtol=1e-10)
    assert_allclose(ours.sf(ours.isf(tails)), tails, rtol=1e-10)


@pytest.mark.parametrize(
    "parameters",
    [
        (0, 1, 40, 41),
        (-1000, 1, 0, np.inf),
        (5, 1, 0, 1e-9),
        (3e-9, 1e-9, 0, 1),
        (50, 1, 0, 1),
    ],
)
def test_truncation_far_out_or_narrow(parameters):
    ours = uq.TruncatedNormal(*parameters)
    p = np.array([1e-200, 1e-30, 1e-9, 1e-3, 0.2, 0.5, 0.9, 0.9999])
    x = np.asarray(ours.ppf(p))
    with mp.workdps(260):
        loc, scale, lower, upper = map(mp.mpf, parameters)
        sign = 1 if lower > loc else -1

        def mass(v):
            return mp.ncdf(-sign * (mp.mpf(v) - loc) / scale)

        def cdf(v):
            return float((mass(v) - mass(lower)) / (mass(upper) - mass(lower)))

        a, b = (lower - loc) / scale, min((upper - loc) / scale, mp.mpf(10) ** 12)
        total = abs(mass(upper) - mass(lower))
        shift = (mp.npdf(a) - mp.npdf(b)) / total
        variance = 1 + (a * mp.npdf(a) - b * mp.npdf(b)) / total - shift**2
        moments = float(loc + scale * shift), float(scale * mp.sqrt(variance))
        exact, low, high = ([cdf(v) for v in x * f] for f in (1, 1 - 1e-11, 1 + 1e-11))
    assert np.all((low <= p) & (p <= high))
    assert_allclose(ours.cdf(x), exact, rtol=1e-10)
    assert_allclose([ours.mean, ours.std], moments, rtol=1e-10)


def test_tiny_relative_spread():
    assert_allclose(uq.LogUniform(1, 1 + 2.0**-30).std, 2.0**-30 / 12**0.5, rtol=1e-8)
    assert_allclose(
        uq.LogNormal(1, 1e-12).cdf(1 + 2.0**-40), special.ndtr(2.0**-40 / 1e-12)
    )
    assert_allclose(uq.Weibull(1e9, 1).std, np.pi / np.sqrt(6) / 1e9, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ours",
    [
        *COMMON,
        pytest.param(uq.TruncatedNormal(0, 1, 0, np.inf), marks=pytest.mark.slow),
        pytest.param(uq.TruncatedNormal(0, 1, 30, 31), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_gradients_in_parameters_match_differences(ours):
    x = np.asarray(ours.ppf(P))[[2, 5]]
    leaves, tree = jax.tree.flatten(ours)

    def summary(parameters):
        d = jax.tree.unflatten(tree, list(parameters))
        # The last point is outside most supports, where a gradient must stay finite.
        at = np.r_[x, -50.0]
        return (
            d.ppf(P[[1, 5]]).sum()
            + (d.cdf(at) + 2 * d.pdf(at)).sum()
            + d.mean
            + 3 * d.std
        )

    both = jax.jit(jax.value_and_grad(summary))
    point, steps = np.array(leaves), 1e-6 * np.eye(len(leaves))
    differences = [(both(point + s)[0] - both(point - s)[0]) / 2e-6 for s in steps]
    assert_allclose(both(point)[1], differences, rtol=2e-6, atol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "truth"),
    [*PAIRS, *HARD[7:], (uq.Beta(0.01, 0.02), stats.beta(0.01, 0.02))],
    ids=lambda d: repr(d)[:40].split(" ob")[0],
)
def test_tuned_sampling_map_matches_scipy(ours, truth):
    z = np.linspace(-5, 5, 1001)
    exact = np.where(z < 0, truth.ppf(special.ndtr(z)), truth.isf(special.ndtr(-z)))
    mapped = eqx.filter_jit(lambda d, z: d.sampling_map()(z))(ours, z)
    spread = np.fmin(truth.std(), np.ptp(exact[[300, 700]]))
    assert_allclose(mapped, exact, rtol=1e-7, atol=1e-12 * spread)


@given(st.floats(-2, 5), st.floats(-2, 5), st.floats(-30, -0.4))
def test_gamma_and_beta_quantiles_for_any_shape(log_a, log_b, log_p):
    a, b, p = 10**log_a, 10**log_b, np.full(8, 10**log_p)
    assert_allclose(
        uq.Gamma(a, 1).isf(p), special.gammainccinv(a, p), rtol=1e-8, atol=1e-300
    )
    x = float(uq.Beta(a, b).ppf(p)[0])
    if x > 1e-290:
        low, high = special.betainc(
            a, b, np.minimum(x * np.array([1 - 1e-7, 1 + 1e-7]), 1)
        )
        assert low <= p[0] <= high


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: uq.Normal(0, -1), "std must be positive"),
        (lambda: uq.Normal(np.nan, 1), "mean must be finite"),
        (lambda: uq.Normal([0, 1], [1, 2, 3]), "do not broadcast"),
        (lambda: uq.Normal([0, 1], [1, -1]), "std must be positive"),
        (lambda: uq.Normal([], 1), "empty"),
        (lambda: uq.Normal("a", 1), "real number"),
        (lambda: uq.LogNormal(-1, 1), "mean must be positive"),
        (lambda: uq.Gumbel(0, 0), "std must be positive"),
        (lambda: uq.Uniform(2, 1), "lower must be less than upper"),
        (lambda: uq.Uniform(0, np.inf), "upper must be finite"),
        (lambda: uq.TruncatedNormal(0, 1, 2, 2), "lower must be less"),
        (lambda: uq.Exponential(0), "rate"),
        (lambda: uq.Weibull(-1, 1), "shape"),
        (lambda: uq.Triangular(0, 3, 2), "mode must lie between"),
        (lambda: uq.Gamma(1e9, 1), "between 0.001 and 1e6"),
        (lambda: uq.Beta(1, 1, 1, 0), "lower must be less"),
        (lambda: uq.StudentT(0), "df must lie between"),
        (lambda: uq.LogUniform(0, 1), "lower must be positive"),
        (lambda: uq.Weibull(1, 1, np.inf), "loc must be finite"),
        (lambda: uq.Discrete([1, 2], [0.5, 0.6]), "sum to 1"),
        (lambda: uq.Discrete([1, 2], [1.5, -0.5]), "not be negative"),
        (lambda: uq.Discrete([1, 2], [1.0]), "each of the 2 values"),
        (lambda: uq.Discrete([1, 2], [1, 0]), "only one value"),
        (lambda: uq.Empirical([[1, 2], [3, 4]]), "flat list"),
        (lambda: uq.Empirical([1, np.nan]), "NaN"),
        (lambda: uq.Empirical([3, 3, 3]), "only one value"),
        (lambda: uq.Normal(0, 1).ppf(1.5), "between 0 and 1"),
        (lambda: jax.grad(lambda s: uq.Normal(0, s).cdf(1.0))(-1.0), "std must be"),
    ],
)
def test_bad_parameters_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_traced_bad_parameters_give_nan():
    values = jax.vmap(lambda s: uq.Normal(0, s).cdf(0.0))(jnp.array([1.0, -1.0]))
    assert_allclose(values, [0.5, np.nan])


@pytest.mark.parametrize(
    "score", [normal_score, lambda tail: quick_scores(tail, jnp.int32(0))]
)
def test_normal_quantile_is_good_to_1e_12(score):
    p = np.r_[
        np.logspace(-19.8, np.log10(0.5), 50_000), 0.5 - np.logspace(-15, -1, 999)
    ]
    for sign in (1, -1):
        exact = sign * special.ndtri(p)
        assert_allclose(jax.jit(score)(sign * 2 * p), exact, rtol=1e-13, atol=2e-16)
        single = jax.jit(score)(np.float32(sign * 2 * p))
        assert_allclose(single, exact, rtol=2e-6, atol=2e-7)


def test_logarithm():
    x = np.r_[np.logspace(-307, 308, 9999), 1 + np.linspace(-0.3, 0.5, 9999), 1 - 1e-16]
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    assert_allclose(
        log(jnp.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan]
    )
