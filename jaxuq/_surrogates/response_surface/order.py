"""Alvin's two ways to verify the order of convergence (his section III.B)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._convergence.series import observed_order
from ..._errors import as_count, is_traced, require, require_float64, warn
from ..._runs.evaluate import Solver, evaluate
from ..._runs.meshes import meshes
from ..._runs.runs import Runs, require_usable
from ...designs import Design
from ..coding import code
from .triples import regression_weights, shared_points


class ObservedOrder(eqx.Module):
    """The order of convergence seen at k points. Several outputs add a last axis.

    Attributes:
        order: The median over the points, or NaN if any of them does not converge.
        orders: The order at each point, NaN where the three values are not monotone.
            It is negative where they diverge.
        x: The points, of shape (k, d).
        h: The three mesh sizes, from fine to coarse.
        y: The outputs, of shape (k, 3).
        interpolated: For each point, whether its middle value came from a polynomial.
    """

    order: Float[Array, "*m"]
    orders: Float[Array, " k *m"]
    x: Float[Array, "k d"]
    h: Float[Array, "3"]
    y: Float[Array, "k 3 *m"]
    interpolated: Bool[Array, " k"]


def verify_order(
    runs: Runs, *, solver: Solver | None = None, degree: int = 2
) -> ObservedOrder:
    """The observed order, at each point that was run on both a fine and a coarse mesh.

    It uses the three finest meshes. A Box-Behnken design lacks the middle mesh's value
    at those points, and there are two ways to get it.

    Args:
        runs: Runs on three meshes or more.
        solver: If given, it is run at the missing points. Otherwise their values come
            from a polynomial through the middle mesh's runs, which costs nothing but is
            only as good as that polynomial. Terms that the middle mesh does not
            determine are borrowed from the others.
        degree: The degree of that polynomial.
    """
    require_float64("Verifying the order")
    require_usable(runs)
    require(not is_traced(runs), "verify_order cannot run under jit, vmap or grad.")
    sizes, mesh = meshes(np.ones(len(runs)) if runs.h is None else np.asarray(runs.h))
    require(
        len(sizes) >= 3,
        f"Verifying the order needs runs on 3 meshes, but they are on {len(sizes)}.",
    )
    x, outputs = np.asarray(runs.x), np.asarray(runs.y)
    coded = code(x, x.min(0), x.max(0))
    points = [rows for rows in shared_points(coded, mesh) if rows[0] and rows[2]]
    require(
        len(points) > 0,
        f"No point was run on both h = {sizes[0]:g} and h = {sizes[2]:g}. Repeat one on "
        "both, as box_behnken and central_composite do.",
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
            "The outputs do not converge steadily at every point, so they have no order."
        )
    order = jnp.where(converges, jnp.median(orders, axis=0), jnp.nan)
    arrays = (x[first], sizes[:3], y, missing & (solver is None))
    return ObservedOrder(order, orders, *map(jnp.asarray, arrays))
