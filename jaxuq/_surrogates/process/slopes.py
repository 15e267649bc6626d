"""The derivatives of the prior covariance in `kernel`, for runs that have gradients.

They are written out, so that a fit compiles nothing. A test holds them to autodiff.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._numerics.arrays import namespace
from . import kernel
from .kernel import Distances, Hyperparameters, Matrix, Points, Sizes, variogram_slope

Vectors = Float[Any, "#k #n d"]


class Term(NamedTuple):
    """The derivatives of one term k(a, b) of the covariance.

    Attributes:
        first: By each input of b.
        weight, left, right, diagonal: That by input i of a and input j of b is
            weight left[i] right[j], plus diagonal[i] where i = j.
    """

    first: Vectors
    weight: Any = 0.0
    left: Vectors = None
    right: Vectors = None
    diagonal: Vectors = 0.0

    def times(self, factor: Any) -> "Term":
        """The term times a scalar, or a matrix with a last axis of length 1."""
        return self._replace(
            first=factor * self.first,
            weight=factor * self.weight,
            diagonal=factor * self.diagonal,
        )


def _bend(square: Any) -> Any:
    """The second derivative of the variogram."""
    return -3 * variogram_slope(square) / (square + 4)


def _radial(slope: Matrix, bend: Matrix, gaps: Vectors, inverse: Any) -> Term:
    """A function of the scaled squared distance, from its first two derivatives.

    `inverse` is one over the squared lengths, and `gaps` is a - b times that.
    """
    slope, bend = -2 * slope[..., None], -4 * bend[..., None]
    return Term(slope * gaps, bend, gaps, gaps, slope * inverse)


def _anchor_term(b: Points, inverse: Any) -> Term:
    """The variogram at b alone, which anchors a term."""
    return Term(2 * variogram_slope((b * b * inverse).sum(1))[:, None] * b * inverse)


def _pairs(a: Points, b: Points) -> Term:
    left, right, scale = b[None], a[:, None], 2 * kernel.pair_scale(a.shape[1])
    others = kernel.inner(a, b)[..., None] - left * right
    return Term(right * others, 1.0, left, right, others - left * right).times(scale)


def _terms(
    hyper: Hyperparameters,
    anchor: Float[Any, " d"],
    a: Points,
    s: Sizes | None,
    b: Points,
    t: Sizes | None,
) -> Iterator[Term]:
    xp, d = namespace(hyper, anchor, a, s, b, t), a.shape[1]
    variance = Hyperparameters._make(xp.exp(2 * each) for each in hyper)
    gaps, pairs = a[:, None] - b, _pairs(a, b)
    yield Term(a[:, None], diagonal=1.0).times(variance.linear / d)
    yield pairs.times(variance.interaction)

    lengths = xp.exp(hyper.lengths)
    square = Distances.of(a / lengths, b / lengths).between
    smooth = variance.smooth * kernel.unit_slope(lengths, d)
    rough = xp.sqrt((square + kernel.ROUNDED_CUSP) / variance.rough_length)
    decay = xp.exp(-rough) / (2 * variance.rough_length)
    fall = decay * (variance.kinks + variance.jumps / rough)
    bend = (fall + decay * variance.jumps / rough**2) / (
        2 * variance.rough_length * rough
    )
    yield _radial(
        -smooth * variogram_slope(square) - fall,
        bend - smooth * _bend(square),
        gaps / variance.lengths,
        1 / variance.lengths,
    )
    yield _anchor_term(b, 1 / variance.lengths).times(smooth)

    own = gaps * gaps / variance.additive_length
    slope, alone = (
        variogram_slope(own),
        variogram_slope(b * b / variance.additive_length),
    )
    additive = Term(
        slope * gaps + alone * b, diagonal=slope * (1 - 6 * own / (own + 4))
    )
    yield additive.times(2 * variance.additive * (1 + 1 / variance.additive_length) / d)

    direction = hyper.direction[None, None]
    along = ((a @ hyper.direction)[:, None] - b @ hyper.direction)[..., None]
    decay = variance.ridge * xp.exp(-abs(along))
    yield Term(
        decay * along * direction, decay * (1 - abs(along)), direction, direction
    )

    if s is None or t is None:
        return
    coupled, meshed = (x[..., None] for x in kernel.coupling_amplitudes(hyper, s, t, d))
    inverse = 1 / variance.coupling_length
    square = Distances.of(a, b).between * inverse
    yield _radial(
        -variogram_slope(square), -_bend(square), gaps * inverse, inverse
    ).times(coupled)
    yield _anchor_term(b - anchor, inverse).times(coupled)
    yield pairs.times(meshed)


def with_slopes(
    hyper: Hyperparameters,
    anchor: Float[Any, " d"],
    a: Points,
    s: Sizes | None,
    b: Points,
    t: Sizes | None,
) -> Float[Any, "k n d"]:
    """The covariance between the values at a and the slopes at b."""
    return sum(term.first for term in _terms(hyper, anchor, a, s, b, t))


def among_slopes(
    hyper: Hyperparameters, anchor: Float[Any, " d"], u: Points, t: Sizes | None
) -> Float[Any, "n d n d"]:
    """The covariance between the slopes at some points."""
    total = diagonal = np.zeros(())
    for term in _terms(hyper, anchor, u, t, u, t):
        diagonal = diagonal + term.diagonal
        if term.left is not None:
            total = (
                total + (term.weight * term.left)[..., None] * term.right[..., None, :]
            )
    return (total + diagonal[..., None] * np.eye(u.shape[1])).transpose(0, 2, 1, 3)
