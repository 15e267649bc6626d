"""What is learned of the failure boundary before any line is drawn."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Scalar

from .._inputs.special import normal_tails
from .._reliability.design_points import STARTS, DesignPoints, find_design_points
from .._reliability.line_sample import Aim, aim_lines
from .._reliability.margin import MOST_SCORE, fails
from .._sampling.memory import map_points
from .answer import Goal
from .bias import limit_of
from .curvature import Spread, spreads
from .ladder import Ladder

# The scores that choose a design point, a spread and a far probe.
_CHOICES = 3
# The constants below were chosen by judgement.
# Few lines may be drawn, so finding every mode rests on the searches, which are cheap.
_SEARCHES = 4 * STARTS
# A point is on the boundary within this many standard deviations.
_MOST_GAP = 0.2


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
    reached: Bool[Array, ""]  # Whether any search came to the boundary.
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
        aim = aimed(z)[0]
        expected = jnp.clip(aim.expected + spread.lag, -MOST_SCORE, MOST_SCORE)
        return Course(
            aim._replace(expected=expected),
            weight / found.shares[chosen],
            self.offsets[chosen],
            self.sides[chosen],
            -found.slopes[chosen],
            spare,
        )


class _Visit(NamedTuple):
    """Some points, and what every mesh gave there."""

    found: DesignPoints
    margins: Float[Array, "starts meshes sides"]
    reached: Bool[Array, ""]  # Whether the first is on the boundary.
    offset: Float[Array, " sides"]  # What was added to the coarsest mesh in the search.
    error: Float[Array, " sides"]  # The finest mesh's margins minus the coarsest's.
    calls: Float[Array, " meshes"]


def survey(
    ladder: Ladder, goal: Goal, chunk_size: int | None, key: PRNGKeyArray
) -> tuple[Survey, Float[Array, " meshes"]]:
    """Find the design points and each mesh's error at them; and the solves on each mesh."""
    d, top = ladder.dimension, ladder.meshes - 1

    @jax.jit
    def coarse(offset: Float[Array, " sides"], z: Float[Array, "d k"]) -> Array:
        return map_points(lambda z: (ladder.coarsest(z) + offset).min(), z, chunk_size)

    def solve(point: tuple[Array, Array]) -> Float[Array, "meshes sides"]:
        return ladder.climb(point[0], jnp.where(point[1], top, -1))

    def visit(last: _Visit, number: Int[Array, ""]) -> tuple[_Visit, _Visit]:
        """Solve every mesh at the points of one of three visits.

        0. The origin.
        1. The coarsest mesh's nearest design point.
        2. All its design points, once its error at the last one is taken out. If that
           search never came to the boundary, the error at the origin serves.
        """
        offset = jnp.where(number == 2, last.error, 0)
        found = lax.cond(
            number > 0,
            lambda: _nearest(
                find_design_points(partial(coarse, offset), d, _SEARCHES, key)
            ),
            lambda: _origin(d),
        )
        wanted = found.distinct & ((number == 2) | (jnp.arange(STARTS) == 0))
        margins = lax.map(solve, (found.points.T, wanted))
        gap = (margins[0, 0] + offset).min() / found.slopes[0]
        reached = jnp.abs(gap) < _MOST_GAP
        error = _finite(margins[0, -1] - margins[0, 0])
        error = jnp.where(reached | (number == 0), error, last.error)
        calls = (last.calls + wanted.sum()).at[0].add(found.calls)
        now = _Visit(found, margins, reached, offset, error, calls)
        return now, now

    # One loop makes the three visits, so that each mesh is compiled once.
    sides = jnp.zeros_like(jax.eval_shape(ladder.coarsest, jnp.zeros(d)))
    margins, calls = jnp.zeros((STARTS, top + 1, len(sides))), jnp.zeros(top + 1)
    blank = _Visit(_origin(d), margins, jnp.bool(False), sides, sides, calls)
    (found, margins, reached, offset, _, calls), visits = lax.scan(
        visit, blank, jnp.arange(3)
    )
    likely = fails(visits.margins[0, 0, -1].min())
    # The far edge of a band faces the origin. Lines towards its near edge cross it too.
    facing = found.distinct & (jnp.where(likely, -1, 1) * found.distances > -_MOST_GAP)
    found = found._replace(distinct=jnp.where(facing.any(), facing, found.distinct))
    spread, curvature_calls = spreads(partial(coarse, offset), found, likely)

    series = margins.swapaxes(0, 1).reshape(ladder.meshes, -1)
    limits = limit_of(series, goal.h, goal.order, goal.confidence).value
    limits = jnp.where(jnp.isnan(limits), series[-1], limits).reshape(STARTS, -1)
    distances = found.distances + _finite(limits.min(1) / found.slopes)
    return Survey(
        found._replace(distances=distances),
        reached,
        spread,
        limits.argmin(1),
        _finite(limits[:, None] - margins),
        likely,
    ), calls.at[0].add(curvature_calls)


def _nearest(found: DesignPoints) -> DesignPoints:
    """The first `STARTS` points, the distinct ones before the others."""
    kept = jnp.argsort(~found.distinct)[:STARTS]
    return DesignPoints._make([*(each[..., kept] for each in found[:-1]), found.calls])


def _origin(dimension: int) -> DesignPoints:
    """The origin alone, in the shape of a search's result."""
    points, first = jnp.zeros((dimension, STARTS)), jnp.arange(STARTS) == 0
    return DesignPoints(
        points, points, points[0], points[0], first, first, jnp.int32(0)
    )


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
