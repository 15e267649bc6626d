"""Posterior draws of the continuum surface, as functions that JAX can sample."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._inputs.special import normal_tails
from ..._numerics.arrays import namespace
from ..._sampling.monte_carlo import normal_scores
from ..._sampling.sobol import Sobol
from .mesh_error import DRAWS, STRIDE
from .posterior import Posterior

_SUPPORT = 512
# Half of the support fills the box, and half reaches as far again beyond it.
_REACHES = (1.1, 2.0)
# Derived: smaller variances are the rounding error of conditioning, for each point.
ROUNDING = 1e-13


class Paths(NamedTuple):
    """Posterior draws less the mean, as weights on covariances."""

    support: Float[Array, "s d"]
    at_support: Float[Array, "s count"]
    at_runs: Float[Array, "n count"]
    mesh: Float[Array, "knots count"]

    def departure(
        self, p: Posterior, u: Float[Array, "k d"]
    ) -> Float[Array, "k count"]:
        """The paths at some points."""
        return (
            p.prior(u, None, self.support, None) @ self.at_support
            + p.with_runs(u, None) @ self.at_runs
            + p.basis(None, len(u)) @ self.mesh
        )


def student_scales(scores: Any, freedom: float) -> Any:
    """Factors that turn normal draws into Student's, by Wilson and Hilferty's cube."""
    spread = 2 / (9 * freedom)
    # The cube fails in the far tail, where it would turn negative.
    return namespace(scores).maximum(1 - spread + scores * spread**0.5, 0.1) ** -1.5


@eqx.filter_jit
def random_paths(posteriors: Posterior, count: int, key: Array) -> Paths:
    """Paths for each output, exact at the support points."""
    place, key = jax.random.split(key)
    scores = Sobol(_SUPPORT).scores(posteriors.u.shape[-1], key=place)
    reach = jnp.repeat(jnp.array(_REACHES), _SUPPORT // 2)[:, None]
    support = reach * (2 * normal_tails(scores)[0] - 1)

    def one(p: Posterior, key: Array) -> Paths:
        scores, at = normal_scores(key, _SUPPORT + 2, count), p.project(support, None)
        values, axes = jnp.linalg.eigh(p.surface_covariance(at, at))
        resolved = values > ROUNDING * _SUPPORT
        root = jnp.where(resolved, jnp.where(resolved, values, 1) ** -0.5, 0)
        scales = p.inflation * student_scales(scores[-1], p.freedom)
        at_support = (axes * root) @ (scores[:-2] * scales)
        start = (normal_tails(scores[-2, 0])[0] * DRAWS).astype(int)
        error = p.learned.mesh_error
        mesh = (
            error.draws[(start + STRIDE * jnp.arange(count)) % DRAWS] - error.centre
        ).T
        at_runs = -p.whiten.T @ (at.cross.T @ at_support + p.white_basis @ mesh)
        return Paths(support, at_support, at_runs, mesh)

    return jax.vmap(one)(posteriors, jax.random.split(key, len(posteriors.u)))
