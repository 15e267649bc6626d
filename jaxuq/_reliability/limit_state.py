"""One failure event in standard normal space, and what an estimator says of it."""

import abc
import enum
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PRNGKeyArray, Scalar

from .._errors import require
from .._inputs.transform import Transform, cast_floats
from .._sampling.loop import Model, call_model

# Maps scores to margins, which are negative where the model fails.
Margin = Callable[[Float[Array, "d k"]], Float[Array, " k"]]

# No estimator looks further out than this, where the normal tail is 1e-21.
MOST_SCORE = 9.5
# NaN is warned of once it makes up this share of a probability. Chosen by judgement.
NAN_SHARE = 1e-4


class EstimateStatus(enum.IntFlag):
    """What an estimator could not do: the flags that `Estimate.status` sums."""

    NONE = 0
    NAN = 1
    NO_FAILURES = 2
    TOLERANCE_NOT_MET = 4
    NO_DESIGN_POINT = 8
    UNEVEN_WEIGHTS = 16
    DISAGREEMENT = 32
    NO_ERROR_ESTIMATE = 64
    NO_CURVATURE = 128


def flag(condition: Any, status: EstimateStatus) -> Array:
    """The status where the condition holds, and zero elsewhere."""
    return jnp.where(condition, jnp.int32(status.value), jnp.int32(0))


class Outcome(NamedTuple):
    """What an `Estimator` finds for one probability. Each field is one number.

    Attributes:
        value, std_error: The estimate, with NaN outputs counted as failures.
        lower, upper: Its interval.
        calls: The number of points at which the model was evaluated.
        nan_count: The number of them where it gave NaN.
        outside: The share of the probability beyond a surrogate's fitted region, from
            `LimitState.outside`; NaN if it was not measured.
        status: A sum of `EstimateStatus` flags. By default `NAN` and `NO_FAILURES` are
            set from the fields above.
    """

    value: Scalar
    std_error: Scalar
    lower: Scalar
    upper: Scalar
    calls: Scalar
    nan_count: Any = 0
    outside: Any = math.nan
    status: Any = None

    @classmethod
    def of(cls, *fields: Any) -> "Outcome":
        """An outcome with fixed dtypes, so that branches of a `cond` agree."""
        return cls._make(
            [*(jnp.asarray(f, float) for f in fields[:-1]), jnp.int32(fields[-1])]
        )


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

    def _differentiable_margin(self) -> Margin:
        """The margin, differentiable in the scores and in whatever it closes over."""
        model: Model = cast_floats(self.model, float)
        transform = self.inputs.sampling_map()

        @jax.jit
        def margin(z: Float[Array, "d k"]) -> Float[Array, " k"]:
            y = jax.vmap(lambda x: call_model(model, x), 1, -1)(transform(z))
            y = (y[self.output] if y.ndim == 2 else y).astype(z.dtype)
            margins = [] if self.below is None else [y - self.below]
            if self.above is not None:
                # Reaching the upper limit is failure, but reaching the lower is not.
                margins.append(self.above - y - jnp.where(y == self.above, 1e-30, 0))
            return jnp.minimum(*margins) if len(margins) == 2 else margins[0]

        return margin

    def _margin(self) -> Margin:
        """The margin as a plain value."""
        margin = self._differentiable_margin()
        return lambda z: lax.stop_gradient(margin(z))

    def _outside(self, z: Float[Array, "d k"]) -> Bool[Array, " k"]:
        if not hasattr(self.model, "outside"):
            return jnp.zeros(z.shape[1], bool)
        x = self.inputs.sampling_map()(z)
        return jax.vmap(self.model.outside, 1)(lax.stop_gradient(x))


def fails(margin: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether a margin is a failure. NaN is never safe."""
    return ~(margin >= 0)


def with_gradients(
    margin: Margin,
) -> Callable[[Float[Array, "d k"]], tuple[Float[Array, " k"], Float[Array, "d k"]]]:
    """The function that gives margins and their gradients, both as plain values."""

    def both(z: Array) -> tuple[Array, Array]:
        values, pull = jax.vjp(margin, z)
        return lax.stop_gradient((values, pull(jnp.ones_like(values))[0]))

    return both


def log_normal_interval(value: Scalar, half: Scalar) -> tuple[Scalar, Scalar]:
    """value ± half on a logarithmic scale, which suits a skewed, positive estimate."""
    factor = jnp.exp(half / jnp.where(value > 0, value, 1))
    return jnp.clip(value / factor, 0, 1), jnp.clip(value * factor, 0, 1)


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

    @abc.abstractmethod
    def estimate(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        """One probability, with an interval at this level of confidence.

        It is called for each threshold and output. It is traced only if the caller of
        `failure_probability` uses `jit` or `vmap`.
        """
