"""The boxes whose nodes have all been run, with an estimate of each one's error."""

import numpy as np
from jaxtyping import Bool, Float, Int

from .._surrogates.lattice.boxes import halve
from ..designs._lattice import MOST_COEFFICIENTS, MOST_DEPTH, find, grid, most_depth

# Halving cuts a quadratic element's error by 8 if the output is smooth, and 2 at a kink.
_FASTEST, _SLOWEST = 1 / 8, 1 / 2
# A box's surplus is at least this share of its siblings' largest. Chosen, not tuned.
_SIBLING_SHARE = 1 / 2


class Patches:
    """A partition of the unit box, and the part of it that holds each sampled point.

    Attributes:
        corners, sizes: The lower corner and the edge of each box.
        surpluses: Its hierarchical surplus: the furthest that its runs fell from its parent's
            polynomial.
        estimates: Those, scaled down at the rate seen from its parent to it.
        of_point: The nearest box to each point.
    """

    def __init__(self, points: Float[np.ndarray, "n d"], columns: int) -> None:
        """Start from the one box of level 3."""
        self.points, self.dimension = points, points.shape[1]
        self.corners, self.sizes = np.zeros((1, self.dimension)), np.ones(1)
        self.of_point = np.zeros(len(points), int)
        # With no surplus of its own to compare, its children are given the slowest rate.
        self.estimates = self.surpluses = np.zeros((1, columns))
        # For each depth, the summed estimates and actual errors of the boxes split so far.
        self._record = np.zeros((MOST_DEPTH + 1, 2, columns))

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def level(self) -> int:
        """The level that has elements as small as the smallest here."""
        return 3 + 2 * int(self._depths.max())

    @property
    def errors(self) -> Float[np.ndarray, "boxes columns"]:
        """The estimates, raised as far as those of boxes of their size proved too low.

        Halving a box reveals its true error. If that was a surprise, as when a ripple
        fell between the nodes, the boxes that were not halved may hide the same.
        """
        estimated, actual = self._record[self._depths].swapaxes(0, 1)
        underestimate = np.divide(
            actual, estimated, np.ones_like(actual), where=estimated > 0
        )
        return self.estimates * np.maximum(underestimate, 1)

    @property
    def _depths(self) -> Int[np.ndarray, " boxes"]:
        return -np.log2(self.sizes).astype(int)

    @property
    def divisible(self) -> Bool[np.ndarray, " boxes"]:
        return self.sizes / 4 >= 2.0 ** -most_depth(self.dimension)

    def has_room(self, splits: int) -> bool:
        """Whether the surface is sure to stay within its size limit after more splits."""
        children = 2**self.dimension
        # The surface also halves the neighbours of a box, to stay continuous.
        return (
            len(self) + splits * children
        ) * children * 3**self.dimension <= MOST_COEFFICIENTS

    def totals(
        self, values: Float[np.ndarray, "n columns"]
    ) -> Float[np.ndarray, "boxes columns"]:
        """Sums over the points of each box."""
        sums = [np.bincount(self.of_point, column, len(self)) for column in values.T]
        return np.stack(sums, axis=1)

    def finer_nodes(self, box: int) -> Float[np.ndarray, "nodes d"]:
        """The nodes of one box's children."""
        return self._nodes(self.corners[[box]], self.sizes[[box]], 5)[0]

    def split(
        self,
        boxes: Int[np.ndarray, " chosen"],
        nodes: Float[np.ndarray, "nodes d"],
        y: Float[np.ndarray, "nodes columns"],
    ) -> None:
        """Replace boxes by their children, given the values at the nodes."""
        count = 2**self.dimension
        corners, sizes = self.corners[boxes], self.sizes[boxes]
        guess = halve(y[find(nodes, self._nodes(corners, sizes, 3))], self.dimension)
        corners = self._nodes(corners, sizes / 2, 2).reshape(-1, self.dimension)
        sizes = np.repeat(sizes / 2, count)
        found = y[find(nodes, self._nodes(corners, sizes, 3))]
        surpluses = np.abs(found - guess).max(axis=1)
        actual = surpluses.reshape(len(boxes), count, -1).max(axis=1)
        # One child's few runs can fall on the parent's polynomial by chance.
        surpluses = np.maximum(
            surpluses, np.repeat(actual, count, axis=0) * _SIBLING_SHARE
        )
        before = np.repeat(self.surpluses[boxes], count, axis=0)
        rate = np.divide(surpluses, before, np.ones_like(surpluses), where=before > 0)
        estimates = surpluses * np.clip(rate, _FASTEST, _SLOWEST)
        outcome = np.stack([self.estimates[boxes], actual], axis=1)
        np.add.at(self._record, self._depths[boxes], outcome)

        kept = np.setdiff1d(np.arange(len(self)), boxes)
        first = np.empty(len(self), int)
        first[kept] = np.arange(len(kept))
        first[boxes] = len(kept) + count * np.arange(len(boxes))
        middles = self.corners + self.sizes[:, None] / 2
        bits = 2 ** np.arange(self.dimension)[::-1]
        child = (self.points > middles[self.of_point]) @ bits
        self.of_point = first[self.of_point] + child * np.isin(self.of_point, boxes)
        self.corners = np.concatenate([self.corners[kept], corners])
        self.sizes = np.concatenate([self.sizes[kept], sizes])
        self.surpluses = np.concatenate([self.surpluses[kept], surpluses])
        self.estimates = np.concatenate([self.estimates[kept], estimates])

    def _nodes(
        self,
        corners: Float[np.ndarray, "boxes d"],
        sizes: Float[np.ndarray, " boxes"],
        width: int,
    ) -> Float[np.ndarray, "boxes nodes d"]:
        steps = grid(width, self.dimension) / (width - 1)
        return corners[:, None] + sizes[:, None, None] * steps
