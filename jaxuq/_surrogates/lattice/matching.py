"""Which run belongs to which node of a lattice, and on which mesh."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._errors import is_traced, known, listing, require
from ..._runs.meshes import SAME_MESH, meshes
from ..._runs.runs import Runs
from ...designs._design import refuse_rows
from ...designs._lattice import distinct, find, most_depth, place, spacing, unit_nodes

# A run may be this share of the node spacing from its node, as printing can put it.
# This and the next were chosen by judgement.
MOST_OFFSET = 0.1
# A run this share of the box from a finer node is on it, however exact the others are.
_SAME_NODE = 1e-5


class Match(NamedTuple):
    """Runs sorted onto nodes."""

    nodes: Float[np.ndarray, "nodes d"]  # In the unit box.
    node: Int[Any, " n"]  # The node of each run, or -1 if it is not used.
    mesh: Int[Any, " n"]  # The mesh of each run.
    sizes: Float[Any, " meshes"]  # The mesh sizes, from fine to coarse.
    offset: Any  # The furthest that a run is from its node, in node spacings.
    stray: Any  # Whether some run is on no node, of this level or a finer one.


def match(level: int, local: bool, runs: Runs) -> Match:
    """Sort the runs, and refuse them if a node is missing."""
    nodes = unit_nodes(runs.x.shape[1], level)
    x, h = known(runs.x), np.ones(len(runs)) if runs.h is None else known(runs.h)
    if x is None or h is None:
        return _match_traced(level, local, nodes, runs)
    lower, upper = x.min(0), x.max(0)
    names = np.array(runs.names or [f"x{i}" for i in range(len(lower))])
    require(
        lower < upper,
        f"{listing(names[lower == upper])} has one value in every run, so half of the "
        "lattice's corners or more are missing. Run all of designs.lattice.",
    )
    unit = (x - lower) / (upper - lower)
    sizes, mesh = meshes(h)
    cells = 2 ** (level // 2)
    node, distance = _nearest(nodes, unit, cells)
    node = _closest_only(node, mesh, distance)
    # The nodes of this level show how much x has been rounded.
    finer, on_finer = snap(unit, 3 * distance[node >= 0].max(initial=0))
    stray = (node < 0) & ~on_finer

    def require_every(nodes: np.ndarray, node: np.ndarray) -> None:
        have = (node * len(sizes) + mesh)[node >= 0]
        # Bounded by the number of runs, even if each has a mesh size of its own.
        slots = np.arange(min(len(nodes) * len(sizes), len(runs) + 1000))
        lacking = np.setdiff1d(slots, have)[:4]
        places = [
            describe(place(nodes[k], lower, upper), names)
            + f" on mesh h = {sizes[m]:.9g}" * (len(sizes) > 1)
            for k, m in zip(*divmod(lacking, len(sizes)), strict=True)
        ]
        more = len(nodes) * len(sizes) - len(np.unique(have)) - len(places)
        strays = f", and {stray.sum()} of them lie on no node of it. Is x rounded?"
        require(
            not places,
            f"Lattice({level}) has no run at the node {', nor '.join(places)}"
            + f", nor at {more:,} more" * (more > 0)
            + f". Run the solver there, or lower the level. The box runs from "
            f"{describe(lower, names)} to {describe(upper, names)}, as the runs do"
            + (strays if stray.any() else "."),
        )

    require_every(nodes, node)
    if local:
        refuse_rows(
            stray,
            "With local=True every run must be on a node of some level, but x is on "
            "none in {}. Remove it, or give x with more digits.",
        )
        spare = (node < 0) & (find(nodes, finer) < 0)
        nodes = distinct(np.vstack([nodes, finer[spare]]))
        node = np.where(spare, find(nodes, finer), node)
        distance = np.abs(unit - nodes[node]).max(axis=1)
        node = _closest_only(node, mesh, distance)
        require_every(nodes, node)
    gaps = np.minimum(spacing(nodes), 1 / cells)[node]
    if is_traced(runs.h):
        # The same sizes, but with their derivatives.
        sizes = (mesh == np.arange(len(sizes))[:, None]) @ runs.h / np.bincount(mesh)
    return Match(
        nodes, node, mesh, sizes, (distance / gaps)[node >= 0].max(), stray.any()
    )


def describe(x: np.ndarray, names: Any) -> str:
    """A point, for a message."""
    pairs = zip(names, x, strict=True)
    return "(" + ", ".join(f"{name} = {value:.12g}" for name, value in pairs) + ")"


def snap(unit: np.ndarray, tolerance: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """The coarsest node near each point of the unit box, and whether there is one."""
    nodes = np.full_like(unit, np.nan)
    for depth in range(most_depth(unit.shape[1]), -1, -1):
        rounded = np.clip(np.round(unit * 2**depth) / 2**depth, 0, 1)
        near = np.abs(unit - rounded) <= max(tolerance, _SAME_NODE)
        nodes = np.where(near, rounded, nodes)
    return np.nan_to_num(nodes), ~np.isnan(nodes).any(axis=1)


def _nearest(
    nodes: Float[np.ndarray, "nodes d"], unit: Float[Any, "n d"], cells: int
) -> tuple[Int[Any, " n"], Float[Any, " n"]]:
    """The node that each point is near, or -1, and the distance to it."""
    rounded = (unit * cells).round() / cells
    distance = abs(unit - rounded).max(axis=1)
    near = distance * cells <= MOST_OFFSET
    return near * (find(nodes, rounded) + 1) - 1, distance


def _closest_only(node: np.ndarray, mesh: np.ndarray, distance: np.ndarray) -> Any:
    """Of several runs near one node on one mesh, keep the closest and its repeats."""
    _, slot = np.unique(node * (mesh.max() + 1) + mesh, return_inverse=True)
    least = np.full(len(node), np.inf)
    np.minimum.at(least, slot, distance)
    return np.where(distance <= least[slot] + 1e-9, node, -1)


def _match_traced(level: int, local: bool, nodes: np.ndarray, runs: Runs) -> Match:
    """The same for runs that cannot be inspected, whose number must tell the layout."""
    count, rest = divmod(len(runs), len(nodes))
    require(
        not local and rest == 0 and (count == 1 or runs.h is not None),
        f"With x or h traced, Lattice({level}) needs local=False and exactly one run of "
        f"each of its {len(nodes)} nodes on each mesh; got {len(runs)} runs. Close over "
        "x and h, and pass only y through jit or vmap.",
    )
    x = jnp.asarray(runs.x)
    cells = 2 ** (level // 2)
    node, distance = _nearest(nodes, (x - x.min(0)) / jnp.ptp(x, axis=0), cells)
    h = jnp.ones(len(runs)) if runs.h is None else jnp.asarray(runs.h)
    sizes = jnp.sort(h)[:: len(nodes)]
    mesh = jnp.abs(h[:, None] - sizes).argmin(axis=1)
    node = jnp.where(jnp.abs(h - sizes[mesh]) <= SAME_MESH * h, node, -1)
    return Match(nodes, node, mesh, sizes, distance.max() * cells, (node < 0).any())
