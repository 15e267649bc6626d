"""What counts as failure: limits on outputs, or a limit state of inputs and outputs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._errors import Numbers, as_real, is_traced, require

# Each output has a process of its own, and each requirement a sample. Chosen so that an
# assessment of the most takes seconds.
MOST_OUTPUTS = MOST_REQUIREMENTS = 20

LimitFunction = Callable[[Array, Array], Any]


class Threshold(NamedTuple):
    """Failure is y[output] < below or y[output] >= above. A missing limit is infinite."""

    output: int
    below: float = -np.inf
    above: float = np.inf
    name: str | None = None

    @property
    def finite(self) -> list[float]:
        return [limit for limit in (self.below, self.above) if np.isfinite(limit)]

    def event(self, symbol: str) -> str:
        """The failure in symbols."""
        sides = (("<", self.below, -np.inf), (">=", self.above, np.inf))
        words = [f"{symbol} {sign} {at:g}" for sign, at, none in sides if at != none]
        return " or ".join(words) or f"{symbol} >= inf"


class Margin(NamedTuple):
    """Failure is function(x, y)[entry] < 0. An entry of None stands for each in turn.

    x holds all the inputs, and y is shaped as one row of the runs' outputs.
    """

    function: LimitFunction
    entry: int | None = 0
    name: str | None = None


Requirement = Threshold | Margin


class Stated(NamedTuple):
    """A call's requirements, and the number of outputs that they are for, if it is known."""

    requirements: tuple[Requirement, ...]
    outputs: int | None


def stated_requirements(
    name: str,
    below: Numbers | None,
    above: Numbers | None,
    limit_state: LimitFunction | None,
) -> Stated:
    """Check the limits that were given to the public function with this name."""
    if limit_state is not None:
        require(
            below is None and above is None,
            "Give either limit_state, or below and above. A limit state can return one "
            "entry for each limit.",
        )
        require(
            callable(limit_state),
            "limit_state must be a function g(x, y) of the inputs and the solver's outputs.",
        )
        return Stated((Margin(limit_state, None),), None)
    require(
        below is not None or above is not None,
        "Say what failure is: give below=, above= or both, or limit_state=. With no limit, "
        "assess_output gives the mean, the spread and the quantiles.",
    )
    require(
        not is_traced(below, above),
        f"{name} cannot run under jit, vmap or grad. Use fit and failure_probability there.",
    )
    given = {
        side: as_real(limit, side)
        for side, limit in (("below", below), ("above", above))
        if limit is not None
    }
    for side, limit in given.items():
        require(
            ~np.isnan(limit), f"{side} must not be NaN. For no limit, make it infinite."
        )
        require(
            limit.ndim <= 1 and 0 < limit.size <= MOST_OUTPUTS,
            f"{side} must hold one limit for each of at most {MOST_OUTPUTS} outputs.",
        )
    counts = {limit.size for limit in given.values()}
    require(
        len(counts) == 1,
        "below and above must each hold one limit for each output, infinite for none.",
    )
    outputs = counts.pop()
    low = np.ravel(given.get("below", np.full(outputs, -np.inf)))
    high = np.ravel(given.get("above", np.full(outputs, np.inf)))
    require(
        low <= high,
        "below must not exceed above, or every output fails. Swap them if they are "
        "reversed. For no limit, below is -inf and above is inf.",
    )
    each = [*map(Threshold, range(outputs), low.tolist(), high.tolist())]
    if outputs > 1:
        require(
            (low < np.inf) & (high > -np.inf),
            "A limit of below=inf or above=-inf always fails. For no limit, below is -inf "
            "and above is inf.",
        )
        each = [one for one in each if one.finite]
        require(bool(each), "Every limit is infinite, so nothing can fail.")
    return Stated(tuple(each), outputs)
