"""Whether the runs' gradients agree with their values, judged without fitting a surface.

Between two runs on one mesh, the output should rise by about the mean of their gradients
times the step: the trapezoid rule, which is exact for a quadratic. A kinked or wavy
response breaks that rule honestly. So a misfit counts only if a simple mistake explains
it, or if no slope seen in any run could.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._errors import known, listing
from .._numerics.arrays import finite_rows
from .meshes import meshes
from .runs import Runs

# All are chosen by judgement. examples/benchmarks/chaos.py counts false alarms and misses.
_NEIGHBOURS = 8
_LEAST_STEPS = 3
# A misfit below this share of the typical rise does little harm.
_MATERIAL = 0.05
# A mistake explains a misfit if undoing it leaves this share, and luck is this unlikely.
_EXPLAINED, _LUCK = 0.25, 1e-4
# One run stands out if its misfit is this many times the others'.
_STANDS_OUT = 5.0
# Without an explanation, this share of the steps must be beyond every slope seen. One jump
# in the response lies across half of them at most.
_MOST_STEPS = 2 / 3
# Only the most influential inputs are tried in each other's place.
_MOST_SWAPPED = 12
# A rise below this share of the output may be rounding, even in float32.
_ROUNDING = 1e-6
REMEDY = "Correct them, or drop them with runs.replace(gradient=None)."


class Complaint(NamedTuple):
    """How gradients disagree with the values.

    Attributes:
        reason: What is wrong, as a clause.
        one_run: Whether it rests on one run, which may just be the only one beyond a jump.
    """

    reason: str
    one_run: bool


class _Steps(NamedTuple):
    """The steps to each run from its neighbours, for one output."""

    run: Int[np.ndarray, " k"]
    neighbour: Int[np.ndarray, " k"]
    dx: Float[np.ndarray, "k d"]
    rise: Float[np.ndarray, " k"]
    slope: Float[np.ndarray, "k d"]  # The mean of the two gradients.
    bend: Float[np.ndarray, "k d"]  # Half their difference, times the step.
    independent: int  # How many of the rises do not follow from the others.

    @property
    def misfit(self) -> Float[np.ndarray, " k"]:
        return self.rise - (self.slope * self.dx).sum(axis=1)


class _Mistake(NamedTuple):
    """What may have gone wrong, and the rises that undoing it would give."""

    words: str
    rise: Float[np.ndarray, " k"]
    inputs: Sequence[int]  # Those whose bending could imitate it.
    fitted: int  # The number of factors that were fitted to the rises.


def gradient_problems(runs: Runs) -> tuple[str, ...]:
    """What is missing from the runs' gradients, and what is wrong with them, in words."""
    if runs.gradient is None or (gradient := known(runs.gradient)) is None:
        return ()
    rows = np.flatnonzero(~finite_rows(gradient))
    missing = (
        f"The gradient holds NaN or infinity in {len(rows)} of {len(runs)} runs: "
        f"{listing(rows)} (counting from 0). Those entries are left out of the fit."
    )
    found = [missing] if len(rows) else []
    if complaint := gradient_complaint(runs):
        found.append(f"{complaint.reason[0].upper()}{complaint.reason[1:]}. {REMEDY}")
    return tuple(found)


def gradient_complaint(runs: Runs) -> Complaint | None:
    """How the gradients disagree with the values, or None if that does not show.

    It takes four runs on one mesh with whole gradients, however many inputs there are.
    Traced runs are not checked.
    """
    if runs.gradient is None:
        return None
    sizes = np.ones(len(runs)) if runs.h is None else runs.h
    x, y, h, gradient = map(known, (runs.x, runs.y, sizes, runs.gradient))
    if x is None or y is None or h is None or gradient is None:
        return None
    n, d = x.shape
    levels = np.stack([meshes(each)[1] for each in h.reshape(n, -1).T], axis=1)
    mesh = np.unique(levels, axis=0, return_inverse=True)[1].ravel()
    names = runs.names or [f"x{i}" for i in range(d)]
    pairs: dict[bytes, tuple[np.ndarray, int]] = {}
    columns = zip(
        y.reshape(n, -1).T, gradient.reshape(n, -1, d).swapaxes(0, 1), strict=True
    )
    for output, (values, slopes) in enumerate(columns):
        whole = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
        if (label := whole.tobytes()) not in pairs:
            pairs[label] = _neighbours(x, np.where(whole, mesh, -1))
        (a, b), independent = pairs[label]
        if independent < _LEAST_STEPS:
            continue
        # In units of the largest output, so that no square overflows.
        size = np.abs(values[whole]).max() or 1.0
        values, slopes, dx = values / size, slopes / size, x[a] - x[b]
        mean, bend = (slopes[a] + slopes[b]) / 2, (slopes[a] - slopes[b]) / 2 * dx
        steps = _Steps(a, b, dx, values[a] - values[b], mean, bend, independent)
        harmless = max(_MATERIAL * _rms(steps.rise), _ROUNDING)
        which = f" of output {output}" * (y.size > n)
        disagree = f"the gradients{which} disagree with the values"
        if (run := _odd_run(steps, harmless)) is not None:
            return Complaint(
                f"{disagree}: run {run} (counting from 0) contradicts its neighbours, "
                "unless the response turns very sharply there",
                one_run=True,
            )
        if cause := _cause(steps, slopes[whole], names, harmless):
            return Complaint(f"{disagree}: {cause}", one_run=False)
    return None


def _neighbours(
    x: Float[np.ndarray, "n d"], mesh: Int[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, "2 k"], int]:
    """Each distinct point of a mesh with its nearest, and the count of independent steps."""
    from scipy.spatial import KDTree

    scaled = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
    pairs, independent = [np.empty((2, 0), int)], 0
    for each in np.unique(mesh[mesh >= 0]):
        rows = np.flatnonzero(mesh == each)
        rows = rows[np.unique(x[rows], axis=0, return_index=True)[1]]
        if count := min(_NEIGHBOURS, len(rows) - 1):
            near = KDTree(scaled[rows]).query(scaled[rows], count + 1)[1][:, 1:]
            pairs.append(np.stack([rows.repeat(count), rows[near].ravel()]))
            independent += len(rows) - 1
    return np.hstack(pairs), independent


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _cause(
    steps: _Steps,
    gradients: Float[np.ndarray, "n d"],
    names: Sequence[str],
    harmless: float,
) -> str | None:
    if (misfit := _rms(steps.misfit)) < harmless:
        return None
    for tried, mistake in enumerate(_mistakes(steps, names), 1):
        left = _rms(steps.rise - mistake.rise) / min(misfit, _rms(steps.rise) or misfit)
        spare = steps.independent - mistake.fitted
        bending = np.linalg.norm(steps.bend[:, mistake.inputs], axis=1)
        if (
            left < _EXPLAINED
            and spare >= _LEAST_STEPS - 1
            and tried * left**spare < _LUCK
            and misfit > _rms(bending)
            # A factor can fit the steps to one steep run, but then fails the typical step.
            and np.median(abs(steps.rise - mistake.rise))
            <= _EXPLAINED * np.median(abs(steps.misfit))
        ):
            return mistake.words
    if _beyond_every_slope(steps, gradients, harmless):
        return (
            "no slope among them gives the changes between runs. Their signs, their units "
            "or the order of their inputs may be wrong, or the response may be noisy"
        )
    return None


def _mistakes(steps: _Steps, names: Sequence[str]) -> Iterator[_Mistake]:
    """The usual mistakes, the simplest first."""
    parts, everything = steps.slope * steps.dx, range(len(names))
    total = parts.sum(axis=1)

    def factor(part: np.ndarray, rest: np.ndarray | float) -> float:
        return float(part @ (steps.rise - rest) / (part @ part or 1))

    yield _Mistake("they have the wrong sign", -total, (), 0)
    scale = factor(total, 0.0)
    words = "would agree if multiplied by about {:.3g}, so check their units"
    yield _Mistake("they " + words.format(scale), scale * total, everything, 1)
    backwards = (steps.slope[:, ::-1] * steps.dx).sum(axis=1)
    yield _Mistake("their inputs are in reverse order", backwards, (), 0)
    influential = np.argsort(-np.abs(parts).sum(axis=0))[:_MOST_SWAPPED]
    for i, j in itertools.combinations(sorted(influential), 2):
        change = (steps.slope[:, j] - steps.slope[:, i]) * (
            steps.dx[:, i] - steps.dx[:, j]
        )
        swapped = f"those by {names[i]} and by {names[j]} have changed places"
        yield _Mistake(swapped, total + change, (), 0)
    for i, (name, part) in enumerate(zip(names, parts.T, strict=True)):
        scale = factor(part, rest := total - part)
        rise = rest + scale * part
        yield _Mistake(
            f"those by {name} " + words.format(scale), rise, [i] * (scale > 0), 1
        )
    if steps.independent > 2 * len(names):
        unit = parts / np.where(parts.any(axis=0), np.abs(parts).max(axis=0), 1)
        rise = unit @ np.linalg.lstsq(unit, steps.rise)[0]
        words = "they would agree with a factor for each input, so check their units"
        yield _Mistake(words, rise, everything, len(names))


def _odd_run(steps: _Steps, harmless: float) -> int | None:
    """The run, if any, whose gradient or value alone is at odds with its neighbours."""
    misfit, counts = steps.misfit, np.bincount(steps.run)
    run = int(np.argmax(np.bincount(steps.run, misfit**2) / np.maximum(counts, 1)))
    own, others = steps.run == run, (steps.run != run) & (steps.neighbour != run)
    if counts[run] < _LEAST_STEPS:
        return None
    size = _rms(misfit[own])
    if size < max(harmless, _STANDS_OUT * _rms(misfit[others])):
        return None
    if size > _STANDS_OUT * _rms(np.linalg.norm(steps.bend[own], axis=1)):
        return run
    # The neighbours' gradients alone give the rises. So they might if the run lay just
    # beyond a kink, but then every step to it would bend the same way.
    bend = steps.bend[own].sum(axis=1)
    both_ways = min(bend.max(), -bend.min()) > _EXPLAINED * size
    share = _EXPLAINED if both_ways else _EXPLAINED**3
    return run if _rms(misfit[own] + bend) < share * size else None


def _beyond_every_slope(
    steps: _Steps, gradients: Float[np.ndarray, "n d"], harmless: float
) -> bool:
    """A rise is the step times some gradient along it, which the runs' should bracket."""
    centre = steps.dx @ gradients.mean(axis=0)
    covariance = np.atleast_2d(np.cov(gradients.T))
    spread = np.sqrt(np.abs(((steps.dx @ covariance) * steps.dx).sum(axis=1)))
    # A few runs understate the spread of the slopes.
    reach = 2 + _NEIGHBOURS / (len(gradients) - 2)
    return bool(
        np.mean(abs(steps.rise - centre) > reach * spread + harmless) > _MOST_STEPS
    )
