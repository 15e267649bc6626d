"""Whether runs have tested the failure boundary.

The thresholds are tuned on the development families of the calibration benchmark.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._runs.meshes import distinct_meshes, main_mesh
from .._surrogates.process.kernel import Distances
from .band import MESH_MATTERS, Band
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
_REFINED_ONCE = (
    "only one point was run on several meshes, which cannot show how the mesh error "
    "varies with the inputs"
)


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
        on = "" if mesh is None else f" on h = {mesh:.3g}"
        doubts.append(
            Doubt(
                reason, f"Run near {event.space.describe(points[0])}{on}.", points, mesh
            )
        )
    if band.standing.refined_once:
        doubts.append(Doubt(_REFINED_ONCE, doubts[0].remedy))
    return doubts


def _unplaced(band: Band, parts: list[Part]) -> list[Wanted]:
    """The runs that are wanted at the design points, and on a side that has none."""
    standing, sample = band.standing, band.best.sample
    missed = [point for part in parts for point in _pins(band, part.point)]
    wanted = []
    for sign, side in ((-1, "failing"), (1, "safe")):
        if (standing.near & ((standing.margins < 0) == (sign < 0))).any():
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
    event, standing = band.best.event, band.standing
    if event.posterior.t is None:
        return []
    h = np.asarray(event.surface.runs.h)
    sizes, doubts = distinct_meshes(h), []
    mesh = np.searchsorted(sizes, h, side="right") - 1
    # Those in most use come first, so as not to ask for a costly mesh.
    serving = np.argsort(-np.bincount(mesh))
    if band.shares[0] > MESH_MATTERS:
        least, reason = (
            _MESHES,
            "no likely point of failure was run on the three finest meshes",
        )
        serving = serving[serving < _MESHES]
    elif not standing.smooth:
        least, reason = _MESHES, "no likely point of failure was run on three meshes"
    elif len(np.unique(mesh[standing.near])) == 1:
        least, reason = 2, "the failure boundary was run on one mesh only"
    else:
        return []
    for part in parts:
        distances = np.linalg.norm(event.z - part.point, axis=1)
        reach = _reach(part.point) * (1 if standing.smooth else _CLOSER)
        rows = np.flatnonzero(distances <= max(reach, distances.min()))
        done = [
            np.intersect1d(mesh[standing.point == standing.point[row]], serving)
            for row in rows
        ]
        best = np.lexsort((distances[rows], [-len(each) for each in done]))[0]
        others = [k for k in serving if k not in done[best]]
        for k in others[: max(least - len(done[best]), 0)]:
            point = event.z[[rows[best]]]
            remedy = f"Run {event.space.describe(point[0])} on h = {sizes[k]:.3g}."
            doubts.append(
                Doubt(
                    _REFINED_ONCE if standing.refined_once else reason,
                    remedy,
                    point,
                    sizes[k],
                )
            )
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
    radius, rarer = np.linalg.norm(point) + 1e-100, side * standing.margins < 0
    beyond = z @ point / radius - radius
    if (np.abs(beyond[close & rarer, None] - beyond[close & ~rarer]) <= _BRACKET).any():
        return []
    snug = close & (np.abs(beyond) <= _BRACKET / 2)
    ends = ((-1, rarer), (1, ~rarer))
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
        least, groups = event.space.dimension + SPARE_RUNS, parts
        reason = "the surface failed to predict some runs, so the boundary needs more of its own"
    z, points = event.z, []
    for part in groups:
        for _ in range(least - standing.points(part.runs & standing.predicted)):
            points.append(
                part.likely[Distances.of(part.likely, z).between.min(axis=1).argmax()]
            )
            z = np.vstack([z, points[-1]])
    return [Wanted(reason, np.array(points))] if points else []


def _other_mesh(band: Band) -> float | None:
    """A second mesh for the boundary, if it has seen only the one with most runs."""
    event = band.best.event
    if event.posterior.t is None:
        return None
    h = np.asarray(event.surface.runs.h)
    sizes = distinct_meshes(h)
    usual = np.searchsorted(sizes, main_mesh(h))
    if (np.searchsorted(sizes, h[band.standing.near], side="right") - 1 != usual).any():
        return None
    return sizes[usual - 1 if usual else 1]
