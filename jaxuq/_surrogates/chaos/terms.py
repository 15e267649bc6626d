"""The terms of an expansion: which are candidates, and their sum at a point.

In the search a term is a row of whole numbers: its degree in each variable, and last the
number of its mesh factor, of which the first is 1.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.special import comb

from ..._numerics.monomials import count_monomials, monomials
from .basis import ChaosBasis

Rows = Int[np.ndarray, "terms d+1"]
# A product of polynomials, as each one's variable and degree. The constant is ().
Term = tuple[tuple[int, int], ...]

# Every term up to the third degree is a candidate if they number this many at most, which
# holds up to 31 inputs. Of higher degrees fewer are, since parents nearly always lead there.
_MOST_LOW, _LOW_DEGREE, _MOST_HIGH = 6000, 3, 1000
# A sum of up to this many products is straight-line code, which is several times faster
# than a table of polynomials but takes longer to compile.
_MOST_UNROLLED = 400


class Factors(NamedTuple):
    """Terms by the r variables that each has at most. Spare places have degree 0."""

    variables: Int[Any, "terms r"]
    degrees: Int[Any, "terms r"]
    mesh: Int[Any, " terms"]

    @classmethod
    def of(cls, rows: Rows) -> Self:
        term, variable = np.nonzero(rows[:, :-1])
        place = np.arange(len(term)) - np.searchsorted(term, term)
        variables, degrees = np.zeros((2, len(rows), place.max(initial=0) + 1), int)
        variables[term, place], degrees[term, place] = variable, rows[term, variable]
        return cls(variables, degrees, rows[:, -1].astype(int))


def as_terms(degrees: Int[np.ndarray, "terms d"]) -> tuple[Term, ...]:
    """Rows of degrees in a form that can be hashed."""
    return tuple(
        tuple((i, k) for i, k in enumerate(row) if k) for row in degrees.tolist()
    )


def as_degrees(terms: Sequence[Term], dimension: int) -> Int[np.ndarray, "terms d"]:
    """The inverse of `as_terms`."""
    degrees = np.zeros((len(terms), dimension), int)
    for row, term in zip(degrees, terms, strict=True):
        for variable, degree in term:
            row[variable] = degree
    return degrees


class Candidates(NamedTuple):
    """Terms in groups of equally plausible ones.

    Attributes:
        group: Each term's group.
        rivals: For each group, the number of terms that it stands for.
        degree: Each group's total degree.
    """

    rows: Rows
    group: Int[np.ndarray, " terms"]
    rivals: Float[np.ndarray, " groups"]
    degree: Int[np.ndarray, " groups"]


def candidates(
    most_degrees: Sequence[int], degree: int, factors: int, chosen: Rows, room: int
) -> Candidates:
    """The terms to choose from at a total degree, beginning with those chosen before.

    They are all the terms of low degree, those of any degree in one variable, and the
    children of the chosen ones, which come most important first. A child has another mesh
    factor, or one or two more degrees in one variable: symmetry may skip a degree.
    """
    d = len(most_degrees)
    steps = np.eye(d, d + 1, dtype=np.int8)
    parents = chosen[: max(room // (2 * d + factors), 1)]
    raised = [(parents[:, None] + k * steps).reshape(-1, d + 1) for k in (1, 2)]
    moved = [_with_factor(parents[parents[:, -1] != j], j) for j in range(factors)]
    children = np.vstack(raised + moved)
    whole = max(
        p
        for p in range(1, degree + 1)
        if p == 1
        or count_monomials(d, p)
        <= min(room, _MOST_LOW if p <= _LOW_DEGREE else _MOST_HIGH)
    )
    single = [k * steps for k in range(whole + 1, degree + 1)][: room // d]
    rows = np.vstack([chosen, children, _total_degree(d, whole), *single])
    first, label = _distinct(rows)
    near = np.zeros(len(rows), bool)
    near[first[label[len(chosen) : len(chosen) + len(children)]]] = True
    first.sort()
    rows, near = rows[first], near[first]
    # NumPy sums long rows far faster than short ones.
    degrees = np.ascontiguousarray(rows.T[:-1])
    total = degrees.sum(axis=0)
    allowed = (total <= degree) & (degrees <= np.c_[list(most_degrees)]).all(axis=0)
    traits = total, (degrees > 0).sum(axis=0), rows[:, -1], near
    shape = degree + 1, degree + 1, factors, 2
    kind = np.ravel_multi_index([each[allowed] for each in traits], shape)
    counts = np.bincount(kind)
    kinds, group = np.flatnonzero(counts), np.cumsum(counts > 0)[kind] - 1
    total, variables, _, near = np.unravel_index(kinds, shape)
    everyone = comb(d, variables) * np.maximum(comb(total - 1, variables - 1), 1)
    return Candidates(
        rows[allowed], group, np.where(near, counts[kinds], everyone), total
    )


def _with_factor(rows: Rows, factor: int) -> Rows:
    rows = rows.copy()
    rows[:, -1] = factor
    return rows


def _distinct(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first comes, and which of them each row is."""
    width = rows.shape[1]
    # A row that fits in one whole number sorts several times faster.
    padded = np.zeros((len(rows), max(width, 8)), np.int8)
    padded[:, :width] = rows
    keys = padded.view(np.int64 if width <= 8 else f"V{width}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


@functools.lru_cache(maxsize=32)
def _total_degree(dimension: int, degree: int) -> Rows:
    terms = monomials(dimension, degree)
    rows = np.zeros((len(terms), dimension + 1), np.int8)
    owner = np.repeat(np.arange(len(terms)), list(map(len, terms)))
    np.add.at(rows, (owner, np.array([*itertools.chain(*terms)])), 1)
    return rows


def expansion(
    basis: ChaosBasis,
    terms: Sequence[Term],
    coefficients: Float[Array, " terms *m"],
    x: Float[Array, " d"],
) -> Float[Array, "*m"]:
    """The sum of the terms at one point, fast under `vmap`."""
    u, degrees = basis.variables(x), as_degrees(terms, len(x))
    if coefficients.size > _MOST_UNROLLED:
        variables, orders, _ = Factors.of(np.c_[degrees, np.zeros(len(terms), int)])
        table = jnp.stack(basis.polynomials(slice(None), jnp.stack(u), degrees.max()))
        products = functools.reduce(
            jnp.multiply,
            (table[k, i] for k, i in zip(orders.T, variables.T, strict=True)),
        )
        return jnp.matmul(products, coefficients, precision="highest")
    psi = [basis.polynomials(i, u[i], k) for i, k in enumerate(degrees.max(axis=0))]

    def horner(members: list[int], depth: int) -> Any:
        """The sum of terms that share their first factors, without those."""
        groups: dict[Term, list[int]] = {}
        for member in members:
            groups.setdefault(terms[member][depth : depth + 1], []).append(member)
        parts = (
            psi[head[0][0]][head[0][1]] * horner(group, depth + 1)
            if head
            else coefficients[group[0]]
            for head, group in groups.items()
        )
        return functools.reduce(jnp.add, parts)

    return horner(list(range(len(terms))), 0)
