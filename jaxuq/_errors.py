"""How bad input and numerical trouble reach the user.

Concrete bad input raises. Traced values cannot be inspected, so these checks pass them
through, and the computation marks the trouble in its result instead.
"""

import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import equinox
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

# What `as_real` takes. JAX's own `ArrayLike` leaves out lists and tuples.
Numbers: TypeAlias = ArrayLike | Sequence[Any]


class JaxuqWarning(RuntimeWarning):
    """Numerical trouble, which is also recorded in a field of the result."""


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    kinds = set(map(type, jax.tree.leaves(trees)))  # Far fewer than the leaves.
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def outermost() -> bool:
    """Whether no `jit`, `grad` or other transformation is under way."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None where it is hidden by `jit` or `vmap`."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if is_traced(value) else np.asarray(value)


def require(condition: Any, message: str) -> None:
    """Raise `ValueError` if the condition is known and is false anywhere."""
    holds = known(condition)
    if holds is not None and not holds.all():
        raise ValueError(message)


def warn(message: str) -> None:
    """Issue a `JaxuqWarning` that points at the caller's line."""
    # A module's methods are called through a wrapper of Equinox's.
    ours = tuple(
        os.path.dirname(file) + os.sep for file in (__file__, equinox.__file__)
    )
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxuqWarning, stacklevel=level)


def require_float64(task: str) -> None:
    """Refuse a task whose answer float32 would spoil."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError(
            f"{task} needs float64, which JAX has switched off. Add this line at the "
            'start of your program:\n    jax.config.update("jax_enable_x64", True)'
        )


def as_real(value: Any, name: str) -> Any:
    """A floating-point array.

    Concrete values become NumPy float64, so that nothing is rounded while JAX's float64
    is off.
    """
    if is_traced(value):
        array = jax.numpy.asarray(value)
        return array if array.dtype.kind == "f" else array.astype(float)
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("got None or a complex value")
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a real number or a rectangular array of them: {error}"
        ) from None


def as_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """A whole number within limits. A float such as 1e6 is accepted."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        value = value.item() if value.ndim == 0 else value
    number: Any = value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or number % 1:
        raise ValueError(f"{name} must be a whole number, got {value!r}.")
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}, got {int(number):,}.")
    return int(number)


def as_positive(value: Any, name: str) -> float:
    """A positive, finite setting that is fixed at compile time."""
    number = as_real(value, name)
    if is_traced(number) or number.ndim or not 0 < number < np.inf:
        raise ValueError(f"{name} must be one positive number, got {value!r}.")
    return float(number)


def as_confidence(value: Any, name: str = "confidence") -> float:
    """A level strictly between 0 and 1."""
    level = as_positive(value, name)
    require(level < 1, f"{name} must lie between 0 and 1, got {level:g}.")
    return level


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items of a list, for a message."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
