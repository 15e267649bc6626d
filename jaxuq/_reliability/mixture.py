"""Mixtures of normal distributions with diagonal covariance, to sample failures from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inputs.special import log, normal_tails

COMPONENTS = 32
# The share of points that come from the inputs' own distribution. It caps every weight.
DEFENCE = 0.05


class Mixture(NamedTuple):
    """Component 0 is the standard normal. `means` and `stds` have shape (d, components)."""

    shares: Array
    means: Array
    stds: Array

    @classmethod
    def defended(cls, shares: Array, means: Array, stds: Array) -> "Mixture":
        """These components, and a small share for the standard normal."""
        blank = jnp.zeros((len(means), 1))
        return cls(
            jnp.r_[DEFENCE, (1 - DEFENCE) * shares / shares.sum()],
            jnp.hstack([blank, means]),
            jnp.hstack([blank + 1, stds]),
        )

    @classmethod
    def plain(cls, dimension: int) -> "Mixture":
        """The standard normal, in the shape of a learned mixture so that it shares code."""
        means = jnp.zeros((dimension, 2 * COMPONENTS + 1))
        return cls(jnp.eye(1, means.shape[1])[0], means, means + 1)

    def log_ratios(self, z: Array) -> Array:
        """The log of each component's weighted density over the standard normal's."""
        precision = self.stds**-2
        constant = jnp.sum(self.means**2 * precision / 2 + jnp.log(self.stds), axis=0)
        return (
            jnp.matmul((1 - precision).T / 2, z * z, precision="highest")
            + jnp.matmul((self.means * precision).T, z, precision="highest")
            + (jnp.log(self.shares) - constant)[:, None]
        )

    def sample(self, scores: Array) -> tuple[Array, Array]:
        """Points and importance weights, from normal scores of shape (d + 1, k)."""
        selector = normal_tails(scores[-1])[0] * (1 - 1e-7)
        chosen = jnp.sum(jnp.cumsum(self.shares)[:-1, None] <= selector, axis=0)
        z = self.means[:, chosen] + self.stds[:, chosen] * scores[:-1]
        return z, 1 / jnp.exp(self.log_ratios(z)).sum(axis=0)

    def guarded(self) -> "Mixture":
        """Each component, and a twin no narrower than the standard normal.

        The twins keep the weights bounded where a narrow fit would miss the tails.
        """
        shares = 0.75 * self.shares + 0.25 / len(self.shares)
        return Mixture.defended(
            jnp.r_[0.65 * shares, 0.35 * shares],
            jnp.hstack([self.means, self.means]),
            jnp.hstack([self.stds, jnp.maximum(self.stds, 1)]),
        )


def fit_mixture(z: Array, weights: Array, key: Array) -> Mixture:
    """Fit weighted points of shape (d, k) by expectation maximisation.

    The seeds are spread as in k-means++, so that a small, distant cluster gets one.
    """
    d, weights = len(z), weights / weights.sum()

    def seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        point = z[:, jax.random.categorical(key, log(weights * nearest))]
        return jnp.minimum(
            nearest, jnp.sum((z - point[:, None]) ** 2, 0) + 1e-30
        ), point

    means = lax.scan(
        seed, jnp.full_like(weights, 1e6), jax.random.split(key, COMPONENTS)
    )[1].T

    def improve(step: Array, mixture: Mixture) -> Mixture:
        owned = (
            jax.nn.softmax(mixture.log_ratios(z), axis=0) * weights + 1e-15 * weights
        )
        shares = owned.sum(axis=1)
        owned /= shares[:, None]
        means = z @ owned.T
        variances = jnp.maximum((z * z) @ owned.T - means**2, 0)
        # With many inputs, chance departures from the overall fit would multiply up.
        effective = 1 / jnp.sum(owned**2, axis=1)
        trust = effective / (effective + 4 * d)
        variances = trust * variances + (1 - trust) * (variances @ shares)[:, None]
        stds = jnp.sqrt(jnp.maximum(variances, 1e-8)) * (1 + 0.5 / d)
        return Mixture(shares, means, stds)

    start = Mixture(
        jnp.full(COMPONENTS, 1 / COMPONENTS),
        means,
        jnp.full_like(means, max(1, d / 8) ** 0.5),
    )
    return lax.fori_loop(0, 10, improve, start)
