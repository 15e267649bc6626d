"""The hyperparameters of `GaussianProcess`, by maximum posterior density.

The priors and the search's effort are tuned on the development families of the
calibration benchmark.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .kernel import BY_INPUT, BY_SIZE, SCALARS, Hyperparameters
from .likelihood import Likelihood
from .scales import Warp, standardise

# More runs than this add little to the hyperparameters, and cost their cube.
_MOST_RUNS = 160
# Likelihood calls for a first look at each start, and to finish each of the best few.
_FIRST_CALLS, _LAST_CALLS, _FINALISTS = 10, 45, 2
# A start this far behind the best in log density, for each run, does not catch up.
_HOPELESS = 0.4
# Derived: the fall in log density at the edge of a 95% interval.
_PLAUSIBLE = 2.0
# A warp must earn its place, by this much log density.
_WARP_HANDICAP = 2.0
# Derived: a smaller amplitude is lost in the rounding of the constant term.
_LEAST_AMPLITUDE = -14.0
_LENGTH = math.log(3)
# The lengths share a level, with this share of their mean's departure and this spread.
_SHARED_LENGTH, _SHARED_LENGTH_SPREAD = 0.8, 1.2
# The mean and the standard deviation of each normal prior. An amplitude that the runs do
# not need settles near the largest that they allow, which keeps the spread from
# collapsing on few runs. `coupling` is relative to `mesh`: where no run shows how the
# mesh error varies, it may vary by as much as itself across the box.
_PRIOR = Hyperparameters(
    linear=(0, 2),
    interaction=(-1, 2.5),
    smooth=(-1, 3),
    additive=(-2, 3),
    kinks=(-2.5, 3),
    jumps=(-3.5, 3),
    ridge=(-2, 3),
    coupling=(-0.3, 1.5),
    mesh=(0, 3),
    noise=(-2, 3),
    remeshing=(-3, 3),
    additive_length=(_LENGTH, 0.7),
    rough_length=(-1.2, 0.7),
    coupling_length=(_LENGTH, 0.7),
    order=(0, 0.3),
    drift=(math.log(0.2), 1),
    lengths=(_LENGTH, 1),
    direction=(0, 2),
)


class View(NamedTuple):
    """One way to see the runs: their coded inputs, the anchor among them, and a warp."""

    u: Float[np.ndarray, "n d"]
    anchor: Float[np.ndarray, " d"]
    warp: Warp
    # Minus the log probability of whatever the inputs have learnt from the outputs.
    loss: float = 0.0


class Optimum(NamedTuple):
    """A mode of the posterior. `loss` is minus its log density, in the units of y."""

    loss: float
    view: int
    ridged: bool
    hyper: Hyperparameters


class _Objective:
    """Minus the log posterior density of one view, and its gradient."""

    def __init__(
        self, view: View, t: np.ndarray | None, y: np.ndarray, orders: np.ndarray
    ) -> None:
        d, self.sizes = view.u.shape[1], len(orders)
        v, _, scale = standardise(view.warp(y))
        self.likelihood = Likelihood(view.u, t, v, view.anchor)
        warped = bool(view.warp.logarithmic or view.warp.width)
        self.offset = (
            np.log(scale * view.warp.stretch(y)).sum() + _WARP_HANDICAP * warped
        )
        self.offset += view.loss
        counts = [1] * len(SCALARS) + [self.sizes] * len(BY_SIZE) + [d] * len(BY_INPUT)
        self.mean, self.std = np.repeat(np.array(_PRIOR, float), counts, axis=0).T
        # The place of each hyperparameter in a flat vector.
        self.at = at = self.unpacked(np.arange(sum(counts)))
        self.mean[at.order] = np.log(orders)
        self.mean[at.coupling] += math.log(d) / 2
        self.std[at.direction] /= math.sqrt(d)
        # Each row is a combination of the departures from the mean that is standard normal.
        rows = np.eye(sum(counts))
        rows[at.coupling, at.mesh] = -1
        rows[np.ix_(at.lengths, at.lengths)] -= _SHARED_LENGTH / d
        level = np.zeros(sum(counts))
        level[at.lengths] = _SHARED_LENGTH / d / _SHARED_LENGTH_SPREAD
        self.root = np.vstack([rows / self.std[:, None], level])

    def unpacked(self, flat: np.ndarray) -> Hyperparameters:
        return Hyperparameters.unpacked(flat, self.sizes)

    def __call__(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = self.likelihood(self.unpacked(flat))
        if not math.isfinite(value):
            return 1e30, np.zeros_like(flat)
        scores = self.root @ (flat - self.mean)
        gradient = np.concatenate([slope[: len(SCALARS)], *slope[len(SCALARS) :]])
        return value + scores @ scores / 2 + self.offset, gradient + scores @ self.root

    def starts(self) -> list[np.ndarray]:
        """A surface with no ridge, and one with a ridge along the mean slope."""
        u, v = self.likelihood.u, self.likelihood.v
        slope = np.linalg.lstsq(np.c_[np.ones(len(u)), u], v)[0][1:]
        slope /= np.linalg.norm(slope) + 1e-300
        each = np.ones(self.sizes)
        mean = self.unpacked(self.mean)._replace(
            mesh=-1 * each, coupling=-3 * each, remeshing=-6 * each
        )
        smooth = mean._replace(kinks=-3.0, jumps=-5.0, noise=-6.0)
        rough = mean._replace(
            kinks=-3.0,
            jumps=-5.0,
            ridge=0.0,
            noise=-5.0,
            direction=2 * slope,
        )
        return [np.hstack(smooth), np.hstack(rough)]

    def descend(
        self, start: np.ndarray, ridged: bool, calls: int
    ) -> tuple[float, np.ndarray]:
        """The best point that L-BFGS finds in about this many calls, and its value."""
        from scipy.optimize import fmin_l_bfgs_b  # Slow to import.

        least = np.maximum(self.mean - 6 * self.std, _LEAST_AMPLITUDE)
        at = self.at
        amplitudes = np.r_[: at.additive_length, at.coupling, at.mesh, at.remeshing]
        least[amplitudes] = _LEAST_AMPLITUDE
        bounds = np.c_[least, self.mean + 6 * self.std]
        if not ridged:
            # At its prior's mean the ridge costs nothing, and with no direction it is flat.
            bounds[at.ridge] = self.mean[at.ridge]
            bounds[at.direction] = 0
        found, value, _ = fmin_l_bfgs_b(
            self, start, bounds=bounds, m=20, factr=1e11, maxfun=calls, maxls=6
        )
        return value, found

    def noisiest(self, flat: np.ndarray, value: float) -> np.ndarray:
        """The same point with the most noise that is not clearly ruled out.

        With few runs the other terms mimic noise, and the best fit has too little of it.
        """
        step = 0.5 * (np.arange(len(flat)) == self.at.noise)
        for _ in range(5):
            if self(flat + step)[0] > value + _PLAUSIBLE:
                break
            flat = flat + step
        return flat


def _subset(t: np.ndarray | None, count: int) -> np.ndarray:
    """Runs from each mesh in turn, so that a mesh with few runs keeps them all."""
    mesh = np.zeros((count, 1)) if t is None else np.round(4 * np.log(t))
    _, which, sizes = np.unique(mesh, axis=0, return_inverse=True, return_counts=True)
    turn = sizes[which] * np.random.default_rng(0).random(count)
    return np.sort(np.argsort(turn)[:_MOST_RUNS])


def train(
    views: Sequence[View],
    t: Float[np.ndarray, "n sizes"] | None,
    y: Float[np.ndarray, " n"],
    orders: Float[np.ndarray, " sizes"],
) -> list[Optimum]:
    """The best few modes among all the views, with a ridge and without; best first."""
    rows = _subset(t, len(y))
    t = None if t is None else t[rows]
    objectives = [
        _Objective(view._replace(u=view.u[rows]), t, y[rows], orders) for view in views
    ]
    optima = []
    with np.errstate(all="ignore"):
        for ridged in (False, True):
            looks = [
                (
                    *objective.descend(
                        objective.starts()[ridged], ridged, _FIRST_CALLS
                    ),
                    view,
                )
                for view, objective in enumerate(objectives)
            ]
            looks.sort(key=lambda look: look[0])
            for value, flat, view in looks[:_FINALISTS]:
                if value <= looks[0][0] + _HOPELESS * len(rows):
                    value, flat = objectives[view].descend(flat, ridged, _LAST_CALLS)
                    flat = objectives[view].noisiest(flat, value)
                    hyper = objectives[view].unpacked(flat)
                    optima.append(Optimum(value, view, ridged, hyper))
    return sorted(optima, key=lambda optimum: optimum.loss)
