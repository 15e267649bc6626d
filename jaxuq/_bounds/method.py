"""What every method of `bounds` provides."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
from jax import Array
from jaxtyping import Float

from .box import Box
from .model_runs import ModelRuns


class Residual(NamedTuple):
    """A quantity that is zero for a linear model."""

    value: Float[Array, " m"]
    # The most that model error can make of it, in multiples of ε.
    error_gain: float


class Linearisation(NamedTuple):
    """What a method found, for m outputs and d inputs.

    The fields that `Bounds` shares are described there.
    """

    value: Float[Array, " m"]
    spread: Float[Array, " m"]
    margin: Float[Array, "*#m"]
    # The true extremes are at least this far from `value`, as surely as the margin holds.
    inner_radius: Float[Array, " m"]
    # The signed change from raising each input by its radius.
    effects: Float[Array, "d m"] | None = None
    # Each output at its predicted highest and lowest corner.
    corners: Float[Array, "2 m"] | None = None
    residuals: tuple[Residual, ...] = ()
    sampling_margin: Float[Array, " m"] | float = 0.0
    exact_margin: Float[Array, " m"] | None = None


class Method(eqx.Module):
    """A way to linearise a model over a box."""

    @abc.abstractmethod
    def linearise(
        self, run: ModelRuns, box: Box, key: Array | None, confirm: bool | None
    ) -> Linearisation:
        """Make the runs, and estimate the output's centre and spread."""

    @property
    def confidence(self) -> float | None:
        """The chance that both bounds hold, or None if they hold in the worst case."""
        sigmas = getattr(self, "sigmas", None)
        return None if sigmas is None else math.erf(sigmas / math.sqrt(2))
