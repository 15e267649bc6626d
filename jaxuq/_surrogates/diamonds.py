"""The elements of the even levels with two inputs.

Biquadratic diamonds sit on every other node of a grid, as on a chessboard. An edge of
the square cuts a diamond to a quadratic triangle, and a corner to a transition triangle.
Level 2 is four halves on the other colour of the board, and they are linear.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import is_traced
from ..designs._lattice import find, grid, node_count
from .boxes import Boxes, build_boxes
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
        coefficients: Of shape (terms in h, elements, 9), then any outputs.
        beyond: The boxes of the level below. Unlike the triangles, they stay continuous
            outside the square, so they supply the change from its edge outwards.
    """

    coefficients: Array
    beyond: Boxes
    level: int = eqx.field(static=True)

    def __call__(self, point: Sequence[Array], term: int) -> Array:
        """One term in h, at a point of the unit square or beyond it."""
        # jnp.clip would halve the gradient on the edge.
        nearest = [jnp.where(u < 0, 0, jnp.where(u > 1, 1, u)) for u in point]
        box, there = self.beyond.locate(point)
        here = [jnp.where(s < -1, -1, jnp.where(s > 1, 1, s)) for s in there]
        change = self.beyond.value(box, there, term) - self.beyond.value(
            box, here, term
        )
        return self._inside(*nearest, term=term) + change

    def _inside(self, u: Array, v: Array, *, term: int) -> Array:
        cells, parity = _board(self.level)
        p, q = u * cells, v * cells
        i, j = cell_of(p, cells), cell_of(q, cells)
        # A diagonal divides each cell between the centres at two of its corners.
        rising = (i + j) & 1 == parity
        right = jnp.where(rising, (p - i) + (q - j) > 1, p - i > q - j)
        i, j = i + right, j + (right == rising)
        p, q = p - i, q - j
        _, count, _, *outputs = self.coefficients.shape
        element = term * count + ((i * (cells + 1) + j) >> 1)
        table = jnp.reshape(self.coefficients, (-1, *outputs))
        return horner(table, element * 9, [p + q, p - q], 3)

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
    whole = xp.concatenate(blocks)[np.argsort(np.concatenate(order))]
    table = product_rule(POWERS[3], whole, 2).reshape(-1, 9, *values.shape[1:])
    count = node_count(2, level - 1)
    beyond = build_boxes(level - 1, nodes[:count], values[:count])
    return Diamonds(xp.moveaxis(table, 2, 0), beyond, level)
