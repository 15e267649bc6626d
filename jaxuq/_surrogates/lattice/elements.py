"""The shape functions of Romero and Bankston's Appendix C, and tables of polynomials.

Every element is a polynomial of degree two or less in each of its local coordinates. So
a surface is a table of coefficients with a row for each element, and evaluating it is a
look-up followed by Horner's rule, whatever the type of the element.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._errors import is_traced

# From values at 2 or 3 even points of [-1, 1] to coefficients, lowest power first. The
# columns are the Lagrange polynomials (eq. 30 to 34).
POWERS = {
    2: np.array([[1, 1], [-1, 1]]) / 2,
    3: np.array([[0, 2, 0], [-1, 0, 1], [1, -2, 1]]) / 2,
}
# Beyond this many inputs, straight-line code takes too long to compile.
_UNROLLED = 3


def linear_triangle(a: Any, b: Any, c: Any) -> list[Any]:
    """The three vertices' weights, from barycentric coordinates (eq. 17 to 19)."""
    return [a, b, c]


def transition_triangle(a: Any, b: Any, c: Any) -> list[Any]:
    """Quadratic on the edge opposite the first vertex only (eq. 20 to 23)."""
    return [a, b * (1 - 2 * c), c * (1 - 2 * b), 4 * b * c]


def quadratic_triangle(a: Any, b: Any, c: Any) -> list[Any]:
    """The vertices, then the middles of edges 1-2, 2-3 and 3-1 (eq. 24 to 29)."""
    return [*(v * (2 * v - 1) for v in (a, b, c)), 4 * a * b, 4 * b * c, 4 * c * a]


def resampling(points: int, wanted: int) -> np.ndarray:
    """The matrix that interpolates from some even points of [-1, 1] to more."""
    return np.vander(np.linspace(-1, 1, wanted), points, True) @ POWERS[points]


def product_rule(matrix: np.ndarray, values: Any, dimension: int) -> Any:
    """Apply a 1-D map along every axis of values of shape (elements, n^d, columns)."""
    xp: Any = jnp if is_traced(values) else np
    count, _, columns = values.shape
    values = values.reshape(count, *matrix.shape[1:] * dimension, columns)
    for _ in range(dimension):
        values = xp.tensordot(values, matrix, axes=(1, 1))
    return values.reshape(count, columns, -1).swapaxes(1, 2)


def take(table: Array, index: Array) -> Array:
    """One row of a table, without the checks that slow a vectorised look-up."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def cell_of(position: Array, cells: int) -> Array:
    """The nearest of `cells` unit intervals."""
    return jnp.clip(position.astype(jnp.int32), 0, cells - 1)


def horner(table: Array, start: Array, local: Sequence[Array], width: int) -> Array:
    """The polynomial whose width^d coefficients begin at row `start` of a table."""
    if not local:
        return take(table, start)
    stride = width ** (len(local) - 1)

    def term(power: Any) -> Array:
        return horner(table, start + power * stride, local[1:], width)

    if len(local) > _UNROLLED:
        zero = jnp.zeros(table.shape[1:], jnp.result_type(table, *local))
        powers = jnp.arange(width, dtype=jnp.int32)[::-1]
        return lax.scan(lambda y, k: (y * local[0] + term(k), None), zero, powers)[0]
    total = term(width - 1)
    for power in reversed(range(width - 1)):
        total = total * local[0] + term(power)
    return total
