"""The probability that any requirement fails, from the band of each."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .band import Band
from .sample import pick
from .shares import Shares

# The overlap of two requirements is measured on this many failures. Derived: that is good
# to 1.6% of the lesser one, or better.
_POINTS = 1024


def any_failing(bands: Sequence[Band]) -> Band:
    """The likeliest band, with the value and the interval of them all together.

    Outputs of one solver tend to err together, so each end takes every requirement at that
    end. The interval is then never too narrow for a correlation between their errors.
    """
    first, *others = bands = sorted(bands, key=lambda band: (-band.value, -band.upper))
    if not others:
        return first
    ends = np.array(
        [[band.value, band.lower, band.upper, *band.seen] for band in bands]
    )
    # Each requirement gets to each of its ends by a shift of its limit.
    limits = np.array(
        [
            [*map(band.best.sample.margin_at, row)]
            for band, row in zip(bands, ends, strict=True)
        ]
    )
    if first.best.sample.side < 0:
        # Survival is the rare outcome, and it is the first sample that resolves it.
        total = 1 - (1 - ends[0]) * _clear(first, -1, limits[0], others, limits[1:])
    else:
        total = ends[0] + sum(
            ends[i] * _clear(bands[i], 1, limits[i], bands[:i], limits[:i])
            for i in range(1, len(bands))
            if ends[i].any()
        )
    value, lower, upper, *seen = np.clip(total, ends.max(0), np.minimum(ends.sum(0), 1))
    widths = ends[:, 2] - ends[:, 1]
    columns = zip(*(band.shares for band in bands), strict=True)
    return first._replace(
        value=value,
        lower=min(lower, value),
        upper=max(upper, value),
        seen=(min(seen[0], value), max(seen[1], value)),
        shares=Shares.of(*(widths @ np.array(column) for column in columns)),
    )


def _clear(
    band: Band,
    side: int,
    limits: Float[np.ndarray, " ends"],
    others: Sequence[Band],
    their_limits: Float[np.ndarray, "others ends"],
) -> Float[np.ndarray, " ends"]:
    """Of one requirement's failures, or with side -1 its survivals, the share no other fails."""
    sample = band.best.sample
    inside = side * sample.margin <= side * limits[:, None]
    weights = sample.weights * inside
    # One set of points serves every end.
    chance = (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)
    rows, counts = np.unique(pick(chance, _POINTS), return_counts=True)
    weights = weights[:, rows] * counts / chance[rows]
    clear = np.ones(weights.shape, bool)
    for other, limit in zip(others, their_limits, strict=True):
        clear &= other.best.event.predict(sample.z[rows]).margin > limit[:, None]
    return (weights * clear).sum(axis=1) / weights.sum(axis=1)
