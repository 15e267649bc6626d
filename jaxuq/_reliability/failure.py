"""`failure_probability`: the checks on its arguments, and the choice of estimator."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._errors import as_confidence, as_real, known, require, warn
from .._inputs.inputs import Inputs
from .._sampling.loop import Model, prepare
from .._sampling.sampler import Sampler
from .counting import count_failures
from .estimate import Estimate

MOST_THRESHOLDS = 100_000


def thresholds(below: ArrayLike | None, above: ArrayLike | None) -> tuple[Any, Any]:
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
    return low, high


def failure_probability(
    model: Model,
    inputs: Inputs,
    *,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
    method: Sampler | None = None,
    confidence: float = 0.95,
    key: Array,
) -> Estimate:
    """The probability that `model(x) < below` or `model(x) >= above`.

    The estimate is a count, so `jax.grad` of it raises.

    Args:
        model: A JAX function from one point of shape (d,) to a scalar or a 1-D array.
        inputs: The distribution of the point.
        below, above: One or both limits. Arrays give many probabilities from one pass,
            and broadcast against the model's output.
        method: `MonteCarlo`, `LatinHypercube` or `Sobol`; by default `Sobol(2**20)`.
        confidence: The level of the interval.
        key: A JAX random key.

    Example:
        >>> inputs = uq.Inputs({"strength": uq.Normal(4, 1), "load": uq.Normal(2, 1)})
        >>> margin = lambda x: x[0] - x[1]
        >>> pf = uq.failure_probability(margin, inputs, below=0, key=jax.random.key(0))
        >>> print(f"{pf.value:.3f}")
        0.079
    """
    arguments = prepare(model, inputs, method, key)
    result = count_failures(
        arguments, *thresholds(below, above), as_confidence(confidence)
    )
    if (count := known(result.nan_count)) is not None and count.any():
        warn(
            f"The model gave NaN at {count.max():,.0f} of {result.model_calls:,} "
            "points. They count as failures, and the interval spans both readings."
        )
    return result
