"""The Karhunen-Loève expansion of a stationary field on a box, in NumPy.

Nyström's method on a grid of cell centres gives the leading eigenfunctions as
k(p, nodes) @ weights. The box's reflections split the eigenproblem into one for each
choice of even or odd along each axis.

Eigenvectors are a poor thing to differentiate: their signs are arbitrary, a square has
repeated eigenvalues, and others cross as the length changes. Any rotation of the kept
ones gives the same field, so they are turned to lie nearest to a fixed set of cosines
(the orthogonal Procrustes problem). The result is smooth in the length.

Lengths here are in units of the box's sides, and points lie in the unit box.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from threadpoolctl import threadpool_limits

from .._numerics.arrays import namespace

MOST_TERMS = 1000
# The grid has this many nodes for each term, within limits. Chosen: doubling them adds
# under 0.1% to the variance that a Matérn 3/2 field keeps.
_NODES_PER_TERM, _LEAST_NODES, _MOST_NODES = 8, 512, 4096
# Added to each eigenvalue, as a share of their sum, since a smooth kernel's fall to
# rounding error. Any smaller, and the weights would cancel too far for float32.
_NUGGET = 1e-8
# Each axis counts as this much longer than the one before, and the grid is this much
# shorter on it. Ties then break the same way on both sides of equal lengths, which is
# where people differentiate.
_SKEW = 1.0037
# The size of a fixed, noise-like pattern on each cosine. A separable kernel can otherwise
# keep a term that is orthogonal to them all, and whose sign only rounding would set.
_ROUGHNESS = 0.1
_STEPS = np.sqrt([2, 3, 5])  # Irrational, so that no two cosines share a pattern.
_COMPLEX_STEP = 1e-30
_QUADRATURE_POINTS = 1597  # A Fibonacci number, and a prime.

KERNELS: dict[str, Callable[[Any, Any], Any]] = {
    "exponential": lambda xp, r: xp.exp(-r),
    "matern32": lambda xp, r: (1 + 3**0.5 * r) * xp.exp(-(3**0.5) * r),
    "matern52": lambda xp, r: (1 + 5**0.5 * r + 5 / 3 * r * r) * xp.exp(-(5**0.5) * r),
    "gaussian": lambda xp, r: xp.exp(-r * r / 2),
}


class Expansion(NamedTuple):
    """Terms k(p, nodes) @ weights, and the weights' derivative in each log length."""

    nodes: Float[Any, "nodes d"]
    weights: Float[Any, "nodes terms"]
    slopes: Float[Any, "d nodes terms"]


def correlation(
    kernel: str, a: Float[Any, "m d"], b: Float[Any, "n d"], length: Float[Any, " d"]
) -> Float[Any, "m n"]:
    """The kernel between two sets of points, in NumPy or JAX."""
    xp = namespace(a, b, length)
    a, b = a / length, b / length
    squares: Any = sum((a[:, None, i] - b[None, :, i]) ** 2 for i in range(len(length)))
    # The root has no derivative at zero.
    r = xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))
    return KERNELS[kernel](xp, r)


def quadrature_points(dimension: int) -> Float[np.ndarray, "points d"]:
    """Equally weighted points that share no pattern with the grid: a Kronecker lattice."""
    steps = [1 / _QUADRATURE_POINTS, (5**0.5 - 1) / 2, 2**0.5 - 1][:dimension]
    return (np.arange(_QUADRATURE_POINTS)[:, None] + 0.5) * steps % 1


def node_count(terms: int) -> int:
    """The rows of an expansion of so many terms. Those beyond its grid have no weight."""
    wanted = _NODES_PER_TERM << (terms - 1).bit_length()
    return min(max(wanted, _LEAST_NODES), _MOST_NODES)


# Threads only wait on each other at these sizes.
@threadpool_limits.wrap(1)
def terms_for(share: float, kernel: str, length: Float[np.ndarray, " d"]) -> int:
    """The fewest terms that keep this share of the variance, or else `MOST_TERMS`."""
    least, most = 1, _LEAST_NODES // _NODES_PER_TERM
    while True:
        spectrum = _Spectrum(kernel, length, node_count(most))
        enough = np.searchsorted(spectrum.shares(most).cumsum(), share) + 1
        if enough <= most or most == MOST_TERMS:
            return int(np.clip(enough, least, most))
        least, most = most + 1, min(2 * most, MOST_TERMS)
        if node_count(most) == _MOST_NODES:
            most = MOST_TERMS


@threadpool_limits.wrap(1)
def expand(
    kernel: str,
    length: Float[np.ndarray, " d"],
    sides: Float[np.ndarray, " d"],
    terms: int,
) -> Expansion:
    """The leading terms, from long waves to short in a box with these sides."""
    rows = node_count(terms)
    spectrum = _Spectrum(kernel, length, rows)
    kinds = spectrum.leading(terms)[0]
    waves, arrays = [], []
    for kind, count in zip(*np.unique(kinds, return_counts=True), strict=True):
        waves.append(spectrum.waves(kind, count))
        arrays.append(spectrum.unfold(kind, spectrum.aligned(kind, waves[-1])))
    order = np.argsort(_wavenumbers(np.vstack(waves), 1 / sides))
    spare = rows - len(spectrum.nodes)
    both = np.pad(np.concatenate(arrays, -1)[..., order], ((0, 0), (0, spare), (0, 0)))
    return Expansion(np.pad(spectrum.nodes, ((0, spare), (0, 0))), both[0], both[1:])


def _wavenumbers(
    waves: Int[np.ndarray, "k d"], unit: Float[np.ndarray, " d"]
) -> Float[np.ndarray, " k"]:
    return np.linalg.norm(waves * unit * _SKEW ** np.arange(len(unit)), axis=1)


def _half_counts(length: Float[np.ndarray, " d"], most: int) -> Int[np.ndarray, " d"]:
    """Nodes along half of each axis, with more where the length is shorter."""
    counts, room = np.ones(len(length), int), most >> len(length)
    density = 1 / (length * _SKEW ** np.arange(len(length)))
    axes = list(np.argsort(density))
    while axes:
        scale = (room / math.prod(density[axes])) ** (1 / len(axes))
        axis = axes.pop(0)
        counts[axis] = max(round(scale * density[axis]), 1) if axes else room
        room //= counts[axis]
    return counts


class _Spectrum:
    """The eigenpairs of each kind of symmetry, on the nodes of one corner of the box."""

    def __init__(self, kernel: str, length: Float[np.ndarray, " d"], most: int) -> None:
        self.kernel, self.length = kernel, length
        counts = _half_counts(length, most)
        self.cells = np.indices(counts.tolist()).reshape(len(counts), -1).T
        extent = _SKEW ** -np.arange(len(counts))
        self.corner = 0.5 + extent * ((self.cells + 0.5) / (2 * counts) - 0.5)
        # A row is both a reflection of the box, and the axes along which a kind is odd.
        self.odd = np.array(list(itertools.product((0, 1), repeat=len(counts))))
        self.signs = (-1.0) ** (self.odd @ self.odd.T)
        self.nodes = np.vstack([np.abs(axes - self.corner) for axes in self.odd])
        values, vectors = np.linalg.eigh(self._folded(length))
        self.nugget = _NUGGET * len(self.nodes)
        self.values = np.maximum(values[:, ::-1], 0) + self.nugget
        self.vectors = np.ascontiguousarray(vectors[..., ::-1])

    def _folded(self, length: Any) -> Float[np.ndarray, "kinds m m"]:
        images = self.nodes.reshape(len(self.odd), *self.corner.shape)
        blocks = [
            correlation(self.kernel, self.corner, each, length) for each in images
        ]
        return np.tensordot(self.signs, blocks, 1)

    @functools.cached_property
    def changes(self) -> Float[np.ndarray, "kinds d m m"]:
        """The matrices' derivatives in each log length, by a complex step."""
        steps = 1 + 1j * _COMPLEX_STEP * np.eye(len(self.length))
        parts = [self._folded(self.length * step).imag for step in steps]
        return np.stack(parts, 1) / _COMPLEX_STEP

    def leading(self, terms: int) -> tuple[np.ndarray, ...]:
        """The kind of each of the largest eigenvalues, and its place within that kind."""
        # Those that are only rounding error tie, and are dealt to each kind in turn.
        values = np.maximum(self.values, 1.01 * self.nugget).T
        order = np.argsort(-values.ravel(), stable=True)
        return np.unravel_index(order[:terms], values.shape)[::-1]

    def unfold(
        self, kind: int, weights: Float[np.ndarray, "*batch m k"]
    ) -> Float[np.ndarray, "*batch nodes k"]:
        """Weights on one corner, reflected over the whole box."""
        signs = self.signs[kind] / math.sqrt(len(self.odd))
        return np.concatenate([sign * weights for sign in signs], axis=-2)

    def shares(self, terms: int) -> Float[np.ndarray, " terms"]:
        """The variance of each leading eigenfunction, averaged over the box."""
        columns = [
            self.unfold(kind, self.vectors[kind][:, [i]] / self.values[kind, i] ** 0.5)
            for kind, i in zip(*self.leading(terms), strict=True)
        ]
        points = quadrature_points(len(self.length))
        modes = correlation(self.kernel, points, self.nodes, self.length)
        return ((modes @ np.hstack(columns)) ** 2).mean(0)

    def waves(self, kind: int, count: int) -> Int[np.ndarray, "count d"]:
        """The half-periods along each axis of this kind's most energetic cosines."""
        waves = 2 * self.cells + self.odd[kind]
        return waves[np.argsort(_wavenumbers(waves, self.length))[:count]]

    def aligned(
        self, kind: int, waves: Int[np.ndarray, "count d"]
    ) -> Float[np.ndarray, "1+d m count"]:
        """The weights of the terms nearest to these cosines, and then their derivatives.

        With K = V Λ Vᵀ cut to its leading columns, the weights are V Λ^(-1/2) Q, where Q
        is the orthogonal factor of Λ^(1/2) Vᵀ cosines. The derivative of a function of K
        is that of Daleckii and Krein, in which no two kept eigenvalues are subtracted.
        """
        values, vectors, n = self.values[kind], self.vectors[kind], len(waves)
        cosines = np.cos(np.pi * self.corner[:, None] * waves).prod(-1)
        squares = np.arange(1, len(cosines) + 1) ** 2
        cosines += _ROUGHNESS * np.sin(
            np.outer(squares, waves @ _STEPS[: waves.shape[1]] + 1)
        )
        targets = vectors.T @ (cosines / np.linalg.norm(cosines, axis=0))
        roots = np.sqrt(values[:n])
        # Without the nugget, eigenvectors that are only rounding error have no say.
        sizes = (values[:n] - self.nugget) / roots
        left, singular, right = np.linalg.svd(sizes[:, None] * targets[:n])
        turn, weights = left @ right, vectors[:, :n] / roots

        change = vectors.T @ (self.changes[kind] @ vectors[:, :n])
        gaps = values[:n] - values[n:, None]
        within = change[:, :n] / (roots + roots[:, None])
        across = change[:, n:] * gaps / (gaps**2 + self.nugget**2)
        resized = within * (1 + self.nugget / np.outer(roots, roots))
        moved = (
            left.T
            @ (resized @ targets[:n] + (across * sizes).mT @ targets[n:])
            @ right.T
        )
        spin = (moved - moved.mT) / (singular + singular[:, None] + self.nugget)
        slopes = (vectors[:, n:] @ across - weights @ within) / roots @ turn
        return np.concatenate(
            [[weights @ turn], slopes + weights @ left @ spin @ right]
        )
