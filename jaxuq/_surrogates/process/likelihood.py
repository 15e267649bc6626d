"""The marginal likelihood of the runs, with its gradient in closed form.

This is NumPy, so that a fit compiles nothing. A test holds it to the automatic
derivative of the covariance in `kernel`.
"""

import numpy as np
from jaxtyping import Float, Int

from . import kernel
from .factor import whitening
from .kernel import Distances, Hyperparameters, Matrix, variogram, variogram_slope


def _stretch(square: np.ndarray) -> np.ndarray:
    """The derivative of `variogram` in the logarithm of the length."""
    return -2 * square * variogram_slope(square)


def _outer(operation: np.ufunc, rows: np.ndarray) -> Float[np.ndarray, "sizes n n"]:
    return operation(rows[:, :, None], rows[:, None])


def _dots(a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, " sizes"]:
    """The sum of a * b for each size."""
    return np.einsum("...ij,...ij->...", a, b)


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
        self._same_run, self._steps = run[:, None] == run, steps**2
        self._linear = kernel.inner(u, u) / u.shape[1]
        self._pairs = kernel.pairs(u, u)
        self._from_anchor = Distances.of(u - anchor, u - anchor)
        self._upper = np.triu_indices(len(u), 1)
        self._gaps = (u[self._upper[0]] - u[self._upper[1]]).T ** 2
        # These have a leading axis of sizes.
        self._logs = np.zeros((1, len(u))) if t is None else np.log(t.T)
        self._drift = kernel.matern32(np.abs(_outer(np.subtract, self._logs)))

    def __call__(self, hyper: Hyperparameters) -> tuple[float, Hyperparameters]:
        """The value, and its derivative in each hyperparameter."""
        u, (n, d) = self.u, self.u.shape
        variance = Hyperparameters._make(np.exp(2 * each) for each in hyper)
        lengths, order = np.exp(hyper.lengths), np.exp(hyper.order)
        scaled = u / lengths
        distances, slope = Distances.of(scaled, scaled), kernel.unit_slope(lengths, d)
        rough = np.sqrt(
            (distances.between + kernel.ROUNDED_CUSP) / variance.rough_length
        )
        along = u @ hyper.direction
        along = along[:, None] - along
        rough_decay, ridge_decay = np.exp(-rough), np.exp(-np.abs(along))
        alone, apart = u.T**2, self._gaps
        alone, apart = (each / variance.additive_length for each in (alone, apart))
        additive_slope = (1 + variance.additive_length) / d
        # Each term of the covariance over its variance.
        terms = {
            "linear": self._linear,
            "interaction": self._pairs,
            "smooth": slope * distances.anchored(),
            "additive": additive_slope * self._summed(alone, apart),
            "kinks": (1 + rough) * rough_decay,
            "jumps": rough_decay,
            "ridge": (1 + np.abs(along)) * ridge_decay,
        }
        matrix = np.full((n, n), kernel.CONSTANT)
        for name, term in terms.items():
            matrix += getattr(variance, name) * term
        matrix.flat[:: n + 1] += variance.slope_noise * self._steps
        noise = variance.noise
        if self.t is not None:
            each = (slice(None), None, None)  # One number for each size's matrix.
            powers = _outer(np.multiply, np.exp(order[:, None] * self._logs))
            drift = np.exp(hyper.drift)
            coupling_drift = drift + kernel.COUPLING_DRIFT
            shape = powers * (1 + coupling_drift[each] ** 2 * self._drift)
            near = Distances._make(
                x / variance.coupling_length for x in self._from_anchor
            )
            coupling_slope = 1 + variance.coupling_length / d
            coupling = coupling_slope * near.anchored()
            meshed = kernel.meshed_interaction(hyper)
            across = variance.coupling[each] * coupling + meshed[each] * self._pairs
            mesh = powers * (variance.mesh[each] * (1 + drift[each] ** 2 * self._drift))
            error = across * shape + mesh
            fading = np.minimum(order, kernel.FASTEST_FADING)
            remeshing = variance.remeshing[:, None] * np.exp(
                2 * fading[:, None] * self._logs
            )
            matrix += error.sum(axis=0)
            noise = noise + remeshing.sum(axis=0)
            products = {
                (i, j): kernel.product_variance(hyper, i, j)
                * (powers[i] * powers[j] * (1 + self._drift[i] * self._drift[j]))
                for i, j in kernel.size_pairs(len(order))
            }
            matrix += sum(products.values())

        whiten = whitening(matrix + noise * self._same_run)
        white = whiten @ self.v
        weights = white @ whiten
        value = white @ white / 2 - np.log(whiten.diagonal()).sum()
        # The derivative of the value in each entry of the matrix.
        pull = (whiten.T @ whiten - weights[:, None] * weights) / 2
        totals = pull.sum(axis=1)

        found = {name: 0 * each for name, each in hyper._asdict().items()}
        for name, term in terms.items():
            found[name] = 2 * getattr(variance, name) * np.vdot(pull, term)
        own = (pull * self._same_run).sum(axis=1)
        found["noise"] = 2 * variance.noise * own.sum()
        found["slope_noise"] = 2 * variance.slope_noise * pull.diagonal() @ self._steps

        # The derivative in each squared distance, and through those in the lengths.
        roughness = rough_decay * (variance.kinks + variance.jumps / rough) * pull
        found["rough_length"] = np.vdot(roughness, rough * rough)
        smooth = variance.smooth * slope
        between = smooth * pull * variogram_slope(distances.between)
        between += roughness / (2 * variance.rough_length)
        outward = between.sum(1) - smooth * totals * variogram_slope(distances.second)
        found["lengths"] = (
            4 * (outward @ scaled**2 - np.sum(scaled * (between @ scaled), axis=0))
            + found["smooth"] * (slope - 1) ** 2 / slope / lengths**2
        )
        stretched = totals @ _stretch(alone).sum(0)
        stretched -= pull[self._upper] @ _stretch(apart).sum(0)
        found["additive_length"] = 2 * variance.additive * additive_slope * stretched
        found["additive_length"] += found["additive"] / (
            1 + 1 / variance.additive_length
        )
        turning = (pull * along * ridge_decay).sum(axis=1)
        found["direction"] = -2 * variance.ridge * turning @ u

        if self.t is not None:
            shaped = pull * shape
            found["coupling"] = 2 * variance.coupling * _dots(shaped, coupling)
            found["coupling_length"] = np.sum(
                found["coupling"] * (1 - 1 / coupling_slope)
                + variance.coupling
                * coupling_slope
                * _dots(shaped, near.anchored(_stretch))
            )
            shared = 2 * meshed * _dots(shaped, self._pairs)
            seen = variance.mesh + variance.coupling
            found["interaction"] += shared.sum()
            shared /= seen * (1 + seen / kernel.NOTABLE_MESH_VARIANCE)
            found["mesh"] = 2 * _dots(pull, mesh) + shared * variance.mesh
            found["coupling"] += shared * variance.coupling
            remeshing = 2 * remeshing * own
            found["remeshing"] = remeshing.sum(axis=1)
            rows = (
                2 * (pull * error).sum(axis=2) + remeshing * (fading == order)[:, None]
            )
            found["order"] = order * (rows * self._logs).sum(axis=1)
            drifts = coupling_drift[each] * across + (drift * variance.mesh)[each]
            found["drift"] = 2 * drift * _dots(pull * powers * self._drift, drifts)
            for pair, term in products.items():
                pulled, both = 2 * (pull * term).sum(axis=1), list(pair)
                shares = variance.mesh[both] / (1 + variance.mesh[both].sum())
                found["product"] += pulled.sum()
                found["mesh"][both] += pulled.sum() * (1 - shares)
                found["order"][both] += order[both] * (self._logs[both] @ pulled)
        return float(value), Hyperparameters(**found)

    def _summed(self, alone: np.ndarray, apart: np.ndarray) -> Matrix:
        """The anchored covariances of every input, summed, from half of the pairs."""
        half = np.zeros((len(self.u),) * 2)
        half[self._upper] = -variogram(apart).sum(axis=0)
        half += variogram(alone).sum(axis=0)
        return half + half.T
