"""Axial vibration of a bar that is fixed at one end and free at the other."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._errors import as_count, as_real, require
from ._chain import angular_frequency


def _positive(value: ArrayLike, name: str) -> Array:
    # JAX arrays keep their precision, so that a float32 sample stays float32.
    array = value if isinstance(value, Array) else as_real(value, name)
    require((array > 0) & (array < np.inf), f"{name} must be positive and finite.")
    return array


def bar_frequency(
    modulus: ArrayLike, density: ArrayLike, element_lengths: ArrayLike, mode: int = 3
) -> Array:
    """A natural frequency of the bar, from linear elements with consistent mass.

    The cost is linear in the number of elements. The result has first and second
    derivatives in every argument but `mode`. Under `jit` or `vmap`, a property that is
    not positive gives NaN.

    Args:
        modulus: Young's modulus, one value or one for each element. For a varying
            section, multiply both this and the density by the area.
        density: Mass density, one value or one for each element.
        element_lengths: The length of each element, from the fixed end.
        mode: Which frequency, from 1 for the lowest to the number of elements.

    Returns:
        The frequency in cycles per unit of time.

    Example:
        >>> f3 = uq.models.bar_frequency(1e7, 0.1 / 386.1, jnp.full(5, 16 / 5))
        >>> print(f"{f3:.2f}")
        16927.03
    """
    lengths = _positive(element_lengths, "element_lengths")
    require(
        lengths.ndim == 1 and lengths.size > 0,
        f"element_lengths must hold one length for each element, got shape {lengths.shape}.",
    )
    mode = as_count(mode, "mode")
    require(
        mode <= len(lengths),
        f"A mesh of {len(lengths)} elements has no mode {mode}. Use more elements.",
    )
    arrays = [_positive(modulus, "modulus"), _positive(density, "density"), lengths]
    for name, array in zip(("modulus", "density"), arrays, strict=False):
        require(
            array.shape in ((), lengths.shape),
            f"{name} must be one number or one for each of the {len(lengths)} elements, "
            f"got shape {array.shape}.",
        )
    dtype = jnp.result_type(1.0, *(a for a in arrays if isinstance(a, Array)))
    modulus, density, lengths = (jnp.asarray(a, dtype) for a in arrays)
    return angular_frequency(modulus, density, lengths, mode) / (2 * math.pi)


def bar_frequency_exact(
    modulus: ArrayLike, density: ArrayLike, length: ArrayLike, mode: int = 3
) -> Array:
    """The uniform continuum bar's frequency, (2 mode - 1) √(modulus/density) / 4 length."""
    speed = jnp.sqrt(_positive(modulus, "modulus")) / jnp.sqrt(
        _positive(density, "density")
    )
    length = _positive(length, "length")
    frequency = (2 * as_count(mode, "mode") - 1) * speed / (4 * length)
    return jnp.where(length > 0, frequency, jnp.nan)
