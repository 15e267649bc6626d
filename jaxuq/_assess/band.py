"""The interval of a failure probability, from rival surfaces and modes that none has seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri, stdtrit

from .._runs.ladders import Mesh
from .._surrogates.process.gaussian_process import observations
from .convergence import either_way
from .draws import DRAWS
from .event import Event
from .hidden import HiddenModes, hidden_modes
from .sample import REPLICATES, WeightedSample, sample_event
from .shares import Shares, split_by_size
from .standing import Standing, by_observed_order

# The points for the leading surface. They keep the sampling error near 1%.
_POINTS = 2**13
# So many times as many, to bound a probability that no point has seen.
_MORE_POINTS = 8
# Beyond this many runs and slopes, the points are halved each time that they double.
_MANY_RUNS = 600
# The other rivals get half as many, or a quarter if they have less weight than this.
_MINOR = 0.2
_STRATA = 320
# The draws of a rough surface are too sure of themselves by this factor, on the scale of
# the reliability index. Tuned on the development families.
_ROUGH_STRETCH = 1.15
# A surface has no boundary worth looking for if it comes within so many of its errors of
# the limit less often than this. Chosen by judgement.
_FAR, NEVER = 3, 1e-12


class Sampled(NamedTuple):
    """One rival's event, and its sample in full and in strata."""

    weight: float
    event: Event
    sample: WeightedSample
    strata: WeightedSample

    @property
    def within_errors(self) -> float:
        """The probability of coming within a few of the surface's errors of the limit."""
        sample, errors = self.sample, np.abs(self.event.runs.errors).max()
        close = sample.side * sample.margin < _FAR * np.maximum(sample.std, errors)
        return sample.weights @ close


class Band(NamedTuple):
    """A probability, its interval, and what they were made from.

    Attributes:
        seen: The interval without the modes that no run has met.
    """

    value: float
    lower: float
    upper: float
    seen: tuple[float, float]
    shares: Shares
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


class _Draws(NamedTuple):
    """Failure probabilities, each with its posterior weight."""

    values: Float[np.ndarray, " draws"]
    weights: Float[np.ndarray, " draws"]

    def quantile(self, levels: np.ndarray | float) -> np.ndarray:
        return np.quantile(
            self.values, levels, weights=self.weights, method="inverted_cdf"
        )


def find_band(
    events: Sequence[tuple[float, Event]],
    confidence: float,
    rng: np.random.Generator,
) -> Band:
    """Compute the probability on each of many surfaces, and take the middle of them.

    The events are those of rival surfaces, each with its weight; best first.
    """
    levels = np.array([1 - confidence, 1 + confidence]) / 2
    sampled = [_sampled(*each, each is events[0], rng) for each in events]
    _, event, sample, strata = sampled[0]
    surfaces = [_drawn_probabilities(s.event, s.strata, None, rng) for s in sampled]
    noise = stdtrit(REPLICATES - 1, (rng.permutation(DRAWS) + 0.5) / DRAWS)

    def pooled(rows: Sequence[np.ndarray | float]) -> _Draws:
        pairs = zip(rows, sampled, strict=True)
        values = [_with_error(row, each.sample, noise) for row, each in pairs]
        return _Draws(
            np.concatenate(values),
            np.repeat([s.weight / DRAWS for s in sampled], DRAWS),
        )

    draws = pooled(surfaces)
    value = _value(sampled, draws)
    standing, shifts = Standing.of(event, sample), by_observed_order(event, sample)
    observed = [
        ndtr(-sample.beta(np.array([total]))[0]) if total else sample.value
        for total in either_way(shifts)
    ]
    ends = draws.quantile(levels)
    lower, upper = _widened(value, ends, sampled[0], standing, levels[0])
    seen = min(lower, observed[0]), max(upper, observed[1])
    hidden = hidden_modes(event.space.continuous_root, event.z, event.runs, sample)
    lower, upper = (
        seen[0],
        min(max(seen[1], float(_with_hidden(value, hidden).quantile(levels[1]))), 1),
    )

    def squared_width(ends: Sequence[float] | np.ndarray) -> float:
        # Widths add in squares on the scale of the reliability index.
        least = 1e-4 * min(seen[1], 1 - seen[0]) + 1e-300
        return np.ptp(ndtri(np.clip(ends, least, 1 - max(least, 1e-15)))) ** 2

    mesh = 0.0
    if event.meshes.refined:
        # The finest mesh has no extrapolation in it, so its spread is the surrogate's own.
        finest = _drawn_probabilities(event, strata, event.meshes.finest, rng)
        both, own = (
            squared_width(np.quantile(each, levels)) for each in (surfaces[0], finest)
        )
        mesh = max(both - own, squared_width([value, *observed]))
    # The rivals' own values also differ by their sampling errors, which doubles its share.
    sampling = squared_width(pooled([value] * len(sampled)).quantile(levels)) * min(
        len(sampled), 2
    )
    surrogate = max(squared_width([lower, upper]) - mesh - sampling, 0)
    sizes = mesh * split_by_size(
        lambda h: event.predict(strata.z, np.tile(h, (len(strata.z), 1))).std,
        strata.boundary_weights(),
        event.meshes,
        shifts,
    )
    shares = Shares.of(sizes, surrogate, sampling)
    return Band(value, lower, upper, seen, shares, sampled, standing, hidden)


def _value(sampled: list[Sampled], draws: _Draws) -> float:
    """The rivals' mean. But a central surface may just miss a limit that many draws reach."""
    first = sampled[0].sample.value
    value = first + sum(each.weight * (each.sample.value - first) for each in sampled)
    mean = np.average(draws.values, weights=draws.weights)
    return np.clip(value, mean / 2, (1 + mean) / 2)


def _widened(
    value: float,
    ends: np.ndarray,
    best: Sampled,
    standing: Standing,
    tail: float,
) -> tuple[float, float]:
    """The draws' interval, widened for what the sample and the runs leave open."""
    lower, upper = min(ends[0], value), max(ends[1], value)
    if (sample := best.sample).rarer == 0:
        # A pocket of failure that no point met would lie by the points that came closest.
        closest = np.argsort(sample.side * sample.margin)[:REPLICATES]
        pocket = max(sample.weights[closest].max(), best.within_errors)
        unseen = -np.log(tail) * min(pocket, sample.resolution)
        lower, upper = min(lower, 1 - unseen), max(upper, unseen)
    if not standing.smooth and 0 < lower <= upper < 1:
        lower, upper = ndtr(
            ndtri(value) + _ROUGH_STRETCH * (ndtri([lower, upper]) - ndtri(value))
        )
    least, most = standing.least_interval(sample)
    return min(lower, least), max(upper, most)


def _with_hidden(value: float, hidden: HiddenModes) -> _Draws:
    """The probability with each unseen way to fail, and with none."""
    chances = np.full(len(hidden.added), hidden.chance)
    return _Draws(value + np.r_[0, hidden.added], np.r_[1 - chances.sum(), chances])


def _sampled(
    weight: float, event: Event, leading: bool, rng: np.random.Generator
) -> Sampled:
    size = (
        _POINTS
        >> (0 if leading else 1 if weight > _MINOR else 2)
        >> (observations(event.surface.runs) // _MANY_RUNS).bit_length()
    )
    sample = sample_event(event, size, rng)
    if leading and sample.rarer == 0:
        sample = sample_event(event, _MORE_POINTS * size, rng)
    return Sampled(weight, event, sample, sample.strata(_STRATA >> (not leading), rng))


def _drawn_probabilities(
    event: Event, strata: WeightedSample, h: Mesh | None, rng: np.random.Generator
) -> Float[np.ndarray, " draws"]:
    """The probabilities, with the surfaces as uncertain as they are on one mesh or at 0."""
    margins = event.drawn_margins(
        strata.z, None if h is None else np.tile(h, (len(strata.z), 1)), rng
    )
    return strata.failing(strata.weights @ (strata.side * margins < 0))


def _with_error(
    probabilities: np.ndarray | float, sample: WeightedSample, noise: np.ndarray
) -> np.ndarray:
    """Probabilities, each moved by a draw of the sample's relative error."""
    factors = np.exp(noise * sample.std_error / max(sample.rarer, 1e-300))
    return sample.failing(sample.failing(probabilities) * factors)
