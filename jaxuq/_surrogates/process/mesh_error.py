"""The mesh error m at the anchor point, under the hypotheses of `extrapolate`.

A single Gaussian would be sure of its order of convergence. This mixture is not.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._convergence.hypotheses import Hypotheses, reference_size
from ..._numerics.arrays import constant, namespace
from ..._runs.meshes import SAME_MESH
from . import kernel
from .kernel import Hyperparameters, Scalar, Size

# Both are part of the file format.
KNOTS, DRAWS = 7, 512
# The draws are every so many of a larger, sorted set, which evens them out.
_THINNING = 8
# Meshes closer than this in log h are told apart by interpolation, not by a knot each.
# Saved processes depend on it.
_KNOT_SPACING = 0.03
# Log amplitudes about the trained one, wide enough to stand for a flat prior.
_AMPLITUDES = np.exp(np.linspace(-5, 5, 21))
_RECENTRINGS = 12
# Odd, so that it visits every draw once in a round; near DRAWS over the golden ratio.
STRIDE = 317
# While one size's error is inferred, the others' may be this many times as large as was
# trained, which stands for a flat prior.
_OTHERS = 10.0
Z95 = 1.96


class MeshError(NamedTuple):
    """m at the knots of each size in turn: a central value and equally likely draws.

    `order` is the median order of each size.
    """

    centre: Float[Any, " knots"]
    draws: Float[Any, "draws knots"]
    order: Float[Any, " sizes"]

    @classmethod
    def zero(cls, sizes: int) -> "MeshError":
        knots = sizes * KNOTS
        return cls(np.zeros(knots), np.zeros((DRAWS, knots)), np.zeros(sizes))

    def root(self) -> Float[Any, "knots knots"]:
        """A square root of the covariance of a normal with the same 95% reach."""
        xp, sizes = namespace(self), len(self.order)
        blocks = []
        for j, offsets in enumerate(
            xp.hsplit(constant(self.draws - self.centre), sizes)
        ):
            size = abs(offsets[:, 0]) + 1e-150
            reach = xp.quantile(size, 0.95)
            offsets = offsets * xp.minimum(reach / size, 1)[:, None]
            spread = xp.sqrt((xp.minimum(size, reach) ** 2).sum())
            block = xp.linalg.qr(offsets * (reach / Z95 / spread), mode="r").T
            blocks.append(block @ np.eye(KNOTS, sizes * KNOTS, j * KNOTS))
        return xp.vstack(blocks)


def place_knots(t: Size) -> Float[Any, " knots"]:
    """The mesh sizes at which m is represented, with the finest mesh first.

    They are the runs' meshes, or a well-spread few of many. Spare knots go to ever finer
    meshes, so that their number is fixed.
    """
    xp = namespace(t)
    knots, logs = [t.min()], xp.log(t)
    distance = logs - logs.min()
    for _ in range(KNOTS - 1):
        far, finest = distance.argmax(), xp.stack(knots).min()
        knots.append(xp.where(distance[far] > _KNOT_SPACING, t[far], finest / 2))
        distance = xp.minimum(distance, abs(logs - xp.log(knots[-1])))
    return xp.stack(knots)


def interpolation(
    hyper: Hyperparameters, knots: Size, t: Float[Any, " k"]
) -> Float[Any, "k knots"]:
    """The weights that give m(t) from m at the knots."""
    xp = namespace(hyper, knots, t)
    size, order = xp.exp(hyper.drift), xp.exp(hyper.order)
    among = kernel.drifting(knots, knots, size)
    weights = xp.linalg.solve(among, kernel.drifting(knots, t, size)).T
    weights *= kernel.power(t, order)[:, None] / kernel.power(knots, order)
    on_knot = abs(t[:, None] - knots) <= SAME_MESH * knots
    return xp.where(on_knot.any(axis=1, keepdims=True), on_knot, weights)


@functools.cache
def _nodes() -> Float[np.ndarray, "2 draws knots"]:
    """Normal scores that are quadrature nodes, not a random result, so their seed is fixed."""
    return np.random.default_rng(0).normal(size=(2, DRAWS * _THINNING, KNOTS))


def infer_mesh_error(
    priors: Sequence[Hypotheses],
    hyper: Hyperparameters,
    knots: Float[Any, "sizes knots"],
    matrix: Float[Any, "n sizes*knots"],
    data: Float[Any, " n"],
) -> MeshError:
    """The posterior of every size's m, given data = matrix @ m + unit noise.

    Each is found with the others integrated out. Runs that change one size at a time leave
    them nearly independent, so the draws are paired evenly.
    """
    xp, found = namespace(hyper, knots, matrix, data), []
    amplitudes, blocks = xp.exp(hyper.mesh), xp.hsplit(matrix, len(priors))
    for j, prior in enumerate(priors):
        block, rest = blocks[j], data
        if others := [i for i in range(len(priors)) if i != j]:
            effects = xp.hstack([_OTHERS * amplitudes[i] * blocks[i] for i in others])
            axes, spreads, _ = xp.linalg.svd(constant(effects), full_matrices=False)
            explained = axes * (1 - (1 + spreads**2) ** -0.5)
            block, rest = (a - explained @ (axes.T @ a) for a in (block, rest))
        one = _infer_one(prior, knots[j], block, rest, amplitudes[j])
        found.append(
            one._replace(draws=one.draws[np.arange(DRAWS) * STRIDE**j % DRAWS])
        )
    return MeshError._make(xp.hstack(each) for each in zip(*found, strict=True))


def _infer_one(
    prior: Hypotheses,
    knots: Size,
    matrix: Float[Any, "n knots"],
    data: Float[Any, " n"],
    amplitude: Scalar,
) -> MeshError:
    """The same for one size.

    The first knot is the finest mesh, where m is the correction to the continuum.
    """
    xp = namespace(knots, matrix, data, amplitude)
    q, r = xp.linalg.qr(xp.pad(matrix, ((0, KNOTS), (0, 0))))
    data = q[: len(data)].T @ data
    # The knots finer than the first hold no runs.
    reference = reference_size(xp.sort(xp.where(knots < knots[0], knots.max(), knots)))
    covariance = xp.asarray(prior.covariance(knots / reference))
    # In these axes the likelihood of every amplitude σ has a closed form.
    values, axes = xp.linalg.eigh(r @ covariance @ r.T)
    link = covariance @ r.T @ axes
    sigma = amplitude * reference**2 * _AMPLITUDES
    total = 1 + sigma[:, None] ** 2 * xp.maximum(values, 0)[:, None]
    rotated = (data @ axes)[:, None]
    misfit = (xp.log(total) + rotated**2 / total).sum(-1) / 2
    log_weights = xp.log(prior.probability)[:, None] - misfit
    weights = xp.exp(log_weights - constant(log_weights.max())).ravel()
    weights /= weights.sum()
    gain = sigma[:, None] ** 2 / total
    means = ((gain * rotated) @ link.mT).reshape(-1, KNOTS)

    free, error = _nodes()
    passed = xp.cumsum(constant(weights))
    chosen = xp.searchsorted(
        passed, passed[-1] * (np.arange(len(free)) + 0.5) / len(free)
    )
    k, s = xp.divmod(chosen, len(sigma))
    roots = xp.linalg.cholesky(covariance)
    draws = sigma[s, None] * xp.einsum("nij,nj->ni", roots[k], free)
    surprise = xp.einsum("nij,ni->nj", axes[k], draws @ r.T + error)
    draws += constant(means[chosen])
    draws -= xp.einsum("nij,nj->ni", link[k], gain[k, s] * surprise)
    draws = draws[xp.argsort(draws[:, 0])[_THINNING // 2 :: _THINNING]]

    # Low orders give the mean a long tail, so take a robust centre near the median.
    spread = (draws[3 * DRAWS // 4, 0] - draws[DRAWS // 4, 0]) / 2 + 1e-150
    centre = draws[DRAWS // 2]
    for _ in range(_RECENTRINGS):
        robust = weights / (1 + ((means[:, 0] - centre[0]) / spread) ** 2)
        centre = robust @ means / robust.sum()
    chances = constant(weights).reshape(len(prior.order), -1).sum(axis=1)
    reached = (prior.order[:, None] >= prior.order) @ chances >= 0.5
    return MeshError(centre, draws, xp.where(reached, prior.order, np.inf).min())
