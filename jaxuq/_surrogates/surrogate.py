"""What every surrogate offers, and `fit`."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._errors import as_real, is_traced, require, require_float64
from .._numerics.unrolled import fold
from .._runs.runs import Runs, require_usable


class Surrogate(eqx.Module):
    """A fitted surface: a pytree, and a model that any sampler can run.

    Attributes:
        method: The settings of the fit.
        runs: The runs that it was fitted to.
        lower, upper: The corners of the box of inputs that the runs span.
    """

    method: eqx.AbstractVar["FitMethod"]
    runs: eqx.AbstractVar[Runs]
    lower: eqx.AbstractVar[Array]
    upper: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _predict(self, x: Array, h: Array | None) -> Array:
        """The value at one point and mesh size, with None for the continuum."""

    @abc.abstractmethod
    def _stored(self) -> dict[str, Array]:
        """The arrays that `save` writes, beside the method and the runs."""

    @property
    @abc.abstractmethod
    def diagnostics(self) -> Any:
        """Evidence on the quality of the fit."""

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The names of the inputs, if the runs had them."""
        return self.runs.names

    def __call__(self, x: ArrayLike, h: ArrayLike = 0.0) -> Array:
        """The output at inputs x and mesh size h, where h = 0 is the continuum.

        Leading axes of x, of shape (..., d), broadcast against h.
        """
        return self._apply(type(self)._predict, x, h)

    def _apply(
        self, function: Callable[..., Array], x: ArrayLike, h: ArrayLike
    ) -> Array:
        """Check x and h, and broadcast a method that is written for one point."""
        point = x if isinstance(x, Array) else as_real(x, "x")
        require(
            point.shape[-1:] == self.lower.shape,
            f"The surrogate takes {len(self.lower)} inputs, so x must have shape "
            f"(..., {len(self.lower)}); got {point.shape}.",
        )
        size = _mesh_size(h)
        continuum = not is_traced(size) and size.shape == () and size == 0
        return self._broadcast(function, point, None if continuum else size)

    @eqx.filter_jit
    def _broadcast(
        self, function: Callable[..., Array], x: Array, h: Array | None
    ) -> Array:
        one = partial(function, self)
        if x.ndim == 1 and (h is None or h.ndim == 0):
            return one(x, h)
        out = "(m)" if self.runs.y.ndim == 2 else "()"
        if h is None:
            return jnp.vectorize(one, excluded={1}, signature=f"(d)->{out}")(x, h)
        return jnp.vectorize(one, signature=f"(d),()->{out}")(x, h)

    def outside(self, x: Array) -> Array:
        """Whether one point is beyond the box that the runs span."""
        return fold(jnp.logical_or, (x < self.lower) | (x > self.upper))

    def at(self, h: ArrayLike) -> "OnMesh":
        """The surface on one mesh, as a model that still knows its fitted region."""
        return OnMesh(self, _mesh_size(h))


def _mesh_size(h: ArrayLike) -> Any:
    size = as_real(h, "h")
    require(
        (size >= 0) & (size < np.inf), "h must be a mesh size, or 0 for the continuum."
    )
    return size


class OnMesh(eqx.Module):
    """A surrogate with its mesh size fixed."""

    surrogate: Surrogate
    h: Array

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return self.surrogate.input_names

    def __call__(self, x: ArrayLike) -> Array:
        return self.surrogate(x, self.h)

    def outside(self, x: Array) -> Array:
        return self.surrogate.outside(x)


class FitMethod(eqx.Module):
    """A kind of surrogate, with its settings."""

    @abc.abstractmethod
    def _fit(self, runs: Runs) -> Surrogate:
        """Check that the runs suit this method, and fit them."""

    @abc.abstractmethod
    def _restore(self, runs: Runs, read: Callable[..., Any]) -> Surrogate:
        """Rebuild a saved surrogate. `read(name, shape, dtype)` gives a checked array."""


def fit(method: FitMethod, runs: Runs) -> Surrogate:
    """Fit a surrogate to solver runs.

    The fit works under `jit` and `vmap`, and is differentiable in the runs. Each output
    of a vector is fitted separately. It needs float64.

    Args:
        method: `Polynomial`, `Richardson`, `Rational`, `Lattice` or `GaussianProcess`.
        runs: From `evaluate`, or `Runs(x, y, h)`.

    Returns:
        A surface `s`, where `s(x)` is the continuum and `s(x, h)` is one mesh.

    Example:
        >>> design = uq.designs.box_behnken(
        ...     uq.Inputs({"a": uq.Normal(2, 0.5)}), mesh_sizes=(0.4, 0.2, 0.1)
        ... )
        >>> runs = uq.evaluate(lambda x, h: x[0] ** 2 + 5 * h**2, design)
        >>> surface = uq.fit(uq.Richardson(order=2), runs)
        >>> print(f"{surface([2.0]):.3f} {surface([2.0], 0.1):.3f}")
        4.000 4.050
    """
    if not isinstance(method, FitMethod):
        raise ValueError(
            f"method must be an instance such as Richardson() or Rational(), got {method!r}."
        )
    require_float64("Fitting a surrogate")
    require_usable(runs)
    return method._fit(runs)
