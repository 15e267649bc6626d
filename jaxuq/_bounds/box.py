"""The box of inputs, and the checks on the numbers that define it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from .._errors import as_real, is_traced, known, listing, require
from .._numerics.arrays import namespace

# The most numbers in one array of points: 1 GiB of float64.
MOST_STORED = 2**27


class Box(NamedTuple):
    """Inputs within nominal ± radius."""

    nominal: Float[Array, " d"]
    radius: Float[Array, " d"]

    def at(self, offsets: Real[Array | np.ndarray, "*n d"]) -> Float[Array, "*n d"]:
        """The points at these offsets from the centre, each in [-1, 1]."""
        return self.nominal + self.radius * offsets

    def require_room(self, runs: int) -> None:
        """Refuse a set of runs that is too large to hold."""
        require(
            runs * len(self.nominal) <= MOST_STORED,
            f"{runs:,} runs of {len(self.nominal):,} inputs are too many to store; the "
            "limit is 2^27 numbers. Use Autodiff(), or CauchyDeviates with fewer runs.",
        )


def as_box(nominal: Any, radius: Any) -> Box:
    """A checked box. One radius may stand for all the inputs."""
    nominal = as_real(nominal, "nominal")
    require(
        nominal.ndim <= 1 and nominal.size > 0,
        f"nominal must hold one value for each input, got shape {nominal.shape}.",
    )
    nominal = nominal.reshape(-1)
    _refuse(~(abs(nominal) < np.inf), nominal, "nominal must be finite", "input")
    radius = as_size(radius, "radius", "input")
    require_fit(radius, nominal.size)
    return Box(nominal, namespace(radius).broadcast_to(radius, nominal.shape))


def as_size(value: Any, name: str, item: str) -> Array:
    """One size or a list of them. A traced size that is negative becomes NaN."""
    size = as_real(value, name)
    require(
        size.ndim <= 1,
        f"{name} must be one number or one for each {item}, got shape {size.shape}.",
    )
    valid = (size >= 0) & (size < np.inf)
    _refuse(~valid, size, f"{name} must be zero or more, and finite", item)
    return jnp.where(valid, size, jnp.nan) if is_traced(size) else size


def require_fit(radius: Array, count: int) -> None:
    """Refuse radii that are neither one number nor one for each input."""
    require(
        radius.shape in ((), (count,)),
        f"radius must be one number or one for each of the {count} inputs, got shape "
        f"{radius.shape}.",
    )


def _refuse(wrong: Array, values: Array, rule: str, item: str) -> None:
    mask = known(wrong)
    if mask is None or not mask.any():
        return
    numbers = np.asarray(known(values))
    if not mask.ndim:
        raise ValueError(f"{rule}, got {numbers:g}.")
    places = (f"{numbers[i]:g} for {item} {i}" for i in np.flatnonzero(mask))
    raise ValueError(f"{rule}, got {listing(places)} (counting from 0).")
