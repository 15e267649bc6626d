"""Whether runs have tested the failure boundary.

The thresholds are tuned on the development families of the calibration benchmark.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._runs.meshes import distinct_meshes, main_mesh
from .._surrogates.process.kernel import Distances
from .band import Band
from .doubt import Doubt
from .sample import pick
from .space import Scores
from .standing import SPARE_RUNS

# A design point stands for a part of the boundary that must be tested, if it has this
# share of the probability. A run tests it within this many normal scores, or within this
# share of its own distance.
_MAJOR, _CLOSE, _CLOSE_SHARE = 0.15, 0.6, 0.25
# That run must be this close to the boundary, in β; or two must lie on either side, this
# far apart at most.
_ON, _BRACKET = 0.1, 0.3
# On a rough surface, close means this share of the distance.
_CLOSER = 0.7
# A confirming run aims this far to one side of the boundary; less far at a design point.
_ASIDE, _JUST_ASIDE = 0.25, 0.05
_CANDIDATES = 32
# Derived: fewer meshes cannot show an order of convergence.
_MESHES = 3


class Part(NamedTuple):
    """A design point, the runs near its part of the boundary, and likely points of that."""

    point: Float[np.ndarray, " d"]
    runs: Bool[np.ndarray, " n"]
    likely: Scores


def untested_boundary(band: Band) -> list[Doubt]:
    """Runs must lie on the boundary and on both sides, on two meshes, and be predicted."""
    _, event, sample, _ = band.best
    if sample.rarer == 0:
        return []
    standing, parts = band.standing, _parts(band)
    wanted: list[tuple[str, Scores]] = []
    missed = [part for part in parts if not _is_pinned(band, part.point)]
    for sign, side in ((-1, "failing"), (1, "safe")):
        if not (standing.near & ((standing.margins < 0) == (sign < 0))).any():
            if missed:  # The run at a design point can serve for this too.
                point = missed.pop(0).point
                point = point * (
                    1
                    - sign
                    * sample.side
                    * _JUST_ASIDE
                    / np.maximum(np.linalg.norm(point), 1)
                )
            else:
                miss = sample.offsets(sample.margin) / (sign * _ASIDE) - 1
                point = sample.z[np.argmin(4 * miss**2 + (sample.z**2).sum(axis=1) / 4)]
            wanted.append(
                (
                    f"no run lies near the failure boundary on its {side} side",
                    point[None],
                )
            )
    if missed:
        points = np.array([part.point for part in missed])
        wanted.append(("no run has tested one of the likeliest ways to fail", points))
    if not wanted:
        wanted += _unpredicted(band, parts)
    mesh, why = _other_mesh(band)
    doubts: list[Doubt] = []
    for reason, points in wanted:
        own = None if doubts else mesh
        on = "" if own is None else f" on h = {own:.3g}"
        doubts.append(
            Doubt(
                reason, f"Run near {event.space.describe(points[0])}{on}.", points, own
            )
        )
    if why and doubts:
        doubts.append(Doubt(why, doubts[0].remedy))
    elif mesh is not None and not doubts:
        point = event.z[
            [np.argmin(np.where(standing.near, np.abs(standing.offsets), np.inf))]
        ]
        remedy = f"Run {event.space.describe(point[0])} on h = {mesh:.3g}."
        doubts.append(
            Doubt(
                why or "the failure boundary was run on one mesh only",
                remedy,
                point,
                mesh,
            )
        )
    return doubts or _unrefined(band, parts)


def _unrefined(band: Band, parts: list[Part]) -> list[Doubt]:
    """Each part of a rough boundary needs one point on three meshes.

    Another way to fail may have quite another mesh error, which the process would take
    for roughness in the inputs.
    """
    event, standing = band.best.event, band.standing
    if event.posterior.t is None or not standing.roughness:
        return []
    h = np.asarray(event.surface.runs.h)
    sizes, doubts = distinct_meshes(h), []
    mesh = np.searchsorted(sizes, h, side="right") - 1
    for part in parts:
        rows = np.flatnonzero(part.runs)
        done = [np.unique(mesh[standing.point == standing.point[row]]) for row in rows]
        distances = np.linalg.norm(event.z[rows] - part.point, axis=1)
        best = np.lexsort((distances, [-len(each) for each in done]))[0]
        # Those in most use first, so as not to ask for a costly mesh.
        others = [k for k in np.argsort(-np.bincount(mesh)) if k not in done[best]]
        for k in others[: max(_MESHES - len(done[best]), 0)]:
            point = event.z[[rows[best]]]
            reason = "no point near the failure boundary was run on three meshes"
            remedy = f"Run {event.space.describe(point[0])} on h = {sizes[k]:.3g}."
            doubts.append(Doubt(reason, remedy, point, sizes[k]))
    return doubts


def _reach(point: np.ndarray) -> float:
    return max(_CLOSE, _CLOSE_SHARE * float(np.linalg.norm(point)))


def _parts(band: Band) -> list[Part]:
    """The parts of the boundary that stand for much of the probability, the greatest first."""
    (_, event, sample, _), standing = band.best, band.standing
    z, weights = sample.z[standing.boundary], sample.weights[standing.boundary]
    points: list[np.ndarray] = []
    for point in sorted(sample.design_points, key=np.linalg.norm):
        if all(np.linalg.norm(point - other) > 2 * _reach(point) for other in points):
            points.append(point)
    centres = np.array(points or [z[np.argmin(np.linalg.norm(z, axis=1))]])
    of_sample, of_run = (
        Distances.of(a, centres).between.argmin(axis=1) for a in (z, event.z)
    )
    shares = np.bincount(of_sample, weights, len(centres)) / weights.sum()
    return [
        Part(
            centres[i],
            standing.near & (of_run == i),
            z[pick(weights * (of_sample == i), _CANDIDATES)],
        )
        for i in np.argsort(-shares)
        if shares[i] >= min(_MAJOR, shares.max())
    ]


def _is_pinned(band: Band, point: Float[np.ndarray, " d"]) -> bool:
    """Whether runs fix the place of the boundary at a design point."""
    z, standing = band.best.event.z, band.standing
    distances = np.linalg.norm(z - point, axis=1)
    close = distances <= _reach(point) * (_CLOSER if standing.roughness else 1)
    if (distances <= _BRACKET).any() or (
        close & (np.abs(standing.offsets) <= _ON)
    ).any():
        return True
    # At a jump no output is near the limit, so only a pair of runs can fix it.
    along, failed = z @ point / (np.linalg.norm(point) + 1e-100), standing.margins < 0
    return bool(
        (np.abs(along[close & failed, None] - along[close & ~failed]) <= _BRACKET).any()
    )


def _unpredicted(band: Band, parts: list[Part]) -> list[tuple[str, Scores]]:
    """Runs near the boundary must have been foreseen by the others.

    A rough surface says little of one part from the rest. Each part then needs enough such
    runs to fix a plane on their own, with one to spare.
    """
    event, standing = band.best.event, band.standing
    if not standing.roughness:
        least, groups = SPARE_RUNS, [parts[0]._replace(runs=standing.near)]
        reason = "too few runs near the failure boundary have tested the surface"
    else:
        least, groups = event.space.dimension + SPARE_RUNS, parts
        reason = "the surface failed to predict some runs, so the boundary needs more of its own"
    z, points = event.z, []
    for part in groups:
        for _ in range(least - standing.points(part.runs & standing.predicted)):
            points.append(
                part.likely[Distances.of(part.likely, z).between.min(axis=1).argmax()]
            )
            z = np.vstack([z, points[-1]])
    return [(reason, np.array(points))] if points else []


def _other_mesh(band: Band) -> tuple[float | None, str]:
    """A mesh for the boundary, if it has seen only one; and any graver reason to run it."""
    event = band.best.event
    if event.posterior.t is None:
        return None, ""
    h = np.asarray(event.surface.runs.h)
    sizes = distinct_meshes(h)
    mesh = np.searchsorted(sizes, h, side="right") - 1
    usual, seen = (
        np.searchsorted(sizes, main_mesh(h)),
        np.unique(mesh[band.standing.near]),
    )
    if len(seen) > 1:
        return None, ""
    other = sizes[
        usual if len(seen) and seen[0] != usual else usual - 1 if usual else 1
    ]
    if not band.standing.refined_once:
        return other, ""
    return other, (
        "only one point was run on several meshes, which cannot show how the mesh error "
        "varies with the inputs"
    )
