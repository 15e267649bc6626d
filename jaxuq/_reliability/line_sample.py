"""A sample of lines through Sobol points, towards each design point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Scalar

from .._inputs.special import normal_tails
from .._sampling.sobol import Sobol
from .design_points import DesignPoints
from .lines import Lines, integrate_lines
from .margin import MOST_SCORE, Margin
from .outcome import REPLICATES, replicate_error


class LineSample(NamedTuple):
    """All the lines, along the last axis of each array."""

    origins: Float[Array, "d n"]
    directions: Float[Array, "d n"]
    weights: Float[Array, " n"]
    lines: Lines
    found: DesignPoints

    def at(self, c: Float[Array, "rows n"]) -> Float[Array, "d rows n"]:
        """The points at these distances along the lines."""
        return self.origins[:, None] + c * self.directions[:, None]

    @property
    def likely(self) -> Bool[Array, ""]:
        """Whether failure is the rule. It is then the safe side that the lines measure."""
        return self.lines.probability.sum() > self.lines.safe.sum()

    @property
    def terms(self) -> Float[Array, " n"]:
        """Each line's part of the probability of the rarer side."""
        return (
            jnp.where(self.likely, self.lines.safe, self.lines.probability)
            * self.weights
        )

    @property
    def std_error(self) -> Scalar:
        return replicate_error(by_replicate(self.terms).sum(-1))

    @property
    def value(self) -> Scalar:
        return jnp.clip(
            jnp.where(self.likely, 1 - self.terms.sum(), self.terms.sum()), 0, 1
        )


def by_replicate(x: Float[Array, "*batch n"]) -> Float[Array, "replicates *batch k"]:
    """Split the lines, which run along the last axis, into their replicates."""
    return jnp.moveaxis(x.reshape(*x.shape[:-1], REPLICATES, -1), -2, 0)


class Aim(NamedTuple):
    """Lines, as `integrate_lines` takes them."""

    origins: Float[Array, "d k"]
    directions: Float[Array, "d k"]
    expected: Float[Array, " k"]
    start: Float[Array, " k"]
    probe: Float[Array, " k"]


def aim_lines(
    found: DesignPoints, scores: Float[Array, "d+1 k"]
) -> tuple[Aim, Int[Array, " k"]]:
    """The line through each point, and the design point that it runs towards."""
    shares = found.shares
    selector = normal_tails(scores[-1])[0] * (1 - 1e-6)
    chosen = jnp.sum(jnp.cumsum(shares)[:, None] <= selector, axis=0)
    directions = found.directions[:, chosen]
    probe = jnp.sum(scores[:-1] * directions, axis=0)
    origins = scores[:-1] - probe * directions
    # A point belongs to the direction on which it projects furthest. Along a line, that
    # holds from some distance on.
    others = (shares > 0)[:, None] & (jnp.arange(len(shares))[:, None] != chosen)
    overtakes = found.directions.T @ origins / (1 - found.directions.T @ directions)
    start = jnp.where(others, overtakes, -30).max(axis=0)
    expected = jnp.clip(found.distances[chosen], -MOST_SCORE, MOST_SCORE)
    return Aim(origins, directions, expected, start, probe), chosen


def sample_lines(
    margin: Margin, found: DesignPoints, n: int, key: PRNGKeyArray
) -> LineSample:
    """Integrate along n lines, each towards one of the design points."""
    d = len(found.points)
    scores = Sobol(n, replicates=REPLICATES).replicated_scores(d + 1, key)
    aim, chosen = aim_lines(found, scores)
    batches = 1
    while n % (2 * batches) == 0 and n * d > 2**13 * batches:
        batches *= 2
    arguments = jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], batches, -1), -2, 0), aim
    )
    lines = lax.map(lambda each: integrate_lines(margin, *each), arguments)
    lines = jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), -2), lines)
    weights = 1 / (n * found.shares[chosen])
    return LineSample(aim.origins, aim.directions, weights, lines, found)
