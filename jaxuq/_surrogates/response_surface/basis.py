"""The terms of a response surface, in coded variables."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._numerics.monomials import (
    count_monomials,
    monomial_name,
    monomial_values,
    monomials,
    polynomial,
)


class Block(NamedTuple):
    """A polynomial of this degree in the inputs, times this power of one of the sizes."""

    power: float
    degree: int
    size: int = 0


@dataclasses.dataclass(frozen=True)
class Basis:
    """y = (P(x) + Σ Pk(x) h^qk) / (1 + Σ γk h^rk), with polynomials P and Pk.

    The coefficients are stored in that order, each polynomial's lowest degree first.
    With several sizes, the numerator has such a sum for each.

    Attributes:
        dimension: The number of inputs.
        degree: The degree of P, the continuum surface.
        numerator: Each Pk with its power of h.
        denominator: The powers rk, of the only size.
    """

    dimension: int
    degree: int
    numerator: tuple[Block, ...] = ()
    denominator: tuple[float, ...] = ()

    @property
    def _blocks(self) -> tuple[Block, ...]:
        return (Block(0.0, self.degree), *self.numerator)

    @property
    def linear_size(self) -> int:
        """The number of coefficients above the line."""
        return sum(count_monomials(self.dimension, b.degree) for b in self._blocks)

    @property
    def size(self) -> int:
        return self.linear_size + len(self.denominator)

    @property
    def mesh_terms(self) -> int:
        """The number of levels that each size needs, less one."""
        return max(sum(b.size == 0 for b in self.numerator), len(self.denominator))

    def powers(self, size: int) -> list[float]:
        """The power of one size in each term."""
        above = [
            block.power * (block.size == size)
            for block in self._blocks
            for _ in range(count_monomials(self.dimension, block.degree))
        ]
        return above + list(self.denominator)

    def names(
        self, inputs: Sequence[str] | None, sizes: Sequence[str]
    ) -> tuple[str, ...]:
        """Each term as text, such as "E*h^2"."""
        inputs = inputs or [f"x{i}" for i in range(self.dimension)]
        above = [
            "*".join(
                filter(
                    None,
                    [monomial_name(term, inputs), f"{sizes[j]}^{q:g}" if q else ""],
                )
            )
            for q, degree, j in self._blocks
            for term in monomials(self.dimension, degree)
        ]
        below = [f"denominator {sizes[0]}^{r:g}" for r in self.denominator]
        return ("1", *above[1:], *below)

    def above(
        self, x: Float[Array, "n d"], h: Float[Array, "n k"]
    ) -> Float[Array, "n above"]:
        """The numerator's terms at n runs."""
        blocks = [
            monomial_values(x, d) * _power(h[:, j, None], q) for q, d, j in self._blocks
        ]
        return jnp.hstack(blocks)

    def below(self, h: Float[Array, "n k"]) -> Float[Array, "n below"]:
        """The denominator's terms at n runs."""
        return h[:, :1] ** jnp.array(self.denominator, dtype=h.dtype)

    def value(
        self,
        coefficients: Float[Array, " terms *m"],
        x: Float[Array, " d"],
        h: Float[Array, " k"] | None,
    ) -> Float[Array, "*m"]:
        """The surface at one point, with None for h = 0."""
        total: Any = 0
        start = 0
        for q, degree, j in self._blocks[: 1 if h is None else None]:
            stop = start + count_monomials(self.dimension, degree)
            block = polynomial(coefficients[start:stop], x, degree)
            total = total + (block if h is None else block * _power(h[j], q))
            start = stop
        if h is None:
            return total
        gammas = zip(coefficients[start:], self.denominator, strict=True)
        return total / (1 + sum(gamma * _power(h[0], r) for gamma, r in gammas))


def _power(h: Array, exponent: float) -> Array:
    # A whole power is a product, which is quick and has a derivative at h = 0.
    return h ** (int(exponent) if exponent.is_integer() else exponent)
