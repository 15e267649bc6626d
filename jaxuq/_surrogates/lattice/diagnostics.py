"""Evidence on the quality of a lattice surface."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._display import show_fields
from ..._errors import is_traced

# The observed order may be this share from the stated one. Chosen by judgement.
ORDER_MARGIN = 0.25


class LatticeStatus(enum.IntFlag):
    """What went wrong in a fit. The numbers are stored in files, and never change."""

    OK = 0
    BAD_RUNS = 1
    OFF_NODE = 2
    STRAY_RUNS = 4
    WRONG_ORDER = 8
    CLOSE_MESHES = 16


PROBLEMS = {
    LatticeStatus.BAD_RUNS: "A node has no run, or the runs hold NaN or infinity, so the "
    "surface is NaN.",
    LatticeStatus.OFF_NODE: "A run is over 2% of the node spacing from its node, and was "
    "taken to be on it. That is harmless only if x was rounded after the solver ran. "
    "Give x with more digits.",
    LatticeStatus.STRAY_RUNS: "Some runs lie on no node of any level, so the surface does not "
    "use them. Its errors there are in .diagnostics.residuals.",
    LatticeStatus.WRONG_ORDER: "The three finest meshes do not converge at the stated order, "
    "so the extrapolation to h = 0 is doubtful. See .diagnostics.observed_order, and "
    "correct order or use finer meshes.",
    LatticeStatus.CLOSE_MESHES: "The mesh sizes are so close that extrapolation multiplies "
    "errors in the runs by over 1000. Spread them, or lower terms.",
}


class LatticeDiagnostics(eqx.Module):
    """How well a lattice fits. With m outputs, its errors end in an axis of length m.

    Attributes:
        residuals: The output minus the surface, at each run. On a node it is zero,
            unless the node was repeated or there are meshes to spare.
        rmse: Their root mean square.
        used: Whether each run is on a node of the surface.
        loo_residuals: The error at each of the newest nodes when all of those are left
            out, which is the error of the level below. It is NaN at other runs.
        loo_error: Their root mean square. It is NaN at level 1, and usually overstates
            the error of this level.
        mesh_correction: The largest change at a node from the finest mesh to h = 0.
        observed_order: The order of convergence on the three finest meshes, over all
            nodes. It is NaN with fewer meshes, or if they do not converge steadily.
        status: 0, or a sum of flags that `problems` puts in words.
    """

    residuals: Float[Array, " n *m"]
    rmse: Float[Array, "*m"]
    used: Bool[Array, " n"]
    loo_residuals: Float[Array, " n *m"]
    loo_error: Float[Array, "*m"]
    mesh_correction: Float[Array, "*m"]
    observed_order: Float[Array, "*m"]
    status: Int[Array, "*m"]

    __repr__ = show_fields

    @property
    def problems(self) -> tuple[str, ...]:
        """What went wrong in any output, with the fix."""
        return problems(self.status)

    def __str__(self) -> str:
        if is_traced(self) or self.used.ndim > 1:
            return repr(self)

        def shown(values: Array) -> str:
            return ", ".join(f"{value:.3g}" for value in np.ravel(values))

        lines = [
            f"{self.used.sum()} of {len(self.used)} runs used",
            f"rms error of the level below {shown(self.loo_error)}",
        ]
        if np.any(self.mesh_correction):
            lines.append(
                f"largest mesh correction {shown(self.mesh_correction)}; observed "
                f"order {shown(self.observed_order)}"
            )
        return "\n".join([*lines, *self.problems])


def problems(status: Any) -> tuple[str, ...]:
    """The flags of any output, in words."""
    found = LatticeStatus(int(np.bitwise_or.reduce(np.asarray(status), axis=None)))
    return tuple(PROBLEMS[each] for each in found)


class OrderCheck(NamedTuple):
    """For each output, in NumPy or JAX: the observed order, and whether it is wrong."""

    observed: Float[Any, "*m"]
    wrong: Bool[Any, "*m"]


def check_order(
    y: Float[Any, "nodes meshes *m"], sizes: Float[Any, " meshes"], order: float
) -> OrderCheck:
    """Compare the order on the three finest meshes with the stated one."""
    xp: Any = jnp if is_traced(y, sizes) else np
    if len(sizes) < 3:
        return OrderCheck(np.full(y.shape[2:], np.nan), np.zeros(y.shape[2:], bool))
    scale = abs(y).max(axis=(0, 1))
    y = y / xp.where(scale > 0, scale, 1)
    fine, coarse = y[:, 1] - y[:, 0], y[:, 2] - y[:, 1]
    changes = xp.maximum(abs(fine), abs(coarse)).max(0) > 1e-12
    ratio = (fine * coarse).sum(0) / xp.maximum((fine * fine).sum(0), 1e-100)
    orders = order * np.geomspace(0.01, 8, 2000)
    powers = (sizes[:3, None] / sizes[1]) ** orders
    expected = (powers[2] - powers[1]) / (powers[1] - powers[0])
    observed = xp.interp(ratio, expected, orders, left=np.nan, right=np.nan)
    right = abs(observed - order) <= ORDER_MARGIN * order
    return OrderCheck(xp.where(changes, observed, np.nan), changes & ~right)
