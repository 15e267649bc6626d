"""What every method of `bounds` provides."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
from jax import Array

from .box import Box
from .runner import Runner


class Linearisation(NamedTuple):
    """What a method found, with the m outputs on the last axis.

    The fields that `Bounds` shares are described there.
    """

    value: Array
    spread: Array
    margin: Array
    # The true extremes are at least this far from `value`, as surely as the margin holds.
    reach: Array
    # The signed change from raising each input by its radius, of shape (d, m).
    effects: Array | None = None
    # Each output at its predicted highest and lowest corner, of shape (2, m).
    corners: Array | None = None
    # Quantities that are zero for a linear model, each with the most that model error
    # can make of it, in multiples of ε.
    residuals: tuple[tuple[Array, float], ...] = ()
    sampling_margin: Array | float = 0.0
    exact_margin: Array | None = None


class Method(eqx.Module):
    """A way to linearise a model over a box."""

    @abc.abstractmethod
    def linearise(
        self, run: Runner, box: Box, key: Array | None, confirm: bool | None
    ) -> Linearisation:
        """Make the runs, and estimate the output's centre and spread."""

    @property
    def confidence(self) -> float | None:
        """The chance that both bounds hold, or None if they hold in the worst case."""
        sigmas = getattr(self, "sigmas", None)
        return None if sigmas is None else math.erf(sigmas / math.sqrt(2))
