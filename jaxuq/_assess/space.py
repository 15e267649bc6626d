"""Standard normal space in NumPy, so that an assessment compiles nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._inputs.inputs import Inputs
from .._sampling.sobol import sobol_uniforms
from .._surrogates.process.scales import SCORES, InputScale

Scores = Float[np.ndarray, "k d"]

# Straight lines between scores this close are off by 1e-5 of a standard deviation.
_FINE = np.linspace(-10, 10, 10 * (len(SCORES) - 1) + 1)
_COARSE = np.searchsorted(_FINE, SCORES - 1e-9)
# A run on an input's bound has an infinite score. It counts as this one.
_FURTHEST = 7.0
# Half a step, so that rounding leaves a discrete value's score within its range.
_INSIDE = (_FINE[1] - _FINE[0]) / 2


class Space(NamedTuple):
    """The map between independent normal scores z and the solver's inputs x.

    Inputs that only a limit uses have the scores after the solver's, which leaves the
    solver's inputs a function of their own scores. The methods ignore such further columns.

    Attributes:
        quantiles: Each input at evenly spaced scores.
        root: The Cholesky factor of the correlation.
        bounded: Whether each input has two finite bounds.
        discrete: Whether it takes separate values.
        joint: The space of all the inputs, if the solver does not see them all.
    """

    names: tuple[str, ...]
    quantiles: Float[np.ndarray, "d scores"]
    root: Float[np.ndarray, "d d"]
    bounded: np.ndarray
    discrete: np.ndarray
    joint: "Space | None" = None

    @classmethod
    def of(cls, inputs: Inputs, seen: Sequence[str] | None = None) -> "Space":
        """The space of the inputs with these names, or of all."""
        seen = tuple(seen or inputs.names)
        names = (*seen, *(name for name in inputs.names if name not in seen))
        order, d = [inputs.names.index(name) for name in names], len(seen)
        laws, correlation = [inputs.distributions[i] for i in order], inputs.correlation
        quantiles = np.array([law.from_normal(_FINE) for law in laws])
        quantiles = np.maximum.accumulate(quantiles, axis=1)
        matrix = np.eye(len(laws)) if correlation is None else np.asarray(correlation)
        root = np.linalg.cholesky(matrix[np.ix_(order, order)])
        bounded = np.array([np.isfinite(np.array(law.support)).all() for law in laws])
        discrete = np.isin(names, inputs.discrete)
        joint = (
            cls(names, quantiles, root, bounded, discrete) if d < len(names) else None
        )
        return cls(seen, quantiles[:d], root[:d, :d], bounded[:d], discrete[:d], joint)

    @property
    def whole(self) -> "Space":
        """The space of all the inputs."""
        return self.joint or self

    def own(self, z: np.ndarray) -> np.ndarray:
        """The solver's scores among those of all the inputs."""
        return z[..., : self.dimension]

    def padded(self, z: Scores) -> Scores:
        """Scores of all the inputs, with zeros for those that the solver does not see."""
        return np.pad(z, ((0, 0), (0, self.whole.dimension - z.shape[1])))

    @property
    def dimension(self) -> int:
        return len(self.names)

    def inputs(self, z: Scores) -> Float[np.ndarray, "k d"]:
        """The inputs at some scores."""
        steps = len(_FINE) - 1
        place = np.clip(
            (self.own(z) @ self.root.T - _FINE[0]) * (steps / np.ptp(_FINE)), 0, steps
        )
        left, rows = np.minimum(place.astype(int), steps - 1), np.arange(self.dimension)
        low, high = self.quantiles[rows, left], self.quantiles[rows, left + 1]
        return low + (place - left) * (high - low) * ~self.discrete

    def ordered(self, z: Scores, names: Sequence[str]) -> Float[np.ndarray, "k all"]:
        """All the inputs at some scores, in the order of these names."""
        return self.whole.inputs(z)[:, [*map(self.whole.names.index, names)]]

    def marginal_scores(self, x: Float[np.ndarray, "k d"]) -> Scores:
        """Each input's own normal score, still correlated with the others.

        A discrete value has a range of scores, and takes the likeliest.
        """
        columns = [
            np.interp(*pair, _FINE) for pair in zip(x.T, self.quantiles, strict=True)
        ]
        for i in np.flatnonzero(self.discrete):
            values, first, counts = np.unique(
                self.quantiles[i], return_index=True, return_counts=True
            )
            likeliest = np.clip(0, _FINE[first], _FINE[first + counts - 1]) + _INSIDE
            columns[i] = np.interp(x[:, i], values, likeliest)
        return np.clip(np.stack(columns, axis=1), -_FURTHEST, _FURTHEST)

    def scores(self, x: Float[np.ndarray, "k d"]) -> Scores:
        """The inverse of `inputs`."""
        return np.linalg.solve(self.root, self.marginal_scores(x).T).T

    def snapped(self, z: Scores) -> Scores:
        """The scores that runs at these would have. Only a discrete input's can differ."""
        return self.scores(self.inputs(z)) if self.discrete.any() else self.own(z)

    @property
    def continuous_root(self) -> Float[np.ndarray, "continuous d"]:
        """The rows of `root` for the inputs that are not discrete."""
        return self.root[~self.discrete]

    def score_scale(self) -> InputScale | None:
        """The scale of normal scores for a process, or None if it is the inputs' own.

        An input with two bounds keeps its own scale, since its scores stretch the ends
        without limit.
        """
        knots = self.quantiles[:, _COARSE]
        rises = self.quantiles[:, _COARSE + 1] - self.quantiles[:, _COARSE - 1]
        straight = np.linspace(knots[:, 0], knots[:, -1], len(SCORES), axis=1)
        span = np.ptp(knots, axis=1, keepdims=True)
        own = self.bounded | (np.abs(knots - straight) <= 1e-6 * span).all(axis=1)
        own |= (np.diff(knots) <= 0).any(axis=1) | (rises <= 0).any(axis=1)
        if own.all():
            return None
        step = _FINE[1] - _FINE[0]
        rises = np.where(own[:, None], 2 * step * span / np.ptp(SCORES), rises)
        return InputScale(np.where(own[:, None], straight, knots), 2 * step / rises)

    def describe(self, z: Float[np.ndarray, " d"]) -> str:
        """A point for a message, by the inputs that are furthest from their medians."""
        x, own = self.inputs(z[None])[0], np.abs(self.root @ self.own(z))
        named = np.sort(np.argsort(-own)[:5])
        words = ", ".join(f"{self.names[i]} = {x[i]:.4g}" for i in named)
        return f"({words}{', ...' * (len(named) < len(x))})"


def sobol_scores(count: int, dimension: int, rng: np.random.Generator) -> Scores:
    """Scrambled Sobol points as normal scores, for a power of two."""
    return ndtri(sobol_uniforms(count, dimension, rng))
