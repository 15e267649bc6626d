"""The process's closed forms, against plain and automatic twins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal
from numpy.testing import assert_allclose

from jaxuq._surrogates.process import kernel
from jaxuq._surrogates.process.likelihood import Likelihood
from jaxuq._surrogates.process.mesh_error import MeshError
from jaxuq._surrogates.process.posterior import Learned, Posterior
from jaxuq._surrogates.process.scales import Warp


def draw(seed, d, sizes):
    rng = np.random.default_rng(seed)
    hyper = kernel.Hyperparameters(
        *rng.normal(-0.5, 0.7, len(kernel.SCALARS)),
        *rng.normal(-0.5, 0.7, (len(kernel.BY_SIZE), sizes)),
        *rng.normal(size=(2, d)),
    )
    u, t = rng.uniform(-1, 1, (14, d)), rng.choice([0.25, 0.5, 1], (14, sizes))
    u[1] = u[0]
    return hyper, u, t, rng.normal(size=14), rng.uniform(-1, 1, d)


def density(hyper, u, t, v, anchor):
    matrix = kernel.continuum(hyper, u, u) + jnp.diag(kernel.noise(hyper, t))
    matrix += kernel.products(hyper, t) @ kernel.products(hyper, t).T
    for j, size in enumerate(t.T):
        own = hyper.of_size(j)
        matrix += kernel.coupling(own, anchor, u, size, u, size)
        matrix += jnp.exp(2 * own.mesh) * kernel.mesh_shape(own, size, size)
    return -multivariate_normal.logpdf(v, 0 * v, matrix) - len(v) / 2 * np.log(
        2 * np.pi
    )


automatic = jax.jit(jax.value_and_grad(density))


@pytest.mark.parametrize("seed", range(6))
def test_likelihood_and_gradient(seed):
    hyper, u, t, v, anchor = draw(seed, 3, sizes := 1 if seed < 4 else 3)
    hyper = hyper._replace(order=np.roll(np.log([0.7, 1.5, 3.0]), seed)[:sizes])
    value, gradient = Likelihood(u, t if seed else None, v, anchor)(hyper)
    expected, slopes = automatic(hyper, u, t * (seed > 0), v, anchor)
    assert_allclose(value, expected, rtol=1e-8)
    for name, ours, theirs in zip(hyper._fields, gradient, slopes, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(("d", "k"), [(1, 1), (4, 2)])
def test_variances_are_the_diagonal_of_the_covariance(d, k):
    hyper, u, t, v, anchor = draw(d, d, k)
    p = Posterior.of(u, t, v, Learned(hyper, Warp(), anchor, MeshError.zero(k)))
    rng = np.random.default_rng(0)
    for sizes in (None, rng.uniform(0, 1.2, (9, k))):
        at = p.project(rng.normal(size=(9, d)), sizes)
        assert_allclose(
            p.surface_variance(at), np.diag(p.surface_covariance(at, at)), rtol=1e-7
        )
        assert_allclose(p.projected_mean(at), p.mean(at.u, at.t), atol=1e-9)
