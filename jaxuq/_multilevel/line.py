"""One line's roots on each mesh, and the probability of its failing part.

Most lines cross the boundary once, near the design point's distance, and a secant finds
that root in a few solves. A scan takes about 45, and finds whatever else there is. In both
cases solves at random points, the probes, correct for what the roots do not explain. So the
choice between them changes the variance, and causes no bias.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Bool, Float, Scalar

from .._inputs.special import normal_tails
from .._reliability.lines import ROOTS, integrate_lines
from .._reliability.margin import MOST_SCORE, fails
from .ladder import Ladder, Number
from .roots import Followed, Roots, first_roots, follow
from .survey import Course


class Base(NamedTuple):
    """The line on the coarsest mesh."""

    probability: Scalar
    nan_part: Scalar  # The probability where the solver gave NaN.
    nan_count: Scalar
    missed: Scalar  # The probability, less that beyond the secant's one root.


class Line(NamedTuple):
    """One line on the meshes up to its level."""

    course: Course
    base: Base
    meshes: Followed  # With a first axis of meshes.
    weights: Float[Array, " 2"]  # Of the probes, on the meshes after the coarsest.

    def roots_on(self, mesh: Number) -> Roots:
        return jax.tree.map(lambda each: each[mesh], self.meshes.roots)

    def moved(self) -> Float[Array, " meshes"]:
        """Each mesh's probability minus that of the coarsest."""
        start, c = self.course.aim.start, _probes(self.course)

        def explained(roots: Roots) -> Scalar:
            tails = normal_tails(jnp.maximum(roots.c, start))[1]
            return roots.signed_sum(tails - (c > roots.c[:, None]) @ self.weights)

        probed = fails(self.meshes.probed) @ self.weights
        total = jax.vmap(explained)(self.meshes.roots) + probed
        return total - total[0]

    def nan_part(self, mesh: Number) -> Scalar:
        """The probability where this mesh or the coarsest gave NaN."""
        nan = jnp.isnan(self.meshes.probed)
        return self.base.nan_part + (nan[mesh] & ~nan[0]) @ self.weights


def _probes(course: Course) -> Float[Array, " 2"]:
    """One is normal about the expected root, and one uniform over the whole line."""
    near = course.aim.expected + course.aim.probe
    return jnp.stack([near, MOST_SCORE * (2 * course.spare - 1)])


def _weights(course: Course, both: Bool[Array, ""]) -> Float[Array, " 2"]:
    """The balance heuristic's weights, for both probes or for the first alone."""
    aim, c = course.aim, _probes(course)
    uniform = both * (jnp.abs(c) <= MOST_SCORE) / (2 * MOST_SCORE)
    weights = norm.pdf(c) / (norm.pdf(c - aim.expected) + uniform)
    return jnp.where((c >= aim.start) & jnp.r_[True, both], weights, 0)


def _expected_roots(course: Course) -> Roots:
    alike = (course.aim.expected, course.slope, course.side)
    c, slope, side = (jnp.full(ROOTS, each) for each in alike)
    first = jnp.arange(ROOTS) == 0
    return Roots(c, slope, side, first, jnp.zeros_like(first))


def _from_one_root(course: Course, found: Followed) -> Base:
    """The tail beyond the root, corrected by both probes."""
    c, weights = _probes(course), _weights(course, jnp.bool(True))
    root, nan = found.roots.c[0], jnp.isnan(found.probed)
    tail = normal_tails(jnp.maximum(root, course.aim.start))[1]
    missed = weights @ (fails(found.probed).astype(float) - (c > root))
    return Base(tail + missed, weights @ nan, nan.sum(dtype=float), missed)


def _scanned(
    ladder: Ladder, course: Course, base: Base, found: Followed
) -> tuple[Base, Followed]:
    """The same line with the probability and the roots of a scan."""

    def coarsest(z: Float[Array, " d"]) -> Float[Array, " sides"]:
        return ladder.coarsest(z) + course.offsets[0]

    aims = jax.tree.map(lambda each: each[..., None], course.aim)
    scan = integrate_lines(jax.vmap(lambda z: coarsest(z).min(), 1), *aims)
    scan = jax.tree.map(lambda each: each[..., 0], scan)
    roots, calls = first_roots(
        lambda c: coarsest(course.at(c)), scan.roots, scan.density > 0
    )
    missed = scan.probability - (base.probability - base.missed)
    base = Base(
        scan.probability, scan.nan_part, base.nan_count + scan.nan_count, missed
    )
    calls = (found.calls + scan.calls + calls).astype(jnp.int32)
    return base, Followed(roots, found.probed, calls)


def solve_line(
    ladder: Ladder,
    course: Course,
    level: Number,
    scans: Bool[Array, ""],
    tolerance: float,
) -> Line:
    """Find the line's roots on the coarsest mesh, and follow them up to `level`."""

    def along(mesh: Number, c: Scalar) -> Float[Array, " sides"]:
        return ladder(mesh, course.at(c)) + course.offsets[mesh]

    def on(mesh: Number, line: Line) -> Line:
        last = line.roots_on(jnp.maximum(mesh - 1, 0))
        wanted = jnp.r_[True, scans | (mesh == 0)]
        found = follow(partial(along, mesh), last, _probes(course), wanted, tolerance)
        base = lax.cond(mesh == 0, _from_one_root, lambda *_: line.base, course, found)
        base, found = lax.cond(
            scans & (mesh == 0),
            partial(_scanned, ladder, course),
            lambda *same: same,
            base,
            found,
        )
        meshes = jax.tree.map(
            lambda old, new: old.at[mesh].set(new), line.meshes, found
        )
        return line._replace(base=base, meshes=meshes)

    blank = Followed(_expected_roots(course), jnp.zeros(2), jnp.int32(0))
    blank = jax.tree.map(lambda x: jnp.stack([x] * ladder.meshes), blank)
    line = Line(course, Base(*jnp.zeros(4)), blank, _weights(course, scans))
    return lax.fori_loop(0, level + 1, on, line)
