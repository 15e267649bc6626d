"""The failure probability along one line, on each mesh.

Whether a point fails changes between meshes rarely and by a whole unit. The probability
along a line changes always, and only as far as the mesh error moves its root.

Each mesh's margin is offset by its own error at the line's design point. The roots then
lie near those of the continuum even on a mesh whose probability is far off, and little is
left of the differences. `series` takes the offsets out again.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Scalar

from .._inputs.special import normal_score, normal_tails
from .._reliability.design_points import STARTS, DesignPoints, find_design_points
from .._reliability.line_sample import Aim, aim_lines
from .._reliability.lines import Lines, integrate_lines
from .._reliability.margin import fails
from .._reliability.outcome import EstimateStatus, flag
from .._sampling.memory import map_points
from .answer import Goal
from .bias import limit_of
from .ladder import Ladder, Number, difference
from .quantity import Quantity, Reading, Slopes
from .roots import LEAST_JUMP, Roots, first_roots, follow

# Measured on smooth boundaries: a line's solves on the coarsest mesh, and on each other.
_SCAN_CALLS, _FOLLOW_CALLS = 45, 3
# The constants below were chosen by judgement.
# A secant's last step is this share of rtol at most, and its error is far smaller.
_ROOT_SHARE, _LOOSEST_ROOT = 0.1, 1e-3
# Autodiff is wrong at a root where it departs from the secant by this share.
_MOST_DEPARTURE = 0.2
# The shares of the boundary that may jump, and that may so depart, as beside a kink.
_MOST_JUMPING, _MOST_DEPARTING = 0.01, 0.25
# The probabilities that lines reach, at `MOST_SCORE`, and that float64 tells from 1.
LEAST_PROBABILITY, _MOST_PROBABILITY = 1e-21, 1 - 2.0**-53


class Extra(NamedTuple):
    """What a line gives besides its probabilities."""

    shift: Float[Array, "meshes 1"]  # What each mesh's offset adds, to first order.
    density: Float[Array, " 1"]  # At the roots on the level's own mesh.
    lost: Float[Array, " 1"]  # The part of it at roots that were not found there.
    nan_part: Float[Array, " 1"]  # The probability where the solver gave NaN.


class _Line(NamedTuple):
    """One line, with its scan on the coarsest mesh and its roots on each."""

    aim: Aim
    weight: Scalar  # One over the share of the lines that run to its design point.
    offsets: Float[Array, "meshes sides"]
    scan: Lines
    roots: Roots  # With a first axis of meshes.
    calls: Float[Array, " meshes"]

    def at(self, c: Scalar) -> Float[Array, " d"]:
        return self.aim.origins + c * self.aim.directions

    def roots_on(self, mesh: Number) -> Roots:
        return jax.tree.map(lambda each: each[mesh], self.roots)


class LineProbability(Quantity):
    """The probability along a line, for a ladder of each limit's margin."""

    found: DesignPoints
    offsets: Float[Array, "starts meshes sides"]
    # Whether failure is the rule. It is then the safe side that the lines measure.
    likely: Bool[Array, ""]
    tolerance: float = eqx.field(static=True)

    @classmethod
    def of(
        cls, ladder: Ladder, goal: Goal, chunk_size: int | None, key: PRNGKeyArray
    ) -> "LineProbability":
        """Find the design points on the coarsest mesh, and each mesh's error at them."""
        top = ladder.meshes - 1
        medians = ladder.climb(jnp.zeros(ladder.dimension), top)
        offset = _finite(medians[-1] - medians[0])

        def margin(z: Float[Array, "d k"]) -> Float[Array, " k"]:
            return map_points(
                lambda z: (ladder.coarsest(z) + offset).min(), z, chunk_size
            )

        def solve(point: tuple[Array, Array]) -> Float[Array, "meshes sides"]:
            return ladder.climb(point[0], jnp.where(point[1], top, -1))

        found = find_design_points(jax.jit(margin), ladder.dimension, STARTS, key)
        margins = lax.map(solve, (found.points.T, found.distinct))
        series = margins.swapaxes(0, 1).reshape(ladder.meshes, -1)
        limits = limit_of(series, goal.h, goal.order, goal.confidence).value
        limits = jnp.where(jnp.isnan(limits), series[-1], limits).reshape(STARTS, -1)
        distances = found.distances + _finite(limits.min(1) / found.slopes)
        calls = (
            jnp.full(ladder.meshes, 1.0 + found.distinct.sum()).at[0].add(found.calls)
        )
        return cls(
            ladder,
            calls,
            found._replace(distances=distances),
            _finite(limits[:, None] - margins),
            fails(medians[-1].min()),
            min(_ROOT_SHARE * goal.rtol, _LOOSEST_ROOT),
        )

    @property
    def dimension(self) -> int:
        return self.ladder.dimension + 1  # The last score picks the design point.

    def usual_calls(self) -> Float[np.ndarray, " meshes"]:
        return np.r_[_SCAN_CALLS, [_FOLLOW_CALLS] * (self.ladder.meshes - 1)]

    def _line(self, level: Number, z: Float[Array, " d+1"]) -> _Line:
        """Scan the line on the coarsest mesh, and follow its roots up to `level`."""
        aims, chosen = aim_lines(self.found, z[:, None])
        aim, offsets = jax.tree.map(lambda x: x[..., 0], aims), self.offsets[chosen[0]]

        def coarsest(z: Float[Array, " d"]) -> Float[Array, " sides"]:
            return self.ladder.coarsest(z) + offsets[0]

        def along(mesh: Number, c: Scalar) -> Float[Array, " sides"]:
            return self.ladder(mesh, aim.origins + c * aim.directions) + offsets[mesh]

        def refine(mesh: Number, line: _Line) -> _Line:
            last = line.roots_on(mesh - 1)
            roots, calls = follow(functools.partial(along, mesh), last, self.tolerance)
            return line._replace(
                roots=jax.tree.map(
                    lambda x, new: x.at[mesh].set(new), line.roots, roots
                ),
                calls=line.calls.at[mesh].set(calls),
            )

        scan = integrate_lines(jax.vmap(lambda z: coarsest(z).min(), 1), *aims)
        scan = jax.tree.map(lambda x: x[..., 0], scan)
        roots, calls = first_roots(
            lambda c: coarsest(aim.origins + c * aim.directions),
            scan.roots,
            scan.density > 0,
        )
        meshes = self.ladder.meshes
        roots = jax.tree.map(lambda x: jnp.tile(x, (meshes, 1)), roots)
        spent = jnp.zeros(meshes).at[0].set(scan.calls + calls)
        line = _Line(aim, 1 / self.found.shares[chosen[0]], offsets, scan, roots, spent)
        return lax.fori_loop(1, level + 1, refine, line)

    def read(self, level: Number, z: Float[Array, " d+1"]) -> Reading:
        """The scan's probability, changed on each mesh by the movement of its roots.

        One more solve, at a random point near the expected root, corrects for whatever
        the roots do not explain. So a root that is lost, or new, causes no bias.
        """
        line, run = self._line(level, z), jnp.arange(self.ladder.meshes) <= level
        start, probe = line.aim.start, line.aim.probe
        c = line.aim.expected + probe
        weight = jnp.where(c >= start, jnp.exp((probe**2 - c**2) / 2), 0)
        probed = (self.ladder.climb(line.at(c), level) + line.offsets).min(1)

        def explained(roots: Roots) -> Scalar:
            tails = normal_tails(jnp.maximum(roots.c, start))[1]
            return roots.signed_sum(tails - weight * (c > roots.c))

        moved = jax.vmap(explained)(line.roots) + weight * fails(probed)
        moved -= moved[0]
        value = jnp.where(
            self.likely,
            1 - line.weight * (line.scan.safe - moved),
            line.weight * (line.scan.probability + moved),
        )

        roots, nan = line.roots_on(level), jnp.isnan(probed) & run
        density = roots.density(start)
        extra = Extra(
            -line.offsets[:, roots.side] @ (density / jnp.abs(roots.slope))[:, None],
            density.sum()[None],
            (density @ roots.lost)[None],
            (line.scan.nan_part + weight * (nan[level] & ~nan[0]))[None],
        )
        extra = jax.tree.map(lambda each: line.weight * each, extra)
        nan_count = (line.scan.nan_count + nan.sum()).astype(float)[None]
        return Reading(
            (value * run)[:, None], line.calls + run, jnp.ones(1), nan_count, extra
        )

    def slopes(self, level: Number, z: Float[Array, " d+1"]) -> Slopes:
        """A change dg of the margin moves a root into failure by dg / |slope|."""
        line = self._line(level, z)

        def on(mesh: Number) -> Slopes:
            roots = line.roots_on(mesh)
            density = line.weight * roots.density(line.aim.start)

            def of_root(i: Number) -> Slopes:
                side = roots.side[i]
                (margin,), change, (slope,) = self.ladder.linearise(
                    lambda ladder, step: ladder(mesh, line.at(roots.c[i] + step))[
                        side, None
                    ]
                )
                gap = (margin + line.offsets[mesh, side]) / roots.slope[i]
                jumps = roots.lost[i] | ~(jnp.abs(gap) < LEAST_JUMP)
                departs = ~(jnp.abs(slope / roots.slope[i] - 1) < _MOST_DEPARTURE)
                marks = jnp.stack([jumps, departs & ~jumps, True]) * (mesh == level)
                speed = jnp.where(jumps, 0, change / jnp.abs(slope))
                return Slopes(-density[i] * speed[None], density[i] * marks)

            def add(state: tuple[Slopes, Array]) -> tuple[Slopes, Array]:
                i = jnp.argmax(state[1])
                return jax.tree.map(jnp.add, state[0], of_root(i)), state[1].at[i].set(
                    False
                )

            none = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_root, level))
            return lax.while_loop(lambda s: s[1].any(), add, (none, density > 0))[0]

        return difference(level, on)

    def gradient_status(self, evidence: Float[Array, " 3"]) -> Int[Array, ""]:
        jumping, departing = evidence[:2] / evidence[2]
        return flag(jumping > _MOST_JUMPING, EstimateStatus.GRADIENT_AT_JUMP) | flag(
            departing > _MOST_DEPARTING, EstimateStatus.WRONG_DERIVATIVE
        )

    def link(self, value: Array) -> Array:
        return _probit(jnp.clip(value, LEAST_PROBABILITY, _MOST_PROBABILITY))

    def unlink(self, linked: Array) -> Array:
        return normal_tails(linked)[0]

    def unlink_slope(self, linked: Array) -> Array:
        return norm.pdf(linked)

    def series(self, mean: Reading) -> Float[Array, "meshes 1"]:
        linked = self.link(mean.value)
        return linked - mean.extra.shift / norm.pdf(linked[-1])


@jax.custom_jvp
def _probit(p: Array) -> Array:
    """Φ⁻¹, which compiles in a fraction of the time of JAX's own."""
    return normal_score(2 * jnp.where(p < 0.5, p, p - 1))


_probit.defjvps(lambda change, score, _: change / norm.pdf(score))


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
