"""The samples behind the report's histograms and Sobol indices.

They are few enough to hold in NumPy arrays. `propagate` and `sobol_indices` would spend
longer compiling their loops than the rest of the report takes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._assess.space import Space, sobol_scores
from .._inputs.inputs import Inputs
from .._sampling.binomial import student
from .._sensitivity.sobol import ROUNDING_ERRORS, SobolIndices, variance_parts

# Chosen: 65 samples lie beyond the outermost quantiles shown.
_SAMPLES = 2**16
# The indices are the mean of so many independent estimates, from so many points each.
_REPLICATES, _POINTS = 8, 2**10
# As `sobol_indices` has by default.
_CONFIDENCE, _TOLERANCE = 0.95, 0.05


def sample(inputs: Inputs, rng: np.random.Generator) -> Float[np.ndarray, "k d"]:
    """Points that are spread evenly over the inputs' distribution."""
    return Space.of(inputs).inputs(sobol_scores(_SAMPLES, len(inputs), rng))


def variance_shares(
    model: Callable[[np.ndarray], Any], inputs: Inputs, rng: np.random.Generator
) -> SobolIndices | None:
    """The Sobol indices of a model of many points at once, or None if it has no variance."""
    space, d = Space.of(inputs), len(inputs)
    scores = np.vstack([sobol_scores(_POINTS, 2 * d, rng) for _ in range(_REPLICATES)])
    a, b = space.inputs(scores[:, :d]), space.inputs(scores[:, d:])
    mixed = (np.where(own, b, a) for own in np.eye(d, dtype=bool))
    y = np.array([model(a), model(b), *map(model, mixed)])
    if not np.isfinite(y).all():
        return None
    centre, scale = y[:2].mean(), np.ptp(y[:2])
    if scale <= ROUNDING_ERRORS * np.finfo(float).eps * abs(centre):
        return None
    parts, whole = variance_parts((y - centre) / scale)
    largest = whole.max() / whole.sum()
    parts, whole = (
        x.reshape(*x.shape[:-1], _REPLICATES, -1).mean(-1) for x in (parts, whole)
    )
    shares = parts.mean(-1) / whole.mean()
    errors = (parts - shares[..., None] * whole).std(-1, ddof=1) / whole.mean()
    half = student(_REPLICATES, _CONFIDENCE) * errors / _REPLICATES**0.5
    fields: Any = (
        *shares,
        *zip(shares - half, shares + half, strict=True),
        np.array(whole.mean() * scale**2),
        np.zeros(()),
        inputs.names,
        y.size,
        max(half.max(), largest) <= _TOLERANCE,
    )
    return SobolIndices(*fields)
