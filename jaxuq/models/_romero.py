"""The two test functions of Romero and Bankston, on the unit square."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._errors import as_real, require


def multimodal(x: ArrayLike) -> Array:
    """Romero and Bankston's function 1, a rippled surface on the unit square.

    In polar coordinates it is [0.8 r + 0.35 sin(2.4 π r / √2)] 1.5 sin(1.3 θ).
    x has shape (..., 2). At the origin, where there is no gradient, `grad` gives zero.

    Example:
        >>> print(f"{uq.models.multimodal([1.0, 1.0]):.4f}")
        1.8727
    """
    return _multimodal(_points(x))


def sphere_octant(x: ArrayLike) -> Array:
    """Romero and Bankston's function 2, the underside of a sphere over the unit square.

    It is 1.5 - √(1.5² - r²), and NaN for r > 1.5.
    x has shape (..., 2).

    Example:
        >>> print(f"{uq.models.sphere_octant([1.0, 1.0]):.4f}")
        1.0000
    """
    return _sphere_octant(_points(x))


def _points(x: ArrayLike) -> Array:
    points = x if isinstance(x, Array) else as_real(x, "x")
    require(
        points.shape[-1:] == (2,), f"x must have shape (..., 2), got {points.shape}."
    )
    return points


@jax.jit
def _multimodal(x: Array) -> Array:
    origin = (x[..., 0] == 0) & (x[..., 1] == 0)
    # At θ = 0 the function is zero, as it is at the origin, but has a finite slope.
    p, q = jnp.where(origin, 1, x[..., 0]), jnp.where(origin, 0, x[..., 1])
    r = jnp.hypot(p, q)
    radial = 0.8 * r + 0.35 * jnp.sin(2.4 * math.pi / math.sqrt(2) * r)
    return radial * 1.5 * jnp.sin(1.3 * jnp.arctan2(q, p))


@jax.jit
def _sphere_octant(x: Array) -> Array:
    square = x[..., 0] ** 2 + x[..., 1] ** 2
    return square / (1.5 + jnp.sqrt(1.5**2 - square))
