"""From the meshes as a study lists them to the sizes h that the analysis takes, and back."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import require, warn
from .._refinement.menu import MOST_MESHES, Menu
from .._runs.measure import MESH_SIZE
from .._runs.meshes import LEAST_MESH_RATIO, distinct_meshes
from ..designs import Design
from .sizes import Size

# A mesh's measured size is the geometric mean over its first runs, so that later runs do
# not move it. Chosen: this averages remeshing noise down to about a third.
_RUNS_MEASURED = 8
# A measured count that grows faster than this power of the listed one counts other things.
# Derived: halfway between the same count, and the total in two dimensions.
_SAME_COUNT = 1.5


@dataclasses.dataclass(frozen=True)
class Levels:
    """The meshes of one size.

    Attributes:
        offered: Those that may be run, as the study lists them.
        nominal, stretch: For each mesh that was measured, finest first: its size by the
            study, and its measured size over that.
    """

    size: Size
    offered: tuple[float, ...]
    nominal: tuple[float, ...] = (1.0,)
    stretch: tuple[float, ...] = (1.0,)

    @classmethod
    def of(
        cls,
        size: Size,
        listed: Float[np.ndarray, " n"],
        measured: Float[np.ndarray, " n"] | None = None,
    ) -> "Levels":
        """The levels of runs on these meshes. One that was not measured has NaN."""
        nominal = size.measure.size(listed)
        finest = distinct_meshes(nominal)[: MOST_MESHES - 1]
        meshes = size.listed or [float(listed[nominal == h][0]) for h in finest[::-1]]
        offered = tuple(size.offered(meshes))
        if measured is None or not (known := np.isfinite(measured)).any():
            return cls(size, offered)
        return cls(size, offered, *_stretches(size, nominal[known], measured[known]))

    def h(self, listed: Any) -> Any:
        """The size of a mesh. One that has not been run is stretched as its neighbours are."""
        nominal = self.size.measure.size(np.asarray(listed, float))
        return nominal * np.interp(np.log(nominal), np.log(self.nominal), self.stretch)

    def listed(self, h: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The nearest mesh on offer to each size."""
        distance = np.abs(np.log(h[:, None] / self.h(self.offered)))
        return np.array(self.offered, float)[distance.argmin(axis=1)]

    def describe(self, h: float) -> str:
        """A fine size as the study would list it, such as "n = 32"."""
        measure, nearest = self.size.measure, self.listed(np.array([h]))[0]
        if abs(np.log(self.h(nearest) / h)) < np.log(LEAST_MESH_RATIO):
            return f"{measure.label} = {nearest:.10g}"
        return f"{measure.label} = {measure.listed(h / self.stretch[0]):.4g}"


def _stretches(
    size: Size, nominal: Float[np.ndarray, " n"], measured: Float[np.ndarray, " n"]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Each nominal size, and the measured one over it. What grows on refining is a count."""
    key, section = size.key, size.section
    about = f"{key}.measured is {section.measured!r}, which"
    require(
        measured > 0, f"{about} must be a size or a count, but was {measured.min():g}."
    )
    levels = np.unique(nominal)
    logs = np.array(
        [np.log(measured[nominal == h][:_RUNS_MEASURED]).mean() for h in levels]
    )
    if len(levels) == 1:
        return (1.0,), (1.0,)
    if (slope := np.polyfit(np.log(levels), logs, 1)[0]) < 0:
        require(
            bool(section.dimension or section.elements),
            f"{about} grows as the mesh is refined. If it is a count, give "
            f"{key}.dimension: 1 along a side, or 2 or 3 for a total. The runs are kept.",
        )
        require(
            bool(section.dimension) or -slope < _SAME_COUNT,
            f"{about} grows far faster than {key}.elements, so it counts something else. "
            "Let the solver print a size, or leave the key out. The runs are kept.",
        )
        logs = -logs / (section.dimension or 1)
    if np.any(np.diff(logs) <= np.log(LEAST_MESH_RATIO)):
        warn(
            f"{about} shows that some of {key}.{size.word} gave no finer a mesh than the "
            "one before. Does the mesher have a minimum or maximum element size?"
        )
    return tuple(levels.tolist()), tuple((np.exp(logs) / levels).tolist())


@dataclasses.dataclass(frozen=True)
class StudyMeshes:
    """The levels of each size of a study, of which there may be none."""

    levels: Sequence[Levels]

    @classmethod
    def planned(cls, sizes: Sequence[Size]) -> "StudyMeshes":
        """The meshes of a design that has not been run."""
        return cls([Levels(size, tuple(size.require_listed())) for size in sizes])

    @property
    def names(self) -> tuple[str, ...] | None:
        """`size_names`, which a study with only the mesh size does without."""
        names = tuple(each.size.name for each in self.levels)
        return None if names in ((), (MESH_SIZE,)) else names

    @property
    def order(self) -> Any:
        orders = tuple(each.size.section.order for each in self.levels)
        return orders if self.names else next(iter(orders), None)

    @property
    def mesh_sizes(self) -> Any:
        """The sizes on offer, as the designs take them."""
        sizes = {e.size.name: np.unique(e.h(e.offered)).tolist() for e in self.levels}
        return sizes if self.names else next(iter(sizes.values()), None)

    def menu(self) -> Menu:
        powers = np.array([each.size.cost_power for each in self.levels])
        return Menu.checked(self.mesh_sizes, lambda h: float(np.prod(h**-powers)))

    def h(self, design: Design) -> Float[np.ndarray, " n *sizes"] | None:
        """The sizes of a design whose meshes are as listed."""
        return self._each(Levels.h, design, flat=not self.names)

    def listed(self, design: Design) -> Design:
        """A design in sizes h, with its meshes as the study lists them."""
        h = self._each(Levels.listed, design, flat=len(self.levels) == 1)
        return Design(design.x, h, names=design.names)

    def in_listed_terms(self, text: str) -> str:
        """A verdict, in which advice such as "h = 0.0312" reads "n = 32"."""
        levels = {each.size.name: each for each in self.levels}

        def reword(found: re.Match[str]) -> str:
            each = levels.get(found[1])
            return found[0] if each is None else each.describe(float(found[2]))

        return re.sub(r"\b(\w+) = (\d+(\.\d+)?(e[-+]\d+)?)", reword, text)

    def _each(self, convert: Any, design: Design, flat: bool) -> Any:
        if design.h is None:
            return None
        columns = zip(self.levels, size_columns(design), strict=True)
        h = np.column_stack([convert(*each) for each in columns])
        return h[:, 0] if flat else h


def size_columns(design: Design) -> Float[np.ndarray, "sizes n"]:
    """Each size of a design, however many it has."""
    h = np.zeros((len(design), 0)) if design.h is None else np.asarray(design.h)
    return (h if h.ndim == 2 else h[:, None]).T
