"""Mixtures of normal distributions with diagonal covariance, to sample failures from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._inputs.special import normal_tails
from .._numerics.golden import GOLDEN

# Three fits of rising detail make one mixture. With many inputs the finest is mostly
# noise, and the coarser ones carry the estimate.
_LEVELS = (1, 4, 27)
COMPONENTS = sum(_LEVELS)
# The share of points that come from the inputs' own distribution. It caps every weight
# at its inverse. It and the other shares in this file were chosen by judgement, and change
# an estimate's variance but not its mean.
DEFENSIVE_SHARE = 0.05


class Mixture(NamedTuple):
    """Component 0 is the standard normal."""

    shares: Float[Array, " components"]
    means: Float[Array, "d components"]
    stds: Float[Array, "d components"]

    @classmethod
    def defensive(cls, shares: Array, means: Array, stds: Array) -> "Mixture":
        """These components, and a small share for the standard normal."""
        blank = jnp.zeros((len(means), 1))
        return cls(
            jnp.r_[DEFENSIVE_SHARE, (1 - DEFENSIVE_SHARE) * shares / shares.sum()],
            jnp.hstack([blank, means]),
            jnp.hstack([blank + 1, stds]),
        )

    @classmethod
    def plain(cls, dimension: int) -> "Mixture":
        """The standard normal, in the shape of a learned mixture so that it shares code."""
        means = jnp.zeros((dimension, 2 * COMPONENTS + 1))
        return cls(jnp.eye(1, means.shape[1])[0], means, means + 1)

    def log_ratios(self, z: Float[Array, "d k"]) -> Float[Array, "components k"]:
        """The log of each component's weighted density over the standard normal's."""
        precision = self.stds**-2
        constant = jnp.sum(self.means**2 * precision / 2 + jnp.log(self.stds), axis=0)
        return (
            jnp.matmul((1 - precision).T / 2, z * z, precision="highest")
            + jnp.matmul((self.means * precision).T, z, precision="highest")
            + (jnp.log(self.shares) - constant)[:, None]
        )

    def sample(
        self, scores: Float[Array, "d+1 k"]
    ) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
        """Points and importance weights, from normal scores."""
        selector = normal_tails(scores[-1])[0] * (1 - 1e-7)
        chosen = jnp.sum(jnp.cumsum(self.shares)[:-1, None] <= selector, axis=0)
        z = self.means[:, chosen] + self.stds[:, chosen] * scores[:-1]
        return z, 1 / jnp.exp(self.log_ratios(z)).sum(axis=0)

    def with_wide_twins(self) -> "Mixture":
        """Each component, and a twin no narrower than the standard normal.

        The twins keep the weights bounded where a narrow fit would miss the tails.
        """
        shares = 0.75 * self.shares + 0.25 / len(self.shares)
        return Mixture.defensive(
            jnp.r_[0.65 * shares, 0.35 * shares],
            jnp.hstack([self.means, self.means]),
            jnp.hstack([self.stds, jnp.where(self.stds > 1.3, self.stds, 1)]),
        )

    def reweighted(
        self, z: Float[Array, "d k"], weights: Float[Array, " k"]
    ) -> "Mixture":
        """Move most of the shares to the components that best explain a fresh sample."""
        ratios = jax.nn.softmax(self.log_ratios(z), axis=0)[1:] / self.shares[1:, None]

        def improve(_: int, shares: Array) -> Array:
            return shares * (ratios @ (weights / (shares @ ratios + 1e-30))) + 1e-30

        best = lax.fori_loop(0, 6, improve, self.shares[1:])
        shares = 0.6 * best / best.sum() + 0.4 * self.shares[1:]
        return Mixture.defensive(shares, self.means[:, 1:], self.stds[:, 1:])


def fit_mixture(z: Float[Array, "d k"], weights: Float[Array, " k"]) -> Mixture:
    """Fit weighted points by expectation maximisation.

    The seeds are spread as in k-means++, so that a small, distant cluster gets one.
    """
    d, weights = len(z), weights / weights.sum()

    def seed(nearest: Array, share: Array) -> tuple[Array, Array]:
        passed = jnp.cumsum(weights * nearest)
        point = z[:, jnp.argmax(passed >= share * passed[-1])]
        return jnp.minimum(
            nearest, jnp.sum((z - point[:, None]) ** 2, 0) + 1e-30
        ), point

    spread = jnp.arange(1, max(_LEVELS) + 1) * GOLDEN % 1
    seeds = lax.scan(seed, jnp.full_like(weights, 1e6), spread)[1].T
    means = jnp.hstack([seeds[:, :count] for count in _LEVELS])

    def improve(step: Array, mixture: Mixture) -> Mixture:
        levels = jnp.split(mixture.log_ratios(z), np.cumsum(_LEVELS[:-1]))
        owned = jnp.vstack([jax.nn.softmax(level, axis=0) for level in levels])
        owned = (owned + 1e-15) * weights / len(_LEVELS)
        shares = owned.sum(axis=1)
        owned /= shares[:, None]
        means = z @ owned.T
        variances = jnp.maximum((z * z) @ owned.T - means**2, 0)
        # With many inputs, chance departures from the overall fit would multiply up.
        effective = 1 / jnp.sum(owned**2, axis=1)
        trust = effective / (effective + 4 * d)
        usual = jnp.average(variances[:, 1:], axis=1, weights=shares[1:], keepdims=True)
        variances = trust * variances + (1 - trust) * usual
        stds = jnp.sqrt(jnp.maximum(variances, 1e-8)) * (1 + 0.5 / d)
        return Mixture(shares, means, stds)

    start = Mixture(
        jnp.full(COMPONENTS, 1 / COMPONENTS),
        means,
        jnp.full_like(means, max(1, d / 8) ** 0.5),
    )
    return lax.fori_loop(0, 10, improve, start)
