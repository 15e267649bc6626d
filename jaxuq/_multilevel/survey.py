"""What is learned of the failure boundary before any line is drawn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Scalar

from .._inputs.special import normal_tails
from .._reliability.design_points import STARTS, DesignPoints, find_design_points
from .._reliability.line_sample import Aim, aim_lines
from .._reliability.margin import Margin, fails
from .._sampling.memory import map_points
from .answer import Goal
from .bias import limit_of
from .curvature import Spread, spreads
from .ladder import Ladder

# The scores that choose a design point, a spread and a far probe.
_CHOICES = 3


class Course(NamedTuple):
    """One line, and what is expected of it."""

    aim: Aim
    weight: Scalar  # One over the share of such lines that are drawn.
    offsets: Float[Array, "meshes sides"]
    side: Int[Array, ""]  # The limit that is crossed at its design point.
    slope: Scalar  # Of the margin there.
    spare: Scalar  # A uniform number, independent of the line.

    def at(self, c: Scalar) -> Float[Array, " d"]:
        return self.aim.origins + c * self.aim.directions


class Survey(NamedTuple):
    """The design points of the coarsest mesh, and the boundary around each."""

    found: DesignPoints
    spreads: Spread
    sides: Int[Array, " starts"]
    # What takes each mesh's margins to the continuum's, at each design point.
    offsets: Float[Array, "starts meshes sides"]
    # Whether failure is the rule. It is then the safe side that the lines measure.
    likely: Bool[Array, ""]

    @property
    def dimension(self) -> int:
        """The scores that one line takes."""
        return _CHOICES + sum(self.spreads.axes.shape[1:])

    def course(self, scores: Float[Array, " dimension"]) -> Course:
        """The line of these scores."""
        found, axes = self.found, self.spreads.stds.shape[1]
        choices, along, z = jnp.split(scores, [_CHOICES, _CHOICES + axes])

        def aimed(z: Float[Array, " d"]) -> tuple[Aim, Int[Array, ""]]:
            lines = aim_lines(found, jnp.r_[z, choices[0]][:, None])
            return jax.tree.map(lambda each: each[..., 0], lines)

        chosen = aimed(z)[1]  # It depends on the first score alone.
        choice, spare = normal_tails(choices[1:])[0]
        spread = jax.tree.map(lambda each: each[chosen], self.spreads)
        z, weight = spread.sample(choice, along, z)
        return Course(
            aimed(z)[0],
            weight / found.shares[chosen],
            self.offsets[chosen],
            self.sides[chosen],
            -found.slopes[chosen],
            spare,
        )


def survey(
    ladder: Ladder, goal: Goal, chunk_size: int | None, key: PRNGKeyArray
) -> tuple[Survey, Float[Array, " meshes"]]:
    """Find the design points and each mesh's error at them; and the solves on each mesh."""
    d, top = ladder.dimension, ladder.meshes - 1

    @jax.jit
    def coarse(offset: Float[Array, " sides"], z: Float[Array, "d k"]) -> Array:
        return map_points(lambda z: (ladder.coarsest(z) + offset).min(), z, chunk_size)

    def margin(medians: Float[Array, "meshes sides"]) -> Margin:
        return lambda z: coarse(_finite(medians[-1] - medians[0]), z)

    def solve(point: tuple[Array, Array]) -> Float[Array, "meshes sides"]:
        return ladder.climb(point[0], jnp.where(point[1], top, -1))

    def visit(medians: Array, searches: Array) -> tuple[Array, tuple]:
        found = lax.cond(
            searches,
            lambda: find_design_points(margin(medians), d, STARTS, key),
            lambda: _origin(d),
        )
        margins = lax.map(solve, (found.points.T, found.distinct))
        return jnp.where(searches, medians, margins[0]), (found, margins)

    # One loop visits the origin and then the design points, so each mesh is compiled once.
    blank = jnp.zeros_like(jax.eval_shape(solve, (jnp.zeros(d), True)))
    medians, visits = lax.scan(visit, blank, jnp.array([False, True]))
    found, margins = jax.tree.map(lambda each: each[1], visits)
    likely = fails(medians[-1].min())
    spread, curvature_calls = spreads(margin(medians), found, likely)

    series = margins.swapaxes(0, 1).reshape(ladder.meshes, -1)
    limits = limit_of(series, goal.h, goal.order, goal.confidence).value
    limits = jnp.where(jnp.isnan(limits), series[-1], limits).reshape(STARTS, -1)
    distances = found.distances + _finite(limits.min(1) / found.slopes)
    calls = jnp.full(ladder.meshes, 1.0 + found.distinct.sum())
    return Survey(
        found._replace(distances=distances),
        spread,
        limits.argmin(1),
        _finite(limits[:, None] - margins),
        likely,
    ), calls.at[0].add(found.calls + curvature_calls)


def _origin(dimension: int) -> DesignPoints:
    """The origin alone, in the shape of a search's result."""
    points, first = jnp.zeros((dimension, STARTS)), jnp.arange(STARTS) == 0
    return DesignPoints(
        points, points, points[0], points[0], first, first, jnp.int32(0)
    )


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
