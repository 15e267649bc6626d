"""Mixtures of normal distributions with diagonal covariance, to sample failures from."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtr

from .._inputs.special import normal_tails
from .._numerics.eager import library, repeat, scan
from .._numerics.golden import GOLDEN

# Three fits of rising detail make one mixture. With many inputs the finest is mostly
# noise, and the coarser ones carry the estimate.
_LEVELS = (1, 4, 27)
COMPONENTS = sum(_LEVELS)
# The share of points that come from the inputs' own distribution. It caps every weight
# at its inverse. It and the other shares in this file were chosen by judgement, and change
# an estimate's variance but not its mean.
DEFENSIVE_SHARE = 0.05
# A logarithm whose exponential is 0 beside any other.
_NO_SHARE = -1e30


class Mixture(NamedTuple):
    """Component 0 is the standard normal."""

    shares: Float[Array, " components"]
    means: Float[Array, "d components"]
    stds: Float[Array, "d components"]

    @classmethod
    def defensive(cls, shares: Array, means: Array, stds: Array) -> "Mixture":
        """These components, and a small share for the standard normal."""
        xp = library()
        blank = xp.zeros((len(means), 1))
        return cls(
            xp.r_[DEFENSIVE_SHARE, (1 - DEFENSIVE_SHARE) * shares / shares.sum()],
            xp.hstack([blank, means]),
            xp.hstack([blank + 1, stds]),
        )

    @classmethod
    def plain(cls, dimension: int) -> "Mixture":
        """The standard normal, in the shape of a learned mixture so that it shares code."""
        xp = library()
        means = xp.zeros((dimension, 2 * COMPONENTS + 1))
        return cls(xp.eye(1, means.shape[1])[0], means, means + 1)

    def log_ratios(
        self, powers: Float[Array, "2*d+1 k"]
    ) -> Float[Array, "components k"]:
        """The log of each component's weighted density over the standard normal's.

        It is a quadratic, so it takes the points' `_powers`.
        """
        xp, precision = library(), self.stds**-2
        constant = xp.sum(self.means**2 * precision / 2 + xp.log(self.stds), axis=0)
        # A component of no share is left out by a finite number, as a product must be.
        constant = xp.maximum(xp.log(self.shares), _NO_SHARE) - constant
        terms = xp.vstack([(1 - precision) / 2, self.means * precision, constant])
        with jax.default_matmul_precision("highest"):
            return terms.T @ powers

    def sample(
        self, scores: Float[Array, "d+1 k"]
    ) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
        """Points and importance weights, from normal scores."""
        xp = library()
        below: Any = ndtr(scores[-1]) if xp is np else normal_tails(scores[-1])[0]
        chosen = xp.searchsorted(
            xp.cumsum(self.shares)[:-1], below * (1 - 1e-7), "right"
        )
        z = self.means[:, chosen] + self.stds[:, chosen] * scores[:-1]
        return z, 1 / xp.exp(self.log_ratios(_powers(z))).sum(axis=0)

    def with_wide_twins(self) -> "Mixture":
        """Each component, and a twin no narrower than the standard normal.

        The twins keep the weights bounded where a narrow fit would miss the tails.
        """
        xp = library()
        shares = 0.75 * self.shares + 0.25 / len(self.shares)
        return Mixture.defensive(
            xp.r_[0.65 * shares, 0.35 * shares],
            xp.hstack([self.means, self.means]),
            xp.hstack([self.stds, xp.where(self.stds > 1.3, self.stds, 1)]),
        )

    def reweighted(
        self, z: Float[Array, "d k"], weights: Float[Array, " k"]
    ) -> "Mixture":
        """Move most of the shares to the components that best explain a fresh sample."""
        ratios = _softmax(self.log_ratios(_powers(z)))[1:] / self.shares[1:, None]

        def improve(shares: Array) -> Array:
            return shares * (ratios @ (weights / (shares @ ratios + 1e-30))) + 1e-30

        best = repeat(6, improve, self.shares[1:])
        shares = 0.6 * best / best.sum() + 0.4 * self.shares[1:]
        return Mixture.defensive(shares, self.means[:, 1:], self.stds[:, 1:])


def _powers(z: Float[Array, "d k"]) -> Float[Array, "2*d+1 k"]:
    """The rows z², z and 1."""
    xp = library()
    return xp.vstack([z * z, z, xp.ones_like(z[:1])])


def _softmax(logs: Float[Array, "components k"]) -> Float[Array, "components k"]:
    shares = library().exp(logs - logs.max(axis=0))
    shares *= 1 / shares.sum(axis=0)
    return shares


def fit_mixture(z: Float[Array, "d k"], weights: Float[Array, " k"]) -> Mixture:
    """Fit weighted points by expectation maximisation.

    The seeds are spread as in k-means++, so that a small, distant cluster gets one.
    """
    xp, d, weights, powers = library(), len(z), weights / weights.sum(), _powers(z)

    def seed(nearest: Array, share: Array) -> tuple[Array, Array]:
        passed = xp.cumsum(weights * nearest)
        point = z[:, xp.argmax(passed >= share * passed[-1])]
        return xp.minimum(nearest, xp.sum((z - point[:, None]) ** 2, 0) + 1e-30), point

    spread = xp.arange(1, max(_LEVELS) + 1) * GOLDEN % 1
    seeds = scan(seed, xp.full_like(weights, 1e6), spread)[1].T
    means = xp.hstack([seeds[:, :count] for count in _LEVELS])

    def improve(mixture: Mixture) -> Mixture:
        levels = xp.split(mixture.log_ratios(powers), np.cumsum(_LEVELS[:-1]))
        owned = xp.vstack([_softmax(level) for level in levels])
        owned += 1e-15
        owned *= weights / len(_LEVELS)
        shares = owned.sum(axis=1)
        owned *= 1 / shares[:, None]
        squares, means = xp.split(powers[:-1] @ owned.T, 2)
        variances = xp.maximum(squares - means**2, 0)
        # With many inputs, chance departures from the overall fit would multiply up.
        effective = 1 / xp.einsum("ck,ck->c", owned, owned)
        trust = effective / (effective + 4 * d)
        usual = xp.average(variances[:, 1:], axis=1, weights=shares[1:], keepdims=True)
        variances = trust * variances + (1 - trust) * usual
        stds = xp.sqrt(xp.maximum(variances, 1e-8)) * (1 + 0.5 / d)
        return Mixture(shares, means, stds)

    start = Mixture(
        xp.full(COMPONENTS, 1 / COMPONENTS),
        means,
        xp.full_like(means, max(1, d / 8) ** 0.5),
    )
    return repeat(10, improve, start)
