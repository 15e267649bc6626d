"""A requirement's margin, as a function of its outputs' standardised values.

A margin is negative where the requirement fails, and varies by about 1 over the runs.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Float

from .limit_function import BoundLimit
from .output import Output
from .requirements import Threshold
from .space import Scores

# A limit further off than this many spreads is out of reach, and may be infinite.
FURTHEST = 1e6
# Derived: a shorter step would lose more than ten digits of a slope to rounding.
_LEAST_STEP = 1e-6

# One array for each output, each with a row for each point.
Values = Sequence[Float[np.ndarray, " k *draws"]]


class Gauge(Protocol):
    def margin(self, z: Scores, values: Values) -> Float[np.ndarray, " k *draws"]:
        """The margin at points with these scores of all the inputs."""

    def slopes(self, z: Scores, values: Values, steps: Values) -> Values:
        """Its slope in each value, over that step to either side."""


class ThresholdGauge:
    """The distance of one output from the nearer of its limits."""

    def __init__(self, threshold: Threshold, output: Output) -> None:
        p = output.posterior
        self._sign = p.sign if p.learned.warp.logarithmic else 1
        self._below, self._above = (
            -np.inf
            if p.learned.warp.logarithmic and limit * p.sign <= 0
            else output.standard(limit)
            for limit in (threshold.below, threshold.above)
        )

    def _sides(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._sign * (v - self._below), self._sign * (self._above - v)

    def margin(self, z: Scores, values: Values) -> Float[np.ndarray, " k *draws"]:
        return np.clip(np.minimum(*self._sides(values[0])), -FURTHEST, FURTHEST)

    def slopes(self, z: Scores, values: Values, steps: Values) -> Values:
        return [np.where(np.less(*self._sides(values[0])), self._sign, -self._sign)]


class LimitGauge:
    """A limit state over its spread. Where it is NaN it counts as failed, by `FURTHEST`."""

    def __init__(
        self, limit: BoundLimit, outputs: dict[int, Output], spread: float
    ) -> None:
        self._limit, self._outputs, self._spread = limit, outputs, spread

    def margin(self, z: Scores, values: Values) -> Float[np.ndarray, " k *draws"]:
        pairs = zip(self._outputs.items(), values, strict=True)
        with np.errstate(over="ignore"):
            y = {column: output.posterior.output(v) for (column, output), v in pairs}
            margin = self._limit(z, y) / self._spread
        return np.where(
            np.isnan(margin), -FURTHEST, np.clip(margin, 1 - FURTHEST, FURTHEST)
        )

    def slopes(self, z: Scores, values: Values, steps: Values) -> Values:
        """Secants, which see a corner or a plateau where a derivative would not."""
        steps = np.maximum(np.abs(steps), _LEAST_STEP)  # type: ignore[assignment]
        signs = np.kron(np.eye(len(values)), [1, -1])
        moved = (
            np.array(values)[..., None] + np.array(steps)[..., None] * signs[:, None]
        )
        ends = self.margin(z, list(moved)).T
        defined = np.minimum(ends[::2], ends[1::2]) > -FURTHEST
        return list(defined * (ends[::2] - ends[1::2]) / (2 * np.array(steps)))
