"""The surfaces that could explain the runs, each with its weight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from .._convergence.orders import Orders
from .._errors import require
from .._runs.ladders import Meshes
from .._runs.runs import Runs
from .._surrogates.process.candidates import fit_candidates
from .._surrogates.process.gaussian_process import GaussianProcess
from .._surrogates.process.scales import Warp
from .._surrogates.process.surface import ProcessSurface
from .space import Space

# These are tuned on the development families. The evidence of a best fit overstates its
# lead, so differences in log density are divided by this.
_TEMPERATURE = 2.5
_LEAST_WEIGHT = 0.1
# A ridge can turn to fit a few runs exactly, so the evidence flatters it. Surfaces without
# one always keep this much weight.
_LEAST_PLAIN = 0.3
# A surface for log |y| could never reach a limit near zero or beyond it.
_LEAST_LOG_LIMIT = 0.25
# The warp about the limit is straight over this share of the runs' median distance from it.
_STRAIGHT = 0.5
# Outputs count as skewed if one tail is this many times as long as the other.
_SKEWED = 2.0
# A run is near the limit within this many standard deviations of the outputs.
_ANCHOR_GAP = 0.3


class Rival(NamedTuple):
    """A fitted process and its posterior probability."""

    weight: float
    surface: ProcessSurface


def fit_rivals(
    runs: Runs, space: Space, limits: Sequence[float], order: Orders, jumps: bool = True
) -> tuple[Rival, ...]:
    """Fit on the inputs' own scale and on normal scores, under several warps. Best first.

    The fit attends most to outputs near the limits, or with none, to the median inputs.
    `jumps` allows two regimes.
    """
    y = np.asarray(runs.y)
    reach = [limit * np.sign(y[0]) / _LEAST_LOG_LIMIT for limit in limits]
    method = GaussianProcess(order, logarithm=all(r > np.abs(y).min() for r in reach))
    scale = space.score_scale()
    candidates = fit_candidates(
        method,
        runs,
        [None] if scale is None else [scale, None],
        _warps(y, limits),
        _likely_failure(runs, space, limits),
        -_TEMPERATURE * np.log(_LEAST_WEIGHT),
        jumps,
    )
    losses, ridged, surfaces = zip(*candidates, strict=True)
    weights = softmax(-np.array(losses) / _TEMPERATURE)
    plain = softmax(np.where(ridged, -np.inf, -np.array(losses) / _TEMPERATURE))
    weights = (1 - _LEAST_PLAIN) * weights + _LEAST_PLAIN * plain
    kept = [i for i in np.argsort(-weights) if weights[i] >= _LEAST_WEIGHT / 2]
    require(
        all(np.isfinite(surfaces[i].posteriors.white).all() for i in kept),
        "The Gaussian process could not be fitted to these runs. Look for outputs of "
        "wildly different sizes, which a failed solve can leave.",
    )
    return tuple(Rival(weights[i] / weights[kept].sum(), surfaces[i]) for i in kept)


def _warps(y: Float[np.ndarray, " n"], limits: Sequence[float]) -> list[Warp]:
    """One warp that compresses outputs far from the limit, and one that undoes a skew."""
    if len(limits) != 1 or len(np.unique(y)) < 4:
        return []
    limit, warps = limits[0], []
    distances = np.sort(np.abs(y - limit))
    # It is straight across the gap to the nearest runs, or the limit would seem far off.
    width = max(_STRAIGHT * np.median(distances), distances[2])
    if 0 < 3 * width < distances[-1]:
        warps.append(Warp(np.False_, np.float64(limit), np.float64(width)))
    sign = 1 if limit > np.median(y) else -1
    near, middle, far = np.quantile(sign * y, [0, 0.5, 1])
    if far - middle > _SKEWED * (middle - near) > 0:
        # The shifted logarithm that makes the two tails equally long.
        shift = (middle - near) ** 2 / (far + near - 2 * middle)
        warps.append(Warp(np.False_, sign * (near - shift), shift))
    return warps


def _likely_failure(
    runs: Runs, space: Space, limits: Sequence[float]
) -> Float[np.ndarray, " d"]:
    """Inputs near the limit that were run on three meshes; or else a plane's design point."""
    z, y = space.scores(np.asarray(runs.x)), np.asarray(runs.y)
    if not limits:
        return space.inputs(0 * z[:1])[0]
    points, point, repeats = np.unique(
        runs.x, axis=0, return_inverse=True, return_counts=True
    )
    gaps = np.abs(y - np.array(limits)[:, None]).min(axis=0)
    best = np.lexsort(
        (gaps, np.where(gaps <= _ANCHOR_GAP * y.std(), -repeats[point], 0))
    )[0]
    if gaps[best] <= _ANCHOR_GAP * y.std() and repeats[point[best]] >= 3:
        return points[point[best]]
    meshes = Meshes.of(runs)
    terms = np.c_[np.ones(len(z)), z, meshes.h / meshes.finest - 1]
    if runs.gradient is not None:
        # Each input's mean slope is one more equation for the plane.
        rises = runs.gradient * np.ptp(runs.x, axis=0) / (np.ptp(z, axis=0) + 1e-100)
        known = np.isfinite(rises)
        counts = np.maximum(known.sum(axis=0), 1)
        rows = np.eye(len(counts), terms.shape[1], 1) * known.any(axis=0)[:, None]
        terms, y = (
            np.vstack([terms, rows]),
            np.r_[y, np.where(known, rises, 0).sum(0) / counts],
        )
    centre, *slopes = np.linalg.lstsq(terms, y)[0][: 1 + space.dimension]
    gap = min((limit - centre for limit in limits), key=abs)
    with np.errstate(all="ignore"):
        point = np.nan_to_num(
            gap * np.array(slopes) / np.dot(slopes, slopes), posinf=0, neginf=0
        )
    return space.inputs(point[None])[0]
