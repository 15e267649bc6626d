"""One piece of mathematics for both NumPy and JAX arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from .._errors import is_traced


def namespace(*values: Any) -> Any:
    """NumPy for concrete values, which keeps float64 and compiles nothing; else JAX."""
    return jnp if is_traced(values) else np


def finite_rows(values: Any) -> Bool[np.ndarray, " n"]:
    """Whether every entry in each row of a concrete array is finite."""
    finite = np.isfinite(values)
    return finite.all(axis=tuple(range(1, finite.ndim)))


def constant(value: Any) -> Any:
    """The value with no derivative. A concrete one stays as it is."""
    return lax.stop_gradient(value) if is_traced(value) else value
