"""What a family of the calibration benchmark provides."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Problem(NamedTuple):
    """A discretised model whose continuum is known.

    Attributes:
        inputs: Independent inputs, each such as {"dist": "lognormal", "mean": 2, "std": 0.1}.
            "normal", "lognormal" and "gumbel" take mean and std, "uniform" takes lower
            and upper, and "weibull" takes shape and scale.
        solve: The output at one point of shape (d,), on a mesh of any size h. It is
            finite within 7 normal scores, and the same arguments give the same value.
        exact: The continuum at points of shape (k, d).
        side: "below" or "above": where the output fails.
        coarsest: The coarsest mesh size that an analyst would run.
        order: The order that the analyst would state, which may be wrong; or None.
        counted: Whether 1 / h must be a whole number.
    """

    inputs: list[dict[str, Any]]
    solve: Callable[[np.ndarray, float], float]
    exact: Callable[[np.ndarray], np.ndarray]
    side: str
    coarsest: float
    order: float | None
    counted: bool = False


class Family(NamedTuple):
    """Problems of one sort. `kind` is smooth, kink, modes, peak, jump or noise."""

    name: str
    kind: str
    draw: Callable[[np.random.Generator], Problem]
