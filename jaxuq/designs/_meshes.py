"""The meshes that a design runs on: a middle one, and steps away from it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._inputs.inputs import Inputs
from ._design import Design, MeshSizes, SizeLevels, size_levels


class MeshStar(NamedTuple):
    """Meshes that tell the errors of k sizes apart. Each is a row of k sizes.

    Attributes:
        sizes: The names and levels that they were made from.
        middle: Every size at its middle level; of two middle levels, the coarser.
        coarser, finer: For each size, the meshes that differ from the middle in it alone.
        pairs: For each pair of sizes that vary, the mesh with both one level coarser,
            or finer for a size that has no coarser level.
    """

    sizes: SizeLevels
    middle: Float[np.ndarray, " k"]
    coarser: list[Float[np.ndarray, "_levels k"]]
    finer: list[Float[np.ndarray, "_levels k"]]
    pairs: Float[np.ndarray, "pairs k"]

    @property
    def others(self) -> Float[np.ndarray, "others k"]:
        """The meshes that differ from the middle in one size, a size at a time."""
        return np.vstack(
            [*itertools.chain(*zip(self.coarser, self.finer, strict=True))]
        )


# Points, and the row of sizes that they are run on.
Part = tuple[Float[np.ndarray, "_n d"], Float[np.ndarray, " k"]]


def mesh_star(mesh_sizes: MeshSizes) -> MeshStar:
    """The middle mesh, and those that change one size or two."""
    sizes = size_levels(mesh_sizes)
    centres = [(len(levels) - 1) // 2 for levels in sizes.levels]
    middle = np.array([each[i] for each, i in zip(sizes.levels, centres, strict=True)])
    axes = np.eye(len(middle), dtype=bool)
    coarser, finer, steps = [], [], []
    for axis, levels, i in zip(axes, sizes.levels, centres, strict=True):
        line = np.where(axis, levels[:, None], middle)
        coarser.append(line[:i])
        finer.append(line[i + 1 :])
        if len(line) > 1:
            steps.append(line[i - 1 if i else 1])
    pairs = [np.where(a != middle, a, b) for a, b in itertools.combinations(steps, 2)]
    return MeshStar(sizes, middle, coarser, finer, np.reshape(pairs, (-1, len(middle))))


def on_meshes(
    parts: Sequence[Part],
    inputs: Inputs,
    sizes: SizeLevels,
) -> Design:
    """The design that runs each set of points on its mesh."""
    x = np.vstack([points for points, _ in parts])
    h = np.vstack([np.tile(mesh, (len(points), 1)) for points, mesh in parts])
    return Design(x, sizes.as_h(h), names=inputs.names, size_names=sizes.names)
