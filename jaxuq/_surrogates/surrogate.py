"""What every surrogate offers, and `fit`."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._display import show_fields
from .._errors import (
    Numbers,
    as_real,
    is_traced,
    listing,
    require,
    require_float64,
    warn,
)
from .._numerics.unrolled import fold
from .._runs.agreement import gradient_problems
from .._runs.runs import Runs, require_usable
from .._runs.sizes import size_labels
from .._sampling.devices import off_the_mesh
from .saved import SavedFit


class FitDiagnostics(eqx.Module):
    """The diagnostics of a surrogate that defines none of its own.

    Attributes:
        residuals: The output minus the fit, at each run.
        rmse: Their root mean square, for each output.
    """

    residuals: Float[Array, " n *m"]
    rmse: Float[Array, "*m"]

    __repr__ = show_fields


class Surrogate(eqx.Module):
    """A fitted surface: a pytree, and a model that any sampler can run.

    A subclass declares the four attributes as fields, beside its own, and defines
    `predict`. It is made by a `FitMethod`. See docs/extending.md.

    Attributes:
        method: The settings of the fit.
        runs: The runs that it was fitted to.
        lower, upper: The corners of the box of inputs that the runs span.
    """

    method: eqx.AbstractVar["FitMethod"]
    runs: eqx.AbstractVar[Runs]
    lower: eqx.AbstractVar[Float[Array, " d"]]
    upper: eqx.AbstractVar[Float[Array, " d"]]

    @abc.abstractmethod
    def predict(
        self, x: Float[Array, " d"], h: Float[Array, "*sizes"] | None
    ) -> Float[Array, "*m"]:
        """The output at one point, shaped as one row of `runs.y`.

        h is shaped as one row of `runs.h`. The continuum is h = None, or h = 0 when h is
        traced or one of an array. Calling the surrogate checks the arguments, and then
        compiles and batches this method.
        """

    def arrays(self) -> dict[str, Array]:
        """The finite arrays that `save` writes, for `FitMethod.restore` to read.

        By default they are all the fields but `method` and `runs`.
        """
        names = (field.name for field in dataclasses.fields(self))
        return {k: getattr(self, k) for k in names if k not in ("method", "runs")}

    @property
    def diagnostics(self) -> Any:
        """Evidence on the quality of the fit. By default it is `FitDiagnostics`."""
        runs = self.runs
        residuals = runs.y - self(runs.x, 0.0 if runs.h is None else runs.h)
        return FitDiagnostics(residuals, jnp.sqrt(jnp.mean(residuals**2, axis=0)))

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The names of the inputs, if the runs had them."""
        return self.runs.names

    def __call__(self, x: Numbers, h: Numbers = 0.0) -> Float[Array, "..."]:
        """The output at inputs x and mesh size h, where h = 0 is the continuum.

        Leading axes of x, of shape (..., d), broadcast against h. If the runs have k
        sizes, h has shape (..., k), or is the scalar 0; any of the k may be 0.
        """
        return self._apply(type(self).predict, x, h)

    def _apply(self, function: Callable[..., Array], x: Numbers, h: Numbers) -> Array:
        """Check x and h, and broadcast a method that is written for one point."""
        point = x if isinstance(x, Array) else as_real(x, "x")
        require(
            point.shape[-1:] == self.lower.shape,
            f"The surrogate takes {len(self.lower)} inputs, so x must have shape "
            f"(..., {len(self.lower)}); got {point.shape}.",
        )
        size = _mesh_size(h)
        if not is_traced(size) and size.shape == () and size == 0:
            return self._broadcast(function, point, None)
        return self._broadcast(function, point, self._with_every_size(size))

    @property
    def _size_shape(self) -> tuple[int, ...]:
        """The shape of h at one point: (), or (k,) for k sizes."""
        h, x = self.runs.h, self.runs.x
        # Counted from x, since a batch of surrogates has leading axes.
        return () if h is None else h.shape[x.ndim - 1 :]

    def _with_every_size(self, h: Array) -> Array:
        """Check that h ends in an axis of sizes if the runs do, and give one to 0."""
        shape = self._size_shape
        if not shape or h.shape[-1:] == shape:
            return h
        require(
            h.ndim == 0 and (shape == (1,) or h == 0),
            f"The surrogate has the sizes {listing(size_labels(self.runs))}, so h must "
            f"have shape (..., {shape[0]}), or be 0 for the continuum; got "
            f"{f'shape {h.shape}' if h.ndim else 'one size'}.",
        )
        if is_traced(h) and shape != (1,):
            h = jnp.where(h == 0, h, jnp.nan)
        return h * np.ones(shape, h.dtype)

    @eqx.filter_jit
    def _broadcast(
        self, function: Callable[..., Array], x: Array, h: Array | None
    ) -> Array:
        one = partial(function, self)
        if x.ndim == 1 and (h is None or h.shape == self._size_shape):
            return one(x, h)
        out = "(m)" if self.runs.y.ndim == 2 else "()"
        if h is None:
            return jnp.vectorize(one, excluded={1}, signature=f"(d)->{out}")(x, h)
        sizes = "(k)" if self._size_shape else "()"
        return jnp.vectorize(one, signature=f"(d),{sizes}->{out}")(x, h)

    def outside(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        """Whether one point is beyond the box that the runs span."""
        return fold(jnp.logical_or, (x < self.lower) | (x > self.upper))

    def at(self, h: Numbers) -> "OnMesh":
        """The surface on one mesh, as a model that still knows its fitted region."""
        return OnMesh(self, self._with_every_size(_mesh_size(h)))


def _mesh_size(h: Numbers) -> Any:
    size = as_real(h, "h")
    require(
        (size >= 0) & (size < np.inf), "h must be a mesh size, or 0 for the continuum."
    )
    return size


class OnMesh(eqx.Module):
    """A surrogate with its mesh size fixed."""

    surrogate: Surrogate
    h: Float[Array, "*sizes"]

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return self.surrogate.input_names

    def __call__(self, x: Numbers) -> Array:
        return self.surrogate(x, self.h)

    def outside(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        return self.surrogate.outside(x)


class FitMethod(eqx.Module):
    """A kind of surrogate, with its settings as fields.

    A subclass defines `fit`, and also `restore` if its surrogates are to be saved.

    Attributes:
        uses_gradients: Whether `fit` reads `runs.gradient`. If so, `jaxuq.fit` warns of
            gradients that are missing or that disagree with the values.
    """

    uses_gradients: ClassVar[bool] = False
    # The format version that `save` writes: the oldest that holds this method's arrays.
    _file_version: ClassVar[int] = 1

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        DEFINED_METHODS[f"{cls.__module__}.{cls.__qualname__}"] = cls

    @abc.abstractmethod
    def fit(self, runs: Runs) -> Surrogate:
        """Check that the runs suit this method, and fit them.

        Call it through `jaxuq.fit`, which first checks for float64 and finite outputs.
        """

    def restore(self, runs: Runs, saved: SavedFit) -> Surrogate:
        """Rebuild a surrogate from its runs and what `Surrogate.arrays` gave."""
        raise NotImplementedError(f"{type(self).__name__} does not define restore.")

    def settings(self) -> dict[str, Any]:
        """What `save` writes of the method: by default, its fields.

        The values are numbers, text, None, or tuples of them.
        """
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """The inverse of `settings`. By default each field is passed by keyword."""
        # Every setting must be present, since a default in its place could be wrong.
        return cls(**{f.name: settings[f.name] for f in dataclasses.fields(cls)})


# Every subclass so far, by its full name. A notebook's new definition replaces the old.
DEFINED_METHODS: dict[str, type[FitMethod]] = {}


def fit(method: FitMethod, runs: Runs) -> Surrogate:
    """Fit a surrogate to solver runs.

    The fit works under `jit` and `vmap`, except for `PolynomialChaos`, and is differentiable
    in the runs. Each output of a vector is fitted separately. It needs float64. Every method
    of jaxuq's but `Lattice` also fits the runs' gradients, if they have any.

    Args:
        method: `Polynomial`, `Richardson`, `Rational`, `PolynomialChaos`, `Lattice`,
            `GaussianProcess`, or your own `FitMethod`.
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
    for problem in gradient_problems(runs) if method.uses_gradients else ():
        warn(problem)
    with off_the_mesh():
        surrogate = method.fit(runs)
    require(
        isinstance(surrogate, Surrogate),
        f"{type(method).__name__}.fit must return a Surrogate, got "
        f"{type(surrogate).__name__}.",
    )
    return surrogate
