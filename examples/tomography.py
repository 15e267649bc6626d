"""Travel-time tomography between two boreholes, with bent rays. The data are synthetic.

The ground is a unit square of cells, each of one slowness. A ray is the quickest path
through nodes on the cells' sides, which obeys Snell's law as the nodes grow dense.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

CELLS = 7
NODES_PER_SIDE = 3
STATIONS = CELLS * NODES_PER_SIDE


class Ground:
    """A grid of cells, with sources down its left edge and receivers down its right."""

    def __init__(self, cells: int) -> None:
        self.cells, unit = cells, 2 * NODES_PER_SIDE
        marks = range(1, unit, 2)
        rim = [(a, b) for a in marks for b in (0, unit)]
        rim += [(b, a) for a, b in rim]
        nodes: dict[tuple[int, int], int] = {}
        links = []
        for cell, (row, column) in enumerate(np.ndindex(cells, cells)):
            for p, q in itertools.permutations(rim, 2):
                # A link along a side would belong to two cells.
                if not any(a == b and a % unit == 0 for a, b in zip(p, q, strict=True)):
                    ends = [(column * unit + x, row * unit + z) for x, z in (p, q)]
                    links.append(
                        [*(nodes.setdefault(e, len(nodes)) for e in ends), cell]
                    )
        self.start, self.end, self.cell = np.array(sorted(links)).T
        self.places = np.array(list(nodes)) / (cells * unit)
        self.length = np.hypot(*(self.places[self.start] - self.places[self.end]).T)
        self.graph = sparse.csr_array((self.length.copy(), (self.start, self.end)))
        self.link = np.zeros(self.graph.shape, np.int32)
        self.link[self.start, self.end] = np.arange(len(links))
        depths = (2 * np.arange(STATIONS) + 1) * (cells // CELLS)
        self.sources = [nodes[0, z] for z in depths]
        self.receivers = [nodes[cells * unit, z] for z in depths]
        self.z, self.x = (np.indices((cells, cells)).reshape(2, -1) + 0.5) / cells

    def trace(self, slowness: np.ndarray) -> np.ndarray:
        """The nodes of every ray, from its receiver back to its source, where it rests."""
        self.graph.data = self.length * slowness[self.cell]
        before = dijkstra(self.graph, indices=self.sources, return_predecessors=True)[1]
        before[np.arange(STATIONS), self.sources] = self.sources
        path = [np.tile(self.receivers, (STATIONS, 1))]
        while ((step := np.take_along_axis(before, path[-1], 1)) != path[-1]).any():
            path.append(step)
        return np.reshape(path, (len(path), -1))

    def lengths(self, slowness: np.ndarray) -> np.ndarray:
        """The length of each ray in each cell."""
        path = self.trace(slowness)
        step, ray = np.nonzero(path[1:] != path[:-1])
        link, size = self.link[path[step + 1, ray], path[step, ray]], self.cells**2
        index = ray * size + self.cell[link]
        return np.bincount(index, self.length[link], STATIONS**2 * size).reshape(
            -1, size
        )

    def times(self, slowness: np.ndarray) -> np.ndarray:
        """The travel time of each ray."""
        return self.lengths(slowness) @ slowness

    def background(self) -> np.ndarray:
        """The first guess at the slowness: speed rises with depth."""
        return 1 / (1 + 0.6 * self.z)

    def truth(self) -> np.ndarray:
        """The background, with one slow body and one fast one."""
        slow = np.exp(-((self.x - 0.35) ** 2 + (self.z - 0.35) ** 2) / 0.03)
        fast = np.exp(-((self.x - 0.65) ** 2 + (self.z - 0.7) ** 2) / 0.03)
        return self.background() * (1 + 0.2 * slow - 0.15 * fast)

    def invert(
        self, times: np.ndarray, stop: float, slopes: np.ndarray | None = None
    ) -> np.ndarray:
        """The slowness of each cell, by Hole's iteration (eq. 51 and 52).

        It ends when the RMS change is below `stop`. If `slopes` is given, it gains
        d slowness / d times with the rays and the number of steps held fixed.
        """
        slowness = self.background()
        for _ in range(30):
            lengths = self.lengths(slowness)
            crossed = lengths.T > 0
            counts = np.maximum(crossed.sum(axis=1, keepdims=True), 1)
            average = crossed / counts / lengths.sum(axis=1)
            change = average @ (times - lengths @ slowness)
            slowness = slowness + change
            if slopes is not None:
                slopes += average - average @ lengths @ slopes
            if np.sqrt(np.mean(change**2)) < stop:
                break
        return slowness
