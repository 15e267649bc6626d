"""One quantity on several meshes: its checks, its precision and how it behaves."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from .._display import show_fields
from .._errors import (
    Numbers,
    as_real,
    is_traced,
    known,
    listing,
    require,
    require_float64,
)
from .._numerics.arrays import finite_rows
from .._numerics.roots import bisect
from .._runs.meshes import SAME_MESH

MOST_MESHES = 32
# Derived: rounding can part two equal values by one step of their last digit, not by two.
SETTLED_STEPS = 1.5
# Chosen: the relative error that a few operations in float64 leave.
_ROUNDING = 8 * np.finfo(np.float64).eps
# Chosen: differences of this many steps of the last digit are good to 1%, and taken as exact.
_RESOLVED_STEPS = 100

Result = TypeVar("Result")


class Behaviour(enum.IntEnum):
    """What the three finest meshes show."""

    MONOTONE = 0
    OSCILLATORY = 1
    DIVERGENT = 2
    CONVERGED = 3
    INVALID = 4


class Convergence(eqx.Module):
    """An estimate from one quantity on several meshes.

    Attributes:
        value: The estimate, in the shape of y without its first axis.
        interval: (lower, upper), in the units of y.
        order: The order of convergence, or NaN where the data give none.
        h, y: The data, finest mesh first.
        code: `behaviour` as an integer, for use under `jit`.
    """

    value: Float[Array, "*field"]
    interval: tuple[Float[Array, "*field"], Float[Array, "*field"]]
    order: Float[Array, "*field"]
    code: Int[Array, "*field"]
    h: Float[Array, " n"]
    y: Float[Array, " n *field"]

    @property
    def behaviour(self) -> Any:
        """One of "monotone", "oscillatory", "divergent" or "converged".

        A field gives an array of them. It is "invalid" for bad data that `jit` or `vmap`
        hid from the checks.
        """
        words = np.array([each.name.lower() for each in Behaviour])[
            np.asarray(self.code)
        ]
        return str(words) if words.ndim == 0 else words

    def __repr__(self) -> str:
        return show_fields(self, "behaviour")

    def __str__(self) -> str:
        if is_traced(self) or self.value.ndim:
            return repr(self)
        lower, upper = self.interval
        return (
            f"{self.value:.7g} in [{lower:.7g}, {upper:.7g}]; {self.behaviour}, "
            f"order {self.order:.3g}"
        )


class Series(NamedTuple):
    """Mesh sizes and their values, from the finest mesh to the coarsest."""

    h: Float[Array, " n"]
    y: Float[Array, " n *field"]


def checked_series(
    h: Numbers, y: Numbers, least: int, name: str, hint: str = ""
) -> Series:
    """The series in order, if it has `least` meshes. Errors name the function `name`."""
    require_float64("Mesh extrapolation")
    sizes, values = as_real(h, "h"), as_real(y, "y")
    require(
        sizes.ndim == 1 and values.shape[:1] == sizes.shape and values.size > 0,
        f"h and y must hold one entry for each mesh, got shapes {sizes.shape} and "
        f"{values.shape}.",
    )
    require(
        len(sizes) >= least,
        f"{name} needs {least} meshes or more, got {len(sizes)}.{hint}",
    )
    require(
        len(sizes) <= MOST_MESHES,
        f"{name} takes at most {MOST_MESHES} meshes, got {len(sizes)}. Keep the finest.",
    )
    require(
        (sizes > 0) & (sizes < np.inf),
        f"h must be positive mesh sizes, with no NaN; got {known(sizes)}.",
    )
    if (seen := known(values)) is not None and not np.isfinite(seen).all():
        rows = np.flatnonzero(~finite_rows(seen))
        raise ValueError(
            f"y is NaN or infinite on mesh {listing(rows)} (counting from 0). Run that "
            "mesh again, or leave it out."
        )
    if (seen := known(sizes)) is None:
        order = jnp.argsort(sizes)
        return Series(sizes[order], jnp.asarray(values)[order])
    rising = np.sort(seen)
    repeats = rising[1:][np.diff(rising) <= SAME_MESH * rising[1:]]
    require(
        not len(repeats), f"h = {listing(repeats)} is repeated. Give each mesh once."
    )
    return Series(sizes[np.argsort(seen)], values[np.argsort(seen)])


def printed_step(y: Float[Array, " n"]) -> Float[Array, ""]:
    """The step of the last digit that the values were printed or stored with.

    Values of three digits or fewer, such as 2, 5 and 17, are taken to be exact.
    """
    y = lax.stop_gradient(y)
    size = jnp.abs(y).max()
    lead = jnp.floor(jnp.log10(jnp.where(size > 0, size, 1)))
    steps = 10.0 ** (lead - jnp.arange(2, 13))
    counts = y / steps[:, None]
    whole = jnp.all(jnp.abs(counts - jnp.round(counts)) <= 2e-15 * jnp.abs(counts), 1)
    printed = jnp.where(whole & ~whole[0], steps, 0).max()
    single = jnp.where(jnp.all(y == lax.reduce_precision(y, 8, 23)), 2.0**-23 * size, 0)
    return jnp.maximum(jnp.maximum(printed, single), _ROUNDING * size)


def resolution(y: Float[Array, " n"]) -> Float[Array, ""]:
    """`printed_step` where it matters to the differences, and otherwise rounding error.

    A change of units hides the printed digits, and so should rarely change a result.
    """
    step, y = printed_step(y), lax.stop_gradient(y)
    matters = jnp.abs(jnp.diff(y)).min() < _RESOLVED_STEPS * step
    return jnp.where(matters, step, _ROUNDING * jnp.abs(y).max())


def observed_order(
    h: Float[Array, " n"], y: Float[Array, " n *field"]
) -> Float[Array, "*field"]:
    """The p with y = y0 + a h^p on three meshes, along the first axis of y.

    It is negative if they diverge, and NaN if they are not monotone.
    """
    fine, coarse = jnp.log(h[1] / h[0]), jnp.log(h[2] / h[1])
    seen = jnp.log((y[2] - y[1]) / (y[1] - y[0]))

    def excess(p: Float[Array, "*field"]) -> Float[Array, "*field"]:
        rise = jnp.maximum(p, 0) * coarse + jnp.minimum(p, 0) * fine
        return (
            rise
            + jnp.log(jnp.expm1(-abs(p) * coarse) / jnp.expm1(-abs(p) * fine))
            - seen
        )

    # Uneven limits keep the bisection off p = 0, where the ratio is 0 / 0.
    return bisect(excess, jnp.full_like(seen, -1000.0), jnp.full_like(seen, 1013.0))


def classify(
    h: Float[Array, " n"], y: Float[Array, " n"], step: Float[Array, ""]
) -> Int[Array, ""]:
    """The `Behaviour` of the three finest meshes, given the `resolution` of y."""
    valid = jnp.isfinite(y).all() & (h[0] > 0) & (jnp.diff(h) > 0).all()
    fine = y[1] - y[0]
    code = jnp.int32(Behaviour.MONOTONE)
    if len(h) > 2:
        ratio = (y[2] - y[1]) / fine
        # Monotone data converge only if they beat the ratio of y = log h.
        least = jnp.log(h[2] / h[1]) / jnp.log(h[1] / h[0]) * (1 + 1e-9)
        code = jnp.where(ratio > least, code, Behaviour.DIVERGENT.value)
        code = jnp.where(ratio < 0, Behaviour.OSCILLATORY.value, code)
        settled = jnp.maximum(abs(fine), abs(y[2] - y[1])) <= SETTLED_STEPS * step
        code = jnp.where(settled, Behaviour.CONVERGED.value, code)
    code = jnp.where(
        abs(fine) <= _ROUNDING * abs(y).max(), Behaviour.CONVERGED.value, code
    )
    return jnp.where(valid, code, Behaviour.INVALID.value)


def over_field(
    function: Callable[[Float[Array, " n"]], Result], y: Float[Array, " n *field"]
) -> Result:
    """Apply a function of one series to y of shape (n, ...), in bounded memory."""
    if y.ndim == 1:
        return function(y)
    results = lax.map(function, y.reshape(len(y), -1).T, batch_size=1024)
    return jax.tree.map(lambda x: x.reshape(*y.shape[1:], *x.shape[1:]), results)
