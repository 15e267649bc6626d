"""Product-rule elements in any dimension, with local refinement.

A box is halved along every axis wherever it touches a node that is too fine for it. A
child's nodes that were not run take their values from the parent's polynomial. Boxes on
both sides of a face then hold the same polynomial on it, whatever their sizes, so the
surface is continuous for any set of nodes.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._errors import is_traced, require
from ...designs._lattice import MOST_COEFFICIENTS, find, grid, keys
from .elements import POWERS, cell_of, horner, product_rule, resampling, take

MOST_NUMBERS = 2**28


class Boxes(eqx.Module):
    """A grid of boxes, each the root of a tree of halvings.

    Attributes:
        coefficients: Of shape (terms in h, boxes, width^d), then any outputs.
        children: The first of each box's 2^d children, or -1.
        side: The number of roots along each axis.
        width: The nodes along an edge of a box: 2 if multilinear, else 3.
        depth: The most halvings of a root.
    """

    coefficients: Array
    children: Array | np.ndarray
    side: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)

    def __call__(self, point: Sequence[Array], term: int) -> Array:
        """One term in h, at a point of the unit box or beyond it."""
        box, local = self._locate(point)
        _, count, size, *outputs = self.coefficients.shape
        table = jnp.reshape(self.coefficients, (-1, *outputs))
        return horner(table, (term * count + box) * size, local, self.width)

    def _locate(self, point: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The nearest box, and coordinates that run from -1 to 1 across it."""
        box, local = jnp.int32(0), []
        for u in point:
            cell = cell_of(u * self.side, self.side)
            box = box * self.side + cell
            local.append(2 * (u * self.side - cell) - 1)

        def descend(_: Array, state: tuple[Array, list[Array]]) -> Any:
            box, local = state
            first, child = take(jnp.asarray(self.children), box), jnp.int32(0)
            for s in local:
                child = 2 * child + (s > 0)
            halved = [jnp.where(s > 0, 2 * s - 1, 2 * s + 1) for s in local]
            return jnp.where(first < 0, box, first + child), [
                jnp.where(first < 0, *pair) for pair in zip(local, halved, strict=True)
            ]

        if self.depth:
            return lax.fori_loop(0, self.depth, descend, (box, local))
        return box, local

    def outlines(self) -> list[np.ndarray]:
        """The corners of each undivided box, for two inputs."""
        children = np.asarray(self.children)
        boxes = [(corner / self.side, 1 / self.side) for corner in grid(self.side, 2)]
        for parent in np.flatnonzero(children >= 0):
            corner, size = boxes[parent]
            boxes += [(corner + step * size / 2, size / 2) for step in grid(2, 2)]
        square = grid(2, 2)[[0, 2, 3, 1]]
        return [
            corner + size * square
            for (corner, size), first in zip(boxes, children, strict=True)
            if first < 0
        ]


def build_boxes(level: int, nodes: np.ndarray, values: Any) -> Boxes:
    """The surface through values of shape (nodes, terms in h), then any outputs.

    The nodes are those of `level`, and any finer ones.
    """
    xp: Any = jnp if is_traced(values) else np
    dimension = nodes.shape[1]
    columns = values.reshape(len(nodes), -1)
    side = 2 ** max((level - 3) // 2, 0)
    corners, size = grid(side, dimension) / side, 1 / side
    width = 2 if len(nodes) == 2**dimension else 3
    _require_room(len(corners) * width**dimension, columns.shape[1])

    def rows(width: int) -> np.ndarray:
        steps = grid(width, dimension) / (width - 1)
        return find(nodes, corners[:, None] + size * steps)

    def with_runs(inherited: Any) -> Any:
        found = rows(width)
        return xp.where(found[..., None] < 0, inherited, columns[found])

    if level > 2:
        layers = [columns[rows(3)]]
    else:
        layers = [
            with_runs(product_rule(resampling(2, width), columns[rows(2)], dimension))
        ]
    children, count = [], len(corners)
    while (split := _touch_finer(corners, size, nodes)).any():
        children.append(
            np.where(split, count + (split.cumsum() - 1) * 2**dimension, -1)
        )
        count += int(split.sum()) * 2**dimension
        _require_room(count * 3**dimension, columns.shape[1])
        layers.append(halve(layers[-1][np.flatnonzero(split)], dimension))
        corners, size = _child_corners(corners[split], size), size / 2
        layers[-1] = with_runs(layers[-1])
    table = product_rule(POWERS[width], xp.concatenate(layers), dimension)
    return Boxes(
        xp.moveaxis(table.reshape(count, -1, *values.shape[1:]), 2, 0),
        np.concatenate([*children, np.full(len(corners), -1)]).astype(np.int32),
        side,
        width,
        len(children),
    )


def _require_room(coefficients: int, columns: int) -> None:
    require(
        coefficients <= MOST_COEFFICIENTS and coefficients * columns <= MOST_NUMBERS,
        f"These nodes need {coefficients:,} element coefficients or more. The limits "
        f"are {MOST_COEFFICIENTS:,}, and 2^28 over all outputs and terms in h. Use "
        "fewer nodes, or fit fewer outputs at once.",
    )


def _child_corners(corners: np.ndarray, size: float) -> np.ndarray:
    """The lower corners of the 2^d children of each box."""
    dimension = corners.shape[1]
    return (corners[:, None] + grid(2, dimension) * size / 2).reshape(-1, dimension)


def halve(values: Any, dimension: int) -> Any:
    """From the values at the 3^d nodes of each box, those at its children's nodes."""
    windows = 2 * grid(2, dimension)[:, None] + grid(3, dimension)
    finer = product_rule(resampling(3, 5), values, dimension)
    return finer[:, windows @ 5 ** np.arange(dimension)[::-1]].reshape(
        -1, *values.shape[1:]
    )


def _touch_finer(corners: np.ndarray, size: float, nodes: np.ndarray) -> np.ndarray:
    """Which boxes hold, inside or on a face, a node that is not one of their own."""
    finer = nodes[(nodes % (size / 2)).any(axis=1)] / size
    below, above = np.maximum(np.ceil(finer) - 1, 0), np.floor(finer)
    sides = grid(2, nodes.shape[1])
    touched = [keys(size * np.where(side, above, below)) for side in sides]
    return np.isin(keys(corners), touched)
