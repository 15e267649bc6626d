"""The marginal likelihood of the runs, with its gradient in closed form.

This is NumPy, so that a fit compiles nothing. The covariance is symmetric, so each term is
a vector with one entry for each pair of rows. A test holds the result to the automatic
derivative of the covariance in `kernel`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import blas, lapack

from . import kernel
from .factor import cholesky
from .kernel import Hyperparameters

ByPair = Float[np.ndarray, "... pairs"]
# An entry for each pair, and then one for each row and the point at which a term is anchored.
ByGap = Float[np.ndarray, "... pairs+n"]


class Part(NamedTuple):
    """Some terms of the covariance.

    Attributes:
        backward: Takes the likelihood's derivative in each entry, and adds those in the
            hyperparameters to a dict.
    """

    covariance: ByPair
    backward: Callable[[ByPair, dict[str, Any]], None]


class Likelihood:
    """Minus the log density of standardised outputs v, as a function of hyperparameters.

    A row may be a short step from a run, which stands for its slope. `run` then gives each
    row's run, whose own error it shares, and `steps` the length of each step, or 0.
    """

    def __init__(
        self,
        u: Float[np.ndarray, "n d"],
        t: Float[np.ndarray, "n sizes"] | None,
        v: Float[np.ndarray, " n"],
        anchor: Float[np.ndarray, " d"],
        run: Int[np.ndarray, " n"],
        steps: Float[np.ndarray, " n"],
    ) -> None:
        self.u, self.t, self.v = u, t, v
        self._i, self._j = i, j = np.triu_indices(len(u))
        self._diagonal, self._steps = np.flatnonzero(i == j), steps**2
        self._same_run = np.flatnonzero(run[i] == run[j])
        self._linear = kernel.inner(u, u)[i, j] / u.shape[1]
        self._pairs = kernel.pairs(u, u)[i, j]
        self._gaps = u.T.take(i, axis=1) - u.T.take(j, axis=1)
        self._squares = np.hstack([self._gaps, u.T]) ** 2
        if t is not None:
            between = self._squares[:, : len(i)].sum(axis=0)
            self._from_anchor = np.r_[between, ((u - anchor) ** 2).sum(axis=1)]
            # These have a leading axis of sizes.
            first, second = (np.log(t.T).take(each, axis=1) for each in (i, j))
            self._logs = first + second
            self._drift = kernel.matern32(np.abs(first - second))

    def __call__(
        self, hyper: Hyperparameters, gradient: bool = True
    ) -> tuple[float, Hyperparameters | None]:
        """The value, which may be NaN, and its derivative in each hyperparameter."""
        variance = Hyperparameters._make([np.exp(2 * each) for each in hyper])
        kinds = [self._simple, self._radial, self._additive, self._ridge]
        kinds += [] if self.t is None else [self._mesh]
        parts = [kind(hyper, variance) for kind in kinds]
        n, total = len(self.v), parts[0].covariance
        for part in parts[1:]:
            total += part.covariance
        # The pairs are in the order of LAPACK's packed lower triangle.
        factor = cholesky(lapack.dtpttr(n, total, uplo="L")[0])
        white = lapack.dtrtrs(factor, self.v, lower=True)[0]
        value = float(white @ white / 2 + np.log(factor.diagonal()).sum())
        if not gradient:
            return value, None
        weights = lapack.dtrtrs(factor, white, lower=True, trans=True)[0]
        inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        # The derivative of the value in each pair's covariance.
        pull = lapack.dtrttp(inverse, uplo="L")[0]
        pull = blas.dspr(n, -1.0, weights, pull, lower=True, overwrite_ap=True)
        pull[self._diagonal] /= 2
        found = {
            name: 0 * each for name, each in zip(hyper._fields, hyper, strict=True)
        }
        for part in parts:
            part.backward(pull, found)
        return value, Hyperparameters(**found)

    def _anchored(self, variogram: ByGap) -> ByPair:
        """As `Distances.anchored`."""
        between, alone = variogram[: len(self._i)], variogram[len(self._i) :]
        return alone.take(self._i) + alone.take(self._j) - between

    def _by_gap(self, pull: ByPair) -> ByGap:
        """The transpose of `_anchored`."""
        alone = np.add.reduceat(pull, self._diagonal) + np.bincount(self._j, pull)
        return np.concatenate([-pull, alone])

    def _simple(self, _: Hyperparameters, variance: Hyperparameters) -> Part:
        """The polynomial terms, and the noise that does not depend on the mesh."""
        total = variance.linear * self._linear + variance.interaction * self._pairs
        total += kernel.CONSTANT
        total[self._same_run] += variance.noise
        total[self._diagonal] += variance.slope_noise * self._steps

        def backward(pull: ByPair, found: dict[str, Any]) -> None:
            found["linear"] += 2 * variance.linear * (pull @ self._linear)
            found["interaction"] += 2 * variance.interaction * (pull @ self._pairs)
            found["noise"] += 2 * variance.noise * pull[self._same_run].sum()
            own = pull[self._diagonal] @ self._steps
            found["slope_noise"] += 2 * variance.slope_noise * own

        return Part(total, backward)

    def _radial(self, _: Hyperparameters, variance: Hyperparameters) -> Part:
        """The smooth and the rough terms, which share their lengths."""
        inverse = 1 / variance.lengths
        slope = 1 + 1 / inverse.sum()
        squares = inverse @ self._squares
        smooth = self._anchored(variance.smooth * slope * kernel.variogram(squares))
        between = squares[: len(smooth)]
        rough = np.sqrt((between + kernel.ROUNDED_CUSP) * (1 / variance.rough_length))
        decay = np.exp(-rough)
        kinks, jumps = variance.kinks, variance.jumps

        def backward(pull: ByPair, found: dict[str, Any]) -> None:
            decayed = pull * decay
            moments = decayed.sum(), decayed @ rough, (decayed * rough) @ rough
            found["smooth"] += 2 * (pull @ smooth)
            found["kinks"] += 2 * kinks * (moments[0] + moments[1])
            found["jumps"] += 2 * jumps * moments[0]
            found["rough_length"] += kinks * moments[2] + jumps * moments[1]
            # The derivative in each squared distance, and through those in the lengths.
            by_square = self._by_gap(pull) * kernel.variogram_slope(squares)
            by_square *= variance.smooth * slope
            decayed *= (kinks + jumps / rough) * (0.5 / variance.rough_length)
            by_square[: len(pull)] -= decayed
            found["lengths"] += inverse * (
                found["smooth"] * (slope - 1) ** 2 / slope
                - 2 * (self._squares @ by_square)
            )

        return Part(smooth + (kinks * rough + (kinks + jumps)) * decay, backward)

    def _additive(self, _: Hyperparameters, variance: Hyperparameters) -> Part:
        square, d = variance.additive_length, self.u.shape[1]
        amplitude = variance.additive * (1 + square) / d
        ratio = self._squares + 4 * square
        np.divide(self._squares, ratio, out=ratio)
        first, second = ratio.sum(axis=0), np.einsum("ij,ij->j", ratio, ratio)
        total = self._anchored(amplitude * (2 * first - second))

        def backward(pull: ByPair, found: dict[str, Any]) -> None:
            third = np.einsum("ij,ij,ij->j", ratio, ratio, ratio)
            stretch = -4 * (self._by_gap(pull) @ (first - 2 * second + third))
            found["additive"] += 2 * (pull @ total)
            found["additive_length"] += amplitude * stretch
            found["additive_length"] += found["additive"] * square / (1 + square)

        return Part(total, backward)

    def _ridge(self, hyper: Hyperparameters, variance: Hyperparameters) -> Part:
        # Half of all searches hold the ridge flat, and then one entry stands for all.
        along = hyper.direction @ self._gaps if hyper.direction.any() else np.zeros(1)
        distance = np.abs(along)
        decay = variance.ridge * np.exp(-distance)
        total = (1 + distance) * decay

        def backward(pull: ByPair, found: dict[str, Any]) -> None:
            found["ridge"] += 2 * (pull * total).sum()
            if len(along) > 1:
                found["direction"] -= self._gaps @ (pull * along * decay)

        return Part(total, backward)

    def _mesh(self, hyper: Hyperparameters, variance: Hyperparameters) -> Part:
        """The terms that vanish at h = 0. Arrays have a leading axis of sizes."""
        order, drift = np.exp(hyper.order), np.exp(hyper.drift)
        powers = np.exp(order[:, None] * self._logs)
        drifting = powers * self._drift
        slope = 1 + variance.coupling_length / self.u.shape[1]
        ratio = self._from_anchor / (self._from_anchor + 4 * variance.coupling_length)
        coupling = self._anchored(ratio * (2 - ratio))
        seen = variance.mesh + variance.coupling
        meshed = kernel.meshed_interaction(hyper)
        across = (slope * variance.coupling)[:, None] * coupling
        across += meshed[:, None] * self._pairs
        loose = drift + kernel.COUPLING_DRIFT
        shape = powers + (loose**2)[:, None] * drifting
        mesh = variance.mesh[:, None] * (powers + variance.drift[:, None] * drifting)
        error = across * shape + mesh
        total = error.sum(axis=0)
        fading = np.minimum(order, kernel.FASTEST_FADING)
        own_logs = self._logs[:, self._same_run]
        remeshing = variance.remeshing[:, None] * np.exp(fading[:, None] * own_logs)
        total[self._same_run] += remeshing.sum(axis=0)
        products = {
            (i, j): kernel.product_variance(hyper, i, j)
            * (powers[i] * powers[j] + drifting[i] * drifting[j])
            for i, j in kernel.size_pairs(len(order))
        }

        def backward(pull: ByPair, found: dict[str, Any]) -> None:
            shaped = pull * shape
            own = 2 * slope * variance.coupling * (shaped @ coupling)
            stretch = self._by_gap(variance.coupling @ shaped) @ (
                ratio * (1 - ratio) ** 2
            )
            found["coupling_length"] += (
                own.sum() * (1 - 1 / slope) - 4 * slope * stretch
            )
            shared = 2 * meshed * (shaped @ self._pairs)
            found["interaction"] += shared.sum()
            shared /= seen * (1 + seen / kernel.NOTABLE_MESH_VARIANCE)
            found["coupling"] += own + shared * variance.coupling
            found["mesh"] += 2 * (mesh @ pull) + shared * variance.mesh
            noise = remeshing * pull[self._same_run]
            found["remeshing"] += 2 * noise.sum(axis=1)
            found["order"] += order * ((error * self._logs) @ pull)
            found["order"] += order * (fading == order) * (noise * own_logs).sum(axis=1)
            drifts = loose * ((drifting * across) @ pull)
            found["drift"] += (
                2 * drift * (drifts + drift * variance.mesh * (drifting @ pull))
            )
            for pair, term in products.items():
                pulled, both = pull * term, list(pair)
                shares = variance.mesh[both] / (1 + variance.mesh[both].sum())
                found["product"] += 2 * pulled.sum()
                found["mesh"][both] += 2 * pulled.sum() * (1 - shares)
                found["order"][both] += order[both] * (self._logs[both] @ pulled)

        return Part(sum(products.values(), total), backward)
