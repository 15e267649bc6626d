"""What an estimator says of one failure event."""

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Scalar

from .._numerics.arrays import namespace
from .._numerics.eager import library

# The independent sets of points whose scatter gives an error.
REPLICATES = 16
# NaN is warned of once it makes up this share of a probability. Chosen by judgement.
NAN_SHARE = 1e-4


class EstimateStatus(enum.IntFlag):
    """What an estimator could not do: the flags that `Estimate.status` sums.

    Attributes:
        NONE: Nothing went wrong.
        NAN: The model gave NaN at some points.
        NO_FAILURES: No failure was found, so only the upper bound is informative.
        TOLERANCE_NOT_MET: The budget ran out before the interval was narrow enough.
        NO_DESIGN_POINT: The search for the design point did not converge.
        UNEVEN_WEIGHTS: A few samples carry most of the estimate.
        DISAGREEMENT: Two estimators disagree, and the interval covers both.
        NO_ERROR_ESTIMATE: The method cannot measure its own error.
        NO_CURVATURE: The boundary is not close to a paraboloid at the design point.
        GRADIENT_AT_JUMP, WRONG_DERIVATIVE, BOUNDARY_MISSED, NOISY_GRADIENT: The gradient
            cannot be trusted; see docs/gradients.md.
        NEEDS_FINER_MESH, NOT_CONVERGING, LOST_ROOTS: From `Multilevel`; see
            docs/multilevel.md.
    """

    NONE = 0
    NAN = 1
    NO_FAILURES = 2
    TOLERANCE_NOT_MET = 4
    NO_DESIGN_POINT = 8
    UNEVEN_WEIGHTS = 16
    DISAGREEMENT = 32
    NO_ERROR_ESTIMATE = 64
    NO_CURVATURE = 128
    GRADIENT_AT_JUMP = 256
    WRONG_DERIVATIVE = 512
    BOUNDARY_MISSED = 1024
    NOISY_GRADIENT = 2048
    NEEDS_FINER_MESH = 4096
    NOT_CONVERGING = 8192
    LOST_ROOTS = 16384


def flag(condition: Any, status: EstimateStatus) -> Array:
    """The status where the condition holds, and zero elsewhere."""
    return namespace(condition).where(condition, np.int32(status.value), np.int32(0))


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
        xp = library()
        return cls._make(
            [*(xp.asarray(f, float) for f in fields[:-1]), xp.int32(fields[-1])]
        )


class Details(NamedTuple):
    """What only some methods find. `Estimate` says what each field means."""

    deviations: Float[Array, " replicates"] | None = None
    beta: Scalar | None = None
    design_point: Float[Array, " d"] | None = None
    importance_factors: Float[Array, " d"] | None = None


class _Detailed(Outcome):
    """An outcome with details beside the tuple, whose length users' code may rely on."""

    details = Details()


def with_details(outcome: Outcome, details: Details) -> Outcome:
    """The outcome, from which `details_of` gets these back outside any compiled call."""
    detailed = _Detailed(*outcome)
    detailed.details = details
    return detailed


def details_of(outcome: Outcome) -> Details:
    """What `with_details` attached, if anything."""
    return getattr(outcome, "details", Details())


def replicate_error(
    totals: Float[Array, "replicates ..."],
) -> Float[Array, "..."]:
    """The standard error of the sum of the replicates' totals, of any size in float32."""
    size = jnp.maximum(jnp.abs(totals).max(axis=0), jnp.finfo(float).tiny)
    return size * jnp.std(totals / size, axis=0, ddof=1) * REPLICATES**0.5


def log_normal_interval(value: Scalar, half: Scalar) -> tuple[Scalar, Scalar]:
    """value ± half on a logarithmic scale, which suits a skewed, positive estimate."""
    xp = library()
    factor = xp.exp(half / xp.where(value > 0, value, 1))
    return xp.clip(value / factor, 0, 1), xp.clip(value * factor, 0, 1)
