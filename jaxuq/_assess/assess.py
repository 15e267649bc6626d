"""The whole job in one call."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._errors import as_confidence, require
from .._inputs.inputs import Inputs
from .._runs.runs import Runs
from .band import band
from .cloud import resolve
from .event import Event, checked_event
from .result import Assessment, Budget
from .verdict import verdict


def assess(
    runs: Runs,
    inputs: Inputs,
    *,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
    order: float | None = None,
    confidence: float = 0.95,
    key: Array,
) -> Assessment:
    """The failure probability of the continuum, with an interval that includes the mesh.

    It fits a `GaussianProcess`, which chooses its own scale and terms, and computes the
    probability on a thousand surfaces drawn from it at h = 0. A rare failure is sampled
    as by `Adaptive`. Print the result, and read its verdict.

    Args:
        runs: At most 2000 runs of one output, on three meshes if possible.
        inputs: The distribution of the inputs.
        below, above: Failure is y < below or y >= above. Give one or both.
        order: The solver's formal order of convergence. It narrows the interval only as
            far as the runs confirm it.
        confidence: The level of the interval, at most 0.995.
        key: A JAX random key.
    """
    confidence = as_confidence(confidence)
    require(
        confidence <= 0.995, "confidence must be at most 0.995: it rests on 1024 draws."
    )
    surface, low, high = checked_event(
        runs, inputs, (below, above), order, key, "assess"
    )
    event = Event.on(surface, inputs, low, high)
    found = band(event, resolve(event, key), key, np.array(confidence))
    require(
        np.isfinite([found.value, found.lower, found.upper]),
        "The Gaussian process could not be fitted to these runs. Look for outputs of "
        "wildly different sizes, which a failed solve can leave.",
    )
    return Assessment(
        found.value,
        (found.lower, found.upper),
        Budget(*np.asarray(found.shares).tolist()),
        *verdict(surface, found),
        surface,
        found.point,
        inputs,
        None if low is None else float(low),
        None if high is None else float(high),
        confidence,
        key,
    )
