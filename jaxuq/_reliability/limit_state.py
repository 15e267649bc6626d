"""One failure event in standard normal space, and what an estimator says of it."""

import abc
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inputs.transform import Transform, cast_floats
from .._sampling.loop import Model, call_model

# Maps scores of shape (d, k) to k margins, which are negative where the model fails.
Margin = Callable[[Array], Array]

# No estimator looks further out than this, where the normal tail is 1e-21.
REACH = 9.5


class Trouble(enum.IntFlag):
    """What an estimator could not do."""

    NONE = 0
    NAN = 1
    NO_FAILURES = 2
    TOLERANCE_NOT_MET = 4
    NO_DESIGN_POINT = 8
    UNEVEN_WEIGHTS = 16
    DISAGREEMENT = 32
    NO_ERROR_ESTIMATE = 64
    NO_CURVATURE = 128


def flag(condition: Any, trouble: Trouble) -> Array:
    """The trouble where the condition holds, and zero elsewhere."""
    return jnp.where(condition, jnp.int32(trouble.value), jnp.int32(0))


class Outcome(NamedTuple):
    """One probability. `outside` is the share of it beyond a surrogate's region."""

    value: Array
    std_error: Array
    lower: Array
    upper: Array
    calls: Array
    nan_count: Array
    outside: Array
    trouble: Array

    @classmethod
    def of(cls, *fields: Any) -> "Outcome":
        """An outcome with fixed dtypes, so that branches of a `cond` agree."""
        return cls._make(
            [*(jnp.asarray(f, float) for f in fields[:-1]), jnp.int32(fields[-1])]
        )


class LimitState(eqx.Module):
    """The event that one output of a model is below or above its limit."""

    model: Any
    inputs: Transform
    below: Any
    above: Any
    output: Any

    @property
    def dimension(self) -> int:
        return len(self.inputs)

    def differentiable_margin(self) -> Margin:
        """The margin, differentiable in the scores and in whatever it closes over."""
        model: Model = cast_floats(self.model, float)
        transform = self.inputs.sampling_map()

        @jax.jit
        def margin(z: Array) -> Array:
            y = jax.vmap(lambda x: call_model(model, x), 1, -1)(transform(z))
            y = (y[self.output] if y.ndim == 2 else y).astype(z.dtype)
            margins = [] if self.below is None else [y - self.below]
            if self.above is not None:
                # Reaching the upper limit is failure, but reaching the lower is not.
                margins.append(self.above - y - jnp.where(y == self.above, 1e-30, 0))
            return jnp.minimum(*margins) if len(margins) == 2 else margins[0]

        return margin

    def margin(self) -> Margin:
        """The margin as a plain value."""
        margin = self.differentiable_margin()
        return lambda z: lax.stop_gradient(margin(z))

    def outside(self, z: Array) -> Array:
        """Whether each point is beyond the region where a surrogate was fitted."""
        if not hasattr(self.model, "outside"):
            return jnp.zeros(z.shape[1], bool)
        x = self.inputs.sampling_map()(z)
        return jax.vmap(self.model.outside, 1)(lax.stop_gradient(x))


def fails(margin: Array) -> Array:
    """Whether a margin is a failure. NaN is never safe."""
    return ~(margin >= 0)


def with_slopes(margin: Margin) -> Callable[[Array], tuple[Array, Array]]:
    """The function that gives margins and their gradients, both as plain values."""

    def both(z: Array) -> tuple[Array, Array]:
        values, pull = jax.vjp(margin, z)
        return lax.stop_gradient((values, pull(jnp.ones_like(values))[0]))

    return both


def log_normal_interval(value: Array, half: Array) -> tuple[Array, Array]:
    """value ± half on a logarithmic scale, which suits a skewed, positive estimate."""
    factor = jnp.exp(half / jnp.where(value > 0, value, 1))
    return jnp.clip(value / factor, 0, 1), jnp.clip(value * factor, 0, 1)


class RareEventMethod(eqx.Module):
    """A method that searches for the failure region, so needs few model calls."""

    @abc.abstractmethod
    def _estimate(self, limit: LimitState, key: Array, confidence: float) -> Outcome:
        """Estimate one probability."""
