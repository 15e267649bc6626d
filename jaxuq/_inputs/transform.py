"""The map from standard normal space to the inputs, in the form that kernels take."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from .._errors import is_traced, require
from .._numerics.arrays import namespace
from .distribution import Distribution
from .inverted import InvertedDistribution

Tree = TypeVar("Tree")
Map = Callable[[Float[Array, "d k"]], Float[Array, "d k"]]


class Transform(eqx.Module):
    """Distributions in blocks of one kind, each with its parameters stacked in a column.

    A block is one array operation and one set of arguments, so neither compiling nor
    calling slows down with the number of inputs.
    """

    blocks: tuple[Any, ...]
    counts: tuple[int, ...] = eqx.field(static=True)
    correlation: Float[Array, "d d"] | None

    @classmethod
    def of(
        cls,
        distributions: Sequence[Distribution],
        correlation: Float[Array, "d d"] | None,
    ) -> "Transform":
        blocks: list[Any] = []
        counts = []
        for _, group in itertools.groupby(distributions, _kind):
            members = list(group)
            sizes = [math.prod(member.batch_shape) for member in members]
            if isinstance(members[0], InvertedDistribution):
                blocks += map(_with_fewest_tables, members)
                counts += sizes
                continue
            if members[0]._elementwise:
                blocks.append(jax.tree.map(_column, *members))
            else:
                blocks.append(_Mapped(jax.tree.map(_stack_arrays, *members)))
            counts.append(sum(sizes))
        return cls(tuple(blocks), tuple(counts), correlation)

    def tabulated(self) -> "Transform":
        """The same map, with tables for the distributions that need them to sample."""
        blocks = (
            b.tabulated() if isinstance(b, InvertedDistribution) else b
            for b in self.blocks
        )
        return Transform(tuple(blocks), self.counts, self.correlation)

    def __len__(self) -> int:
        return sum(self.counts)

    def sampling_map(self, dtype: DTypeLike = float) -> Map:
        """The map for scores within ±10, prepared for many calls."""
        return cast_floats(self, dtype)._joined(lambda each: each.sampling_map())

    @eqx.filter_jit
    def sampled(self, scores: Float[Array, "k d"]) -> Float[Array, "k d"]:
        """`sampling_map` applied once."""
        return self.sampling_map(scores.dtype)(scores.T).T

    @eqx.filter_jit
    def exact(self, scores: Float[Array, "k d"]) -> Float[Array, "k d"]:
        """The inputs for these scores, with no table."""
        return self._joined(lambda each: each.from_normal)(scores.T).T

    def _joined(self, prepare: Callable[[Any], Map]) -> Map:
        maps = [prepare(block) for block in self.blocks]
        factor = None if self.correlation is None else _factor(self.correlation)

        def transform(z: Array) -> Array:
            if factor is not None:
                z = jnp.matmul(factor, z, precision="highest")
            if len(maps) == 1:
                return maps[0](z)
            # XLA does not vectorise what it fuses into a concatenation.
            x, start = jnp.zeros_like(z), 0
            for function, count in zip(maps, self.counts, strict=True):
                rows = function(z[start : start + count]).astype(z.dtype)
                x = jax.lax.dynamic_update_slice_in_dim(x, rows, start, 0)
                start += count
            return x

        return transform


class _Mapped(eqx.Module):
    """Distributions of one kind, each of which must see only its own parameters."""

    members: Distribution  # With a leading axis on every array.

    def sampling_map(self) -> Map:
        return self.from_normal

    def from_normal(self, z: Float[Array, "d k"]) -> Float[Array, "d k"]:
        def row(member: Distribution, z: Float[Array, " k"]) -> Float[Array, " k"]:
            shape = jax.eval_shape(lambda z: member.from_normal(z), z[0]).shape
            require(
                shape == (),
                f"{type(member).__name__}.inverse_tails must give one number for one "
                f"probability, got shape {shape}. Give each input its own distribution.",
            )
            return member.sampling_map()(z).astype(z.dtype)

        return eqx.filter_vmap(row)(self.members, z)


def _kind(distribution: Distribution) -> Any:
    """What two distributions must share for their parameters to be stacked."""
    if distribution._elementwise or isinstance(distribution, InvertedDistribution):
        return type(distribution)
    leaves, structure = jax.tree.flatten(distribution)
    return structure, [("array", x.shape) if eqx.is_array(x) else x for x in leaves]


def _with_fewest_tables(law: Distribution) -> Distribution:
    """A block that needs a table for each row, or one for all if the rows are alike."""
    if not law.batch_shape:
        return law
    if not is_traced(law) and all(
        np.all(x == x.ravel()[0]) for x in jax.tree.leaves(law)
    ):
        return jax.tree.map(lambda x: np.asarray(x.ravel()[0]), law)
    return jax.tree.map(_column, law)


def _column(*values: Any) -> Any:
    xp = namespace(values)
    return xp.concatenate([xp.ravel(value) for value in values])[:, None]


def _stack_arrays(*values: Any) -> Any:
    return namespace(values).stack(values) if eqx.is_array(values[0]) else values[0]


def cast_floats(tree: Tree, dtype: DTypeLike) -> Tree:
    """The pytree with every floating-point array in the given precision."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree
    )


def _factor(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The Cholesky factor, by array operations so that it exports without a library."""
    matrix = (jnp.asarray(matrix) + matrix.T) / 2
    index = jnp.arange(len(matrix))

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(index >= j, rest[j], 0) / jnp.sqrt(rest[j, j])
        return rest - column[:, None] * column, column

    valid = jnp.all(jnp.abs(jnp.diagonal(matrix) - 1) < 1e-3)
    return jax.lax.scan(eliminate, matrix, index)[1].T + jnp.where(valid, 0, jnp.nan)
