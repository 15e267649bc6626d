"""What the rows say without any surface: their marker values, and their count of failures."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betaincinv, chdtr, kolmogorov, ndtr

from .._errors import listing
from .._surrogates.process.kernel import Distances
from .band import Band
from .doubt import Doubt
from .gauges import FURTHEST, LimitGauge
from .space import Space, sobol_scores

# Chosen by judgement. A count contradicts the answer only at this level, since the answer
# is checked at every step of a growing study.
_COUNT_LEVEL = 1e-3
# Rows pass for a random sample of the inputs if there are this many, and no test of their
# distribution has a smaller p-value than this.
_LEAST_SAMPLE, _SAMPLE_LEVEL = 30, 0.02
_POINTS = 2**12
# Points where the limit is NaN matter from this share of the probability on.
_UNDEFINED = 0.01
# No study keeps every run beyond this normal score on purpose.
_UNLIKELY = 6.0


class Widened(NamedTuple):
    """A band that allows for what the rows say, and the doubt that they raise."""

    band: Band
    doubts: list[Doubt]


def allow_for_markers(
    band: Band,
    x: Float[np.ndarray, "n d"],
    outputs: Bool[np.ndarray, "n m"],
    rng: np.random.Generator,
) -> Band:
    """Count the inputs that are nearest to a marked run as failed, and span both readings."""
    if not outputs.any():
        return band
    marked = np.asarray(outputs.any(axis=1))
    _, event, sample, _ = band.best
    runs = event.space.scores(x)

    def unsolved(z: np.ndarray) -> np.ndarray:
        return marked[Distances.of(event.space.own(z), runs).between.argmin(axis=1)]

    share = max(unsolved(sobol_scores(_POINTS, runs.shape[1], rng)).mean(), 1 / _POINTS)
    failed = (sample.weights * (sample.margin < 0))[:_POINTS]
    solved = 1 - failed @ unsolved(sample.z[:_POINTS]) / max(failed.sum(), 1e-300)
    # The region is known only from the runs in it, so allow three errors of their count.
    most = share * (1 + 3 * np.sqrt((1 - marked.mean()) / marked.sum()))
    return band._replace(
        value=min(band.value * solved + share, 1),
        lower=band.lower * solved,
        upper=min(band.upper + most, 1),
    )


def undefined(band: Band) -> list[Doubt]:
    """A doubt if a limit state is NaN at likely points, which then count as failures."""
    _, event, sample, _ = band.best
    share = sample.weights @ (sample.margin == -FURTHEST)
    if not isinstance(event.gauge, LimitGauge) or share <= _UNDEFINED * band.value:
        return []
    reason = f"the limit is NaN with probability {share:.2g}, which counts as failure"
    return [Doubt(reason, "Make the limit finite for every likely input and output.")]


def misplaced(space: Space, x: Float[np.ndarray, "n d"]) -> list[Doubt]:
    """A doubt if no run has a likely value of some input, as when its units are others."""
    scores = space.marginal_scores(x)
    far = (scores.min(axis=0) > _UNLIKELY) | (scores.max(axis=0) < -_UNLIKELY)
    if not far.any():
        return []
    names = listing(name for name, away in zip(space.names, far, strict=True) if away)
    reason = f"every run lies far out in the distribution of {names}"
    return [Doubt(reason, "Check that the runs and the inputs have the same units.")]


def allow_for_count(band: Band) -> Widened:
    """If the rows are a sample of the inputs, the share that fail must fit the answer.

    Runs added at the boundary swell the rarer outcome on purpose. So against too small a
    probability, only those of its runs count that the others did not foresee.
    """
    _, event, sample, _ = band.best
    z, first = np.unique(event.z, axis=0, return_index=True)
    # With a random limit, no run either fails or survives.
    if event.space.joint is not None or not _is_sample(z):
        return Widened(band, [])
    margins, errors = (
        sample.side * event.runs.own_margins[first],
        sample.side * event.runs.errors[first],
    )
    n, rarer, unforeseen = (
        len(z),
        np.sum(margins < 0),
        np.sum((margins < 0) & (margins > errors)),
    )
    least = (
        betaincinv(unforeseen, n - unforeseen + 1, _COUNT_LEVEL / 2)
        if unforeseen
        else 0
    )
    most = 1 - betaincinv(n - rarer, rarer + 1, _COUNT_LEVEL / 2) if rarer < n else 1
    lower, upper = np.sort(sample.failing(np.array([least, most])))
    if lower <= band.value <= upper:
        return Widened(band, [])
    failures = np.sum(event.runs.own_margins[first] < 0)
    doubt = Doubt(
        f"{failures} of the {n} points fail, which contradicts the surface's {band.value:.2g}",
        "The interval covers both. Check the table for failed solves, and the inputs' "
        "distributions against it.",
    )
    return Widened(
        band._replace(lower=min(band.lower, lower), upper=max(band.upper, upper)),
        [doubt],
    )


def _is_sample(z: Float[np.ndarray, "n d"]) -> bool:
    """Kolmogorov's test on each score, and on the distance from the origin."""
    n, d = z.shape
    ranks = np.sort(np.c_[ndtr(z), chdtr(d, (z * z).sum(axis=1))], axis=0)
    gap = np.abs(ranks - (np.arange(n)[:, None] + 0.5) / n).max() + 0.5 / n
    return n >= _LEAST_SAMPLE and kolmogorov(gap * n**0.5) > _SAMPLE_LEVEL / (d + 1)
