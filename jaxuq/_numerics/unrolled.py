"""Reductions as straight-line code, or as a loop of it.

Under `vmap`, XLA fuses a chain of elementwise operations with its neighbours, but gives
a reduction or a matrix product a pass over memory of its own.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax import Array, lax

MOST_UNROLLED = 64


def fold(operation: Any, values: Array) -> Array:
    """Reduce the leading axis with a ufunc such as `jnp.add`."""
    if len(values) <= MOST_UNROLLED:
        return functools.reduce(operation, values)
    return operation.reduce(values)


def estrin(coefficients: Iterable[Any], x: Array) -> Array:
    """A polynomial from its constant term up, as a tree whose branches a processor overlaps."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def running_sum(
    term: Callable[..., Array], start: Array, columns: tuple[Any, ...], unroll: int = 1
) -> Array:
    """`start` plus `term` of each row of the columns, with nothing stored but the total."""

    # Reverse mode works each term out again.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(total: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
        return total + term(*row), None

    return lax.scan(step, start, columns, unroll=unroll)[0]
