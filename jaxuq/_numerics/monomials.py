"""Polynomials in several variables.

A monomial is a sorted tuple of variable indices: () is 1, and (0, 0, 2) is x0² x2.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .unrolled import MOST_UNROLLED

Monomial = tuple[int, ...]


def count_monomials(dimension: int, degree: int) -> int:
    """The number of monomials up to a total degree."""
    return math.comb(dimension + degree, degree)


@functools.cache
def monomials(dimension: int, degree: int) -> tuple[Monomial, ...]:
    """All monomials up to a total degree, lowest degree first."""
    return tuple(
        term
        for each in range(degree + 1)
        for term in itertools.combinations_with_replacement(range(dimension), each)
    )


def monomial_name(term: Monomial, names: Sequence[str]) -> str:
    """A monomial as text, such as "E^2*L". The constant is the empty string."""
    powers = {i: term.count(i) for i in term}
    return "*".join(names[i] + f"^{k}" * (k > 1) for i, k in powers.items())


def monomial_values(
    x: Float[Any, "*batch d"], degree: int
) -> Float[Any, "*batch terms"]:
    """Every monomial at each point, for NumPy or JAX arrays."""
    xp, dimension = x.__array_namespace__(), x.shape[-1]
    terms = monomials(dimension, degree)
    index = np.array([t + (dimension,) * (max(degree, 1) - len(t)) for t in terms])
    padded = xp.concatenate([x, xp.ones_like(x[..., :1])], axis=-1)
    return math.prod(padded[..., column] for column in index.T)


def polynomial(
    coefficients: Float[Array, " terms *m"], x: Float[Array, " d"], degree: int
) -> Float[Array, "*m"]:
    """`monomial_values(x, degree) @ coefficients` at one point, fast under `vmap`."""
    dimension = len(x)
    terms = monomials(dimension, degree)
    if len(terms) <= MOST_UNROLLED:
        position = {term: i for i, term in enumerate(terms)}

        def horner(term: Monomial) -> Array:
            total = coefficients[position[term]]
            if len(term) < degree:
                for i in range(term[-1] if term else 0, dimension):
                    total = total + x[i] * horner((*term, i))
            return total

        return horner(())
    if degree != 2:
        return jnp.matmul(monomial_values(x, degree), coefficients, precision="highest")
    square = jnp.zeros(
        (dimension, dimension, *coefficients.shape[1:]), coefficients.dtype
    )
    square = square.at[np.triu_indices(dimension)].set(coefficients[dimension + 1 :])
    inner = lax.dot_general(
        square, x.astype(square.dtype), (((1,), (0,)), ((), ())), precision="highest"
    )
    # One input at a time: vmap would transpose the batch to broadcast a whole vector.
    rows = (x[i] * (inner[i] + coefficients[1 + i]) for i in range(dimension))
    return sum(rows, coefficients[0])
