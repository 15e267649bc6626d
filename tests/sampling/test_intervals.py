import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxuq as uq
from jaxuq._numerics.eager import eagerly_if
from jaxuq._sampling.binomial import clopper_pearson
from jaxuq._sampling.tallies import Count, Sum

INPUTS = uq.Inputs({name: uq.Normal(0, 1) for name in "abc"})


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.9999])
@pytest.mark.parametrize("traced", [False, True])
def test_binomial_interval_matches_scipy(confidence, traced):
    counts = [0, 1, 2, 7, 127, 128, 129, 1e3, 1e6, 1e12]
    hits, misses = np.array([(a, b) for a in counts for b in counts if a + b]).T
    tail = (1 - confidence) / 2
    lower = np.where(hits > 0, stats.beta.ppf(tail, np.maximum(hits, 1), misses + 1), 0)
    upper = np.where(
        misses > 0, stats.beta.isf(tail, hits + 1, np.maximum(misses, 1)), 1
    )
    # SciPy's lower quantile fails past 1e9 misses, where the Poisson limit is exact.
    poisson = (misses > 1e9) & (hits > 0) & (hits < 1e4)
    lower[poisson] = stats.gamma.ppf(tail, hits[poisson]) / misses[poisson]
    found = eagerly_if(not traced, clopper_pearson)(hits, misses, confidence)
    assert_allclose(found, [lower, upper], rtol=5e-4)
    few = np.minimum(hits, misses) < 128
    assert_allclose(np.array(found)[:, few], [lower[few], upper[few]], rtol=1e-6)


def outputs(x):
    """One input alone, where stratified counts barely vary; a sum; and a product."""
    return jnp.array([x[0], x.sum() / np.sqrt(3), jnp.sign(x[1] * x[2]) * x[0]])


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [uq.MonteCarlo, uq.LatinHypercube, uq.Sobol])
@pytest.mark.parametrize("n", [1000, pytest.param(2**14, marks=pytest.mark.slow)])
def test_coverage_over_many_seeds(sampler, n):
    truth = np.array([2e-4, 2e-3, 0.0287, 0.2502, 0.5, 0.99])[:, None]

    def estimate(seed):
        return uq.failure_probability(
            outputs,
            INPUTS,
            below=special.ndtri(truth),
            method=sampler(n),
            key=jax.random.key(seed),
        )

    results = jax.lax.map(estimate, jnp.arange(1000))
    lower, upper = results.interval
    held = np.asarray((lower <= truth) & (truth <= upper))
    assert held[:200].mean() >= 0.92
    assert held.mean(axis=0).min() >= 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 1000)
    assert np.all((lower <= results.value) & (results.value <= upper))
    spread = results.value.std(axis=0)
    assert np.all(
        np.abs(results.value.mean(axis=0) - truth) <= 4 * spread / 1000**0.5 + 0.1 / n
    )
    # Where failures are plentiful, the stated error is the real one.
    assert_allclose(results.std_error.mean(axis=0)[2:5, 1], spread[2:5, 1], rtol=0.2)


@pytest.mark.parametrize("sampler", [uq.MonteCarlo, uq.LatinHypercube, uq.Sobol])
def test_coverage_of_the_mean(sampler):
    def interval(seed):
        return uq.propagate(
            lambda x: jnp.exp(x.sum() / 3),
            INPUTS,
            method=sampler(4096),
            key=jax.random.key(seed),
        ).interval

    lower, upper = jax.lax.map(interval, jnp.arange(400))
    assert 0.92 <= np.mean((lower <= np.exp(1 / 6)) & (np.exp(1 / 6) <= upper)) <= 0.985


def test_three_replicates_give_an_unbiased_variance_and_students_interval():
    """So few that the n - 1 and Student's factor each change the answer by half."""

    def mean(seed):
        result = uq.propagate(
            lambda x: x[0] * x[1],
            INPUTS,
            method=uq.LatinHypercube(384, replicates=3),
            key=jax.random.key(seed),
        )
        return result.mean, result.std_error, result.interval

    seeds = 2000
    error, stated, (lower, upper) = jax.lax.map(mean, jnp.arange(seeds))
    excess = np.asarray(stated**2 - error**2)
    assert abs(excess.mean()) < 4 * stats.sem(excess)
    held = np.mean((lower <= 0) & (upper >= 0))
    assert abs(held - 0.95) < 4 * np.sqrt(0.95 * 0.05 / seeds)


def test_float32_sums_do_not_drift():
    terms = Sum.of(jnp.full((10**6, 1), 0.1, jnp.float32))
    assert_allclose(
        jax.jit(Sum.fold)(terms).value, 1e6 * float(np.float32(0.1)), rtol=1e-7
    )


def test_counts_carry():
    assert Count.of(jnp.full(5, 2**31 + 1, jnp.uint32)).fold().value == 5 * (2**31 + 1)
