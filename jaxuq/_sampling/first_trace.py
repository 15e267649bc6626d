"""Mistakes in a model that JAX lets pass, and that its trace shows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal

from .model import Model


class Findings(NamedTuple):
    """What tracing a model showed. A model that fails to trace shows nothing."""

    # It answered a traced point with plain numbers. It may be a constant, or a black box
    # that caught the tracer's error and gave its fallback.
    plain_output: bool = False
    # An index of x that is out of range, which JAX would clamp.
    stray_index: int | None = None


@eqx.filter_jit
def first_trace(model: Model, dimension: int) -> Findings:
    """Trace the model without running it. `jit` remembers the findings."""
    plain = False

    def call(x: Array) -> None:
        nonlocal plain
        leaves = jax.tree.leaves(model(x))
        plain = bool(leaves) and not any(isinstance(y, Array) for y in leaves)

    try:
        jaxpr = jax.make_jaxpr(call)(jnp.zeros(dimension)).jaxpr
    except Exception:  # The method meets it too, and says what to do.
        return Findings()
    stray = (i for i in _fixed_indices(jaxpr) if not -dimension <= i < dimension)
    return Findings(plain, next(stray, None))


def _fixed_indices(jaxpr: Jaxpr) -> Iterator[int]:
    """The whole numbers i of `x[i]` that JAX left to be clamped at run time."""
    written: dict[Any, Any] = {}
    for step in jaxpr.eqns:
        if step.primitive is lax.select_n_p:  # It chooses between i and i + len(x).
            written[step.outvars[0]] = step.invars[1]
        elif (
            step.primitive is lax.dynamic_slice_p
            and step.invars[0] is jaxpr.invars[0]
            and step.params["slice_sizes"] == (1,)
        ):
            index: Any = step.invars[1]
            index = index if isinstance(index, Literal) else written.get(index)
            if isinstance(index, Literal):
                yield int(index.val)
