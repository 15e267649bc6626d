"""`failure_probability`: the checks on its arguments, and the choice of estimator."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from .._errors import as_confidence, as_real, known, require, warn
from .._inputs.inputs import Inputs
from .._sampling.bits import require_key
from .._sampling.devices import on_devices
from .._sampling.loop import Model, prepare, require_model
from .._sampling.sampler import Sampler
from .counting import Limits, count_failures
from .estimate import HARMLESS, PROBLEMS, Estimate
from .events import refine, search
from .limit_state import EstimateStatus, Estimator

MOST_THRESHOLDS = 100_000


def thresholds(below: ArrayLike | None, above: ArrayLike | None) -> Limits:
    """The checked limits of the failure region, as arrays or None."""
    require(
        below is not None or above is not None,
        "Say what failure is: give below= for y < below, above= for y >= above, or both.",
    )

    def checked(value: ArrayLike | None, name: str) -> Any:
        if value is None:
            return None
        array = as_real(value, name)
        require(array == array, f"{name} must not be NaN.")
        require(
            0 < array.size <= MOST_THRESHOLDS,
            f"{name} must hold 1 to {MOST_THRESHOLDS:,} thresholds, got {array.size:,}.",
        )
        return array

    low, high = checked(below, "below"), checked(above, "above")
    if low is not None and high is not None:
        try:
            np.broadcast_shapes(low.shape, high.shape)
        except ValueError:
            raise ValueError(
                f"below and above have shapes {low.shape} and {high.shape}, which do "
                "not broadcast."
            ) from None
        require(
            ~(low > high),
            "below must not exceed above, or every output fails. Failure is y < below "
            "or y >= above; swap them if they are reversed.",
        )
    return Limits(low, high)


def failure_probability(
    model: Model,
    inputs: Inputs,
    *,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
    method: Sampler | Estimator | None = None,
    confidence: float = 0.95,
    key: PRNGKeyArray,
) -> Estimate:
    """The probability that `model(x) < below` or `model(x) >= above`.

    With `method=None`, `LineSampling` or `Adaptive`, `value` is differentiable in the
    inputs' parameters, the limits, and whatever the model closes over. The derivative is
    NaN where it cannot be trusted, as for a model that jumps. Other methods raise.

    Args:
        model: A JAX function from one point of shape (d,) to a scalar or a 1-D array.
        inputs: The distribution of the point.
        below, above: One or both limits. Arrays give many probabilities from one pass,
            and broadcast against the model's output.
        method: `MonteCarlo`, `LatinHypercube`, `Sobol`, `Form`, `LineSampling`,
            `ImportanceSampling`, `SubsetSimulation`, `Adaptive`, or your own `Sampler`
            or `Estimator`. The default counts 2^20 Sobol points; for up to 64
            probabilities, it then turns to `Adaptive` for any with under 400 failures.
        confidence: The level of the interval.
        key: A JAX random key.

    Example:
        >>> inputs = uq.Inputs({"strength": uq.Normal(4, 1), "load": uq.Normal(2, 1)})
        >>> margin = lambda x: x[0] - x[1]
        >>> pf = uq.failure_probability(margin, inputs, below=0, key=jax.random.key(0))
        >>> print(f"{pf.value:.3f}")
        0.079
    """
    limits, confidence = thresholds(below, above), as_confidence(confidence)
    if isinstance(method, Estimator):
        require_model(model, inputs)
        require_key(key)
        result = search(method, model, inputs.transform, limits, key, confidence)
    elif method is None or isinstance(method, Sampler):
        job = prepare(model, inputs, method, key)
        result = on_devices(count_failures, job, *limits, confidence, method is None)
        if method is None:
            result = refine(result, model, job.inputs, limits, key)
    else:
        raise ValueError(
            "method must be an instance such as Sobol(n), LineSampling(n) or Adaptive(), "
            f"got {method!r}."
        )
    if (status := known(result.status)) is not None:
        for problem in (
            EstimateStatus(int(np.bitwise_or.reduce(status, axis=None))) & ~HARMLESS
        ):
            where = ""
            if (
                problem is EstimateStatus.NAN
                and (count := known(result.nan_count)) is not None
            ):
                where = f"{count.max():,.0f} of {np.max(result.model_calls):,.0f}"
            warn(PROBLEMS[problem].replace("at some", f"at {where or 'some'}"))
    return result
