from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxuq as uq
from jaxuq._sampling import bits, latin, sobol

halved = partial(uq.MonteCarlo, hash_bits=32)
every_sampler = pytest.mark.parametrize(
    "sampler", [uq.MonteCarlo, halved, uq.LatinHypercube, uq.Sobol]
)


def uniforms(method, dimension, key):
    return special.ndtr(np.asarray(method.scores(dimension, key=key)))


def independence(a, b, bins=16):
    counts = np.histogram2d(a, b, bins, [[0, 1], [0, 1]])[0]
    return stats.chisquare(counts.ravel()).pvalue


def test_threefry_is_the_standard_one():
    seed, a, b = np.random.default_rng(0).integers(0, 2**32, (3, 2), np.uint32)
    assert_array_equal(
        np.ravel(bits.threefry(jnp.asarray(seed), a, b)),
        threefry_2x32(seed, np.r_[a, b]),
    )


@every_sampler
def test_uniform_and_independent_between_inputs(sampler, key):
    u = uniforms(sampler(2**16), 8, key)
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-3 / 8
    pairs = [independence(u[:, i], u[:, j]) for i in range(8) for j in range(i)]
    assert min(pairs) > 1e-3 / len(pairs)


@every_sampler
def test_each_point_is_uniform_and_independent_between_keys(sampler, key):
    keys = jax.vmap(jax.random.key)(jnp.arange(20_000))
    u = special.ndtr(jax.vmap(lambda k: sampler(5).scores(2, key=k))(keys))
    for point in (0, 4):
        assert independence(*u[:, point].T) > 1e-4
        assert independence(u[::2, point, 0], u[1::2, point, 0]) > 1e-4


@pytest.mark.parametrize("sampler", [uq.MonteCarlo, halved, uq.LatinHypercube])
def test_no_serial_or_cross_key_pattern(sampler, key):
    u, v = (uniforms(sampler(2**16), 8, k) for k in jax.random.split(key))
    for other in (np.roll(u, 1, 0), np.roll(u, 256, 0), v):
        assert independence(u[:, 0], other[:, 0]) > 1e-4


def test_half_a_hash_leaves_the_last_digits_uniform_and_independent(key):
    u = uniforms(halved(2**16), 2, key)
    # The rounding of u is 2^-21 of a cell.
    within = u * 2**32 % 1
    for other in (u[:, 0], u[:, 1], within[:, 1], np.roll(within[:, 0], 1)):
        assert independence(within[:, 0], other) > 1e-4
    assert independence(u[::2, 0], u[1::2, 0], bins=64) > 1e-4
    assert_allclose(uniforms(halved(9, chunk_size=2), 2, key), u[:9], rtol=1e-12)
    with pytest.raises(ValueError, match="hash_bits must be 32 or 64"):
        uq.MonteCarlo(9, hash_bits=16)


@pytest.mark.parametrize("n", [7, 100, 1023])
def test_hypercube_pairs_its_strata_as_a_shuffle_would(n, key):
    keys = jax.random.split(key, 4000)
    u = special.ndtr(jax.vmap(lambda k: uq.LatinHypercube(n).scores(2, key=k))(keys))
    ranks = np.floor(u * n)
    assert_array_equal(
        np.sort(ranks, axis=1), np.broadcast_to(np.arange(n)[:, None], u.shape)
    )
    correlation = (stats.zscore(ranks, axis=1).prod(axis=2)).mean(axis=1)
    assert abs(correlation.var() * (n - 1) - 1) < 4 * np.sqrt(2 / 4000)


@given(st.integers(1, 4096), st.integers(0, 2**32 - 1))
def test_permutation_is_a_bijection(size, word):
    sizes = jnp.array([size], jnp.uint32)
    keys = latin.permutation_keys(jnp.full(2, word, jnp.uint32), sizes, 1)[0]
    images = latin.permute(jnp.arange(4096, dtype=jnp.uint32), sizes[0], keys)
    assert_array_equal(np.sort(np.asarray(images)[:size]), np.arange(size))


@pytest.mark.parametrize(
    ("count", "dimension"), [(1, 1), (2, 3), (256, 7), (2**14, 51)]
)
def test_points_on_the_host_are_scipys_scrambled_ones(count, dimension):
    ours, theirs = np.random.default_rng(count), np.random.default_rng(count)
    for _ in range(2):  # Each call must also leave the generator as SciPy does.
        expected = stats.qmc.Sobol(dimension, rng=theirs).random(count) + 2.0**-31
        found = sobol.sobol_uniforms(count, dimension, ours)
        assert_array_equal(found, expected)
    assert ours.random() == theirs.random()


def test_direction_numbers_give_scipys_points():
    directions = sobol._reverse(sobol.direction_numbers(200)) / 2**32
    engine = stats.qmc.Sobol(200, scramble=False)
    for bit in range(1, 20):
        # In SciPy's Gray-code order, point 2^(k+1) - 1 is direction k alone.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        assert_array_equal(engine.random(1)[0], directions[:, bit])


def test_scrambled_sobol_is_still_a_net(key):
    u = uniforms(uq.Sobol(2**12, chunk_size=64), 2, key)
    for k in range(13):
        counts = np.histogram2d(*u.T, (2**k, 2 ** (12 - k)), [[0, 1], [0, 1]])[0]
        assert np.all(counts == 1)


@every_sampler
def test_points_depend_on_neither_chunk_size_nor_precision(sampler, key):
    usual = sampler(1000).scores(3, key=key)
    assert_allclose(sampler(1000, chunk_size=16).scores(3, key=key), usual, rtol=1e-14)
    assert_allclose(sampler(1000, dtype="float32").scores(3, key=key), usual, atol=3e-6)


@every_sampler
@pytest.mark.parametrize(
    "dtype", [pytest.param("float64", marks=pytest.mark.slow), "float32"]
)
def test_tail_mass(sampler, dtype, key):
    n, depth = 2**26, np.array([3.0, 4.0, 4.5, 5.0])
    pf = uq.failure_probability(
        lambda x: jnp.array([x[0], -x[0]]),
        uq.Inputs({"z": uq.Normal(0, 1)}),
        above=depth[:, None],
        method=sampler(n, dtype=dtype),
        key=key,
    )
    expected = n * special.ndtr(-depth)[:, None]
    assert np.all(np.abs(n * pf.value - expected) < 4 * np.sqrt(expected))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_extreme_words_reach_both_tails_alike(dtype):
    whole, fraction = np.array([[0, 2**32 - 1], [2**31, 2**31 - 1]], np.uint32)
    tails = bits.signed_tail(jnp.asarray(whole), jnp.asarray(fraction), 2.0**-31, dtype)
    assert 0 < tails[0] == -tails[1] <= 2.0**-63


def test_points_past_2_to_the_32_are_new(key):
    draw = uq.MonteCarlo(2**33).draw(key, 2, 1024, np.array([2**33]))
    first, wrapped = (draw(jnp.int32(0), jnp.int32(number)) for number in (0, 2**22))
    assert not np.isin(wrapped, first).any()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: uq.MonteCarlo(0), "at least 1"),
        (lambda: uq.MonteCarlo(10.5), "whole number"),
        (lambda: uq.MonteCarlo(1e13), "at most"),
        (lambda: uq.Sobol(8, replicates=1), "replicates"),
        (lambda: uq.Sobol(8, chunk_size=100), "power of two"),
        (lambda: uq.Sobol(8, dtype="int32"), "float32 or float64"),
        (lambda: uq.Sobol(8).scores(2, key=0), "jax.random.key"),
        (
            lambda: uq.MonteCarlo(1e10).scores(2, key=jax.random.key(0)),
            "too many to store",
        ),
    ],
)
def test_bad_settings(make, words):
    with pytest.raises(ValueError, match=words):
        make()
