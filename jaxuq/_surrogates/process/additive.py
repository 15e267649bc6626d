"""The additive term of the central prediction, at a cost that does not grow with the runs.

For each input it is a rational function with no pole near the real line. With u = c tan(θ / 2),
it is a short Fourier series in θ that holds to rounding error, however far out u lies.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial import chebyshev

from ..._numerics.arrays import namespace
from ..._numerics.unrolled import estrin, running_sum
from .kernel import Hyperparameters, Scalar, inner, variogram, variogram_slope

# Derived: with runs in [-1, 1] and a length of at least the second, the terms fall by 0.29
# each, so this many reach float64's rounding. A shorter length is summed run by run.
_TERMS, _SHORTEST = 32, 0.8
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS


class Additive(NamedTuple):
    """The variance of `kernel.additive` times its product with the weights, as a function of u.

    Attributes:
        inverse: One over the squared length.
        weights, slope_weights: Those of the runs, times the amplitude.
        even, odd: The series is even(cos θ) + sin θ odd(cos θ), for these polynomials.
    """

    inverse: Scalar
    runs: Float[Any, "n d"]
    weights: Float[Any, " n"]
    slope_weights: Float[Any, "n d"] | None
    even: Float[Any, "d terms"] = None
    odd: Float[Any, "d terms"] = None

    @classmethod
    def of(
        cls,
        hyper: Hyperparameters,
        runs: Float[Any, "n d"],
        weights: Float[Any, " n"],
        slope_weights: Float[Any, "n d"] | None,
    ) -> "Additive":
        xp = namespace(hyper, runs, weights)
        square = xp.exp(2 * hyper.additive_length)
        amplitude = xp.exp(2 * hyper.additive) * (1 + square) / runs.shape[1]
        slopes = None if slope_weights is None else amplitude * slope_weights
        self = cls(1 / square, runs, amplitude * weights, slopes)
        nodes = self._reach * np.tan(_ANGLES / 2)[:, None, None]
        right, left = (
            self._term(side * nodes, runs, self.weights[:, None], slopes).sum(axis=1).T
            for side in (1, -1)
        )
        # In two steps, since the second matrix is huge and what it meets is tiny.
        even, odd = (
            inner(inner(values / 2, transform), powers)
            for values, (transform, powers) in zip(
                (right + left, right - left), _transforms(), strict=True
            )
        )
        return self._replace(even=even, odd=odd)

    @property
    def _reach(self) -> Scalar:
        """The c for which the series falls fastest."""
        return (1 + 4 / self.inverse) ** 0.5

    def _term(self, u: Any, run: Any, weight: Any, slope_weight: Any) -> Any:
        """What a run adds, for each input."""
        own, apart = run * run * self.inverse, (u - run) ** 2 * self.inverse
        anchored = variogram(u * u * self.inverse) + variogram(own) - variogram(apart)
        if slope_weight is None:
            return weight * anchored
        slope = variogram_slope(own) * run + variogram_slope(apart) * (u - run)
        return weight * anchored + slope_weight * (2 * self.inverse) * slope

    def __call__(self, u: Float[Array, " d"]) -> Scalar:
        def series(x: Scalar, even: Array, odd: Array) -> Scalar:
            tangent = x * (1 / self._reach)
            rise = 2 / (1 + tangent * tangent)
            return estrin(even, rise - 1) + rise * tangent * estrin(odd, rise - 1)

        def run_by_run(x: Scalar, runs: Array, slopes: Array | None) -> Scalar:
            term = functools.partial(self._term, x)
            return running_sum(term, zero, (runs, self.weights, slopes))

        zero = 0 * u[0]
        by_input = jax.tree.map(jnp.transpose, (self.runs, self.slope_weights))
        return lax.cond(
            self.inverse <= _SHORTEST**-2,
            lambda: running_sum(series, zero, (u, self.even, self.odd)),
            lambda: running_sum(run_by_run, zero, (u, *by_input)),
        )


@functools.cache
def _transforms() -> list[tuple[np.ndarray, np.ndarray]]:
    """From values at the angles to harmonics, and on to powers of cos θ: even, then odd."""
    harmonics = np.arange(_TERMS)[:, None]
    cosines = np.cos(harmonics * _ANGLES) * np.where(harmonics, 2, 1) / _TERMS
    sines = np.sin(harmonics * _ANGLES) * 2 / _TERMS
    powers = np.zeros((_TERMS, _TERMS))
    for m in range(_TERMS):
        powers[: m + 1, m] = chebyshev.cheb2poly(np.eye(m + 1)[m])
    # sin(mθ) / sin θ is the derivative of cos(mθ) by cos θ, over m.
    slopes = np.roll(harmonics * powers, -1, axis=0) / np.maximum(harmonics.T, 1)
    return [(cosines, powers), (sines, slopes)]
