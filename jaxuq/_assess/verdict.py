"""Whether to trust an assessment, and what to run next, in plain words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import listing
from .._runs.meshes import distinct_meshes
from .analysis import Analysis
from .band import MESH_MATTERS, Band, span
from .doubt import Doubt
from .exploration import LEAST_EXPLORED
from .sample import pick

# These three are chosen by judgement. An interval whose ends are within this factor is
# narrow enough to act on, and within the second, not worth narrowing.
NARROW, _TIGHT = 2.0, 1.2
# The observed order confirms the stated one within this share of it.
_SAME_ORDER = 0.1
# Derived: the prior holds no order below this, so slower data count as not converging.
_SLOWEST_ORDER = 0.35
# The boundary is outside the runs beyond this many half-widths from their middle.
_FAR_OUTSIDE = 1.5
# Below this upper bound, finding no failure is a statement rather than a lack of runs.
_NOTHING_FOUND = 1e-3
_MORE_RUNS = "Add runs near the failure boundary; suggest can choose them."
_BOUND_ONLY = (
    "Rely on the upper bound only, once you have checked the limit's side and units."
)
# A run is named if its error when left out is this many standard deviations of the outputs,
# and this many times the upper quartile of the others'. Chosen by judgement.
_OUTLIER, _OUTLIER_RATIO = 1.5, 3.0


class Verdict(NamedTuple):
    """The words, and whether they raise no doubt about the solver as it was run."""

    text: str
    confirmed: bool


def typical_failure(band: Band) -> Float[np.ndarray, " d"]:
    """The scores of a boundary point that is at the median distance from the runs' middle."""
    _, event, sample, _ = band.best
    by_extent = np.argsort(np.abs(event.coded(sample.z)).max(axis=1))
    return sample.z[by_extent[pick(sample.boundary_weights()[by_extent], 1)[0]]]


def _diverges(band: Band, point: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether the three finest meshes fail to converge at a point."""
    values = band.best.event.predict(np.tile(point, (3, 1)), sizes[:3]).margin
    steps = np.diff(values) / np.diff(np.log(sizes[:3]))
    slowest = (sizes[2] / sizes[0]) ** (_SLOWEST_ORDER / 2)
    return bool(slowest * abs(steps[0]) >= abs(steps[1]))


class MeshFindings(NamedTuple):
    """The doubts about the meshes, further remarks, and the best way to narrow."""

    doubts: list[Doubt]
    notes: list[str]
    further: str


def judge_meshes(band: Band, point: np.ndarray) -> MeshFindings:
    """What the meshes show at a point of the failure boundary."""
    event = band.best.event
    h, stated = event.surface.runs.h, event.surface.method.settings()["order"]
    if event.posterior.t is None:
        cause = "have no mesh sizes" if h is None else "are all on one mesh"
        note = (
            f"Mesh error is not covered, since the runs {cause}; run on three meshes "
        )
        note += "to cover it."
        return MeshFindings([], [note], _MORE_RUNS)
    sizes, (mesh, surrogate, _) = distinct_meshes(np.asarray(h)), band.shares
    finer = f"Add a run or two on a finer mesh, such as h = {sizes[0] / 2:.3g}."
    further = finer if mesh > surrogate else _MORE_RUNS
    notes: list[str] = []
    if len(sizes) == 2:
        doubt = Doubt("two meshes cannot confirm an order of convergence", finer)
        return MeshFindings(
            [doubt._replace(points=point[None], mesh=0.0)], notes, further
        )
    diverges = mesh > MESH_MATTERS and _diverges(band, point, sizes)
    if mesh > MESH_MATTERS and not diverges:
        order = event.posterior.learned.mesh_error.order
        if stated is None:
            notes.append(
                "If the solver's order is known, stating it may narrow the interval."
            )
        elif abs(order / stated - 1) > _SAME_ORDER:
            notes.append(f"The runs do not confirm order {stated:g}.")
    doubts = []
    if diverges:
        reason = "the meshes are too coarse to show convergence"
        doubts.append(Doubt(reason, finer, point[None], 0.0))
    elif span(*band.seen) > NARROW and mesh > surrogate:
        doubts.append(Doubt("the meshes are too coarse", finer))
    return MeshFindings(doubts, notes, further)


def _judge_surface(band: Band, point: np.ndarray, excused: bool) -> list[Doubt]:
    if band.value == 1 and 1 - band.seen[0] < _NOTHING_FOUND:
        return [
            Doubt(
                "every point of the surface fails",
                "Check the threshold's side and units.",
            )
        ]
    if band.value == 0 and band.seen[1] < _NOTHING_FOUND:
        return [Doubt("no failure was found on the surface", _BOUND_ONLY)]
    remedy = _BOUND_ONLY if band.upper < LEAST_EXPLORED else _MORE_RUNS
    if np.abs(band.best.event.coded(point[None])).max() > _FAR_OUTSIDE:
        return [Doubt("failure lies well outside the range of the runs", remedy)]
    if span(*band.seen) > NARROW and not excused:
        return [Doubt("the runs say too little about the surface near failure", remedy)]
    return []


def _outlier(band: Band) -> list[str]:
    """A note on a run that the others contradict, since it may be a failed solve."""
    event, standing = band.best.event, band.standing
    errors = np.abs(event.errors)
    worst = np.argmax(errors)
    others = errors[standing.point != standing.point[worst]]
    if errors[worst] < max(_OUTLIER, _OUTLIER_RATIO * np.quantile(others, 0.75)):
        return []
    return [
        f"The run at {event.space.describe(event.z[worst])} gave "
        f"{event.surface.runs.y[worst]:.4g}, far from what the others predict; check it."
    ]


def _extent(lower: float, upper: float) -> str:
    subject, interval = "the probability", "the interval"
    if lower > 0.5:  # It is then the chance of survival that needs its digits.
        lower, upper = 1 - upper, 1 - lower
        subject, interval = "the chance of survival", "the interval of 1 - P"
    if upper < 1000 * lower:
        return f"{interval} spans a factor of {upper / lower:.3g}"
    return f"{subject} could be anything up to {upper:.2g}"


def _sentences(doubts: list[Doubt]) -> tuple[str, list[str]]:
    reasons = "; ".join(dict.fromkeys(doubt.reason for doubt in doubts))
    return reasons, list(dict.fromkeys(doubt.remedy for doubt in doubts))


def verdict(analysis: Analysis) -> Verdict:
    """The verdict starts with "Trust this", "Provisional" or "Do not rely on this value"."""
    band, untested = analysis.band, analysis.untested
    point, extent = typical_failure(band), _extent(band.lower, band.upper)
    meshes, width = judge_meshes(band, point), span(band.lower, band.upper)
    doubts = [*analysis.faults, *meshes.doubts]
    if not analysis.faults:
        doubts += _judge_surface(band, point, bool(doubts))
    if width > NARROW and not (doubts or untested):
        doubts.append(Doubt("the runs say too little about the surface", _MORE_RUNS))
    missing, runs = _sentences(untested)
    if doubts:
        reasons, remedies = _sentences(doubts)
        link = "although" if width <= NARROW else "and"
        words = [f"Do not rely on this value: {reasons}, {link} {extent}.", *remedies]
        words += _outlier(band)
        if untested and not analysis.faults:
            words += [f"Also, {missing}.", *runs]
    elif untested:
        words = [
            f"Provisional: {extent}, but {missing}.",
            *runs,
            "suggest lists the runs to add.",
        ]
    elif band.best.event.posterior.t is None:
        words = [f"Trust this for the solver as it was run: {extent}."]
    elif width > _TIGHT:
        further = meshes.further[0].lower() + meshes.further[1:]
        words = [
            f"Trust this: {extent}, mesh error included.",
            f"To narrow it: {further}",
        ]
    else:
        return Verdict(
            f"Trust this: {extent}, mesh error included. No more runs are needed.", True
        )
    return Verdict(" ".join(words + meshes.notes), not (doubts or untested))


def despite_failures(text: str, failed: Sequence[int], total: int, noun: str) -> str:
    """A verdict on the runs that finished, when those with these labels did not."""
    if not failed:
        return text
    if text.startswith("Trust this"):
        text = "From the other runs alone, " + text.partition(": ")[2]
    return (
        f"Do not rely on this value yet: {len(failed)} of {total} runs failed and are left "
        f"out ({noun}{'s' * (len(failed) > 1)} {listing(failed)}). A solver may crash because "
        "the part is near failure, and then this probability is too low. Mend the cause and "
        "try again. " + text.replace(" No more runs are needed.", "")
    )
