"""Whether runs have tested the failure boundary.

The thresholds are tuned on the development families of the calibration benchmark.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._runs.ladders import Ladder, Mesh, with_size
from .._surrogates.process.kernel import Distances
from .band import Band
from .convergence import REFINED_ONCE
from .doubt import Doubt
from .sample import pick
from .space import Scores
from .standing import SPARE_RUNS

# A design point stands for a part of the boundary that must be tested, if it has this
# share of the probability. A run tests it within this many normal scores, or within this
# share of its own distance.
_MAJOR, _CLOSE, _CLOSE_SHARE = 0.15, 0.6, 0.25
# That run must be this close to the boundary, in β. A pair on either side may be this far
# apart.
_ON, _BRACKET = 0.1, 0.4
# A confirming run aims this far to one side of the boundary; less far at a design point.
_ASIDE, _JUST_ASIDE = 0.25, 0.05
# Near a kink, the point on three meshes must be this much closer.
_CLOSER = 0.6
_CANDIDATES = 32
# Derived: fewer meshes cannot show an order of convergence.
_MESHES = 3


class Wanted(NamedTuple):
    """Why some points should be run, and their scores."""

    reason: str
    points: Scores


class Part(NamedTuple):
    """A design point, the runs near its part of the boundary, and likely points of that."""

    point: Float[np.ndarray, " d"]
    runs: Bool[np.ndarray, " n"]
    likely: Scores


def untested_boundary(band: Band) -> list[Doubt]:
    """Runs must lie on the boundary and on both sides, on several meshes, and be predicted."""
    _, event, sample, _ = band.best
    if sample.rarer == 0:
        return []
    parts = _parts(band)
    wanted = _unplaced(band, parts) or _unpredicted(band, parts)
    if not wanted:
        return _unrefined(band, parts)
    doubts: list[Doubt] = []
    for reason, points in wanted:
        mesh = None if doubts else _other_mesh(band)
        on = "" if mesh is None else f" on {event.meshes.describe(mesh)}"
        doubts.append(
            Doubt(
                reason, f"Run near {event.space.describe(points[0])}{on}.", points, mesh
            )
        )
    if band.standing.refined_once:
        doubts.append(Doubt(REFINED_ONCE, doubts[0].remedy))
    return doubts


def _unplaced(band: Band, parts: list[Part]) -> list[Wanted]:
    """The runs that are wanted at the design points, and on a side that has none."""
    standing, sample = band.standing, band.best.sample
    missed = [point for part in parts for point in _pins(band, part.point)]
    wanted = []
    sides = (-1, "failing", standing.failing), (1, "safe", standing.safe)
    for sign, side, runs in sides:
        if (standing.near & runs).any():
            continue
        if missed:  # A run at a design point can serve for this too.
            point = _aside(missed.pop(0), sign * sample.side * _JUST_ASIDE)
        else:
            miss = sample.offsets(sample.margin) / (sign * _ASIDE) - 1
            point = sample.z[np.argmin(4 * miss**2 + (sample.z**2).sum(axis=1) / 4)]
        reason = f"no run lies near the failure boundary on its {side} side"
        wanted.append(Wanted(reason, point[None]))
    if missed:
        wanted.append(
            Wanted(
                "no run has tested one of the likeliest ways to fail", np.array(missed)
            )
        )
    return wanted


def _aside(point: Float[np.ndarray, " d"], distance: float) -> Float[np.ndarray, " d"]:
    """A point moved towards the origin."""
    return point * (1 - distance / np.maximum(np.linalg.norm(point), 1))


def _unrefined(band: Band, parts: list[Part]) -> list[Doubt]:
    """Where the mesh matters, each design point needs one point on three meshes.

    Only that shows the order there. It matters on any rough surface, since another way to
    fail may have quite another mesh error, which the process would take for roughness.
    """
    return [
        doubt
        for j, ladder in band.best.event.meshes.refined.items()
        for doubt in _unrefined_size(band, parts, j, ladder)
    ]


def _unrefined_size(
    band: Band, parts: list[Part], j: int, ladder: Ladder
) -> list[Doubt]:
    event, standing, meshes = band.best.event, band.standing, band.best.event.meshes
    # Those in most use come first, so as not to ask for a costly mesh.
    serving, least = np.argsort(-np.bincount(ladder.level)), _MESHES
    plural = meshes.plural(j)
    if band.shares.matters(j):
        reason = f"no likely point of failure was run on the three finest {plural}"
        serving = serving[serving < _MESHES]
    elif not standing.smooth:
        reason = f"no likely point of failure was run on three {plural}"
    elif len(np.unique(ladder.level[standing.near])) == 1:
        one = f"value of {ladder.name}" if meshes.named else "mesh"
        least, reason = 2, f"the failure boundary was run on one {one} only"
    else:
        return []
    reason = REFINED_ONCE if standing.refined_once else reason
    # The runs of a series differ in this size alone.
    rest = [each.level for each in meshes.ladders if each is not ladder]
    series = np.unique([standing.point, *rest], axis=1, return_inverse=True)[1]
    doubts = []
    for part in parts:
        distances = np.linalg.norm(event.z - part.point, axis=1)
        reach = _reach(part.point) * (1 if standing.smooth else _CLOSER)
        rows = np.flatnonzero(distances <= max(reach, distances.min()))
        done = [
            np.intersect1d(ladder.level[series == series[i]], serving) for i in rows
        ]
        best = np.lexsort((distances[rows], [-len(each) for each in done]))[0]
        others, point = [k for k in serving if k not in done[best]], event.z[rows[best]]
        for k in others[: max(least - len(done[best]), 0)]:
            mesh = with_size(meshes.h[rows[best]], j, ladder.sizes[k])
            remedy = f"Run {event.space.describe(point)} on {meshes.describe(mesh)}."
            doubts.append(Doubt(reason, remedy, point[None], mesh))
    return doubts


def _reach(point: np.ndarray) -> float:
    return max(_CLOSE, _CLOSE_SHARE * float(np.linalg.norm(point)))


def _parts(band: Band) -> list[Part]:
    """The parts of the boundary that stand for much of the probability, the greatest first."""
    (_, event, sample, _), standing = band.best, band.standing
    z = event.space.own(sample.z[standing.boundary])
    weights = sample.weights[standing.boundary]
    points: list[np.ndarray] = []
    for whole in sorted(sample.design_points, key=np.linalg.norm):
        point = event.space.own(whole)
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


def _pins(band: Band, point: Float[np.ndarray, " d"]) -> list[Float[np.ndarray, " d"]]:
    """The runs that are still needed to fix the boundary's place at a design point.

    One run on it will do for a smooth surface. A rough one may jump there, so it needs a
    run on each side.
    """
    z, standing, side = band.best.event.z, band.standing, band.best.sample.side
    distances = np.linalg.norm(z - point, axis=1)
    close = distances <= _reach(point)
    if standing.smooth:
        on = close & (np.abs(standing.offsets) <= _ON) | (distances <= _BRACKET / 2)
        return [] if on.any() else [point]
    radius = np.linalg.norm(point) + 1e-100
    rarer, other = (standing.failing, standing.safe)[::side]
    beyond = z @ point / radius - radius
    if (np.abs(beyond[close & rarer, None] - beyond[close & other]) <= _BRACKET).any():
        return []
    snug = close & (np.abs(beyond) <= _BRACKET / 2)
    ends = ((-1, rarer), (1, other))
    return [
        _aside(point, sign * _BRACKET / 3)
        for sign, runs in ends
        if not (snug & runs).any()
    ]


def _unpredicted(band: Band, parts: list[Part]) -> list[Wanted]:
    """Runs near the boundary must have been foreseen by the others.

    A rough surface says little of one part from the rest. Each part then needs enough such
    runs to fix a plane on their own, with one to spare.
    """
    event, standing = band.best.event, band.standing
    if not standing.roughness:
        least, groups = SPARE_RUNS, [parts[0]._replace(runs=standing.near)]
        reason = "too few runs near the failure boundary have tested the surface"
    else:
        least, groups = standing.unknowns + SPARE_RUNS, parts
        reason = "the surface failed to predict some runs, so the boundary needs more of its own"
    z, points = event.z, []
    for part in groups:
        for _ in range(least - standing.points(part.runs & standing.predicted)):
            points.append(
                part.likely[Distances.of(part.likely, z).between.min(axis=1).argmax()]
            )
            z = np.vstack([z, points[-1]])
    return [Wanted(reason, np.array(points))] if points else []


def _other_mesh(band: Band) -> Mesh | None:
    """A second mesh for the boundary, if it has seen only the usual value of some size."""
    meshes = band.best.event.meshes
    for j, (_, sizes, level, usual) in meshes.refined.items():
        if (level[band.standing.near] == usual).all():
            return with_size(meshes.main, j, sizes[usual - 1 if usual else 1])
    return None
