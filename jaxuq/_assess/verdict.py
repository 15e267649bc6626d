"""Whether to trust an assessment, and what to run next, in plain words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import listing
from .analysis import NEGLIGIBLE, Analysis, Finding
from .band import Band, span
from .convergence import MeshFindings, coverage, go_finer, judge_meshes
from .doubt import Doubt
from .exploration import LEAST_EXPLORED, least_ruled_out
from .sample import pick

# An interval whose ends are within this factor is narrow enough to act on, and within the
# second, not worth narrowing. Both are chosen by judgement.
NARROW, _TIGHT = 2.0, 1.2
# An untested lower end shows that an allowed probability is passed, if it is so many times
# that. Chosen by judgement.
_CLEARLY = 10.0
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


def mesh_findings(band: Band) -> MeshFindings:
    """What the meshes show at a point of the failure boundary."""
    event, point = band.best.event, typical_failure(band)
    return judge_meshes(event.surface, band.shares, point, event.by_mesh(point))


def _further(band: Band) -> str:
    """The best way to narrow an interval."""
    if band.shares.mesh <= band.shares.surrogate:
        return _MORE_RUNS
    return go_finer(band.best.event.meshes, int(np.argmax(band.shares.sizes)))


def _objections(finding: Finding, wide: bool) -> MeshFindings:
    """The reasons not to rely on a value. Its own width is one only if the whole is `wide`."""
    band, (doubts, notes) = finding.band, mesh_findings(finding.band)
    wide = wide and span(*band.seen) > NARROW
    if wide and not doubts and band.shares.mesh > band.shares.surrogate:
        plural = band.best.event.meshes.plural(int(np.argmax(band.shares.sizes)))
        doubts = [Doubt(f"the {plural} are too coarse", _further(band))]
    if not finding.faults:
        doubts = doubts + _judge_surface(band, wide and not doubts)
    return MeshFindings(finding.faults + doubts, notes)


def _judge_surface(band: Band, wide: bool) -> list[Doubt]:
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
    if np.abs(band.best.event.coded(typical_failure(band)[None])).max() > _FAR_OUTSIDE:
        return [Doubt("failure lies well outside the range of the runs", remedy)]
    if wide:
        return [Doubt("the runs say too little about the surface near failure", remedy)]
    return []


def _outlier(band: Band) -> list[str]:
    """A note on a run that the others contradict, since it may be a failed solve."""
    event, standing = band.best.event, band.standing
    errors = np.abs(standing.errors)
    worst = np.argmax(errors)
    others = errors[standing.point != standing.point[worst]]
    if errors[worst] < max(_OUTLIER, _OUTLIER_RATIO * np.quantile(others, 0.75)):
        return []
    own = f"{event.surface.runs.y[worst]:.4g},"
    gave = own if len(event.outputs) == 1 else "a margin"
    return [
        f"The run at {event.space.describe(event.z[worst])} gave {gave} "
        "far from what the others predict; check it."
    ]


def _extent(lower: float, upper: float) -> str:
    subject, interval = "the probability", "the interval"
    if lower > 0.5:  # It is then the chance of survival that needs its digits.
        lower, upper = 1 - upper, 1 - lower
        subject, interval = "the chance of survival", "the interval of 1 - P"
    if upper < 1000 * lower:
        return f"{interval} spans a factor of {upper / lower:.3g}"
    return f"{subject} could be anything up to {upper:.2g}"


def sentences(doubts: list[Doubt]) -> tuple[str, list[str]]:
    reasons = "; ".join(dict.fromkeys(doubt.reason for doubt in doubts))
    return reasons, list(dict.fromkeys(doubt.remedy for doubt in doubts))


def _about(doubts: Sequence[tuple[Finding, list[Doubt]]], named: bool) -> list[Doubt]:
    """The doubts of several requirements, each reason once, with those that it concerns."""
    concerned: dict[str, list[str]] = {}
    for finding, own in doubts:
        for doubt in own:
            concerned.setdefault(doubt.reason, []).append(str(finding.requirement.name))
    said, found = set(), []
    for _, own in doubts:
        for doubt in own:
            names = list(dict.fromkeys(concerned[doubt.reason]))
            suffix = f" (for {listing(names, 3)})" if named else ""
            found += [doubt._replace(reason=doubt.reason + suffix)] * (
                doubt.reason not in said
            )
        said |= {doubt.reason for doubt in own}
    return found


def verdict(analysis: Analysis, finding: Finding | None = None) -> Verdict:
    """The verdict on one requirement, or by default on any failing.

    It starts with "Trust this", "Provisional" or "Do not rely on this value".
    """
    if finding is None:
        band, named = analysis.band, len(analysis.findings) > 1
        bearing = sorted(analysis.bearing.values(), key=lambda each: -each.band.upper)
        judged = [each for each in bearing if not analysis.negligible(each)] or bearing
    else:
        band, named, bearing, judged = finding.band, False, [finding], [finding]
    extent, width = _extent(band.lower, band.upper), span(band.lower, band.upper)
    found = [_objections(each, span(*band.seen) > NARROW) for each in judged]
    doubts = _about(
        [(f, own.doubts) for f, own in zip(judged, found, strict=True)], named
    )
    untested = _about([(each, each.untested) for each in bearing], named)
    notes, meshes = (
        dict.fromkeys(n for own in found for n in own.notes),
        band.best.event.meshes,
    )
    if width > NARROW and not (doubts or untested):
        doubts.append(Doubt("the runs say too little about the surface", _MORE_RUNS))
    missing, runs = sentences(untested)
    if doubts:
        reasons, remedies = sentences(doubts)
        link = "although" if width <= NARROW else "and"
        words = [f"Do not rely on this value: {reasons}, {link} {extent}.", *remedies]
        words += _outlier(band)
        if untested and not any(each.faults for each in judged):
            words += [f"Also, {missing}.", *runs]
    elif untested:
        words = [
            f"Provisional: {extent}, but {missing}.",
            *runs,
            "suggest lists the runs to add.",
        ]
    elif not meshes.covered:
        words = [f"Trust this for the solver as it was run: {extent}."]
    else:
        words, further = [f"Trust this: {extent}, mesh error included."], _further(band)
        # Runs do not narrow a sampling error.
        if width > _TIGHT and band.shares.sampling < 0.5:
            words.append(f"To narrow it: {further[0].lower()}{further[1:]}")
        else:
            words, notes = [*words, "No more runs are needed."], {}
    return Verdict(
        " ".join([*words, *notes, coverage(meshes)]), not (doubts or untested)
    )


def firm_bounds(finding: Finding) -> tuple[float, float]:
    """Probabilities that the runs show a requirement's to lie between, however wide that is.

    An untested interval is no such proof, but it does rule out values far beyond it.
    """
    band = finding.band
    if finding.faults or finding.gaps or mesh_findings(band).doubts:
        return 0.0, 1.0
    if not finding.untested and band.best.sample.rarer > 0:
        return band.lower, band.upper
    most = max(band.upper, finding.most_seen / NEGLIGIBLE, least_ruled_out(band))
    return band.lower / _CLEARLY, min(most, 1.0)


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
