"""Coded inputs, which every family of surface uses."""

from typing import Any


def code(x: Any, lower: Any, upper: Any) -> Any:
    """Inputs on the scale where the box runs from -1 to 1 (Kammer eq. 2)."""
    width = upper - lower
    return (x - (lower + upper) / 2) * (2 / (width + (width == 0)))
