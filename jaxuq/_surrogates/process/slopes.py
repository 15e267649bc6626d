"""The derivatives of the prior covariance in `kernel`, for runs that have gradients.

They are written out, so that a fit compiles nothing. A test holds them to autodiff.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._numerics.arrays import namespace
from . import kernel
from .kernel import Hyperparameters, Matrix, Points, Sizes, variogram_slope

# The inputs come first, so that NumPy's inner loops are long.
Vectors = Float[Any, "#d #k #n"]


class Second(NamedTuple):
    """The derivative by input i of a and input j of b.

    It is weight left[i] right[j], plus diagonal[i] where i = j.
    """

    diagonal: Vectors = 0.0
    weight: Any = 0.0
    left: Vectors = None
    right: Vectors = None


class Term(NamedTuple):
    """The derivatives of one term k(a, b) of the covariance.

    Attributes:
        first: By each input of b.
        second: Works out those by both points, which only the runs themselves need.
    """

    first: Vectors
    second: Callable[[], Second] = Second


def _bend(square: Any) -> Any:
    """The second derivative of the variogram."""
    return -3 * variogram_slope(square) / (square + 4)


def _radial(
    slope: Matrix, bend: Callable[[], Matrix], gaps: Vectors, inverse: Any
) -> Term:
    """A function of the scaled squared distance, from its first two derivatives.

    `inverse` is one over the squared lengths, and `gaps` is a - b times that.
    """
    slope = -2 * slope
    return Term(slope * gaps, lambda: Second(slope * inverse, -4 * bend(), gaps, gaps))


def _anchor_term(amplitude: Any, b: Vectors, inverse: Any) -> Term:
    """The variogram at b alone, which anchors a term."""
    return Term(
        amplitude * (2 * variogram_slope((b * b * inverse).sum(0)) * b * inverse)
    )


def _pairs(amplitude: Any, a: Vectors, b: Vectors) -> Term:
    scale, own = amplitude * (2 * kernel.pair_scale(len(a))), a * b
    others = own.sum(0) - own
    return Term(scale * others * a, lambda: Second(scale * (others - own), scale, b, a))


def _terms(
    hyper: Hyperparameters,
    anchor: Float[Any, " d"],
    first: Points,
    s: Sizes | None,
    second: Points,
    t: Sizes | None,
) -> Iterator[Term]:
    xp, d = namespace(hyper, anchor, first, s, second, t), first.shape[1]
    variance = Hyperparameters._make(xp.exp(2 * each) for each in hyper)
    a, b = first.T.copy()[:, :, None], second.T.copy()[:, None]
    gaps = a - b
    squares = gaps * gaps
    yield Term(variance.linear / d * a, lambda: Second(variance.linear / d))

    across = 1 / variance.lengths[:, None, None]
    square = (squares * across).sum(0)
    smooth = variance.smooth * kernel.unit_slope(xp.exp(hyper.lengths), d)
    rough = xp.sqrt((square + kernel.ROUNDED_CUSP) / variance.rough_length)
    decay = xp.exp(-rough) / (2 * variance.rough_length)
    fall = decay * (variance.kinks + variance.jumps / rough)

    def bend() -> Matrix:
        cusps = fall + decay * variance.jumps / rough**2
        return cusps / (2 * variance.rough_length * rough) - smooth * _bend(square)

    yield _radial(-smooth * variogram_slope(square) - fall, bend, gaps * across, across)
    yield _anchor_term(smooth, b, across)

    own = squares * (1 / variance.additive_length)
    additive = 2 * variance.additive * (1 + 1 / variance.additive_length) / d
    slope = additive * variogram_slope(own)
    yield Term(slope * gaps, lambda: Second(slope * (1 - 6 * own / (own + 4))))
    yield Term(additive * variogram_slope(b * b / variance.additive_length) * b)

    direction = hyper.direction[:, None, None]
    along = (first @ hyper.direction)[:, None] - second @ hyper.direction
    ridge = variance.ridge * xp.exp(-abs(along))
    yield Term(
        ridge * along * direction,
        lambda: Second(0.0, ridge * (1 - abs(along)), direction, direction),
    )

    if s is None or t is None:
        yield _pairs(variance.interaction, a, b)
        return
    coupled, meshed = kernel.coupling_amplitudes(hyper, s, t, d)
    inverse = 1 / variance.coupling_length
    apart = squares.sum(0) * inverse
    yield _radial(
        -coupled * variogram_slope(apart),
        lambda: -coupled * _bend(apart),
        gaps * inverse,
        inverse,
    )
    yield _anchor_term(coupled, b - anchor[:, None, None], inverse)
    yield _pairs(variance.interaction + meshed, a, b)


def with_slopes(
    hyper: Hyperparameters,
    anchor: Float[Any, " d"],
    a: Points,
    s: Sizes | None,
    b: Points,
    t: Sizes | None,
) -> Float[Any, "k n d"]:
    """The covariance between the values at a and the slopes at b."""
    total: Any = sum(term.first for term in _terms(hyper, anchor, a, s, b, t))
    return total.transpose(1, 2, 0)


def among_slopes(
    hyper: Hyperparameters, anchor: Float[Any, " d"], u: Points, t: Sizes | None
) -> Float[Any, "n d n d"]:
    """The covariance between the slopes at some points."""
    total = diagonal = np.zeros(())
    for term in _terms(hyper, anchor, u, t, u, t):
        second = term.second()
        diagonal = diagonal + second.diagonal
        if second.left is not None:
            total = total + (second.weight * second.left)[:, None] * second.right
    return (total + diagonal * np.eye(u.shape[1])[..., None, None]).transpose(
        2, 0, 3, 1
    )
