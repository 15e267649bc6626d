"""Outputs such as -1 or 1e30, which a solver writes when it has no answer."""

import numpy as np
from jaxtyping import Bool, Float

# The thresholds here are chosen by judgement, and checked on the calibration benchmark.
# A value this many ranges away from all the others is a marker, even if it comes once.
_ABSURD = 1e6
# A repeated value is a marker if it lies this many ranges away from all the others; or if
# it is a customary one, and this many times their typical spacing away.
_APART, _CUSTOMARY_APART = 1.0, 10.0
_CUSTOMARY = (-1.0, *(sign * (10.0**k - 1) for k in range(2, 10) for sign in (-1, 1)))
# With fewer other values than this, the output may simply be discrete.
_LEAST_OTHERS = 5
_MOST_KINDS = 3


def find_markers(
    x: Float[np.ndarray, "n d"], y: Float[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """The runs whose output is a round number that stands well apart from the rest.

    A plateau that the other outputs run up to, as a gap does when it closes, is no marker.
    """
    values = np.unique(y)
    # Several markers may lie at one end, so try the most that could be removed first.
    ends = [
        (low, high) for low in range(_MOST_KINDS + 1) for high in range(_MOST_KINDS + 1)
    ]
    for low, high in sorted(ends, key=lambda pair: -sum(pair)):
        others = values[low : max(len(values) - high, 0)]
        suspects = np.setdiff1d(values, others)
        if len(others) >= _LEAST_OTHERS and all(
            _is_marker(value, x[y == value], others) for value in suspects
        ):
            return np.isin(y, suspects)
    return np.zeros(len(y), bool)


def _is_marker(value: float, points: np.ndarray, others: np.ndarray) -> bool:
    gap, span = np.abs(others - value).min(), np.ptp(others)
    if gap > _ABSURD * max(span, np.abs(others).max()):
        return True
    # One point on several meshes may well give the same value, if it is converged.
    repeated = len(np.unique(points, axis=0)) > 1
    if value in _CUSTOMARY:
        apart = gap > _CUSTOMARY_APART * np.median(np.diff(others))
        return bool(gap > _APART * span or (repeated and apart and gap > span / 4))
    is_round = float(f"{value:.2g}") == value or set(f"{abs(value):g}") <= set("9.")
    return bool(repeated and is_round and gap > _APART * span)
