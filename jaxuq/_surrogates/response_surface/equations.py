"""The equations of a least-squares fit: the runs' values, and then their gradients.

The denominator does not depend on x, so a gradient obeys the same equation as a value,
with the numerator's terms differentiated. Its mesh error is the slope of the value's.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._errors import known
from ..._runs.runs import Runs
from ..coding import code
from .basis import Basis

# The terms of the numerator and of the denominator, in each equation.
Above = Float[Array, "n above"]
Below = Float[Array, "n below"]

# The standard deviation of a coded input over a typical design: 0.58 if it is uniform, and
# about 0.4 if it is normal.
_CODED_SPREAD = 0.5


class Scaling(NamedTuple):
    """The box that the inputs are coded over, and the size that h is divided by."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    mesh_scale: Float[Array, "*sizes"]


class Equations(NamedTuple):
    """y (1 + below @ γ) = above @ β, in a block of rows for the values and for each input.

    Attributes:
        known: False where an entry of a gradient is missing. It lacks the axis of
            outputs if they all share it.
    """

    above: Above
    below: Below
    y: Float[Array, " n *m"]
    known: Bool[Array, " n *m"]

    def masked(self) -> tuple[Above, Below, Float[Array, " n"]]:
        """One output's equations, with 0 = 0 for those that are missing."""
        return self.above * self.known[:, None], self.below, self.y

    def each_output(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Map a function of one output's equations, and of arguments that end in m."""
        if self.y.ndim == 1:
            return function(self, *arguments)
        axes = Equations(None, None, 1, 1 if self.known.ndim == 2 else None)  # type: ignore[arg-type]
        return jax.vmap(function, (axes, *[-1] * len(arguments)), -1)(self, *arguments)


def gaps_differ(runs: Runs) -> bool:
    """Whether the outputs may lack different entries of their gradients."""
    if runs.gradient is None or runs.y.ndim == 1:
        return False
    gradient = known(runs.gradient)
    return gradient is None or bool(np.diff(np.isfinite(gradient), axis=1).any())


def equations(basis: Basis, runs: Runs, scaling: Scaling, apart: bool) -> Equations:
    """The equations of these runs. `apart` is what `gaps_differ` says of them."""
    lower, upper, mesh_scale = scaling
    h = jnp.ones(len(runs)) if runs.h is None else jnp.asarray(runs.h) / mesh_scale
    h, x = h.reshape(len(runs), -1), jnp.asarray(code(runs.x, lower, upper))
    above, below, y = basis.above(x, h), basis.below(h), jnp.asarray(runs.y)
    if runs.gradient is None:
        return Equations(above, below, y, jnp.ones(len(runs), bool))
    d = basis.dimension
    # Derived for normal inputs: terms of the first degree that the fit lacks leave this
    # many times more in a value than in a coded slope, so all residuals are then alike.
    weight = _CODED_SPREAD * math.sqrt(d / (basis.degree + 1))

    def along(step: Float[Array, " d"]) -> Above:
        return jax.jvp(lambda x: basis.above(x, h), (x,), (jnp.zeros_like(x) + step,))[
            1
        ]

    slopes = jax.vmap(along)(weight * jnp.eye(d)).reshape(-1, above.shape[1])
    given, width = jnp.isfinite(runs.gradient), upper - lower
    coded = jnp.where(given, runs.gradient, 0) * (width + (width == 0)) * (weight / 2)

    def stacked(values: Array, gradient: Array) -> Array:
        return jnp.concatenate([values, *jnp.moveaxis(gradient, -1, 0)])

    rows = stacked(jnp.ones(y.shape, bool), given)
    return Equations(
        jnp.vstack([above, slopes]),
        jnp.tile(below, (d + 1, 1)),
        stacked(y, coded),
        rows if apart or y.ndim == 1 else rows[:, 0],
    )
