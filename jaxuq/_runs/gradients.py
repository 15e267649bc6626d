"""How a run gets its gradient: by autodiff, or from the solver itself."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import as_real, require
from .._numerics.autodiff import uses_forward
from .executors import Solver

# No gradients, gradients by autodiff, or a solver that returns `(y, gradient)`.
GradientSource = bool | Literal["returned"]

_NO_AUTODIFF = (
    "gradient=True differentiates the solver with JAX, which cannot do so for this one. "
    'If it computes its own gradient, return (y, gradient) and pass gradient="returned".'
)


class WithGradient(NamedTuple):
    """A run's outputs, and their derivatives by its inputs."""

    y: Any
    gradient: Any


def require_source(gradient: Any) -> None:
    """Refuse a `gradient` argument that names no source."""
    require(
        isinstance(gradient, bool)
        or (isinstance(gradient, str) and gradient == "returned"),
        'gradient must be True, for autodiff; "returned", for a solver that returns '
        f"(y, gradient); or False. Got {gradient!r}.",
    )


def split(outcome: Any) -> Any:
    """A pair `(y, gradient)` as a `WithGradient`. Two plain outputs are no such pair."""
    pair = isinstance(outcome, tuple | list) and len(outcome) == 2
    if pair and (isinstance(outcome[1], tuple | list) or np.ndim(outcome[1])):
        return WithGradient(*outcome)
    return outcome


def checked_gradient(gradient: Any, y: Any, inputs: int, run: str = "a run") -> Any:
    """One run's gradient, as an array of the shape that its outputs call for."""
    shape = (*np.shape(y), inputs)
    require(
        gradient is not None,
        f'With gradient="returned" the solver must return (y, gradient), but in {run} it '
        "returned no array of derivatives.",
    )
    gradient = as_real(gradient, f"The solver's gradient in {run}")
    require(
        gradient.shape == shape,
        f"The solver's gradient must have shape {shape}, that of its output and then one "
        f"entry for each input; {run} gave shape {gradient.shape}.",
    )
    return gradient


@dataclasses.dataclass
class Differentiated:
    """A JAX solver that returns `(y, gradient)`, in the cheaper of the modes that it has.

    Attributes:
        float64: The caller's setting, which an executor's workers may not share.
        forward: The mode, once the first run has found it.
    """

    solver: Solver
    float64: bool
    forward: bool | None = None

    def __call__(self, x: Any, *mesh: Any) -> WithGradient:
        def outputs(x: jax.Array) -> jax.Array:
            y = self.solver(x, *mesh)
            require(
                not isinstance(split(y), WithGradient),
                'The solver returns (y, gradient), so pass gradient="returned".',
            )
            return jnp.asarray(y) * 1.0  # A whole number has no derivative.

        with jax.enable_x64(self.float64):
            x = jnp.asarray(x)
            try:
                if self.forward is None:
                    self.forward = _prefers_forward(outputs, x)
                jacobian = jax.jacfwd if self.forward else jax.jacrev
                gradient, y = jacobian(lambda x: (outputs(x),) * 2, has_aux=True)(x)
            except jax.errors.JAXTypeError as error:
                words = str(error).strip().partition("\n")[0]
                raise ValueError(f"{_NO_AUTODIFF} JAX said: {words}") from error
        return WithGradient(y, gradient)


def _prefers_forward(outputs: Solver, x: jax.Array) -> bool:
    try:
        cheaper = len(x) <= jax.eval_shape(outputs, x).size
    except jax.errors.JAXTypeError:
        # Shapes alone cannot decide a Python `if` on an input, but a real run can.
        return False
    return uses_forward(outputs, x, prefer=cheaper, refusal=_NO_AUTODIFF)
