"""The process's closed forms, against plain and automatic twins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal
from numpy.testing import assert_allclose

from jaxuq._numerics.exponential import decay
from jaxuq._surrogates.process import kernel, slopes
from jaxuq._surrogates.process.additive import Additive
from jaxuq._surrogates.process.likelihood import Likelihood
from jaxuq._surrogates.process.mesh_error import MeshError
from jaxuq._surrogates.process.posterior import Learned, Posterior
from jaxuq._surrogates.process.scales import Warp

# The last two rows stand for slopes of the third run.
RUN, STEPS = np.r_[:12, 2, 2], np.r_[np.zeros(12), 0.3, 0.2]


def draw(seed, d, sizes):
    rng = np.random.default_rng(seed)
    hyper = kernel.Hyperparameters(
        *rng.normal(-0.5, 0.7, len(kernel.SCALARS)),
        *rng.normal(-0.5, 0.7, (len(kernel.BY_SIZE), sizes)),
        *rng.normal(size=(2, d)),
    )
    u, t = rng.uniform(-1, 1, (14, d)), rng.choice([0.25, 0.5, 1], (14, sizes))
    u[1], t = u[0], t[RUN]
    return hyper, u, t, rng.normal(size=14), rng.uniform(-1, 1, d)


def density(hyper, u, t, v, anchor):
    matrix = kernel.continuum(hyper, u, u) + kernel.noise(hyper, t) * (
        RUN[:, None] == RUN
    )
    matrix += jnp.diag(jnp.exp(2 * hyper.slope_noise) * STEPS**2)
    matrix += kernel.products(hyper, t, t) + kernel.coupling(hyper, anchor, u, t, u, t)
    for j, size in enumerate(t.T):
        own = hyper.of_size(j)
        matrix += jnp.exp(2 * own.mesh) * kernel.mesh_shape(own, size, size)
    return -multivariate_normal.logpdf(v, 0 * v, matrix) - len(v) / 2 * np.log(
        2 * np.pi
    )


automatic = jax.jit(jax.value_and_grad(density))


@pytest.mark.parametrize("seed", range(6))
def test_likelihood_and_gradient(seed):
    hyper, u, t, v, anchor = draw(seed, 3, sizes := 1 if seed < 4 else 3)
    hyper = hyper._replace(order=np.roll(np.log([0.7, 1.5, 3.0]), seed)[:sizes])
    value, gradient = Likelihood(u, t if seed else None, v, anchor, RUN, STEPS)(hyper)
    expected, exact = automatic(hyper, u, t * (seed > 0), v, anchor)
    assert_allclose(value, expected, rtol=1e-8)
    for name, ours, theirs in zip(hyper._fields, gradient, exact, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(("d", "k"), [(1, 1), (4, 2)])
def test_variances_are_the_diagonal_of_the_covariance(d, k):
    hyper, u, t, v, anchor = draw(d, d, k)
    p = Posterior.of(u, t, v, None, Learned(hyper, Warp(), anchor, MeshError.zero(k)))
    rng = np.random.default_rng(0)
    for sizes in (None, rng.uniform(0, 1.2, (9, k))):
        at = p.project(rng.normal(size=(9, d)), sizes)
        assert_allclose(
            p.surface_variance(at), np.diag(p.surface_covariance(at, at)), rtol=1e-7
        )
        assert_allclose(p.projected_mean(at), p.mean(at.u, at.t), atol=1e-9)


def test_slopes_are_the_derivatives_of_the_covariance():
    hyper, u, t, _, anchor = draw(7, 3, 2)

    def covariance(a, s, b, t):
        a, s, b, t = (each[None] for each in (a, s, b, t))
        total = kernel.continuum(hyper, a, b)
        return (total + kernel.coupling(hyper, anchor, a, s, b, t))[0, 0]

    def every_pair(f):
        return jax.vmap(jax.vmap(f, (None, None, 0, 0)), (0, 0, None, None))(u, t, u, t)

    first = jax.grad(covariance, 2)
    mixed, both = jax.jit(lambda: (every_pair(first), every_pair(jax.jacfwd(first))))()
    # Autodiff stumbles on the absolute values where two points coincide.
    apart = (u[:, None] != u).any(axis=2)
    assert_allclose(slopes.with_slopes(hyper, anchor, u, t, u, t), mixed, atol=1e-9)
    ours = slopes.among_slopes(hyper, anchor, u, t).transpose(0, 2, 3, 1)
    assert_allclose(ours[apart], both[apart], atol=1e-9)
    nearby = jax.jacfwd(first)(u[3], t[3], u[3] + 1e-7, t[3])
    assert_allclose(ours[3, 3], nearby, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("d", "sizes", "sloped"), [(9, 0, False), (3, 1, False), (2, 2, True), (1, 0, True)]
)
def test_the_fused_mean_is_the_covariance_times_the_weights(d, sizes, sloped):
    hyper, u, t, v, anchor = draw(d, d, k := max(sizes, 1))
    u, t, v, rng = u[1:], t[1:], v[1:], np.random.default_rng(d)
    hyper = hyper._replace(direction=hyper.direction * (d != 3))
    gradient = np.where(rng.random(u.shape) < 0.2, np.nan, rng.normal(size=u.shape))
    error = MeshError.zero(k)._replace(centre=rng.normal(size=7 * k))
    p = Posterior.of(
        u, t, v, gradient if sloped else None, Learned(hyper, Warp(), anchor, error)
    )
    # At the runs, among them, and far enough for the ridge's exponential to overflow.
    points = np.vstack([u[:3], rng.normal(size=(5, d)), 1e4 * rng.normal(size=(2, d))])
    meshes = (
        rng.uniform(0, 1.2, (10, 1, k)) * (rng.random((10, 1, k)) > 0.2)
        if sizes
        else None
    )
    fused = jax.jit(jax.vmap(jax.value_and_grad(Posterior.fused_mean, 1), (None, 0, 0)))
    values, slopes = fused(p, points, meshes)

    def plain(points):
        return p.mean(points, meshes if meshes is None else meshes[:, 0])

    assert_allclose(values, plain(points), rtol=1e-8, atol=1e-9)
    rises = np.transpose(
        [plain(points + e) - plain(points - e) for e in 1e-6 * np.eye(d)]
    )
    assert_allclose(slopes[:8], rises[:8] / 2e-6, rtol=1e-4, atol=1e-4)
    assert np.isfinite(slopes).all()


def test_decay_is_the_exponential():
    x = np.r_[0, 10 ** np.random.default_rng(0).uniform(-20, 2.8, 2000)]
    found = jax.jit(decay)(np.r_[x, 710, 1e300, np.nan])
    assert (abs(found[:-3] / np.exp(-x) - 1) < 8 * (1 + x) * np.finfo(float).eps).all()
    assert_allclose(found[-3:], [0, 0, np.nan], atol=0)


def test_the_additive_series_holds_to_rounding_at_every_length_and_distance():
    hyper, rng = draw(0, 2, 1)[0], np.random.default_rng(0)
    runs, weights = np.r_[[[1, -1]], rng.uniform(-1, 1, (8, 2))], rng.normal(size=9)
    points = rng.normal(size=(200, 2)) * 10 ** rng.uniform(-2, 4, (200, 1))
    summed = jax.jit(jax.vmap(Additive.__call__, (None, 0)))
    for length in (0.05, 0.3, 0.79, 0.81, 1.5, 10, 200):
        own = hyper._replace(additive=0.0, additive_length=np.log(length))
        exact = kernel.additive(points, runs, length) @ weights
        found = summed(Additive.of(own, runs, weights, None), points)
        assert_allclose(found, exact, rtol=0, atol=1e-13 * (1 + length**2))
