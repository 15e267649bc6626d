"""The failure probability along a line, as the quantity that the levels average.

Whether a point fails changes between meshes rarely and by a whole unit. The probability
along a line changes always, and only as far as the mesh error moves its root.

Each mesh's margin is offset by its own error at the line's design point. The roots then
lie near those of the continuum even on a mesh whose probability is far off, and little is
left of the differences. `series` takes the offsets out again.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._inputs.special import normal_score, normal_tails
from .._reliability.outcome import EstimateStatus, flag
from .answer import Goal
from .ladder import Ladder, Number, difference
from .line import solve_line
from .quantity import Quantity, Reading, Slopes
from .roots import LEAST_JUMP
from .survey import Survey, survey

# Measured on smooth boundaries: a line's solves on the coarsest mesh if it is scanned, and
# on each other.
_SCAN_CALLS, _FOLLOW_CALLS = 45, 3
# The constants below were chosen by judgement.
# A secant's last step is this share of rtol at most, and its error is far smaller.
_ROOT_SHARE, _LOOSEST_ROOT = 0.1, 1e-3
# Lines are scanned while one root each would get this share of the probability wrong.
_MOST_IRREGULAR = 2e-3
# The finest level then takes so many lines at least, and each before so many times more, up
# to a limit.
_FINEST_LINES, _LINE_RATIO, _ENOUGH_LINES = 32, 8.0, 2048
# Level 0 takes so many in any case. The value may need far fewer, but a derivative is less
# even than it, and with fewer every replicate may misjudge a mode's share alike.
_COARSEST_LINES = 1024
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
    rare: Float[Array, " 1"]  # That of the rarer side, on the coarsest mesh.
    irregular: Float[Array, " 1"]  # How much of that one smooth root does not explain.


class LineProbability(Quantity):
    """The probability along a line, for a ladder of each limit's margin."""

    survey: Survey
    scans: Bool[Array, ""]
    tolerance: float = eqx.field(static=True)

    @classmethod
    def of(
        cls, ladder: Ladder, goal: Goal, chunk_size: int | None, key: PRNGKeyArray
    ) -> "LineProbability":
        """Survey the boundary, and aim the lines at it."""
        found, calls = survey(ladder, goal, chunk_size, key)
        tolerance = min(_ROOT_SHARE * goal.rtol, _LOOSEST_ROOT)
        return cls(ladder, calls, found, jnp.bool(True), tolerance)

    @property
    def dimension(self) -> int:
        return self.survey.dimension

    def usual_calls(self) -> Float[np.ndarray, " meshes"]:
        return np.r_[_SCAN_CALLS, [_FOLLOW_CALLS] * (self.ladder.meshes - 1)]

    def after(self, sums: Reading) -> "LineProbability":
        """Scan the first lines, and later ones unless one root has explained all so far."""
        regular = sums.extra.irregular < _MOST_IRREGULAR * sums.extra.rare
        return dataclasses.replace(self, scans=~regular[0])

    def least_samples(self) -> Int[Array, " levels"]:
        """Roots that come and go between meshes show in few lines, and then greatly."""
        from_finest = np.arange(self.ladder.meshes)[::-1]
        lines = np.minimum(_FINEST_LINES * _LINE_RATIO**from_finest, _ENOUGH_LINES)
        return jnp.where(self.scans, lines.astype(int), 0).at[0].max(_COARSEST_LINES)

    def least_variance(
        self, variance: Float[Array, "levels 1"], falls: Float[Array, "levels 1"]
    ) -> Float[Array, "levels 1"]:
        """A probe meets such a root more rarely on a finer mesh, but it counts as much.

        That variance falls as the mesh error does, and not as its square. A fine level
        may have met none yet, so it takes its variance from the levels before.
        """
        least = [0 * variance[0]] * 2
        for level in range(2, len(variance)):
            least.append(jnp.maximum(least[-1], variance[level - 1]) * falls[level])
        return jnp.where(self.scans, jnp.stack(least), 0)

    def read(self, level: Number, z: Float[Array, " dimension"]) -> Reading:
        """The probability on the coarsest mesh, and on each other as its roots move."""
        course, run = self.survey.course(z), jnp.arange(self.ladder.meshes) <= level
        line = solve_line(self.ladder, course, level, self.scans, self.tolerance)
        base, start, likely = line.base, course.aim.start, self.survey.likely
        failing = base.probability + line.moved()
        rare = jnp.where(likely, normal_tails(start)[1] - failing, failing)
        value = jnp.where(likely, 1 - course.weight * rare, course.weight * rare)

        first, roots = line.roots_on(jnp.int32(0)), line.roots_on(level)
        density, nan = roots.density(start), jnp.isnan(line.meshes.probed)
        extra = Extra(
            -course.offsets[:, roots.side] @ (density / jnp.abs(roots.slope)),
            density.sum(),
            density @ roots.lost,
            line.nan_part(level),
            rare[0],
            jnp.abs(base.missed) + first.density(start) @ first.lost,
        )
        return Reading(
            jnp.where(run, value, 0)[:, None],
            line.meshes.calls.astype(float),
            jnp.ones(1),
            (base.nan_count + nan[1:].sum())[None],
            jax.tree.map(lambda each: course.weight * each[..., None], extra),
        )

    def slopes(self, level: Number, z: Float[Array, " dimension"]) -> Slopes:
        """A change dg of the margin moves a root into failure by dg / |slope|."""
        course = self.survey.course(z)
        # A stretch of little probability may yet have a large derivative, so always scan.
        line = solve_line(self.ladder, course, level, jnp.bool(True), self.tolerance)

        def on(mesh: Number) -> Slopes:
            roots = line.roots_on(mesh)
            density = course.weight * roots.density(course.aim.start)

            def of_root(i: Number) -> Slopes:
                side = roots.side[i]
                (margin,), change, (slope,) = self.ladder.linearise(
                    mesh, course.at(roots.c[i]), course.aim.directions, side[None]
                )
                gap = (margin + course.offsets[mesh, side]) / roots.slope[i]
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
