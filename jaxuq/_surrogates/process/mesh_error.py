"""The mesh error at the anchor point, under the hypotheses of `extrapolate`.

A single Gaussian would be sure of its order of convergence. This mixture is not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._convergence.hypotheses import Hypotheses, reference_size

DRAWS = 512
_THINNING = 8


def mesh_error(
    prior: Hypotheses, knots: Array, matrix: Array, data: Array, amplitude: Array
) -> tuple[Array, Array, Array]:
    """The posterior of m at the knots, given data = matrix @ m + unit noise.

    Returns a central value, equally likely draws of shape (DRAWS, knots), and the median
    order. The first knot is the finest mesh, where m is the correction to the continuum.
    """
    q, r = jnp.linalg.qr(jnp.pad(matrix, ((0, len(knots)), (0, 0))))
    data = q[: len(data)].T @ data
    # The knots finer than the first hold no runs.
    reference = reference_size(
        jnp.sort(jnp.where(knots < knots[0], knots.max(), knots))
    )
    covariance = prior.covariance(knots / reference)
    # In these axes the likelihood of every amplitude σ has a closed form.
    values, axes = jnp.linalg.eigh(r @ covariance @ r.T)
    link = covariance @ r.T @ axes
    sigma = amplitude * reference**2 * jnp.exp(jnp.linspace(-5, 5, 21))
    total = 1 + sigma[:, None] ** 2 * jnp.maximum(values, 0)[:, None]
    rotated = (data @ axes)[:, None]
    log_weights = (
        jnp.log(prior.probability)[:, None]
        - jnp.sum(jnp.log(total) + rotated**2 / total, -1) / 2
    )
    weights = jax.nn.softmax(log_weights.ravel())
    gain = sigma[:, None] ** 2 / total
    means = jnp.einsum("kij,ksj->ksi", link, gain * rotated).reshape(-1, len(knots))

    # The draws are quadrature nodes rather than a random result, so their seed is fixed.
    count = DRAWS * _THINNING
    passed = jnp.cumsum(lax.stop_gradient(weights))
    chosen = jnp.searchsorted(passed, passed[-1] * (jnp.arange(count) + 0.5) / count)
    k, s = jnp.divmod(chosen, len(sigma))
    free, error = np.random.default_rng(0).normal(size=(2, count, len(knots)))
    draws = sigma[s, None] * jnp.einsum(
        "nij,nj->ni", jnp.linalg.cholesky(covariance)[k], free
    )
    surprise = jnp.einsum("nij,ni->nj", axes[k], draws @ r.T + error)
    draws += lax.stop_gradient(means[chosen]) - jnp.einsum(
        "nij,nj->ni", link[k], gain[k, s] * surprise
    )
    draws = draws[jnp.argsort(draws[:, 0])[_THINNING // 2 :: _THINNING]]

    # Low orders give the mean a long tail, so take a robust centre near the median.
    spread = (draws[3 * DRAWS // 4, 0] - draws[DRAWS // 4, 0]) / 2 + 1e-300

    def recentre(_: int, centre: Array) -> Array:
        robust = weights / (1 + ((means[:, 0] - centre[0]) / spread) ** 2)
        return robust @ means / robust.sum()

    centre = lax.fori_loop(0, 12, recentre, draws[DRAWS // 2])
    chances = lax.stop_gradient(weights).reshape(len(prior.order), -1).sum(axis=1)
    reached = (prior.order[:, None] >= prior.order) @ chances >= 0.5
    return centre, draws, jnp.where(reached, prior.order, jnp.inf).min()
