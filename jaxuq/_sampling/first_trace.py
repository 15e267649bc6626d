"""Mistakes in a model that JAX lets pass, and that its trace shows."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .._errors import is_traced, listing, warn
from .._inputs.inputs import Inputs
from .model import Model
from .stages import equations


class Findings(NamedTuple):
    """What tracing a model showed. A model that fails to trace shows nothing."""

    # It answered a traced point with plain numbers. It may be a constant, or a black box
    # that caught the tracer's error and gave its fallback.
    plain_output: bool = False
    # An index of x that is out of range, which JAX would clamp.
    stray_index: int | None = None
    # A second trace held other numbers, as when the model draws from `numpy.random`.
    impure: bool = False

    def report(self, inputs: Inputs) -> None:
        """Refuse a stray index, and warn of an impure model."""
        if self.stray_index is not None:
            raise ValueError(
                f"The model reads x[{self.stray_index}], but x has length {len(inputs)}: "
                f"{listing(inputs.names)}. Indices count from 0."
            )
        if self.impure:
            warn(
                "The model holds numbers that change from call to call, as from "
                "numpy.random. It is compiled once, so the same draw is used at every "
                "point, and the result leaves out that noise. Make the noise an input."
            )


@eqx.filter_jit
def first_trace(model: Model, dimension: int) -> Findings:
    """Trace the model without running it. `jit` remembers the findings."""
    plain = False

    def call(x: Array) -> None:
        nonlocal plain
        leaves = jax.tree.leaves(model(x))
        plain = bool(leaves) and not any(isinstance(y, Array) for y in leaves)

    try:
        # A new function each time, or JAX would reuse the trace.
        first, second = (
            jax.make_jaxpr(partial(call))(jnp.zeros(dimension)) for _ in range(2)
        )
    except Exception:  # The method meets it too, and says what to do.
        return Findings()
    stray = (i for i in _fixed_indices(first.jaxpr) if not -dimension <= i < dimension)
    return Findings(plain, next(stray, None), _differ(first, second))


def _differ(first: ClosedJaxpr, second: ClosedJaxpr) -> bool:
    """Whether two traces of the same form hold different numbers."""
    ours, theirs = _constants(first), _constants(second)
    return len(ours) == len(theirs) and any(
        a is not b and not np.array_equal(a, b, equal_nan=True)
        for a, b in zip(ours, theirs, strict=True)
    )


def _constants(traced: ClosedJaxpr) -> list[Any]:
    """The known floating-point numbers and arrays in a trace."""
    operands = (each for step in equations(traced.jaxpr) for each in step.invars)
    values = [*traced.consts, *(x.val for x in operands if isinstance(x, Literal))]
    return [
        x
        for x in values
        if not is_traced(x) and jnp.issubdtype(jax.typeof(x).dtype, jnp.floating)
    ]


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
