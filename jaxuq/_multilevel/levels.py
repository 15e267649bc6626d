"""What each level of a multilevel estimate contributed."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._display import show_fields
from .._errors import is_traced
from .allot import Allotment, batch_costs, solves
from .answer import Goal
from .quantity import Quantity

# `needed_size` leaves the bias this share of the tolerance. Chosen by judgement.
_BIAS_SHARE = 0.5


class Levels(eqx.Module):
    """The terms of a multilevel sum, from the coarsest mesh to the finest.

    Level 0 averages the value on its mesh, and each other level the change from the mesh
    before. Arrays end in the shape of the result. `str` gives a table for each entry of
    it, and `plots.levels` draws one.

    Attributes:
        h: The mesh sizes.
        samples: The number of points on each level, or of lines for a probability.
        mean: Each level's term of the sum.
        std_error: The sampling error of that term.
        variance: The variance of one sample.
        cost: The mean cost of one sample, in the units of `max_cost`.
        mesh_error: The result on each mesh minus that at h = 0. For a probability p it is
            the error of Φ⁻¹(p), to first order and on the finest level's lines alone,
            so it is rough on the coarser meshes.
        order: The observed order of the mesh error, or NaN if the meshes agree.
        mesh_half_width: The part of the interval's half-width that is due to the mesh.
        needed_size: The finest mesh size that would leave half of the tolerance to that
            part, at the observed order.
        total_cost: The cost of all the solves, except those for a derivative.
    """

    h: tuple[float, ...] = eqx.field(static=True)
    samples: Float[Array, " levels *shape"]
    mean: Float[Array, " levels *shape"]
    std_error: Float[Array, " levels *shape"]
    variance: Float[Array, " levels *shape"]
    cost: Float[Array, " levels *shape"]
    mesh_error: Float[Array, " levels *shape"]
    order: Float[Array, "*shape"]
    mesh_half_width: Float[Array, "*shape"]
    needed_size: Float[Array, "*shape"]
    total_cost: Float[Array, "*shape"]

    @classmethod
    def of(cls, quantity: Quantity, done: Allotment, goal: Goal) -> "Levels":
        """The levels of an allotment."""
        terms, bias, answer = done.terms, done.bias, done.answer
        each, size = jnp.ones_like(answer.total), goal.batch_size
        room = _BIAS_SHARE * answer.tolerance / answer.mesh_half_width
        return cls(
            goal.h,
            jnp.outer(done.batches.astype(float) * size, each),
            terms.mean,
            jnp.sqrt(terms.squared_error),
            terms.variance,
            jnp.outer(batch_costs(done, goal) / size, each),
            bias.mesh_error,
            bias.order,
            answer.mesh_half_width,
            goal.h[-1] * room ** (1 / bias.order),
            solves(quantity, done.totals) @ np.array(goal.costs) * each,
        )

    def _reshaped(self, shape: tuple[int, ...]) -> "Levels":
        return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + shape), self)

    @property
    def sobol_gain(self) -> Float[Array, " levels *shape"]:
        """How many independent points each Sobol point was worth."""
        return self.variance / (self.samples * self.std_error**2)

    @property
    def variance_rate(self) -> Float[Array, "*shape"]:
        """The power of h at which the differences' variance falls; NaN with two meshes."""
        return self._power(self.variance)

    @property
    def cost_rate(self) -> Float[Array, "*shape"]:
        """The power of 1 / h at which their cost grows; NaN with two meshes."""
        return -self._power(self.cost)

    def _power(self, values: Float[Array, " levels *shape"]) -> Float[Array, "*shape"]:
        logs = np.log(self.h[1:]) - np.log(self.h[1:]).mean()
        return jnp.tensordot(logs, jnp.log(values[1:]), 1) / (logs @ logs)

    def __len__(self) -> int:
        return len(self.h)

    def __repr__(self) -> str:
        return show_fields(self, "variance_rate", "cost_rate")

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        return "\n\n".join(map(self._table, np.ndindex(self.order.shape)))

    def _table(self, index: tuple[int, ...]) -> str:
        own = jax.tree.map(lambda x: x[..., *index], self)
        columns = {
            "h": (own.h, ".4g"),
            "samples": (own.samples, ",.0f"),
            "mean": (own.mean, ".4g"),
            "std error": (own.std_error, ".2g"),
            "variance": (own.variance, ".2g"),
            "cost": (own.cost, ".2g"),
            "Sobol gain": (own.sobol_gain, ".1f"),
            "mesh error": (own.mesh_error, ".3g"),
        }
        cells = [
            [name, *(format(value, style) for value in values)]
            for name, (values, style) in columns.items()
        ]
        padded = [[cell.rjust(max(map(len, each))) for cell in each] for each in cells]
        lines = ["  ".join(row) for row in zip(*padded, strict=True)]
        rates = (
            f"Powers of h: mesh error {own.order:.2f}, variance {own.variance_rate:.2f}, "
            f"cost {-own.cost_rate:.2f}. Total cost {own.total_cost:.4g}."
        )
        return "\n".join([*[f"Entry {list(index)}"] * bool(index), *lines, rates])
