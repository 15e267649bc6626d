"""Coded inputs, which every family of surface uses."""

from typing import Any

from jaxtyping import Float


def code(
    x: Float[Any, "*batch d"], lower: Float[Any, " d"], upper: Float[Any, " d"]
) -> Float[Any, "*batch d"]:
    """Inputs on the scale where the box runs from -1 to 1 (Kammer eq. 2)."""
    width = upper - lower
    return (x - (lower + upper) / 2) * (2 / (width + (width == 0)))
