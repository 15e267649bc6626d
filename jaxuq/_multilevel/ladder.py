"""A solver on each of its meshes, as one function of the mesh's number."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from .._inputs.transform import Transform
from .._numerics.autodiff import uses_forward
from .solver import Solver

Tree = TypeVar("Tree")
Number = Int[Array, ""]

_NO_MODE = (
    "JAX cannot differentiate the solver in either mode. Give it a jax.custom_jvp."
)


class _Closed(eqx.Module):
    """A function to one array, whose leaves are the arrays that it closed over.

    Equinox's own would refuse to be called inside `shard_map`.
    """

    constants: list[Any]
    jaxpr: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], *examples: Array) -> None:
        traced = jax.make_jaxpr(function)(*examples)
        self.constants = [jnp.asarray(each) for each in traced.consts]
        self.jaxpr = traced.jaxpr

    def __call__(self, *arguments: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *arguments)[0]


class Ladder(eqx.Module):
    """Functions of the normal scores, holding as leaves all that the solver closes over.

    One compiled loop then serves every level, and its derivative can be formed whole.

    Attributes:
        solve: From a mesh's number and the scores, to a 1-D array.
        coarsest: The same on mesh 0, with no other mesh in its program.
        moves: Which leaves of `solve` have a derivative asked of them.
    """

    solve: _Closed
    coarsest: _Closed
    meshes: int = eqx.field(static=True)
    dimension: int = eqx.field(static=True)
    moves: tuple[bool, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(
        cls, solver: Solver, inputs: Transform, finish: Callable[[Array], Array]
    ) -> "Ladder":
        """The ladder of `finish(output)`."""
        transform, z = inputs.sampling_map(), jnp.zeros(len(inputs))

        def on(mesh: int, z: Float[Array, " d"]) -> Float[Array, " k"]:
            return finish(solver(transform(z[:, None])[:, 0], mesh))

        # Without checkpoints, reverse mode on a coarse mesh would fill the stored arrays
        # of every finer one with zeros.
        branches = [jax.checkpoint(partial(on, mesh)) for mesh in range(len(solver.h))]
        return cls(
            _Closed(lambda mesh, z: lax.switch(mesh, branches, z), jnp.int32(0), z),
            _Closed(partial(on, 0), z),
            len(branches),
            len(inputs),
        )

    def __call__(self, mesh: Number, z: Float[Array, " d"]) -> Float[Array, " k"]:
        return self.solve(jnp.int32(mesh), z)

    def climb(self, z: Float[Array, " d"], level: Any) -> Float[Array, "meshes k"]:
        """The values on the meshes up to `level`, and zeros beyond it."""
        blank = jnp.zeros((self.meshes, *jax.eval_shape(self.coarsest, z).shape))
        return lax.fori_loop(
            0, level + 1, lambda mesh, y: y.at[mesh].set(self(mesh, z)), blank
        )

    @eqx.filter_jit  # Its callers' loops ask for it many times, and it is slow to trace.
    def linearise(
        self,
        mesh: Number,
        z: Float[Array, " d"],
        direction: Float[Array, " d"],
        entries: Int[Array, " k"] | None = None,
    ) -> tuple[Float[Array, " k"], Float[Array, "k moving"], Float[Array, " k"]]:
        """The value, or some `entries`; and its derivatives by the moving leaves and along z."""
        moving, fixed = eqx.partition(self.solve.constants, list(self.moves))
        flat, unravel = ravel_pytree((moving, jnp.zeros(())))

        def twice(flat: Array) -> tuple[Array, Array]:
            moving, step = unravel(flat)
            constants = eqx.combine(moving, fixed)
            ladder = eqx.tree_at(lambda x: x.solve.constants, self, constants)
            value = ladder(mesh, z + step * direction)
            value = value if entries is None else value[entries]
            return value, value

        # A backward pass costs about as much as three forward ones.
        few = len(flat) <= 3 * jax.eval_shape(twice, flat)[0].size
        forward = uses_forward(twice, flat, prefer=few, refusal=_NO_MODE)
        slopes, value = (jax.jacfwd if forward else jax.jacrev)(twice, has_aux=True)(
            flat
        )
        return value, slopes[:, :-1], slopes[:, -1]


def difference(level: Number, function: Callable[[Number], Tree]) -> Tree:
    """`function(level) - function(level - 1)`, with the second left out at level 0."""

    def add(mesh: Number, total: Tree) -> Tree:
        return jax.tree.map(jnp.subtract, function(mesh), total)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, level))
    return lax.fori_loop(jnp.maximum(level - 1, 0), level + 1, add, blank)
