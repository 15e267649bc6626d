"""Surfaces drawn from a process, at some points."""

import numpy as np
from jaxtyping import Float

from .._surrogates.process.factor import low_rank_root
from .._surrogates.process.paths import ROUNDING, student_scales
from .._surrogates.process.posterior import Posterior, Projection
from .space import sobol_scores

DRAWS = 1024
_EVEN_MODES = 8


def departures(
    p: Posterior,
    at: Projection,
    inflation: Float[np.ndarray, " k"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "k draws"]:
    """How far each surface is from the central one, in standardised units."""
    root = low_rank_root(p.surface_covariance(at, at), ROUNDING)
    # The leading modes, which decide the quantiles, are spread evenly.
    even = sobol_scores(DRAWS, _EVEN_MODES + 1, rng).T
    rest = rng.standard_normal((len(root), DRAWS // 2), np.float32)
    rest = np.hstack([rest, -rest])
    scores = np.vstack([even[1:].astype(np.float32), rest])[: root.shape[1]]
    root = (inflation[:, None] * root).astype(np.float32)
    departure = (root @ scores) * student_scales(even[0], p.freedom).astype(np.float32)
    # What the fit takes for noise may be fine detail of the true surface. In half of the
    # draws it is.
    departure[:, ::2] += np.float32(np.exp(p.learned.hyper.noise)) * rest[::-1, 1::2]
    error = p.learned.mesh_error
    mesh = error.draws[rng.permutation(DRAWS) % len(error.draws)] - error.centre
    return departure + at.slope @ mesh.T
