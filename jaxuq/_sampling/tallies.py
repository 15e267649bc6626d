"""Running totals that merge in any order and do not drift, even in float32."""

import abc
import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, UInt32

from .._numerics.arrays import constant, namespace


class Tally(eqx.Module):
    """An array of totals. A pytree of tallies summarises any set of points."""

    @abc.abstractmethod
    def merge(self, other: Self) -> Self:
        """The totals of two disjoint sets of points."""

    def empty(self) -> Self:
        """The totals of no points."""
        # `zeros_like` would also copy a sharding, which is wrong inside `shard_map`.
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self)

    def fold(self) -> Self:
        """Merge along the leading axis."""
        start = jax.tree.map(lambda x: x[0], self).empty()
        return lax.scan(lambda total, each: (total.merge(each), None), start, self)[0]


class Count(Tally):
    """A 64-bit count in two words, since JAX may have 64-bit integers switched off."""

    low: UInt32[Array, "*shape"]
    high: UInt32[Array, "*shape"]

    @classmethod
    def of(cls, number: Array) -> Self:
        return cls(number.astype(jnp.uint32), jnp.zeros(number.shape, jnp.uint32))

    @classmethod
    def where(cls, mask: Bool[Array, "*shape k"]) -> Self:
        """Count the true values along the last axis."""
        return cls.of(jnp.sum(mask, axis=-1, dtype=jnp.int32))

    def merge(self, other: Self) -> Self:
        low = self.low + other.low
        return type(self)(low, self.high + other.high + (low < self.low))

    @property
    def value(self) -> Float[Array, "*shape"]:
        return self.high.astype(float) * 2.0**32 + self.low.astype(float)


class Sum(Tally):
    """A sum that carries its own rounding error (Knuth's two-sum)."""

    total: Float[Array, "*shape"]
    error: Float[Array, "*shape"]

    @classmethod
    def of(cls, values: Float[Array, "*shape k"]) -> Self:
        """Sum along the last axis."""
        total = jnp.sum(values, axis=-1)
        return cls(total, jnp.zeros_like(total))

    def merge(self, other: Self) -> Self:
        addend = other.total + (self.error + other.error)
        total = self.total + addend
        taken = total - self.total
        error = (self.total - (total - taken)) + (addend - taken)
        return type(self)(total, constant(error))

    @property
    def value(self) -> Float[Array, "*shape"]:
        return self.total.astype(float) + self.error


class Change(Tally):
    """Zeros that carry the derivative of a sum, and so cost nothing without one."""

    value: Float[Array, "*shape"]

    def merge(self, other: Self) -> Self:
        return type(self)(self.value + other.value)


class Peak(Tally):
    """A maximum."""

    value: Float[Array, "*shape"]

    def merge(self, other: Self) -> Self:
        return type(self)(namespace(self, other).maximum(self.value, other.value))

    def empty(self) -> Self:
        return type(self)(jnp.full(self.value.shape, -jnp.inf, self.value.dtype))


def map_tallies(function: Any, *trees: Any) -> Any:
    """Apply a function to each tally of a pytree."""
    return jax.tree.map(function, *trees, is_leaf=lambda x: isinstance(x, Tally))


merge = functools.partial(map_tallies, lambda a, b: a.merge(b))
