"""The meshes that added runs may use, and what they cost."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._errors import as_positive, as_real, listing, require
from .._runs.ladders import Mesh, Meshes, with_size
from .._runs.meshes import LEAST_MESH_RATIO
from .._runs.runs import Runs
from ..designs._design import MeshSizes, SizeLevels, size_levels

MOST_MESHES = 12
# Derived: the number of unknowns in three dimensions. Further sizes count as time steps.
_COST_POWER = 3

Cost = Callable[[Any], float]


class Offer(NamedTuple):
    """The values of each size that a batch may use, and the meshes that it chooses among.

    Attributes:
        new: Whether a mesh has a size that no run has had.
    """

    levels: list[Float[np.ndarray, " _levels"]]
    meshes: Float[np.ndarray, "meshes sizes"]
    costs: Float[np.ndarray, " meshes"]
    new: Bool[np.ndarray, " meshes"]


def nearest(levels: list[Float[np.ndarray, " _levels"]], mesh: Mesh) -> Mesh:
    """The mesh with each size moved to the closest of its levels."""
    pairs = zip(levels, mesh, strict=True)
    return np.array([own[np.argmin(np.abs(np.log(own / h)))] for own, h in pairs])


class Menu(NamedTuple):
    """The meshes that may be run, or None for any that was and one finer; and their cost."""

    sizes: SizeLevels | None
    cost: Cost | None

    @classmethod
    def checked(cls, mesh_sizes: MeshSizes | None, cost: Cost | None) -> "Menu":
        require(
            cost is None or callable(cost),
            "cost must be a function of the mesh size h.",
        )
        sizes = None if mesh_sizes is None else size_levels(mesh_sizes)
        require(
            sizes is None or max(map(len, sizes.levels)) <= MOST_MESHES,
            f"mesh_sizes may hold at most {MOST_MESHES} meshes.",
        )
        return cls(sizes, cost)

    @classmethod
    def around(
        cls,
        mesh_sizes: MeshSizes | None,
        extra_sizes: MeshSizes | None,
        cost: Cost | None,
    ) -> "Menu":
        """A study's meshes and its extra ones, by default one twice as fine as the finest."""
        if mesh_sizes is None:
            require(extra_sizes is None, "extra_sizes needs mesh_sizes.")
            return cls.checked(None, cost)
        names, levels = size_levels(mesh_sizes)
        each = [
            np.union1d(own, own[-1] / 2 if extra is None else extra).tolist()
            for own, extra in zip(
                levels, _extra_of_each(extra_sizes, names), strict=True
            )
        ]
        menu = cls.checked(
            dict(zip(names, each, strict=True)) if names else each[0], cost
        )
        # A bad cost is found before any run is made.
        menu._costs(
            _star([np.array([own[0] for own in levels])], each)[::-1], bool(names)
        )
        return menu

    def require_suits(self, runs: Runs) -> None:
        """Refuse runs whose mesh sizes are not those of the menu."""
        if self.sizes is None:
            return
        require(
            runs.h is not None,
            "mesh_sizes needs runs that have mesh sizes. Give Runs its h.",
        )
        names, shape = self.sizes.names, np.asarray(runs.h).shape[1:]
        require(
            shape == ((len(names),) if names else ())
            and runs.size_names in (None, names),
            f"The runs have h of shape {(len(runs), *shape)} and the size names "
            f"{runs.size_names}, which do not match mesh_sizes. For several sizes, give a "
            "mapping with the same names in the same order.",
        )

    def offers(self, h: Any) -> bool:
        """Whether one run's mesh is on the menu."""
        if self.sizes is None:
            return True
        sizes, levels = np.ravel(h), self.sizes.levels
        return len(sizes) == len(levels) and all(map(np.isin, sizes, levels))

    def levels(self, meshes: Meshes) -> list[Float[np.ndarray, " _levels"]]:
        """The values that each size may take, after runs on these meshes."""
        if self.sizes is not None:
            return list(self.sizes.levels)
        used = [ladder.sizes for ladder in meshes.ladders]
        return [np.r_[own[0] / 2, own[: MOST_MESHES - 1]] for own in used]

    def offer(self, meshes: Meshes) -> Offer:
        """The meshes that differ in one size from the usual one, or from the finest."""
        levels = self.levels(meshes) if meshes.given else [np.ones(1)]
        centres = [nearest(levels, each) for each in (meshes.main, meshes.finest)]
        star = _star(centres, levels)
        costs = self._costs(star, meshes.named)
        apart = [
            np.abs(np.log(own[:, None] / ladder.sizes)).min(axis=1)
            for own, ladder in zip(star.T, meshes.ladders, strict=True)
        ]
        new = np.array(apart) > np.log(LEAST_MESH_RATIO)
        # One value of a size says nothing of its error, so any other is worth more than it.
        fixed = [j for j in range(len(levels)) if j not in meshes.refined]
        if (wanted := new[fixed].any(axis=0)).any():
            only = [np.argmin(np.where(wanted, costs, np.inf))]
            return Offer(list(star[only].T), star[only], costs[only], wanted[only])
        return Offer(levels, star, costs, new.any(axis=0))

    def _costs(self, meshes: Float[np.ndarray, "k sizes"], named: bool) -> np.ndarray:
        if self.cost is None:
            powers = np.r_[_COST_POWER, np.ones(meshes.shape[1] - 1)]
            return ((meshes / meshes.min(axis=0)) ** -powers).prod(axis=1)
        return np.array(
            [
                as_positive(
                    self.cost(h.copy() if named else float(h[0])),
                    f"cost({listing(f'{size:g}' for size in h)})",
                )
                for h in meshes
            ]
        )


def _star(centres: list[Mesh], levels: list[Any]) -> Float[np.ndarray, "meshes sizes"]:
    """Each mesh that differs from a centre in one size at most, once."""
    rows = np.vstack(
        [with_size(c, j, own) for c in centres for j, own in enumerate(levels)]
    )
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def _extra_of_each(
    extra_sizes: MeshSizes | None, names: tuple[str, ...] | None
) -> list[np.ndarray | None]:
    """The extra values of each size, or None where the default holds."""
    each: list[Any] = [extra_sizes] * len(names or [None])
    if isinstance(extra_sizes, Mapping):
        require(
            set(extra_sizes) <= set(names or ()),
            f"extra_sizes names {listing(extra_sizes)}, but mesh_sizes names "
            f"{listing(names or ['none'])}.",
        )
        each = [extra_sizes.get(name) for name in names or [""]]
    else:
        require(
            names is None or extra_sizes is None or not np.size(extra_sizes),
            "extra_sizes must be a mapping by name, as mesh_sizes is; or () for none.",
        )
    each = [None if own is None else as_real(own, "extra_sizes") for own in each]
    require(
        all(own is None or np.all(own > 0) for own in each),
        f"extra_sizes must be positive, got {extra_sizes}.",
    )
    return each
