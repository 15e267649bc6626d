"""Tabulating a continuous distribution that only NumPy can evaluate.

Many libraries find an upper tail as 1 - cdf, which has no digits left at 8 standard
deviations. So each tail is integrated from the density, starting at its own end. Where
that does not add up to 1, the distribution's own tails serve instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from .._errors import require
from .coordinate import Coordinate
from .score_table import ScoreTable, hermite

Row = Float[np.ndarray, " n"]

# Knots are refined out to this score, two beyond where any method goes.
_REACH = 12.0
_NEGLIGIBLE = 1e-42
# Every other knot must give the rest to this error in the score. All of them are kept,
# which is 16 times better for a cubic.
_TOLERANCE = 1e-8
_MOST_KNOTS, _MOST_HALVINGS = 2**16, 60
# The first knots are sinh(t) quartile widths from the median, for t in these steps.
_STEP = 1 / 8
# The density must integrate to 1 within the first of these, or the second if the
# distribution's tails are themselves only integrals of it.
_WHOLE, _NEARLY_WHOLE = 1e-10, 1e-4
_GAUSS = np.polynomial.legendre.leggauss(5)


class HostLaw(NamedTuple):
    """A continuous distribution as NumPy functions. `tails` may be absent."""

    family: str
    support: tuple[float, float]
    quartiles: Float[np.ndarray, " 3"]
    density: Callable[[Row], Row]
    tails: Callable[[Row], tuple[Row, Row]] | None
    moments: Callable[[], tuple[Any, Any]] | None


class _Knots(NamedTuple):
    v: Row
    z: Row
    slopes: Row  # dv/dz.
    total: float


def tabulate(law: HostLaw) -> ScoreTable:
    """The distribution as a table that is accurate in both tails."""
    (lower, upper), (first, median, third) = law.support, law.quartiles
    require(
        lower < median < upper and first < third,
        f"{law.family} has the quartiles {law.quartiles}, so its parameters are invalid, "
        "or too extreme for float64.",
    )
    ends: list[Any] = [
        np.asarray(x, float) if np.isfinite(x) else None for x in law.support
    ]
    coordinate = Coordinate(ends[0], ends[1], median, third - first)
    knots = _FromDensity(law, coordinate).refined()
    allowed = _WHOLE if law.tails else _NEARLY_WHOLE
    if knots is not None and not abs(knots.total - 1) < allowed:
        require(
            law.tails is not None,
            f"The density of {law.family} integrates to {knots.total:.6g}, not 1.",
        )
        knots = None
    if knots is None and law.tails is not None:
        knots = _FromTails(law, coordinate).refined()
    if knots is None:
        raise ValueError(
            f"{law.family} is too rough to tabulate with {_MOST_KNOTS:,} knots, or is "
            "periodic. Use "
            "Empirical on its samples, or write it as a jaxuq.Distribution."
        )
    # Drop what lies beyond reach, and flat ends, from which no line could continue.
    rises = np.flatnonzero((np.diff(knots.z) > 0) & _within_reach(knots.z, 1))
    rows = np.array(knots[:3])[:, rises[0] : rises[-1] + 2]
    rows = rows[:, np.isfinite(rows[1])]
    mean, std = law.moments() if law.moments else _moments(coordinate, rows)
    # Tables of one length share compiled code.
    size = max(1 << (rows.shape[1] - 1).bit_length(), 2048)
    v, z, slopes = np.pad(rows, ((0, 0), (0, size - rows.shape[1])), "edge")
    return ScoreTable(coordinate, v, z, slopes, mean, std)


def _within_reach(z: Row, stride: int) -> Bool[np.ndarray, " pieces"]:
    return (z[stride::stride] > -_REACH) & (z[:-stride:stride] < _REACH)


def _moments(coordinate: Coordinate, rows: Float[np.ndarray, "3 n"]) -> tuple[Any, Any]:
    """The mean and standard deviation, by Gauss's rule between each pair of knots."""
    v, z, slopes = ((row[:-1, None], row[1:, None]) for row in rows)
    scores = z[0] + (z[1] - z[0]) * (1 + _GAUSS[0]) / 2
    masses = (z[1] - z[0]) * _GAUSS[1] * np.exp(-scores * scores / 2)
    x = coordinate.value(hermite(scores, z, v, slopes))
    mean = np.average(x, weights=masses)
    return mean, np.average((x - mean) ** 2, weights=masses) ** 0.5


class _FromDensity:
    """Knots whose scores come from integrating the density."""

    def __init__(self, law: HostLaw, coordinate: Coordinate) -> None:
        self.law, self.coordinate = law, coordinate
        self.inside = np.nextafter(law.support, law.quartiles[1])

    def x(self, v: Row) -> Row:
        return np.clip(self.coordinate.value(v), *self.inside)

    def weight(self, v: Row) -> Row:
        """The density of v."""
        density = self.law.density(self.x(v).ravel()).reshape(v.shape)
        return np.nan_to_num(density * self.coordinate.slope(v), posinf=0)

    def beyond(self, v: Row) -> Row:
        """Roughly the probability further out than v."""
        return self.weight(v)

    def measure(
        self, v: Float[np.ndarray, "pieces 3"]
    ) -> Float[np.ndarray, "pieces k"]:
        """What `tails` needs of each piece, given its ends and its middle."""
        half = np.diff(v)[..., None] / 2
        nodes = v[:, :2, None] + half * (1 + _GAUSS[0])
        return (self.weight(nodes) * half) @ _GAUSS[1]

    def tails(self, measured: Float[np.ndarray, "pieces k"]) -> tuple[Row, Row]:
        masses = np.pad(measured.ravel(), 1)
        return masses.cumsum()[:-1], masses[::-1].cumsum()[-2::-1]

    def noise(self, tail: Row) -> Row:
        """The absolute error of a tail, where it is more than a rounding of the tail."""
        return np.zeros_like(tail)

    def refined(self) -> _Knots | None:
        """Halve each piece until its ends predict its middle. None if they never do."""
        edges = np.r_[self._outwards(-1)[::-1], 0, self._outwards(1)]
        pieces = self._pieces(edges[:-1], edges[1:])
        for _ in range(_MOST_HALVINGS):
            v, weights = (_in_a_row(part) for part in (pieces[:, :3], pieces[:, 3:6]))
            p, q = self.tails(pieces[:, 6:])
            tail = np.minimum(p, q) / (p + q)
            z = np.maximum.accumulate(np.where(p < q, 1, -1) * ndtri(tail))
            density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            slopes = np.nan_to_num(density * (p + q) / weights, posinf=np.inf)
            knots = _Knots(v, z, slopes, p[0] + q[0])
            rough = self._rough(knots, (self.noise(tail) / density)[1::2])
            if not rough.any():
                break
            if len(v) > _MOST_KNOTS:
                return None
            halves = self._pieces(pieces[rough, :2].ravel(), pieces[rough, 1:3].ravel())
            pieces = np.vstack([pieces[~rough], halves])
            pieces = pieces[np.argsort(pieces[:, 0])]
        return knots

    def _pieces(self, left: Row, right: Row) -> Float[np.ndarray, "pieces columns"]:
        v = np.stack([left, (left + right) / 2, right], axis=1)
        return np.hstack([v, self.weight(v), self.measure(v)])

    def _outwards(self, sign: int) -> Row:
        """The first knots on one side, as far as anything is left or floats go."""
        width = np.ptp(self.coordinate.of(np.clip(self.law.quartiles, *self.inside)))
        v = min(width, 1) * np.sinh(np.arange(_STEP, 50, _STEP))
        v = sign * np.r_[v[v < 50], np.arange(55, 750, 5)]
        slope = self.coordinate.slope(v)
        v = v[(slope > 1e-300) & (slope < 1e300)]
        # A few at a time, since a density may raise far beyond where it has vanished.
        for end in range(4, len(v), 4):
            if (self.beyond(v[end - 2 : end]) < _NEGLIGIBLE).all():
                return v[:end]
        return v

    def _rough(self, knots: _Knots, noise: Row) -> Bool[np.ndarray, " pieces"]:
        v, z, slopes = ((row[:-2:2], row[2::2]) for row in knots[:3])
        v_middle, z_middle = knots.v[1::2], knots.z[1::2]
        forward = hermite(z_middle, z, v, slopes)
        back = hermite(v_middle, v, z, [1 / slope for slope in slopes])
        error = np.abs(forward - v_middle) * (z[1] - z[0]) / (v[1] - v[0])
        error = np.maximum(error, np.abs(back - z_middle))
        # Next to a bound, x itself runs out of digits.
        x, guess = self.x(v_middle), self.x(np.where(np.isnan(forward), v[0], forward))
        grain = 4 * np.abs(np.spacing(x))
        resolved = (np.abs(guess - x) <= grain) & (
            np.isfinite(error) | (self.x(v[1]) - self.x(v[0]) <= grain)
        )
        distinct = v[1] - v[0] > 16 * np.abs(np.spacing(v_middle))
        rough = ~(error < _TOLERANCE + np.nan_to_num(noise)) & ~resolved
        return rough & distinct & _within_reach(knots.z, 2)


class _FromTails(_FromDensity):
    """Knots whose scores come from the distribution's own tails."""

    def _own(self, v: Row) -> Float[np.ndarray, "2 n"]:
        assert self.law.tails is not None
        return np.clip(np.nan_to_num(self.law.tails(self.x(v))), 0, 1)

    def beyond(self, v: Row) -> Row:
        return self._own(v).min(0)

    def measure(
        self, v: Float[np.ndarray, "pieces 3"]
    ) -> Float[np.ndarray, "pieces k"]:
        return np.hstack([tail.reshape(v.shape) for tail in self._own(v.ravel())])

    def tails(self, measured: Float[np.ndarray, "pieces k"]) -> tuple[Row, Row]:
        return _in_a_row(measured[:, :3]), _in_a_row(measured[:, 3:])

    def noise(self, tail: Row) -> Row:
        # A tail that was found as 1 minus the other survives that subtraction unchanged.
        return np.where(1 - (1 - tail) == tail, 8 * np.finfo(float).eps, 0)


def _in_a_row(pieces: Float[np.ndarray, "pieces 3"]) -> Row:
    """Values at the ends and middles of pieces, with each shared end once."""
    return np.r_[pieces[:, :2].ravel(), pieces[-1, 2]]
