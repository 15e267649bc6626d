"""The hyperparameters of `GaussianProcess`, by maximum posterior density.

The priors and the search's effort are tuned on the development families of the
calibration benchmark.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._numerics.resources import tuned_numpy
from .kernel import BY_INPUT, BY_SIZE, SCALARS, Hyperparameters
from .likelihood import Likelihood
from .scales import Warp, standardise

# More runs than this add little to the hyperparameters, and cost their cube.
_MOST_RUNS = 160
# With gradients, so many runs are used, and as many of their slopes as make so many rows.
_MOST_SLOPED_RUNS, _MOST_ROWS = 40, 180
# A slope counts as a second run this far away. Derived: its curvature error, half of this,
# then balances the rounding error of the covariance.
_STEP = 2e-3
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
    slope_noise=(-4, 3),
    product=(math.log(0.2), 1.5),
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
    # The change in each input for a unit of u, if the gradients are not by u itself.
    spacing: Float[np.ndarray, "n d"] | None = None


class Rows(NamedTuple):
    """What the search looks at: some runs, and then some of their slopes.

    Attributes:
        run: The run of each row.
        inputs, slopes: For each of the last rows, an input and the slope of y in it.
    """

    run: Int[np.ndarray, " rows"]
    inputs: Int[np.ndarray, " slopes"] = np.zeros(0, int)
    slopes: Float[np.ndarray, " slopes"] = np.zeros(0)


class Optimum(NamedTuple):
    """A mode of the posterior. `loss` is minus its log density, in the units of y."""

    loss: float
    view: int
    ridged: bool
    hyper: Hyperparameters


class _Objective:
    """Minus the log posterior density of one view, and its gradient."""

    def __init__(
        self,
        view: View,
        t: np.ndarray | None,
        y: np.ndarray,
        orders: np.ndarray,
        chosen: Rows,
    ) -> None:
        d, self.sizes = view.u.shape[1], len(orders)
        run, inputs, slopes = chosen
        u, y, steps = view.u[run], y[run], np.zeros(len(run))
        moved = np.arange(len(run) - len(slopes), len(run))
        spacing = (
            np.ones(1) if view.spacing is None else view.spacing[run[moved], inputs]
        )
        v, _, scale = standardise(view.warp(y))
        rate = (np.sign(y) if view.warp.logarithmic else 1) / (
            scale * view.warp.stretch(y)
        )
        steps[moved] = _STEP
        u[moved, inputs] += _STEP
        v[moved] += _STEP * slopes * spacing * np.broadcast_to(rate, v.shape)[moved]
        sizes = None if t is None else t[run]
        self.likelihood = Likelihood(u, sizes, v, view.anchor, run, steps)
        # The terms that these runs cannot show.
        self.idle = ["slope_noise"] * (not len(slopes)) + ["product"] * (
            self.sizes == 1
        )
        warped = bool(view.warp.logarithmic or view.warp.width)
        self.offset = (
            np.log(scale * view.warp.stretch(y)).sum() + _WARP_HANDICAP * warped
        )
        self.offset += view.loss - np.log(spacing).sum()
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
        assert slope is not None
        prior, pull = self._prior(flat)
        gradient = np.concatenate([slope[: len(SCALARS)], *slope[len(SCALARS) :]])
        return value + prior, gradient + pull

    def _prior(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        scores = self.root @ (flat - self.mean)
        return scores @ scores / 2 + self.offset, scores @ self.root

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
        for name in self.idle:
            bounds[getattr(at, name)] = self.mean[getattr(at, name)]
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
            loss = self.likelihood(self.unpacked(flat + step), gradient=False)[0]
            if not loss + self._prior(flat + step)[0] <= value + _PLAUSIBLE:
                break
            flat = flat + step
        return flat


def _subset(t: np.ndarray | None, count: int, most: int) -> np.ndarray:
    """Runs from each mesh in turn, so that a mesh with few runs keeps them all."""
    mesh = np.zeros((count, 1)) if t is None else np.round(4 * np.log(t))
    _, which, sizes = np.unique(mesh, axis=0, return_inverse=True, return_counts=True)
    turn = sizes[which] * np.random.default_rng(0).random(count)
    return np.sort(np.argsort(turn)[:most])


def _chosen_rows(
    u: np.ndarray, t: np.ndarray | None, gradient: np.ndarray | None
) -> Rows:
    """Points take the inputs in turn. Runs at one point take the same, to show mesh error."""
    if gradient is None:
        return Rows(_subset(t, len(u), _MOST_RUNS))
    known = np.isfinite(gradient)
    sloped = _subset(
        t, len(u), _MOST_SLOPED_RUNS if known.any(1).all() else _MOST_RUNS // 2
    )
    d, each = known.shape[1], _MOST_ROWS // len(sloped) - 1
    point = np.unique(u[sloped], axis=0, return_inverse=True)[1]
    turn = np.where(known[sloped], (np.arange(d) - each * point[:, None]) % d, d)
    chosen = known[sloped] & (turn.argsort(axis=1).argsort(axis=1) < each)
    row, inputs = np.nonzero(chosen)
    return Rows(np.r_[sloped, sloped[row]], inputs, gradient[sloped[row], inputs])


def train(
    views: Sequence[View],
    t: Float[np.ndarray, "n sizes"] | None,
    y: Float[np.ndarray, " n"],
    orders: Float[np.ndarray, " sizes"],
    gradient: Float[Any, "n d"] | None,
) -> list[Optimum]:
    """The best few modes among all the views, with a ridge and without; best first."""
    rows = _chosen_rows(views[0].u, t, gradient)
    objectives = [_Objective(view, t, y, orders, rows) for view in views]
    optima = []
    with np.errstate(all="ignore"), tuned_numpy(len(rows.run)):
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
                if value <= looks[0][0] + _HOPELESS * len(rows.run):
                    value, flat = objectives[view].descend(flat, ridged, _LAST_CALLS)
                    flat = objectives[view].noisiest(flat, value)
                    hyper = objectives[view].unpacked(flat)
                    optima.append(Optimum(value, view, ridged, hyper))
    return sorted(optima, key=lambda optimum: optimum.loss)
