"""Alvin's two ways to verify the order of convergence (his section III.B)."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._convergence.series import observed_order
from ..._display import show_fields
from ..._errors import as_count, is_traced, require, require_float64, warn
from ..._runs.evaluate import Solver, evaluate
from ..._runs.ladders import with_size
from ..._runs.meshes import meshes
from ..._runs.runs import Runs, require_usable
from ..._runs.sizes import along, require_separable, size_labels
from ...designs import Design
from ..coding import code
from .triples import regression_weights, shared_points


class ObservedOrder(eqx.Module):
    """The order of convergence seen at k points. Several outputs add a last axis.

    If the runs have several sizes, `order` and `h` start with an axis of sizes, and the
    points of each size follow those of the one before.

    Attributes:
        order: The median over the points, or NaN if any of them does not converge.
        orders: The order at each point, NaN where the three values are not monotone.
            It is negative where they diverge.
        x: The points, of shape (k, d).
        h: The three mesh sizes, from fine to coarse.
        y: The outputs, of shape (k, 3).
        interpolated: For each point, whether its middle value came from a polynomial.
        size: For each point, the column of h whose order it shows; None if h is 1-D.
    """

    order: Float[Array, "..."]
    orders: Float[Array, " k *m"]
    x: Float[Array, "k d"]
    h: Float[Array, "*sizes 3"]
    y: Float[Array, "k 3 *m"]
    interpolated: Bool[Array, " k"]
    size: Int[Array, " k"] | None = None

    __repr__ = show_fields


def verify_order(
    runs: Runs, *, solver: Solver | None = None, degree: int = 2
) -> ObservedOrder:
    """The observed order, at each point that was run on both a fine and a coarse mesh.

    It uses the three finest meshes. A Box-Behnken design lacks the middle mesh's value
    at those points, and there are two ways to get it. Of several sizes, each is observed
    on runs that change it alone.

    Args:
        runs: Runs on three meshes or more, or on three levels of every size.
        solver: If given, it is run at the missing points. Otherwise their values come
            from a polynomial through the middle mesh's runs, which costs nothing but is
            only as good as that polynomial. Terms that the middle mesh does not
            determine are borrowed from the others.
        degree: The degree of that polynomial.
    """
    require_float64("Verifying the order")
    require_usable(runs)
    require(not is_traced(runs), "verify_order cannot run under jit, vmap or grad.")
    h = np.ones(len(runs)) if runs.h is None else np.asarray(runs.h)
    if h.ndim == 1:
        return _observe(runs, h, "h", solver, degree)
    require_separable(runs)
    found = []
    for size, label in enumerate(size_labels(runs)):
        line = along(h, size)
        on_line = solver and partial(_on_line, solver, h[line][0], size)
        found.append(_observe(runs.select(line), h[line, size], label, on_line, degree))
    return dataclasses.replace(
        jax.tree.map(
            lambda *each: jnp.concatenate([*map(jnp.atleast_1d, each)]), *found
        ),
        order=jnp.stack([each.order for each in found]),
        h=jnp.stack([each.h for each in found]),
        size=jnp.concatenate(
            [jnp.full(len(each.x), j) for j, each in enumerate(found)]
        ),
    )


def _on_line(
    solver: Solver, mesh: Float[np.ndarray, " sizes"], size: int, x: Any, level: float
) -> Any:
    """Run the solver on a mesh, with one of its sizes replaced."""
    return solver(x, with_size(mesh, size, level))


def _observe(
    runs: Runs,
    h: Float[np.ndarray, " n"],
    label: str,
    solver: Solver | None,
    degree: int,
) -> ObservedOrder:
    """The order in one size, whose level in each run is h."""
    sizes, mesh = meshes(h)
    apart = "" if label == "h" else f" that differ in {label} alone"
    require(
        len(sizes) >= 3,
        f"Verifying the order needs runs on 3 meshes{apart}, but they are on {len(sizes)}.",
    )
    x, outputs = np.asarray(runs.x), np.asarray(runs.y)
    coded = code(x, x.min(0), x.max(0))
    points = [rows for rows in shared_points(coded, mesh) if rows[0] and rows[2]]
    require(
        len(points) > 0,
        f"No point was run on both {label} = {sizes[0]:g} and {label} = {sizes[2]:g}. "
        "Repeat one on both, as box_behnken and central_composite do.",
    )
    y = np.array([[outputs[r or rows[0]].mean(0) for r in rows] for rows in points])
    first = np.array([rows[0][0] for rows in points])
    missing = np.array([not rows[1] for rows in points])
    if missing.any() and solver is not None:
        y[missing, 1] = evaluate(solver, Design(x[first[missing]], sizes[1])).y
    elif missing.any():
        at, degree = coded[first[missing]], as_count(degree, "degree", 0, 6)
        weights = regression_weights(coded, mesh, at, np.ones(len(at)), degree)
        if weights is None:
            raise ValueError(
                f"The {np.sum(mesh == 1)} runs on the middle mesh do not determine a "
                f"polynomial of degree {degree}. Pass solver=, or lower degree."
            )
        y[missing, 1] = weights @ outputs
    orders = jax.jit(observed_order)(sizes[:3], y.swapaxes(0, 1))
    converges = jnp.all(orders > 0, axis=0)
    if not converges.all():
        warn(
            "The outputs do not converge steadily at every point, so they have no order"
            + ("." if label == "h" else f" in {label}.")
        )
    order = jnp.where(converges, jnp.median(orders, axis=0), jnp.nan)
    arrays = (x[first], sizes[:3], y, missing & (solver is None))
    return ObservedOrder(order, orders, *map(jnp.asarray, arrays))
