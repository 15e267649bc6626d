"""Two regimes, such as before and after a snap, between which the output jumps.

No stationary kernel can follow a jump without doubting everything else. So the runs are
sorted into regimes, a classifier learns the divide, and the regime becomes one more input
of the process. The constants are tuned on the development families.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import orth
from scipy.special import log_ndtr

from ..._numerics.arrays import namespace
from . import kernel
from .kernel import Points, Sizes

# A jump must be this many times the scatter that is left within the regimes, and this
# share of the outputs' whole spread.
_LEAST_JUMP, _LEAST_SHARE = 5.0, 0.25
# Two regimes must earn their place, by this much log density.
_HANDICAP = 5.0
# The divide sorts a smaller share than this of a regime that is scattered or in pieces.
_LEAST_SORTED = 0.6
_SPLITS, _SORTINGS = 3, 6
# Enough powers of the mesh size that no mesh can pass for a regime.
_POWERS = (1, 2, 3)
# The prior spreads of the divide's offset, slope, curvature and mesh error, in coded units.
_OFFSET, _SLOPE, _CURVATURE, _MESH = 1.0, 1.0, 0.12, 0.08
# The part of the divide that these cannot follow.
WOBBLE = 0.01
_SWEEPS, _DAMPING = 40, 0.5


class Regimes(NamedTuple):
    """The regime of each run, as ±1, and a normal posterior for the weights of the divide.

    The regime at a point is the sign of `features(u, t) @ weights`.
    """

    labels: Float[Any, " n"]
    weights: Float[Any, " features"]
    root: Float[Any, "features features"]
    order: Float[Any, " sizes"]

    def features(self, u: Points, t: Sizes | None) -> Float[Any, "k features"]:
        """1, each input, its square, and a term for each mesh size."""
        xp, ones = namespace(self, u, t), np.ones((len(u), 1))
        mesh = ones * 0 * self.order if t is None else kernel.power(t, self.order)
        return xp.hstack([ones, u, u * u, mesh])

    def divides(self, u: Points, t: Sizes | None) -> bool:
        """Whether the divide puts most runs of each regime on their own side."""
        right = self.labelled(u, t)[:, -1] == self.labels
        return all(
            right[self.labels == label].mean() > _LEAST_SORTED for label in (-1, 1)
        )

    def labelled(self, u: Points, t: Sizes | None) -> Points:
        """The points with their likelier regime as a last input."""
        xp = namespace(self, u, t)
        return xp.hstack(
            [u, xp.where(self.features(u, t) @ self.weights > 0, 1.0, -1.0)[:, None]]
        )


def sort_runs(
    u: Points, t: Sizes | None, v: Float[np.ndarray, " n"]
) -> np.ndarray | None:
    """Labels under which two parallel surfaces fit far better than one, if there are any."""
    n, d = u.shape
    terms = [np.ones((n, 1)), u, *([u * u] if n >= 4 * d + 4 else [])]
    basis = orth(
        np.hstack(terms if t is None else [*terms, *(t**k for k in _POWERS)]), 1e-6
    )
    if n < basis.shape[1] + 4:
        return None

    def residual(values: np.ndarray) -> np.ndarray:
        return values - basis @ (basis.T @ values)

    best, found, left = _LEAST_JUMP, None, residual(v)
    for values in (v, left):
        ordered = np.sort(values)
        for split in ordered[np.argsort(-np.diff(ordered))[:_SPLITS]]:
            labels = values > split
            for _ in range(_SORTINGS):
                column = residual(labels.astype(float))
                if column @ column < 1e-6:
                    break
                jump = column @ left / (column @ column)
                rest = left - jump * column
                scatter = np.linalg.norm(rest) / np.sqrt(n - basis.shape[1] - 1) + 1e-9
                several = min(labels.sum(), (~labels).sum()) > 1
                if jump > max(best * scatter, _LEAST_SHARE) and several:
                    best, found = jump / scatter, labels
                labels = rest + jump * labels > jump / 2
    return None if found is None else np.where(found, 1.0, -1.0)


def classify(
    u: Points, t: Sizes | None, labels: np.ndarray, orders: np.ndarray
) -> tuple[Regimes, float]:
    """The divide, by expectation propagation; and minus the log chance of the labels.

    That chance is the product of each label's when it is left out, with a handicap.
    """
    d = u.shape[1]
    blank = Regimes(labels, None, None, np.minimum(orders, kernel.FASTEST_FADING))
    slopes = np.repeat([_SLOPE, _CURVATURE], d) / np.sqrt(d)
    spreads = np.r_[_OFFSET, slopes, np.full(len(orders), _MESH)]
    signed = labels[:, None] * blank.features(u, t) * spreads
    precisions, pulls = np.zeros((2, len(u)))
    for _ in range(_SWEEPS):
        covariance = np.linalg.inv(
            np.eye(len(spreads)) + signed.T * precisions @ signed
        )
        mean = covariance @ (pulls @ signed)
        # Each run's own value with its site taken out, and then with its label put in.
        variance = np.sum(signed @ covariance * signed, axis=1)
        outer = 1 / np.maximum(1 / variance - precisions, 1e-12)
        centre = outer * (signed @ mean / variance - pulls)
        spread = np.sqrt(outer + WOBBLE**2)
        score = centre / spread
        hazard = np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)
        shrink = np.clip(hazard * (score + hazard), 0, 1) / spread**2
        precision = shrink / (1 - outer * shrink)
        pull = precision * centre + hazard / spread * (1 + outer * precision)
        precisions += _DAMPING * (precision - precisions)
        pulls += _DAMPING * (pull - pulls)
    # Scaling every weight moves no divide, so that part of their spread is left out.
    along = covariance @ mean
    values, axes = np.linalg.eigh(covariance - np.outer(along, along) / (mean @ along))
    root = spreads[:, None] * axes * np.sqrt(np.maximum(values, 0))
    return blank._replace(weights=spreads * mean, root=root), _HANDICAP - log_ndtr(
        score
    ).sum()
