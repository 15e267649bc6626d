"""The prior behind `extrapolate`: its intervals hold, and are no wider than they need be."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq._convergence.hypotheses import hypotheses, reference_size

H = np.array([1.0, 2, 4])
# As many as NASA's series, so that both share a compilation.
DRAWS = 555


def holds(result, truth):
    return (result.interval[0] <= truth) & (truth <= result.interval[1])


def width(result):
    return result.interval[1] - result.interval[0]


@pytest.mark.parametrize(
    ("meshes", "order", "overall", "each_case", "widest"),
    [
        ([3, 4, 5], None, 0.96, 0.9, 2.3),
        ([2, 3, 4], None, 0.96, 0.9, 2.1),
        ([2, 3, 4, 5], None, 0.96, 0.92, 2.7),
        ([3, 4, 5], 2, 0.91, 0.8, 1.8),
    ],
)
def test_nasa_series(data, meshes, order, overall, each_case, widest):
    series = [
        json.loads(line)
        for name in ("series", "more-series")
        for line in (data / f"nasa-tmr/{name}.jsonl").read_text().splitlines()
    ]
    cases = np.array(
        [each.get("case") or each["file"].split("/")[0] for each in series]
    )
    y, rows = np.array([each["y"][:5] for each in series]).T, np.array(meshes) - 1
    result = uq.extrapolate(2.0**rows, y[rows], at=1.0, order=order)
    held = np.asarray(holds(result, y[0]))
    assert held.mean() >= overall
    assert min(held[cases == case].mean() for case in set(cases)) >= each_case
    assert np.median(width(result) / 2 / abs(y[0] - y[rows[0]])) <= widest


ERRORS = {
    "slow": lambda t, u, noise: t ** (0.5 + 0.3 * u[0]) * (1 + 0.2 * (u[1] - 0.5) * t),
    "opposed": lambda t, u, noise: t**2 - (0.1 + 1.9 * u[0]) * t ** (0.6 + 0.7 * u[1]),
    "scattered": lambda t, u, noise: t**2 + (0.02 + 0.08 * u[0]) * noise,
    "remeshed": lambda t, u, noise: t ** (1 + u[0]) * (1 + 0.3 * noise),
}


@pytest.mark.parametrize("meshes", [3, 4])
@pytest.mark.parametrize("kind", ERRORS)
def test_the_limit_is_held_for_each_kind_of_error(kind, meshes):
    rng, h = np.random.default_rng(0), 2.0 ** np.arange(meshes)
    y = ERRORS[kind](
        h[:, None] / 4, rng.random((2, DRAWS)), rng.normal(size=(meshes, DRAWS))
    )
    held = holds(uq.extrapolate(h, y, at=0.0), 0).mean()
    # Scatter that never fades is at the edge of the prior, once it is the larger part.
    rate = 0.9 if (kind, meshes) == ("scattered", 4) else 0.95
    assert held >= rate - 3 * np.sqrt(rate * (1 - rate) / DRAWS)


def test_clean_series_keep_narrow_intervals():
    bar = [16419.2968, 16553.0826, 17079.1005]
    assert width(uq.extrapolate(H, bar, order=2)) < 13.8
    # In units of the finest mesh's error.
    for order, widest in ((1, 1.65), (1.5, 3.6), (2, 2.3)):
        assert width(uq.extrapolate(H, np.pi + H**order)) < widest


def test_the_interval_is_continuous_at_the_continuum():
    y = np.pi + np.array([0.3, -0.2, 1.0])
    assert_allclose(
        uq.extrapolate(H, y, at=1e-20).interval,
        uq.extrapolate(H, y).interval,
        rtol=1e-5,
    )


@pytest.mark.parametrize("order", [None, 0.5, 2.0, 4.0])
def test_every_hypothesis_is_a_proper_covariance(order):
    prior = hypotheses(order)
    assert len(prior.order) <= 420
    assert prior.probability.min() > 0
    assert_allclose(prior.probability.sum(), 1)
    for ratio in (1.1, 1.4, 2, 3):
        h = ratio ** np.arange(7.0)
        covariance = prior.covariance(h / reference_size(h))
        scale = np.sqrt(np.einsum("kii->ki", covariance))
        correlation = covariance / scale[:, :, None] / scale[:, None]
        assert np.linalg.eigvalsh(correlation).min() > 1e-13


def test_the_covariance_is_the_same_when_traced():
    t = np.array([0, 0.25, 0.5, 1, 2])
    plain = hypotheses(2.0).covariance(t)
    assert isinstance(plain, np.ndarray)
    assert not plain[:, 0].any()
    traced = jax.jit(lambda prior, t: prior.covariance(t))(hypotheses(2.0), t)
    assert_allclose(traced, plain, rtol=1e-9, atol=1e-14)
