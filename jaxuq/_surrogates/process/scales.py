"""The scales on which a process sees its inputs and its output."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.arrays import constant, namespace
from .kernel import Scalar

# The normal scores at which an input is tabulated. Cubic pieces this short match a
# lognormal with 30% scatter to 1e-8, and no design reaches beyond the ends.
SCORES = np.linspace(-8, 8, 257)
# Outputs that vary less than this share of their size are constant but for rounding.
_LEAST_SPREAD = 1e-9


class InputScale(NamedTuple):
    """For each input, the rising curve through (knots, SCORES) with these slopes."""

    knots: Float[Any, "d 257"]
    slopes: Float[Any, "d 257"]

    def __call__(self, x: Float[Any, "k d"]) -> Float[Any, "k d"]:
        """Cubic Hermite interpolation, continued by straight lines."""
        xp, step = namespace(self, x), SCORES[1] - SCORES[0]
        columns = []
        for i in range(x.shape[1]):
            knots, slopes = xp.asarray(self.knots[i]), xp.asarray(self.slopes[i])
            left = xp.clip(xp.searchsorted(knots, x[:, i]) - 1, 0, len(SCORES) - 2)
            width = knots[left + 1] - knots[left]
            where = (x[:, i] - knots[left]) / width
            s = xp.where(where < 0, 0, xp.where(where > 1, 1, where))
            first, last = slopes[left] * width, slopes[left + 1] * width
            bend = s * (1 - s) * ((1 - s) * (first - step) - s * (last - step))
            beyond = (where - s) * xp.where(where < 0, first, last)
            columns.append(SCORES[0] + step * (left + s) + bend + beyond)
        return xp.stack(columns, axis=1)


class Warp(NamedTuple):
    """A monotone map of the output: y, log |y|, or asinh((y - pivot) / width).

    The last is close to y within `width` of the pivot and logarithmic beyond, so it tames
    peaks and jumps. A width of 0 switches it off.
    """

    logarithmic: Bool[Any, ""] = np.False_
    pivot: Scalar = np.float64(0)
    width: Scalar = np.float64(0)

    def __call__(self, y: Any) -> Any:
        xp = namespace(self, y)
        squashed = xp.arcsinh((y - self.pivot) / self._width)
        logarithm = xp.log(xp.where(self.logarithmic, abs(y), 1))
        return xp.where(
            self.logarithmic, logarithm, xp.where(self.width > 0, squashed, y)
        )

    @property
    def _width(self) -> Scalar:
        return self.width + (self.width == 0)

    def inverse(self, w: Any, sign: Scalar) -> Any:
        """The output, whose sign the logarithm has lost."""
        xp = namespace(self, w, sign)
        # XLA vectorises an exponential, but not sinh.
        rise = xp.exp(xp.where(self.width > 0, w, 0))
        squashed = self.pivot + self.width / 2 * (rise - 1 / rise)
        exponential = sign * xp.exp(xp.where(self.logarithmic, w, 0))
        return xp.where(
            self.logarithmic, exponential, xp.where(self.width > 0, squashed, w)
        )

    def stretch(self, y: Any) -> Any:
        """|dy / dw| at an output."""
        xp = namespace(self, y)
        squashed = xp.where(self.width > 0, xp.hypot(self._width, y - self.pivot), 1)
        return xp.where(self.logarithmic, abs(y), squashed)


def standardise(w: Float[Any, " n"]) -> tuple[Float[Any, " n"], Scalar, Scalar]:
    """Warped outputs on a unit scale, with that centre and scale."""
    xp, fixed = namespace(w), constant(w)
    centre, size = fixed.mean(), abs(fixed).max()
    size = xp.where(size > 0, size, 1e-100)
    scale = size * xp.maximum((fixed / size).std(), _LEAST_SPREAD)
    return (w - centre) / scale, centre, scale
