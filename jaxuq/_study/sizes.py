"""The `[mesh]` of a study: its mesh size, and further ones such as a time step."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from .._errors import listing, require
from .._refinement.menu import MOST_MESHES
from .._runs.measure import MESH_SIZE, Measure
from .._runs.meshes import LEAST_MESH_RATIO
from ..designs._design import MOST_SIZES
from .schema import Mesh

# Derived: the number of unknowns in three dimensions, and of steps in time.
_MESH_COST_POWER, _FURTHER_COST_POWER = 3, 1


@dataclasses.dataclass(frozen=True)
class Size:
    """One discretisation size: "h" for `[mesh]` itself, or "dt" for `[mesh.dt]`."""

    name: str
    section: Mesh

    @property
    def key(self) -> str:
        return "mesh" if self.name == MESH_SIZE else f"mesh.{self.name}"

    @property
    def measure(self) -> Measure:
        """Whether it lists counts. Beside `sizes`, `dimension` is for a measured count."""
        section = self.section
        counted = section.sizes is None and (section.elements or section.dimension)
        return Measure(self.name, (section.dimension or 1) if counted else None)

    @property
    def word(self) -> str:
        """The key that lists its meshes."""
        return "elements" if self.measure.dimension else "sizes"

    @property
    def listed(self) -> list[float]:
        """The study's meshes, from coarse to fine. One for tables need list none."""
        given = getattr(self.section, self.word) or ()
        return sorted(given, key=self.measure.size, reverse=True)

    @property
    def cost_power(self) -> float:
        if self.section.cost_power is not None:
            return self.section.cost_power
        return _MESH_COST_POWER if self.name == MESH_SIZE else _FURTHER_COST_POWER

    def require_listed(self) -> list[float]:
        require(
            bool(self.listed),
            f"{self.key}.sizes is missing. Give it, or {self.key}.elements.",
        )
        return self.listed

    def offered(self, meshes: list[float]) -> list[float]:
        """Meshes, finest last, and the extra ones: by default one that is twice as fine."""
        extra = getattr(self.section, f"extra_{self.word}")
        if extra is None:
            extra = [self.measure.listed(self.measure.size(meshes[-1]) / 2)]
        return list(dict.fromkeys([*meshes, *extra]))


def read_sizes(mesh: Mesh | None, further: Mapping[str, Mesh]) -> list[Size]:
    """The sizes in order. `[mesh]` is none itself if it holds only further ones."""
    own = mesh is not None and (mesh.model_fields_set or not further)
    for name in further:
        require(
            name.isidentifier() and name not in (MESH_SIZE, "surrogate", "sampling"),
            f"a further size cannot be named {name!r}. Use a word such as [mesh.dt].",
        )
    sizes = [Size(MESH_SIZE, mesh)] if mesh is not None and own else []
    sizes += [Size(*each) for each in further.items()]
    require(
        len(sizes) <= MOST_SIZES,
        f"mesh has {len(sizes)} sizes, and the limit is {MOST_SIZES}. Sizes that are "
        "refined together count as one.",
    )
    for size in sizes:
        _check(size)
    return sizes


def _check(size: Size) -> None:
    key, section, word = size.key, size.section, size.word
    require(
        section.sizes is None or section.elements is None,
        f"{key} has both sizes and elements. Give one.",
    )
    other = "sizes" if word == "elements" else "elements"
    require(
        getattr(section, f"extra_{other}") is None,
        f"{key}.extra_{other} goes with {key}.{other}. Use {key}.extra_{word}.",
    )
    require(
        not (section.sizes and section.dimension and not section.measured),
        f"{key}.dimension is for counts, but {key}.sizes are sizes. If they are counts, "
        f"give them as {key}.elements.",
    )
    for name in ("elements", "extra_elements"):
        broken = [f"{n:g}" for n in getattr(section, name) or () if n % 1]
        require(
            not broken,
            f"{key}.{name} must be whole numbers, got {listing(broken)}. For mesh sizes, "
            f"use {key}.sizes.",
        )
    h = size.measure.size(np.array(size.listed))
    require(
        h[:-1] > LEAST_MESH_RATIO * h[1:],
        f"{key}.{word} must differ by more than 5% each in size, got "
        f"{listing((f'{each:g}' for each in size.listed), MOST_MESHES)}.",
    )
    require(
        not size.listed or len(size.offered(size.listed)) <= MOST_MESHES,
        f"{key}.{word} and {key}.extra_{word} may hold at most {MOST_MESHES} meshes "
        "together.",
    )
