"""A statistic of the continuum's output, with an interval from surfaces drawn at h = 0."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtr, ndtri, stdtrit

from .._display import show_fields
from .._runs.ladders import Meshes, with_size
from .analysis import examine
from .convergence import either_way, observed_shortfalls
from .draws import DRAWS
from .fits import Bound, rival_events
from .hidden import UnseenKinks, unseen_kinks
from .question import Question
from .requirements import Threshold
from .response import Response
from .rivals import Rival
from .sample import REPLICATES, sample_event
from .shares import Budget, Shares, split_by_size
from .space import Scores, sobol_scores
from .verdict import typical_failure

# The points for the central surface, and the first few of them for the drawn ones. Drawn
# surfaces give only a change in the statistic, which needs far fewer. Chosen by judgement.
_POINTS, _FEW = 2**13, 2**8
# The surface may be off by this many standard errors of the runs' errors when left out.
# Tuned on the development families.
_STANDARD_ERRORS = 3.0
# They average out less from this share of the outputs' spread on, and count in full so many
# times at most. Tuned likewise.
_ROUGH, _MOST_ERRORS = 0.05, 3.0
# However well the meshes confirm an order, the correction may be off by this share. Three
# meshes can confirm the wrong mix of two orders. Tuned likewise.
_LEAST_MESH_DOUBT = 0.1
# Kinks just beyond the runs were this many times as common as the prior of failure modes
# has it, which reaches far further out. Tuned likewise.
_KINK_ODDS = 8
# A quantile further out than this many of the points is found by importance sampling, which
# moves outwards in this many rounds.
_LEAST_BEYOND, _ROUNDS = 64, 3

# From k rows of values and their k weights to a statistic of each column.
Summary = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Statistic(eqx.Module):
    """A statistic of the continuum's output. With m outputs, each entry ends in an axis of m.

    Attributes:
        value: On the central surfaces.
        interval: (lower, upper), which covers mesh, surrogate and sampling error.
        budget: The share of each source of error.
    """

    value: Array
    interval: tuple[Array, Array]
    budget: Budget

    __repr__ = show_fields

    def __str__(self) -> str:
        lower, upper = map(np.ravel, self.interval)
        each = zip(np.ravel(self.value), lower, upper, strict=True)
        return "; ".join(f"{v:.6g}, from {a:.6g} to {b:.6g}" for v, a, b in each)


class Found(NamedTuple):
    """One statistic of one output."""

    value: float
    lower: float
    upper: float
    shares: Shares

    def public(self, meshes: Meshes) -> Statistic:
        value, lower, upper = jax.device_put([*map(np.float64, self[:3])])
        return Statistic(value, (lower, upper), self.shares.budget(meshes))


class Nodes(NamedTuple):
    """Weighted points for one rival: many, in even blocks, and a few that stand for them.

    Attributes:
        focus: The share of each of the few in deciding the statistic.
    """

    z: Scores
    weights: Float[np.ndarray, " k"]
    few: Scores
    few_weights: Float[np.ndarray, " few"]
    focus: Float[np.ndarray, " few"]


def even_nodes(dimension: int, rng: np.random.Generator) -> Nodes:
    z, each = sobol_scores(_POINTS, dimension, rng), np.full(_FEW, 1 / _FEW)
    return Nodes(z, np.full(_POINTS, 1 / _POINTS), z[:_FEW], each, each)


def mean_of(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights @ y


def std_of(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    deviations = y - weights @ y
    size = np.abs(deviations).max() or 1.0  # The squares could overflow.
    return size * np.sqrt(weights @ (deviations / size) ** 2)


def tail_quantile(level: float) -> Summary:
    """The quantile, counted from the nearer end, since the weights need not sum to 1."""
    sign, tail = (1, level) if level <= 0.5 else (-1, 1 - level)

    def summary(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        columns = sign * y.reshape(len(y), -1).T
        order = np.argsort(columns, axis=1)
        values, own = np.take_along_axis(columns, order, 1), weights[order]
        passed = np.cumsum(own, axis=1) - own / 2
        found = [np.interp(tail, *row) for row in zip(passed, values, strict=True)]
        return sign * np.reshape(found, y.shape[1:])

    return summary


class Moments(NamedTuple):
    """Those of the best central surface, and what unseen kinks could do to them."""

    mean: float
    std: float
    kinks: UnseenKinks

    @classmethod
    def of(cls, best: Response, nodes: Nodes, confidence: float) -> "Moments":
        y, space = best.in_units(best.central(nodes.z)), best.space
        mean, std = float(mean_of(y, nodes.weights)), float(std_of(y, nodes.weights))
        trend = (nodes.weights * (y - mean) / (std or 1)) @ nodes.z
        z = space.scores(np.asarray(best.output.surface.runs.x))
        tail = (1 - confidence) / 2 / _KINK_ODDS
        return cls(mean, std, unseen_kinks(space.continuous_root, z, trend, tail))


def estimate(
    summary: Summary,
    responses: Sequence[Response],
    nodes: Sequence[Nodes],
    point: Float[np.ndarray, " d"],
    confidence: float,
    rng: np.random.Generator,
    least: Sequence[float] = (),
) -> Found:
    """The statistic on rival surfaces, best first, and an interval that holds `least` too.

    The observed order of convergence is taken at the scores `point`.
    """
    levels = np.array([1 - confidence, 1 + confidence]) / 2
    best, own, weights = responses[0], nodes[0], [each.weight for each in responses]
    meshes = Meshes.of(best.output.surface.runs)
    centrals = [r.central(at.z) for r, at in zip(responses, nodes, strict=True)]
    values = [
        summary(r.in_units(v), at.weights)
        for r, v, at in zip(responses, centrals, nodes, strict=True)
    ]
    value = np.dot(weights, values)

    def changes(r: Response, at: Nodes, h: np.ndarray | None = None) -> np.ndarray:
        drawn, central = r.drawn(at.few, h, rng), r.central(at.few)
        with np.errstate(over="ignore", invalid="ignore"):
            found = [summary(r.in_units(v), at.few_weights) for v in (drawn, central)]
        return np.nan_to_num(found[0] - found[1], nan=np.inf)

    def shifted(by: np.ndarray | float) -> np.ndarray:
        return summary(best.in_units(centrals[0] + by), own.weights)

    blocks = zip(
        *(np.split(a, REPLICATES) for a in (centrals[0], own.weights)), strict=True
    )
    error = np.std(
        [summary(best.in_units(v), REPLICATES * w) for v, w in blocks], ddof=1
    )
    scores = stdtrit(REPLICATES - 1, (rng.permutation(DRAWS) + 0.5) / DRAWS)
    noise = scores * error / REPLICATES**0.5
    moves = [changes(r, at) for r, at in zip(responses, nodes, strict=True)]
    # Drawn surfaces are rougher than the truth may be, which widens their outputs. So the
    # interval also holds that of draws which are centred on the central surface.
    ends = [
        np.quantile(
            np.concatenate(
                [
                    v + m - centred * np.median(m) + noise
                    for v, m in zip(values, moves, strict=True)
                ]
            ),
            levels,
            weights=np.repeat(weights, DRAWS),
            method="inverted_cdf",
        )
        for centred in (False, True)
    ]
    shifts = observed_shortfalls(
        meshes, lambda h: best.central(np.tile(point, (len(h), 1)), h)
    )
    observed = [shifted(-total) for total in either_way(shifts)]
    zero = 0 * meshes.finest
    limit, *finest = (
        summary(best.in_units(best.central(own.few, h)), own.few_weights)
        for h in [zero, *(with_size(zero, j, meshes.finest[j]) for j in meshes.refined)]
    )
    doubt = _LEAST_MESH_DOUBT * np.abs(np.subtract(finest, limit)).sum()
    observed += [values[0] - doubt, values[0] + doubt]
    # The runs' errors may all lean one way, or may all widen the outputs.
    errors = best.output.errors
    typical = np.sqrt(np.mean(errors**2))
    lean = typical * max(
        _STANDARD_ERRORS / len(errors) ** 0.5, min(typical / _ROUGH, _MOST_ERRORS)
    )
    stretch = (centrals[0] - np.median(centrals[0])) / (centrals[0].std() + 1e-100)
    leaning = [shifted(sign * lean * by) for sign in (-1, 1) for by in (1, stretch)]
    bounds = np.r_[np.ravel(ends), value, observed, leaning, least]
    lower, upper = bounds.min(), bounds.max()

    def squared_width(ends: Sequence[float] | np.ndarray) -> float:
        return (np.ptp(ends) / (upper - lower or 1)) ** 2

    mesh = 0.0
    if meshes.refined:
        # The finest mesh has no extrapolation in it, so its spread is the surrogate's own.
        both, fine = (
            squared_width(np.quantile(each, levels))
            for each in (moves[0], changes(best, own, meshes.finest))
        )
        mesh = max(both - fine, squared_width(np.array(observed)))
    sampling = squared_width(np.quantile(noise, levels))
    split = split_by_size(lambda h: best.std(own.few, h), own.focus, meshes, shifts)
    shares = Shares.of(mesh * split, max(1 - mesh - sampling, 0), sampling)
    return Found(value, lower, upper, shares)


def find_quantile(question: Question, rivals: tuple[Rival, ...], level: float) -> Found:
    """A quantile is the limit that has a given probability, so it shares that evidence."""
    space, rng, summary = question.space, question.generator(4), tail_quantile(level)
    responses = [Response(rival, space) for rival in rivals]
    best, tail = responses[0], min(level, 1 - level)

    def on_best(summary: Summary, z: Scores, weights: np.ndarray) -> float:
        return float(summary(best.in_units(best.central(z)), weights))

    def beyond(limit: float) -> Bound:
        side = Threshold(0, below=limit) if level <= 0.5 else Threshold(0, above=limit)
        return Bound(side, [0], None, set())

    even = even_nodes(space.dimension, rng)
    limit = on_best(summary, even.z, even.weights)
    mean, _, kinks = Moments.of(best, even, question.confidence)
    for _ in range(_ROUNDS if tail * _POINTS < _LEAST_BEYOND else 0):
        _, event = rival_events(question, beyond(limit), {0: rivals[:1]})[0]
        limit = on_best(summary, *sample_event(event, _POINTS // 4, rng)[:2])
    band = examine(question, beyond(limit), {0: rivals}, rng).band
    sample = band.best.sample
    # If the limit's true β may be less by some amount, the quantile may lie that much further.
    indices = -ndtri(np.clip([sample.value, band.upper, band.lower], 1e-20, 1 - 1e-6))
    tails = ndtr(ndtri(tail) - (indices[0] - indices[1:])).clip(1e-15, 1 - 1e-15)
    least = [
        on_best(tail_quantile(p if level <= 0.5 else 1 - p), sample.z, sample.weights)
        for p in tails
    ]
    least.append(mean + kinks.stretch * (limit - mean))
    nodes = [
        Nodes(all_.z, all_.weights, few.z, few.weights, few.boundary_weights())
        for _, _, all_, few in band.rivals
    ]
    point = typical_failure(band)
    return estimate(summary, responses, nodes, point, question.confidence, rng, least)
