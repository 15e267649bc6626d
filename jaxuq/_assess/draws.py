"""The failure probability on each of many surfaces drawn from a process."""

import numpy as np
from jaxtyping import Float

from .._surrogates.process.factor import low_rank_root
from .._surrogates.process.paths import ROUNDING, student_scales
from .event import Event
from .sample import WeightedSample
from .space import sobol_scores

DRAWS = 1024
_EVEN_MODES = 8


def drawn_probabilities(
    event: Event, strata: WeightedSample, h: float | None, rng: np.random.Generator
) -> Float[np.ndarray, " draws"]:
    """The probabilities, with the surfaces as uncertain as they are on one mesh or at 0."""
    p, count = event.posterior, len(strata.z)
    central = event.predict(strata.z)
    found = central if h is None else event.predict(strata.z, np.full(count, h))
    root = low_rank_root(p.surface_covariance(found.at, found.at), ROUNDING)
    # The leading modes, which decide the quantiles, are spread evenly.
    even = sobol_scores(DRAWS, _EVEN_MODES + 1, rng).T
    rest = rng.standard_normal((count, DRAWS // 2), np.float32)
    rest = np.hstack([rest, -rest])
    scores = np.vstack([even[1:].astype(np.float32), rest])[: root.shape[1]]
    root = (found.inflation[:, None] * root).astype(np.float32)
    departure = (root @ scores) * student_scales(even[0], p.freedom).astype(np.float32)
    # What the fit takes for noise may be fine detail of the true surface. In half of the
    # draws it is.
    detail = np.float32(np.exp(p.learned.hyper.noise))
    departure[:, ::2] += detail * rest[::-1, 1::2]
    error = p.learned.mesh_error
    mesh = error.draws[rng.permutation(DRAWS) % len(error.draws)] - error.centre
    drawn = central.mean[:, None] + departure + found.at.slope @ mesh.T
    return strata.failing(strata.weights @ (strata.side * event.margin(drawn) < 0))
