"""The size of margins that a test of coverage alone would not pin down."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq


# Bounds of one standard error are often too narrow to hold every run.
@pytest.mark.filterwarnings("ignore:The linearisation fails")
def test_cauchys_sampling_margin_is_the_scatter_of_its_spread(key):
    slopes, method = np.array([1.0, -2.0, 3.0]), uq.CauchyDeviates(50, sigmas=1)
    results = [
        uq.bounds(lambda x: slopes @ x, np.zeros(3), 1, method=method, key=each)
        for each in jax.random.split(key, 300)
    ]
    spread, margin = np.transpose([(r.spread, r.sampling_margin) for r in results])
    scores = np.log(spread / 6) / np.log1p(margin / spread)
    assert abs(np.sqrt(np.mean(scores**2)) - 1) < 4 / np.sqrt(2 * len(scores))


def test_cauchy_makes_up_for_the_model_errors_that_hide_most(key):
    error, method = 0.1, uq.CauchyDeviates(50)

    def flattened(x):
        return x[0] + (error if x[0] <= 0 else -error)

    for each in jax.random.split(key, 20):
        exact = uq.bounds(lambda x: x[0], [0], 1, method=method, key=each)
        noisy = uq.bounds(flattened, [0], 1, method=method, model_error=error, key=each)
        # One error covers the nominal value, and the rest must cover the spread.
        assert noisy.upper - noisy.value - error >= exact.upper


def test_least_squares_gci_of_scatter():
    """Eça and Hoekstra: 3 σ / Δ (ε + σ + |y - fit|), where σ exceeds the mean step Δ."""
    h = np.array([1, 1.3, 2, 2.9, 4, 5])
    weights = 1 / h / np.sum(1 / h)
    # Scatter that is orthogonal to h, and to its derivative in the order, with and without
    # weights, so that both fits find the line that is under it.
    terms = np.c_[h**0, h, h * np.log(h)]
    scatter = np.linalg.svd(np.c_[terms, weights[:, None] * terms].T)[2][-1]
    y = 5 + 0.3 * h + scatter
    sigma = min(np.sqrt(6 * w @ scatter**2 / 3) for w in (weights, np.full(6, 1 / 6)))
    step = np.ptp(y) / 5
    assert sigma > step
    result = uq.least_squares_gci(h, y)
    half = 3 * sigma / step * (0.3 + sigma + abs(scatter[0]))
    assert_allclose(
        [result.order, result.value, result.gci], [1, 5, half / y[0]], rtol=1e-6
    )
