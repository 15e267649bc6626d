"""How the two sampling verbs reach a method that is built on them."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._inputs.inputs import Inputs


class Scheme(eqx.Module):
    """A method that takes over a whole call, with its checks and its warnings."""

    @abc.abstractmethod
    def _propagate(
        self, model: Any, inputs: Inputs, confidence: float, key: PRNGKeyArray
    ) -> Any:
        """The result of `propagate`."""

    @abc.abstractmethod
    def _failure_probability(
        self,
        model: Any,
        inputs: Inputs,
        limits: Any,
        confidence: float,
        chunk_size: int | None,
        key: PRNGKeyArray,
    ) -> Any:
        """The result of `failure_probability`, for checked `Limits`."""
