"""Short reductions as straight-line code.

Under `vmap`, XLA fuses a chain of elementwise operations with its neighbours, but gives
a reduction or a matrix product a pass over memory of its own.
"""

import functools
from typing import Any

from jax import Array

MOST_UNROLLED = 64


def fold(operation: Any, values: Array) -> Array:
    """Reduce the leading axis with a ufunc such as `jnp.add`."""
    if len(values) <= MOST_UNROLLED:
        return functools.reduce(operation, values)
    return operation.reduce(values)
