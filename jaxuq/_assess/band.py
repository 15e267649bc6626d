"""The interval of a failure probability, from rival surfaces and modes that none has seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from .draws import DRAWS
from .event import Event, Limits
from .hidden import HiddenModes, hidden_modes
from .jump import JumpEvent
from .rivals import Rival
from .sample import REPLICATES, WeightedSample, sample_event
from .space import Space
from .standing import Standing, by_observed_order

# The points for a surface that has all the weight. They keep the sampling error near 1%.
_POINTS = 2**13
# So many times as many, to bound a probability that no point has seen.
_MORE_POINTS = 8
# Beyond this many runs, the points are halved each time that the runs double.
_MANY_RUNS = 600
_STRATA = 320
# The mesh matters if it causes more than this share of the interval. Chosen by judgement.
MESH_MATTERS = 0.25


class Sampled(NamedTuple):
    """One rival's event, and its sample in full and in strata."""

    weight: float
    event: Event
    sample: WeightedSample
    strata: WeightedSample


class Band(NamedTuple):
    """A probability, its interval, and what they were made from.

    Attributes:
        seen: The interval without the modes that no run has met.
        shares: Of mesh, surrogate and sampling error.
    """

    value: float
    lower: float
    upper: float
    seen: tuple[float, float]
    shares: Float[np.ndarray, " 3"]
    rivals: list[Sampled]
    standing: Standing
    hidden: HiddenModes

    @property
    def best(self) -> Sampled:
        return self.rivals[0]


def span(lower: float, upper: float) -> float:
    """upper / lower, for the chance of survival if that is the rarer outcome."""
    if lower > 0.5:
        lower, upper = 1 - upper, 1 - lower
    return upper / lower if lower > 0 else np.inf


def find_band(
    rivals: Sequence[Rival],
    space: Space,
    limits: Limits,
    confidence: float,
    rng: np.random.Generator,
) -> Band:
    """Compute the probability on each of many surfaces, and take the middle of them."""
    levels = np.array([1 - confidence, 1 + confidence]) / 2
    sampled = [
        _sampled(rival, space, limits, rival is rivals[0], rng) for rival in rivals
    ]
    _, event, sample, strata = sampled[0]
    surfaces = np.array(
        [_drawn_probabilities(s.event, s.strata, None, rng) for s in sampled]
    )
    noise = stdtrit(REPLICATES - 1, (rng.permutation(DRAWS) + 0.5) / DRAWS)
    draws = np.array(
        [
            _with_error(row, s.sample, noise)
            for row, s in zip(surfaces, sampled, strict=True)
        ]
    ).ravel()
    weights = np.repeat([rival.weight / DRAWS for rival in rivals], DRAWS)
    central = np.array([each.sample.value for each in sampled])
    value = central[0] + DRAWS * weights[::DRAWS] @ (central - central[0])
    # A central surface may just miss a limit that many of its draws reach.
    mean = weights @ draws
    value = np.clip(value, mean / 2, (1 + mean) / 2)
    lower, upper = _quantile(draws, weights, levels)
    lower, upper = min(lower, value), max(upper, value)
    if sample.rarer == 0:
        unseen = -np.log(levels[0]) * sample.resolution
        lower, upper = min(lower, 1 - unseen), max(upper, unseen)

    standing = Standing.of(event, sample)
    least, most = standing.least_interval(sample)
    observed = by_observed_order(event, sample)
    lower, upper = min(lower, least, observed), max(upper, most, observed)
    hidden = hidden_modes(space.root, event.z, event.margins, sample)
    others = (
        rng.choice(draws, len(hidden.added), p=weights / weights.sum()) + hidden.added
    )
    chances = np.full(len(others), hidden.chance)
    widest = _quantile(
        np.r_[draws, others], np.r_[weights * (1 - chances.sum()), chances], levels[1]
    )
    seen, upper = (lower, upper), min(max(upper, float(widest)), 1)

    def squared_width(ends: Sequence[float] | np.ndarray) -> float:
        # Widths add in squares on the scale of the reliability index.
        least = 1e-4 * min(seen[1], 1 - seen[0]) + 1e-300
        return np.ptp(ndtri(np.clip(ends, least, 1 - max(least, 1e-15)))) ** 2

    # What the observed order adds to the interval is the mesh's too.
    mesh = 0.0
    if event.posterior.t is not None:
        # The finest mesh has no extrapolation in it, so its spread is the surrogate's own.
        finest = _drawn_probabilities(
            event, strata, np.asarray(event.surface.runs.h).min(), rng
        )
        both, own = (
            squared_width(np.quantile(each, levels)) for each in (surfaces[0], finest)
        )
        mesh = max(both - own, squared_width([value, observed]), 0)
    sampling = squared_width(
        np.quantile(_with_error(sample.value, sample, noise), levels)
    )
    surrogate = max(squared_width([lower, upper]) - mesh - sampling, 0)
    parts = np.array([mesh, surrogate, sampling + 1e-30])
    return Band(
        value, lower, upper, seen, parts / parts.sum(), sampled, standing, hidden
    )


def _sampled(
    rival: Rival, space: Space, limits: Limits, leading: bool, rng: np.random.Generator
) -> Sampled:
    event = (Event if rival.surface.regimes is None else JumpEvent)(
        rival.surface, space, limits
    )
    size = _POINTS >> (0 if leading else 2) >> (len(event.z) // _MANY_RUNS).bit_length()
    sample = sample_event(event, size, rng)
    if leading and sample.rarer == 0:
        sample = sample_event(event, _MORE_POINTS * size, rng)
    return Sampled(
        rival.weight, event, sample, sample.strata(_STRATA >> (not leading), rng)
    )


def _drawn_probabilities(
    event: Event, strata: WeightedSample, h: float | None, rng: np.random.Generator
) -> Float[np.ndarray, " draws"]:
    """The probabilities, with the surfaces as uncertain as they are on one mesh or at 0."""
    margins = event.drawn_margins(
        strata.z, None if h is None else np.full(len(strata.z), h), rng
    )
    return strata.failing(strata.weights @ (strata.side * margins < 0))


def _with_error(
    probabilities: np.ndarray | float, sample: WeightedSample, noise: np.ndarray
) -> np.ndarray:
    """Probabilities, each moved by a draw of the sample's relative error."""
    factors = np.exp(noise * sample.std_error / max(sample.rarer, 1e-300))
    return sample.failing(sample.failing(probabilities) * factors)


def _quantile(
    values: np.ndarray, weights: np.ndarray, levels: np.ndarray | float
) -> np.ndarray:
    return np.quantile(values, levels, weights=weights, method="inverted_cdf")
