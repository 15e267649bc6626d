"""One input's coordinate, and the polynomials that are orthonormal in it."""

import enum
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._errors import require
from ..._inputs.closed_form import LogNormal, Normal, Uniform
from ..._inputs.distribution import Distribution
from ..._inputs.listed import Discrete
from ..._inputs.log_uniform import LogUniform
from ..._numerics.arrays import namespace

MOST_DEGREE = 20
KNOTS = 513
# The trapezoid rule in normal scores. Derived: with an exponential tail, the square of the
# last polynomial has its weight near a score of 9, and none beyond 14.
_SCORES = np.linspace(-14, 14, 2801)
# An exponential tail reaches 4 times as far at a score of 14 as at 7. One that reaches
# this many times as far is heavy: polynomials in x then converge slowly, or do not exist.
_HEAVY = 10.0
# A table of scores ends here, where a bounded input is within 1e-9 of its bound.
_TABLE_REACH = 6.0
# One value may hold this much of a tabulated input's probability, as ties in rounded
# measurements do. Chosen by judgement: its score is then nearly normal still.
_MOST_TIED = 0.05
# A new polynomial whose norm is below this is rounding: the input has no more values.
_EXHAUSTED = 1e-7


class Coordinate(enum.IntEnum):
    """What the polynomials are in. The numbers are stored in files, and never change."""

    VALUE = 0
    LOGARITHM = 1
    SCORE = 2


class Marginal(NamedTuple):
    """u = (coordinate - centre) / scale, and b[k] ψ[k+1] = (u - a[k]) ψ[k] - b[k-1] ψ[k-1].

    Attributes:
        most_degree: One less than the number of values that the input takes, if few.
        table: For a `SCORE`, the knots in x, and the score and its slope at each.
    """

    coordinate: Coordinate
    centre: float
    scale: float
    a: Float[np.ndarray, " degrees"] = np.zeros(MOST_DEGREE)
    b: Float[np.ndarray, " degrees"] = np.sqrt(np.arange(1, MOST_DEGREE + 1))
    most_degree: int = MOST_DEGREE
    table: Float[np.ndarray, "3 knots"] | None = None


def marginal(law: Distribution, name: str, correlated: bool) -> Marginal:
    """The polynomials of one input. Those of a correlated one are in its normal score."""
    if type(law) is Normal:
        return Marginal(Coordinate.VALUE, float(law.mean), float(law.std))
    if type(law) is LogNormal:
        variance = math.log1p(float(law.std / law.mean) ** 2)
        centre = float(np.log(law.mean) - variance / 2)
        return Marginal(Coordinate.LOGARITHM, centre, math.sqrt(variance))
    if correlated:
        return _in_scores(law, name)
    if isinstance(law, Discrete):
        return _stieltjes(law.values, law.probabilities)
    if type(law) is Uniform or type(law) is LogUniform:
        logarithmic = type(law) is LogUniform
        ends = np.array([law.lower, law.upper])
        lower, upper = np.log(ends) if logarithmic else ends
        k = np.arange(1, MOST_DEGREE + 1)
        centre, scale = (lower + upper) / 2, (upper - lower) / np.sqrt(12)
        legendre = np.sqrt(3) * k / np.sqrt(4 * k * k - 1)
        return Marginal(Coordinate(int(logarithmic)), centre, scale, b=legendre)
    x = np.asarray(law.from_normal(_SCORES))
    ends, halfway, median = np.split(
        x[[0, -1, len(x) // 4, -len(x) // 4, len(x) // 2]], [2, 4]
    )
    if not np.abs(ends - median).max() < _HEAVY * np.abs(halfway - median).max():
        return _in_scores(law, name)
    return _stieltjes(x, np.exp(-(_SCORES**2) / 2))


def _stieltjes(nodes: Any, weights: Any) -> Marginal:
    """The recurrence for a weighted set of points, by Lanczos's method."""
    nodes, weights = np.asarray(nodes), np.asarray(weights) / np.sum(weights)
    centre, width = weights @ nodes, np.ptp(nodes)
    scale = width * np.sqrt(weights @ ((nodes - centre) / width) ** 2)
    u, found = (nodes - centre) / scale, np.sqrt(weights)[None]
    a, b = np.zeros(MOST_DEGREE), np.ones(MOST_DEGREE)
    for k in range(MOST_DEGREE):
        new = u * found[-1]
        a[k] = new @ found[-1]
        for _ in range(2):  # Twice is enough to keep them orthogonal to rounding.
            new = new - (found @ new) @ found
        if (norm := np.linalg.norm(new)) < _EXHAUSTED:
            break
        b[k], found = norm, np.vstack([found, new / norm])
    return Marginal(Coordinate.VALUE, centre, scale, a, b, len(found) - 1)


def _in_scores(law: Distribution, name: str) -> Marginal:
    """Hermite polynomials, and a table, so that a saved file needs no distribution."""
    from scipy.interpolate import PchipInterpolator

    z = np.linspace(-_TABLE_REACH, _TABLE_REACH, KNOTS)
    x, weights = np.asarray(law.from_normal(z)), np.exp(-(z**2) / 2)
    apart = np.diff(x) > KNOTS * np.spacing(np.abs(x[1:]))
    group = np.r_[0, np.cumsum(apart)]
    mass = np.bincount(group, weights)
    require(
        np.isfinite(x).all() and mass.max() < _MOST_TIED * mass.sum(),
        f"PolynomialChaos needs the normal score of {name!r}, which is correlated or has "
        "heavy tails, but its values do not determine that: it is discrete, or has many "
        "ties. Leave out its correlation, or use Richardson or GaussianProcess.",
    )
    knots = x[np.r_[True, apart]]
    score = PchipInterpolator(knots, np.bincount(group, weights * z) / mass)
    knots = np.interp(np.linspace(0, len(knots) - 1, KNOTS), range(len(knots)), knots)
    table = np.stack([knots, score(knots), score(knots, 1)])
    return Marginal(Coordinate.SCORE, 0.0, 1.0, table=table)


def tabulated_score(table: Float[Any, "3 knots"], x: Any) -> tuple[Any, Any]:
    """The score at x and its slope, by cubic interpolation. It is level beyond the knots."""
    xp = namespace(table, x)
    knots, scores, slopes = xp.asarray(table)
    inside = xp.clip(x, knots[0], knots[-1])
    left = xp.clip(xp.searchsorted(knots, inside), 1, len(knots) - 1) - 1
    width, rise = knots[left + 1] - knots[left], scores[left + 1] - scores[left]
    t, start, end = (inside - knots[left]) / width, slopes[left], slopes[left + 1]
    square = 3 * rise - width * (2 * start + end)
    cube = width * (start + end) - 2 * rise
    score = scores[left] + t * (width * start + t * (square + t * cube))
    return score, (start + t * (2 * square + 3 * t * cube) / width) * (inside == x)
