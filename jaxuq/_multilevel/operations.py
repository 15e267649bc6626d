"""What a solve costs, counted from its program so that no clock enters a result."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params
from jaxtyping import Float

from .solver import Solver

# A `while_loop` does not say how long it runs. It is taken to make this many trips on the
# coarsest mesh, and more as 1 / h, as time stepping and conjugate gradients do. One inside
# another, as over a Runge-Kutta step's stages, does not grow as well.
_TRIPS = 10
_CUBIC = {"cholesky", "eig", "eigh", "lu", "qr", "geqrf", "svd"}
_CALLS = {"jit", "closed_call", "checkpoint", "custom_jvp_call", "custom_vjp_call"}


def counted_costs(solver: Solver, dimension: int) -> Float[np.ndarray, " meshes"]:
    """The operations of a solve on each mesh, over those on the finest."""
    counts = []
    for mesh, h in enumerate(solver.h):
        jaxpr = jax.make_jaxpr(partial(solver, mesh=mesh))(jnp.zeros(dimension)).jaxpr
        counts.append(1 + _count(jaxpr, jaxpr.invars, _TRIPS * solver.h[0] / h))
    return np.array(counts) / counts[-1]


def _count(jaxpr: Jaxpr, varying: Any, trips: float) -> float:
    """The operations that depend on the `varying` variables. Points share the others."""
    varying, total = set(varying), 0.0
    for equation in jaxpr.eqns:
        used = [isinstance(v, Var) and v in varying for v in equation.invars]
        if not any(used):
            continue
        varying.update(equation.outvars)
        name, inner = equation.primitive.name, []
        for each in jaxprs_in_params(equation.params):
            own = each.invars
            if name in _CALLS:
                own = [v for v, varies in zip(own, used, strict=True) if varies]
            inner.append(_count(each, own, _TRIPS if name == "while" else trips))
        if name == "scan":
            total += equation.params["length"] * inner[0]
        elif name == "while":
            total += trips * sum(inner)
        elif name == "custom_linear_solve":
            solve = equation.params["jaxprs"].solve.jaxpr
            total += _count(solve, solve.invars, trips)
        else:
            total += max([_plain(equation), *inner])
    return total


def _plain(equation: JaxprEqn) -> float:
    """The operations of one primitive, to within a small factor."""
    name = equation.primitive.name
    taken = [_shape(variable) for variable in equation.invars]
    size = max((math.prod(_shape(each)) for each in equation.outvars), default=0)
    if name == "dot_general":
        contracted = equation.params["dimension_numbers"][0][0]
        return size * math.prod(taken[0][axis] for axis in contracted)
    if name in _CUBIC or name == "triangular_solve":
        return size * taken[0][-1] / 2
    if name == "conv_general_dilated":
        return size * math.prod(taken[1])
    if name == "dynamic_update_slice" or name.startswith("scatter"):
        return max(map(math.prod, taken[1:]))  # It works in place.
    return math.prod(taken[0]) if name.startswith("reduce") else size


def _shape(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())
