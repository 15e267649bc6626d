"""The terms of a response surface, in coded variables."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Scalar

from ..._numerics.monomials import (
    count_monomials,
    monomial_name,
    monomial_values,
    monomials,
    polynomial,
)


@dataclasses.dataclass(frozen=True)
class Basis:
    """y = (P(x) + Σ Pk(x) h^qk) / (1 + Σ γk h^rk), with polynomials P and Pk.

    The coefficients are stored in that order, each polynomial's lowest degree first.

    Attributes:
        dimension: The number of inputs.
        degree: The degree of P, the continuum surface.
        numerator: The power qk and the degree of Pk, for each term in h.
        denominator: The powers rk.
    """

    dimension: int
    degree: int
    numerator: tuple[tuple[float, int], ...] = ()
    denominator: tuple[float, ...] = ()

    @property
    def _blocks(self) -> tuple[tuple[float, int], ...]:
        return ((0.0, self.degree), *self.numerator)

    @property
    def linear_size(self) -> int:
        """The number of coefficients above the line."""
        return sum(
            count_monomials(self.dimension, degree) for _, degree in self._blocks
        )

    @property
    def size(self) -> int:
        return self.linear_size + len(self.denominator)

    @property
    def mesh_terms(self) -> int:
        """The number of meshes needed, less one."""
        return max(len(self.numerator), len(self.denominator))

    @property
    def powers(self) -> list[float]:
        """The power of h in each term."""
        counts = [(q, count_monomials(self.dimension, d)) for q, d in self._blocks]
        return [q for q, count in counts for _ in range(count)] + list(self.denominator)

    def names(self, inputs: Sequence[str] | None) -> tuple[str, ...]:
        """Each term as text, such as "E*h^2"."""
        inputs = inputs or [f"x{i}" for i in range(self.dimension)]
        above = [
            "*".join(filter(None, [monomial_name(term, inputs), f"h^{q:g}" * (q > 0)]))
            for q, degree in self._blocks
            for term in monomials(self.dimension, degree)
        ]
        below = [f"denominator h^{r:g}" for r in self.denominator]
        return ("1", *above[1:], *below)

    def above(
        self, x: Float[Array, "n d"], h: Float[Array, " n"]
    ) -> Float[Array, "n above"]:
        """The numerator's terms at n runs."""
        blocks = [
            monomial_values(x, d) * _power(h, q)[:, None] for q, d in self._blocks
        ]
        return jnp.hstack(blocks)

    def below(self, h: Float[Array, " n"]) -> Float[Array, "n below"]:
        """The denominator's terms at n runs."""
        return h[:, None] ** jnp.array(self.denominator, dtype=h.dtype)

    def value(
        self,
        coefficients: Float[Array, " terms *m"],
        x: Float[Array, " d"],
        h: Scalar | None,
    ) -> Float[Array, "*m"]:
        """The surface at one point, with None for h = 0."""
        total: Any = 0
        start = 0
        for q, degree in self._blocks[: 1 if h is None else None]:
            stop = start + count_monomials(self.dimension, degree)
            block = polynomial(coefficients[start:stop], x, degree)
            total = total + (block if h is None else block * _power(h, q))
            start = stop
        if h is None:
            return total
        gammas = zip(coefficients[start:], self.denominator, strict=True)
        return total / (1 + sum(gamma * _power(h, r) for gamma, r in gammas))


def _power(h: Array, exponent: float) -> Array:
    # A whole power is a product, which is quick and has a derivative at h = 0.
    return h ** (int(exponent) if exponent.is_integer() else exponent)
