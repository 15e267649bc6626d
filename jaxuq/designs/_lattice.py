"""The nested lattices of Romero and Bankston.

A node is a point of the unit box whose coordinates are multiples of 2^-depth, so floats
hold it exactly.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._errors import as_count, as_positive, is_traced, known, require
from .._inputs.inputs import Inputs, require_continuous, require_inputs
from ._design import Design, coarse_to_fine, require_runs

MOST_NODES = 100_000
MOST_INPUTS = 10
MOST_DEPTH = 12
MOST_LEVEL = 2 * MOST_DEPTH + 1
# The elements of a surface, times the coefficients of each.
MOST_COEFFICIENTS = 2**22
# A face moves in to the quantile at `spread` scores if it is within the first share of
# that quantile's distance from a bound, and the density on the bound is under the second
# share of that at the quantile. Chosen: a lognormal's moves from 26% scatter on.
_NEAREST, _VANISHING = 0.5, 0.01

# The report's numbering of levels 1 to 6, as pairs of coordinates in eighths.
_NUMBERED = """
    88 08 00 80   44   84 48 04 40   66 26 22 62   86 68 28 06 02 20 60 82 64 46 24 42
    77 57 37 17 15 13 11 31 51 71 73 75 55 35 33 53"""


def lattice(
    inputs: Inputs,
    level: int,
    *,
    mesh_sizes: Sequence[float] | None = None,
    spread: float = 3.0,
    after: int = 0,
) -> Design:
    """The nodes of a progressive lattice, for `Lattice(level)`.

    Level 2k + 1 is a grid of 2^k + 1 points a side, and the next level adds the centre
    of each cell. With two inputs, levels 1 to 6 have 4, 5, 9, 13, 25 and 41 nodes, in
    the order of Romero and Bankston's Figure 2.2. Each level starts with the rows of the
    one before. The limits are 10 inputs and 100,000 nodes.

    Args:
        inputs: An input with two bounds spans them. Any other spans its mean ± `spread`
            standard deviations, cut off at any bound. If that would put nodes near a bound
            where the density vanishes, such as 0 for a wide lognormal, the range ends at
            the quantile whose normal score is ±`spread`. Correlation is not used.
        level: From 1 to 25.
        mesh_sizes: If given, every node is run on each mesh.
        spread: How many standard deviations an unbounded input reaches from its mean.
        after: A level that has been run already, whose nodes are left out.

    Example:
        >>> inputs = uq.Inputs({"a": uq.Uniform(0, 1), "b": uq.Normal(10, 1)})
        >>> uq.designs.lattice(inputs, 3, after=2).x.tolist()
        [[1.0, 10.0], [0.5, 13.0], [0.0, 10.0], [0.5, 7.0]]
    """
    lower, upper = box(inputs, spread)
    level = as_count(level, "level", 1, MOST_LEVEL)
    after = as_count(after, "after", 0, level - 1)
    nodes = unit_nodes(len(inputs), level)[node_count(len(inputs), after) :]
    require(
        len(nodes) > 0,
        f"With one input, level {level} has the same nodes as level {after}.",
    )
    sizes = None if mesh_sizes is None else coarse_to_fine(mesh_sizes)
    return on_meshes(place(nodes, lower, upper), sizes, inputs.names)


class Corners(NamedTuple):
    """The corners of a box, in NumPy or JAX."""

    lower: Float[Any, " d"]
    upper: Float[Any, " d"]


def box(inputs: Inputs, spread: float) -> Corners:
    """The lower and upper corners of the lattice."""
    plain = box_of_moments(inputs, spread)
    xp: Any = jnp if is_traced(inputs) else np
    ends = []
    for each, *faces in zip(inputs.distributions, *plain, strict=True):
        faces, support = xp.asarray(faces), xp.asarray(each.support)
        bounds = xp.isfinite(support)
        if known(xp.isfinite(faces).all() & (bounds[0] == bounds[1])):
            ends.append(faces)
            continue
        # A lognormal stiffness never comes near 0, and a solver need not work there.
        quantiles = xp.asarray(each.from_normal([-spread, spread]))
        bound = xp.where(bounds, support, quantiles)
        avoided = each.pdf(bound) < _VANISHING * each.pdf(quantiles)
        near = abs(faces - bound) < _NEAREST * abs(quantiles - bound)
        moves = ~xp.isfinite(faces) | (avoided & near & ~bounds.all())
        ends.append(xp.where(moves, quantiles, faces))
    return Corners(*xp.stack(ends, axis=1))


def box_of_moments(inputs: Inputs, spread: float) -> Corners:
    """Each input's support if it is bounded, or else mean ± spread * std within it."""
    require_inputs(inputs)
    require_continuous(inputs, "A lattice", "designs.space_filling or latin_hypercube")
    spread = as_positive(spread, "spread")
    require(
        spread <= 8, f"spread is in standard deviations, at most 8; got {spread:g}."
    )
    xp: Any = jnp if is_traced(inputs) else np
    ends = []
    for each in inputs.distributions:
        support = xp.asarray(each.support)
        with np.errstate(invalid="ignore"):  # A heavy tail has no moments.
            reach = each.mean + np.array([-spread, spread]) * each.std
        bounded = xp.isfinite(support).all()
        ends.append(xp.where(bounded, support, xp.clip(reach, *support)))
    return Corners(*xp.stack(ends, axis=1))


def place(nodes: Any, lower: Any, upper: Any) -> Any:
    """Nodes in the user's units, with the faces exactly on the bounds."""
    return lower * (1 - nodes) + upper * nodes


def on_meshes(x: Any, sizes: np.ndarray | None, names: Sequence[str] | None) -> Design:
    """Each point on every mesh in turn."""
    if sizes is None:
        return Design(x, names=names)
    require_runs(len(x) * len(sizes))
    return Design(x.repeat(len(sizes), axis=0), np.tile(sizes, len(x)), names=names)


def node_count(dimension: int, level: int) -> int:
    """The number of nodes of a level, with none at level 0."""
    if level == 0:
        return 0
    cells = 2 ** ((level - 1) // 2)
    return (cells + 1) ** dimension + (level % 2 == 0) * cells**dimension


def within_limits(dimension: int, level: int) -> bool:
    """Whether a level is small enough to build."""
    elements = 2 ** (max(level // 2 - 1, 0) * dimension)
    return (
        dimension <= MOST_INPUTS
        and level <= MOST_LEVEL
        and node_count(dimension, level) <= MOST_NODES
        and elements * 3**dimension <= MOST_COEFFICIENTS
    )


def unit_nodes(dimension: int, level: int) -> Float[np.ndarray, "nodes dimension"]:
    """The nodes of a level, each level's after those of the one before."""
    require(
        dimension <= MOST_INPUTS,
        f"A lattice takes at most {MOST_INPUTS} inputs, got {dimension}. Use "
        "box_behnken or latin_hypercube, with another surrogate.",
    )
    if not within_limits(dimension, level):
        best = max(k for k in range(1, level) if within_limits(dimension, k))
        raise ValueError(
            f"Level {level} with {dimension} inputs has "
            f"{node_count(dimension, level):,} nodes. The limits are {MOST_NODES:,} "
            f"nodes and {MOST_COEFFICIENTS:,} element coefficients, so use level {best} "
            "or lower."
        )
    parts = []
    if dimension == 2:
        numbered = np.array([list(map(int, pair)) for pair in _NUMBERED.split()])
        parts.append(numbered[: node_count(2, level)] / 8)
    for k in range(1, level + 1):
        cells = 2 ** ((k - 1) // 2)
        points = grid(cells + 1, dimension) if k % 2 else grid(cells, dimension) + 0.5
        parts.append(points / cells)
    return distinct(np.vstack(parts))


def grid(side: int, dimension: int) -> np.ndarray:
    """Every point with whole coordinates below `side`, the last varying fastest."""
    return np.indices((side,) * dimension).reshape(dimension, -1).T


def most_depth(dimension: int) -> int:
    """The most halvings of the box for which a node's key fits in 63 bits."""
    return min(MOST_DEPTH, 63 // dimension - 1)


def spacing(nodes: Float[np.ndarray, "nodes d"]) -> Float[np.ndarray, " nodes"]:
    """The spacing of the coarsest grid that holds each node."""
    steps = np.bitwise_or.reduce((nodes * 2**MOST_DEPTH).astype(int), axis=1)
    steps |= 2**MOST_DEPTH
    return (steps & -steps) / 2**MOST_DEPTH


def keys(nodes: Any) -> Any:
    """One integer for each node, from an array of shape (..., d)."""
    dimension = nodes.shape[-1]
    size = 2 ** most_depth(dimension)
    strides = (size + 1) ** np.arange(dimension, dtype=np.int64)
    return ((nodes * size).astype(np.int64) * strides).sum(-1)


def distinct(nodes: np.ndarray) -> np.ndarray:
    """The first copy of each node, in order."""
    return nodes[np.sort(np.unique(keys(nodes), return_index=True)[1])]


def find(
    nodes: Float[np.ndarray, "nodes d"], wanted: Float[Any, "k d"]
) -> Int[Any, " k"]:
    """The row of `nodes` that holds each wanted node, or -1."""
    xp: Any = jnp if is_traced(wanted) else np
    have, want = keys(nodes), keys(wanted)
    order = np.argsort(have)
    at = xp.searchsorted(xp.asarray(have[order]), want)
    rows = xp.asarray(order)[xp.minimum(at, len(have) - 1)]
    return xp.where(xp.asarray(have)[rows] == want, rows, -1)
