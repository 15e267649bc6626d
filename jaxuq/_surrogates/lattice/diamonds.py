"""The elements of the even levels with two inputs.

Biquadratic diamonds sit on every other node of a grid, as on a chessboard. An edge of
the square cuts a diamond to a quadratic triangle, and a corner to a transition triangle.
Level 2 is four halves on the other colour of the board, and they are linear.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._errors import is_traced
from ...designs._lattice import find, grid
from .elements import (
    POWERS,
    cell_of,
    horner,
    linear_triangle,
    product_rule,
    quadratic_triangle,
    transition_triangle,
)


class _Kind(NamedTuple):
    """A type of element, in grid cells from the centre of its diamond."""

    nodes: np.ndarray
    shape: Callable[..., list[Any]] | None = None

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[[0, 6, 8, 2]] if self.shape is None else self.nodes[:3]

    def weights(self) -> np.ndarray:
        """From the element's nodes to its polynomial at the nodes of a whole diamond."""
        if self.shape is None:
            return np.eye(9)
        barycentric = np.linalg.solve(
            np.c_[self.vertices, np.ones(3)].T, np.c_[_DIAMOND.nodes, np.ones(9)].T
        )
        return np.stack(self.shape(*barycentric), axis=1)


_DIAMOND = _Kind((grid(3, 2) - 1) @ np.array([[1, 1], [1, -1]]) / 2)
_LINEAR = _Kind(np.array([[1, 0], [0, 1], [0, -1]]), linear_triangle)
_QUADRATIC = _Kind(
    np.array([[1, 0], [0, 1], [0, -1], [0.5, 0.5], [0, 0], [0.5, -0.5]]),
    quadratic_triangle,
)
_TRANSITION = _Kind(np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5]]), transition_triangle)
_QUARTER_TURN = np.array([[0, 1], [-1, 0]])


def _board(level: int) -> tuple[int, int]:
    """The cells along a side, and the parity of the grid nodes that are centres."""
    return (2, 1) if level == 2 else (2 ** (level // 2 - 1), 0)


def _elements(level: int) -> Iterator[tuple[_Kind, np.ndarray, np.ndarray]]:
    """Each type of element in each orientation, its centres, and their table rows."""
    cells, parity = _board(level)
    centres = grid(cells + 1, 2)[parity::2]
    inward = (centres == 0).astype(int) - (centres == cells)
    groups = [(_DIAMOND, np.zeros(2))]
    for turns in range(4):
        turn = np.linalg.matrix_power(_QUARTER_TURN, turns)
        edge = _LINEAR if level == 2 else _QUADRATIC
        for kind, direction in ((edge, [1, 0]), (_TRANSITION, [1, 1])):
            groups.append((kind._replace(nodes=kind.nodes @ turn), direction @ turn))
    for kind, facing in groups:
        rows = np.flatnonzero((inward == facing).all(axis=1))
        yield kind, centres[rows, None], rows


class Diamonds(eqx.Module):
    """The surface of an even level.

    Attributes:
        coefficients: Of shape (terms in h, rows, 9), then any outputs. The elements come
            first, and then the cells of a grid that overhangs the square by one.
    """

    coefficients: Array
    level: int = eqx.field(static=True)

    def __call__(self, point: Sequence[Array], term: int) -> Array:
        """One term in h, at a point of the unit square or beyond it."""
        cells, parity = _board(self.level)
        _, count, _, *outputs = self.coefficients.shape
        p, q = (u * cells for u in point)
        # On the edge, a tie could go to a diamond that is wholly outside.
        margin = 4 * cells * float(jnp.finfo(p.dtype).eps)
        s, t = (jnp.clip(w, margin, cells - margin) for w in (p, q))
        a, b = (jnp.floor((w + (1 - parity)) / 2) for w in (s + t, s - t))
        i, j = a + b + parity, a - b
        inner = (i * (cells + 1) + j) / 2, (p - i) + (q - j), (p - i) - (q - j)

        i, j = (jnp.clip(jnp.floor(w), -1, cells) for w in (p, q))
        row = count + (i - cells - 1) * (cells + 2) + (j + 1)
        outer = row, 2 * (p - i) - 1, 2 * (q - j) - 1

        beyond = (jnp.minimum(p, q) < 0) | (jnp.maximum(p, q) > cells)
        row, *local = (
            jnp.where(beyond, *pair) for pair in zip(outer, inner, strict=True)
        )
        table = jnp.reshape(self.coefficients, (-1, *outputs))
        return horner(table, 9 * (term * count + cell_of(row, count)), local, 3)

    def outlines(self) -> list[np.ndarray]:
        """The vertices of each element."""
        cells, _ = _board(self.level)
        return [
            outline
            for kind, centres, _ in _elements(self.level)
            for outline in (centres + kind.vertices) / cells
        ]


def build_diamonds(level: int, nodes: np.ndarray, values: Any) -> Diamonds:
    """The surface through values of shape (nodes, terms in h), then any outputs."""
    xp: Any = jnp if is_traced(values) else np
    cells, _ = _board(level)
    columns = values.reshape(len(nodes), -1)
    blocks, order = [], []
    for kind, centres, rows in _elements(level):
        own = columns[find(nodes, (centres + kind.nodes) / cells)]
        blocks.append(xp.matmul(kind.weights(), own))
        order.append(rows)
    inside = xp.concatenate(blocks)[np.argsort(np.concatenate(order))]
    whole = xp.concatenate([inside, _overhang(level, nodes, columns)])
    table = product_rule(POWERS[3], whole, 2).reshape(-1, 9, *values.shape[1:])
    return Diamonds(xp.moveaxis(table, 2, 0), level)


def _overhang(level: int, nodes: np.ndarray, columns: Any) -> Any:
    """Values at the 9 nodes of each cell of the overhanging grid.

    Continued past the edge, the triangles would part from each other. The boxes of the
    level below do not, so they supply the change from the edge outwards.
    """
    xp: Any = jnp if is_traced(columns) else np
    cells, _ = _board(level)
    last = 2 ** (level // 2 - 1)
    y = columns[find(nodes, grid(last + 1, 2) / last)].reshape(last + 1, last + 1, -1)
    at = np.arange(-2, 2 * cells + 3) / (2 * cells) * last

    def interpolated(ends: list[int], at: np.ndarray) -> Any:
        weights = _piecewise(ends, at)
        return xp.matmul(weights, xp.tensordot(weights, y, axes=1))

    boxes, triangles = [*range(0, last, 2), last], [0, *range(1, last, 2), last]
    edge = np.clip(at, 0, last)
    change = interpolated(boxes, at) - interpolated(boxes, edge)
    windows = 2 * grid(cells + 2, 2)[:, None] + grid(3, 2)
    return (interpolated(triangles, edge) + change)[windows[..., 0], windows[..., 1]]


def _piecewise(ends: list[int], at: np.ndarray) -> np.ndarray:
    """The weights of whole-numbered points, for 1-D elements with these ends."""
    weights = np.zeros((len(at), ends[-1] + 1))
    piece = np.searchsorted(ends[1:-1], at)
    for k, (start, stop) in enumerate(itertools.pairwise(ends)):
        local, width = (
            2 * (at[piece == k] - start) / (stop - start) - 1,
            stop - start + 1,
        )
        weights[piece == k, start : stop + 1] = (
            np.vander(local, width, True) @ POWERS[width]
        )
    return weights
