"""The result of `failure_probability`."""

import equinox as eqx
import numpy as np
from jax import Array

from .._errors import is_traced


class Estimate(eqx.Module):
    """A failure probability and its sampling error.

    The arrays have the shape of the thresholds broadcast against the model's output.
    The interval covers sampling error only: it says nothing of mesh or surrogate error.

    Attributes:
        value: The estimate. A point where the model gave NaN counts as a failure.
        std_error: Its standard error, which is never zero.
        interval: (lower, upper). The lower end takes NaN points as safe and the upper
            end as failed, so it holds whichever they are.
        nan_count: The number of points where the model gave NaN.
        outside_share: The share of all points beyond the region where a surrogate was
            fitted, or None for any other model.
        outside_failure_share: The same share among the failures. Near 1, the answer
            rests on extrapolation.
        below, above: The limits that were asked for, or None.
        model_calls: The number of points.
        confidence: The level of the interval.
    """

    value: Array
    std_error: Array
    interval: tuple[Array, Array]
    nan_count: Array
    outside_share: Array | None
    outside_failure_share: Array | None
    below: Array | None
    above: Array | None
    model_calls: int = eqx.field(static=True)
    confidence: float = eqx.field(static=True)

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        rows = zip(*map(np.ravel, (self.value, *self.interval)), strict=True)
        lines = [
            f"{value:.4g}, {100 * self.confidence:g}% interval [{low:.4g}, {high:.4g}]"
            for value, low, high in rows
        ]
        notes = [f"{self.model_calls:,} model calls"]
        if np.any(self.nan_count):
            notes.append(f"{np.max(self.nan_count):,.0f} gave NaN")
        if self.outside_share is not None:
            notes.append(f"{np.max(self.outside_share):.1%} outside the fitted region")
        return "\n".join(lines) + f" ({'; '.join(notes)})"
