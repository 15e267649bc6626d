"""Where each run stands among the values of each discretisation size."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .meshes import distinct_meshes, level_of
from .runs import Runs
from .sizes import size_labels

# One value of each discretisation size, such as a cell width and a time step.
Mesh = Float[np.ndarray, " sizes"]


class Ladder(NamedTuple):
    """The distinct values of one discretisation size.

    Attributes:
        sizes: From fine to coarse.
        level: Each run's index among them.
        main: The index of the one that has most runs; of several, the coarsest.
    """

    name: str
    sizes: Float[np.ndarray, " levels"]
    level: Int[np.ndarray, " n"]
    main: int

    @classmethod
    def of(cls, name: str, h: Float[np.ndarray, " n"]) -> "Ladder":
        sizes = distinct_meshes(h)
        level = level_of(sizes, h)
        main = len(sizes) - 1 - int(np.argmax(np.bincount(level)[::-1]))
        return cls(name, sizes, level, main)


class Meshes(NamedTuple):
    """The mesh of each run, and a ladder for each size. Runs with none have h = 1.

    Attributes:
        given: Whether the runs have mesh sizes.
        named: Whether their h has a column for each size, rather than shape (n,).
    """

    h: Float[np.ndarray, "n sizes"]
    ladders: tuple[Ladder, ...]
    given: bool
    named: bool

    @classmethod
    def of(cls, runs: Runs) -> "Meshes":
        given = np.ones(len(runs)) if runs.h is None else np.asarray(runs.h)
        h, named = given.reshape(len(runs), -1), given.ndim == 2
        names = size_labels(runs) or ["h"]
        return cls(h, tuple(map(Ladder.of, names, h.T)), runs.h is not None, named)

    @property
    def refined(self) -> dict[int, Ladder]:
        """The ladders that have several rungs, by their column."""
        return {j: each for j, each in enumerate(self.ladders) if len(each.sizes) > 1}

    @property
    def covered(self) -> bool:
        """Whether every size is refined."""
        return len(self.refined) == len(self.ladders)

    @property
    def main(self) -> Mesh:
        return np.array([each.sizes[each.main] for each in self.ladders])

    @property
    def finest(self) -> Mesh:
        return self.h.min(axis=0)

    def refined_once(self, x: Float[np.ndarray, "n d"]) -> bool:
        """Whether some size was changed at one point alone."""
        return any(
            len(np.unique(x[ladder.level != ladder.main], axis=0)) == 1
            for ladder in self.refined.values()
        )

    def plural(self, j: int) -> str:
        """What to call several values of one size."""
        return f"values of {self.ladders[j].name}" if self.named else "meshes"

    def describe(self, mesh: Mesh) -> str:
        """A mesh, for a message."""
        pairs = zip(self.ladders, mesh, strict=True)
        return ", ".join(f"{ladder.name} = {size:.3g}" for ladder, size in pairs)


def with_size(mesh: Mesh, j: int, size: float | np.ndarray) -> np.ndarray:
    """The mesh with another value of one size; or one such row for each of several."""
    return np.where(np.arange(len(mesh)) == j, np.asarray(size)[..., None], mesh)
