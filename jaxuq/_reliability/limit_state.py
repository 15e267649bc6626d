"""One failure event in standard normal space, and the base of its estimators."""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PRNGKeyArray, Scalar

from .._errors import outermost, require
from .._inputs.transform import Map, Transform, cast_floats
from .._numerics.closures import held
from .._numerics.eager import library
from .._numerics.undifferentiable import undifferentiable
from .._sampling.host import HostModel
from .._sampling.memory import BLOCK, map_points
from .._sampling.model import Model, call_model
from .._sampling.stages import tuned_jit
from .margin import Margin, fails
from .outcome import Outcome


class LimitState(eqx.Module):
    """The event that one output of a model is below or above its limit.

    It is a function of independent standard normal scores, whatever the inputs'
    distributions and correlation. An `Estimator` needs only to call it, and `dimension`,
    `fails` and `outside`. Scores should stay within ±10.
    """

    model: Any
    inputs: Transform
    below: Any
    above: Any
    output: Any
    chunk_size: int | None = eqx.field(static=True, default=None)

    @property
    def dimension(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    def __call__(self, z: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """The margin g(z), which is negative at a failure, and differentiable."""
        return self._batched(LimitState._margins, self._checked(z))

    def fails(self, z: Float[Array, "*batch d"]) -> Bool[Array, "*batch"]:
        """Whether each point fails, as it also does where the model gives NaN."""
        return fails(self(z))

    def outside(self, z: Float[Array, "*batch d"]) -> Bool[Array, "*batch"]:
        """Whether each point is beyond the region where a surrogate was fitted."""
        return self._batched(LimitState._outside, self._checked(z))

    def _checked(self, z: ArrayLike) -> Float[Array, "*batch d"]:
        z = jnp.asarray(z, dtype=float)
        require(
            z.shape[-1:] == (self.dimension,),
            f"z must have shape (..., {self.dimension}), got {z.shape}.",
        )
        return z

    @eqx.filter_jit
    def _batched(
        self, function: Callable[..., Array], z: Float[Array, "*batch d"]
    ) -> Array:
        return function(self, z.reshape(-1, self.dimension).T).reshape(z.shape[:-1])

    def _margins(self, z: Float[Array, "d k"]) -> Float[Array, " k"]:
        return self._differentiable_margin()(z)

    def _in_chunks(self, chunk_size: int | None) -> "LimitState":
        """The same event, with a method's own `chunk_size` if it has one."""
        return dataclasses.replace(self, chunk_size=chunk_size or self.chunk_size)

    def _stages(self) -> tuple[Map, Callable[[Float[Array, " d"]], Scalar]]:
        """The map from scores to inputs, and that from one point of them to its margin."""
        model: Model = cast_floats(self.model, float)

        def at(x: Float[Array, " d"]) -> Scalar:
            if isinstance(model, HostModel):
                x = undifferentiable(x, "A model on the host has no derivative.")
            y = call_model(model, x)
            y = (y[self.output] if y.ndim else y).astype(x.dtype)
            margins = [] if self.below is None else [y - self.below]
            if self.above is not None:
                # Reaching the upper limit is failure, but reaching the lower is not.
                tie = jnp.where(y == self.above, jnp.finfo(y.dtype).tiny, 0)
                margins.append(self.above - y - tie)
            return jnp.minimum(*margins) if len(margins) == 2 else margins[0]

        return self.inputs.sampling_map(), jax.jit(at)

    def _differentiable_margin(self) -> Margin:
        """The margin, differentiable in the scores and in whatever it closes over."""
        transform, at = self._stages()
        return jax.jit(lambda z: map_points(at, transform(z), self.chunk_size))

    def _margin(self) -> Margin:
        """The margin, differentiable in the scores alone.

        A caller's `grad` stops before the model, which may have no second derivative.
        """
        if outermost():
            margins = partial(self._in_blocks, LimitState._margins)
            return lambda z: margins(z).astype(float)
        return partial(held, self._differentiable_margin())

    def _in_blocks(self, function: Callable[..., Array], z: Float[Any, "d k"]) -> Any:
        """`function(self, z)` in NumPy's arrays, from one program for every large k."""
        count = z.shape[1]
        block = BLOCK if 2 * count >= BLOCK else 1 << (count - 1).bit_length()
        # A model on the host skips NaN. Any other may never return from it.
        fill = np.nan if isinstance(self.model, HostModel) else z[:, -1:]
        z = np.hstack([z, np.broadcast_to(fill, (len(z), -count % block))])
        parts = np.split(z, z.shape[1] // block, axis=1)
        return np.concatenate([_on_block(function, self, part) for part in parts])[
            :count
        ]

    def _outside(self, z: Float[Array, "d k"]) -> Bool[Array, " k"]:
        if not hasattr(self.model, "outside"):
            return library().zeros(z.shape[1], bool)
        if outermost():
            return self._in_blocks(LimitState._outside, z)
        x = self.inputs.sampling_map()(z)
        return map_points(self.model.outside, x, self.chunk_size, constant=True)


@tuned_jit
def _on_block(
    function: Callable[..., Array], limit: LimitState, z: Float[Any, "d k"]
) -> Array:
    return function(limit, z)


class ClosedLimitState(LimitState):
    """A limit state that holds as leaves all the arrays that another's functions close over.

    `inputs` and `model` are that one's two stages, each for one point. A `sign` of -1
    swaps failure and safety.
    """

    size: int = eqx.field(static=True, kw_only=True)
    sign: Any = eqx.field(default=1.0, kw_only=True)

    @classmethod
    def of(cls, limit: LimitState) -> "ClosedLimitState":
        (transform, at), point = limit._stages(), jnp.zeros(limit.dimension)
        model: Any = eqx.filter_closure_convert(at, point)
        inputs: Any = eqx.filter_closure_convert(
            lambda z: transform(z[:, None])[:, 0], point
        )
        return cls(model, inputs, None, None, None, limit.chunk_size, size=len(point))

    @property
    def dimension(self) -> int:
        return self.size

    def _stages(self) -> tuple[Map, Callable[[Float[Array, " d"]], Scalar]]:
        inputs: Any = self.inputs
        return jax.vmap(inputs, 1, 1), lambda x: self.sign * self.model(x)


class Estimator(eqx.Module):
    """A method for `failure_probability` that chooses its own points.

    A subclass declares its settings as fields, and defines `estimate`. See
    docs/extending.md.

    Attributes:
        differentiable: A class variable. Set it only if automatic differentiation of
            the outcome's `value` gives the probability's derivative. That of a count is
            zero, so by default `grad` raises.
    """

    differentiable: ClassVar[bool] = False
    # Whether the value itself rests on the margin's derivatives.
    _needs_slopes: ClassVar[bool] = False

    @property
    def _usual_calls(self) -> int:
        """Roughly the model calls for one probability, to warn of a long wait."""
        return 0

    @abc.abstractmethod
    def estimate(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        """One probability, with an interval at this level of confidence.

        It is called for each threshold and output. It is traced only if the caller of
        `failure_probability` uses `jit` or `vmap`.
        """
