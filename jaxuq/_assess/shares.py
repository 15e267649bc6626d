"""How much of an interval each source of error causes."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._runs.ladders import Mesh, Meshes, with_size
from .._surrogates.process.mesh_error import Z95

# The mesh matters if it causes more than this share of the interval, and one of its sizes
# if it causes this share of that. Chosen by judgement.
_MATTERS = 0.25


class Budget(eqx.Module, Mapping[str, float]):  # type: ignore[misc]
    """The share of the interval's squared width that each source of error causes.

    The shares sum to 1. Read them as attributes, or as a mapping. If h has a column for each
    size, the mapping lists those sizes by name in place of "mesh".

    Attributes:
        mesh: From the finest mesh to the continuum. It is 0 if that is not covered.
        surrogate: From knowing the finest mesh's response only at the runs.
        sampling: From sampling the surface.
        sizes, size_names: The part of `mesh` that each such size causes, and its name.
    """

    mesh: float
    surrogate: float
    sampling: float
    sizes: tuple[float, ...] = ()
    size_names: tuple[str, ...] = eqx.field(static=True, default=())

    def __getitem__(self, source: str) -> float:
        shares: dict[str, Any] = vars(self)
        return (shares | dict(zip(self.size_names, self.sizes, strict=True)))[source]

    def __iter__(self) -> Iterator[str]:
        return iter((*(self.size_names or ["mesh"]), "surrogate", "sampling"))

    def __len__(self) -> int:
        return 2 + max(len(self.sizes), 1)


class Shares(NamedTuple):
    """The same shares, with one for every size."""

    sizes: Float[np.ndarray, " sizes"]
    surrogate: float
    sampling: float

    @classmethod
    def of(cls, sizes: np.ndarray, surrogate: float, sampling: float) -> "Shares":
        """From squared widths. With no width at all, the blame is on sampling."""
        if (total := sizes.sum() + surrogate + sampling) == 0:
            total = sampling = 1.0
        return cls(sizes / total, float(surrogate / total), float(sampling / total))

    @property
    def mesh(self) -> float:
        return float(self.sizes.sum())

    def matters(self, j: int) -> bool:
        """Whether one size's error is a notable part of the interval."""
        return self.mesh > _MATTERS and self.sizes[j] > _MATTERS * self.mesh

    def budget(self, meshes: Meshes) -> Budget:
        if not meshes.named:
            return Budget(self.mesh, self.surrogate, self.sampling)
        names = tuple(ladder.name for ladder in meshes.ladders)
        each = tuple(self.sizes.tolist())
        return Budget(self.mesh, self.surrogate, self.sampling, each, names)


def describe_budget(budget: Budget, meshes: Meshes) -> str:
    """The shares in a line."""
    words = [f"{source} {share:.0%}" for source, share in budget.items()]
    for j, source in zip(range(len(meshes.ladders)), budget, strict=False):
        if j not in meshes.refined:
            words[j] = f"{source} not covered"
    return ", ".join(words)


def split_by_size(
    std: Callable[[Mesh], Float[np.ndarray, " k"]],
    weights: Float[np.ndarray, " k"],
    meshes: Meshes,
    shifts: Float[np.ndarray, " sizes"],
) -> Float[np.ndarray, " sizes"]:
    """Each size's part of the mesh error, by what taking it alone to 0 adds to a variance.

    `std` gives the spread at weighted points on a mesh. `shifts` are further errors that
    each size may have.
    """
    parts = np.zeros(len(shifts))
    parts[list(meshes.refined)] = 1e-200
    if len(meshes.refined) > 1:
        least = std(meshes.finest) ** 2
        for j in meshes.refined:
            added = weights @ (std(with_size(meshes.finest, j, 0.0)) ** 2 - least)
            parts[j] += max(added, (shifts[j] / (2 * Z95)) ** 2)
    return parts / (parts.sum() or 1)
