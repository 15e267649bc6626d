"""A discretisation size as a study lists it: as a size, or as a count of elements."""

from typing import Any, NamedTuple

MESH_SIZE, MESH_COUNT = "h", "n"


class Measure(NamedTuple):
    """What the numbers listed for one size mean. A study's store keeps them as listed.

    Attributes:
        name: "h" for the mesh, or the name of a further size.
        dimension: None for sizes. For counts, the number of directions counted over.
    """

    name: str
    dimension: int | None = None

    @property
    def label(self) -> str:
        """The placeholder, and the column of a table, that holds the listed number."""
        return MESH_COUNT if self.dimension and self.name == MESH_SIZE else self.name

    def size(self, listed: Any) -> Any:
        """The size h that a listed number stands for."""
        return listed if self.dimension is None else 1 / listed ** (1 / self.dimension)

    def listed(self, size: float) -> float:
        """The number to list for a size h."""
        return size if self.dimension is None else max(round(size**-self.dimension), 1)

    def values(self, listed: float) -> dict[str, float]:
        """Its placeholders in one run. A count is a whole number."""
        if self.dimension is None:
            return {self.name: listed}
        return {self.name: self.size(listed)} | {self.label: round(listed)}
