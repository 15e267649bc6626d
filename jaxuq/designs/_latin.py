"""A space-filling design."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from .._errors import as_count, require
from .._inputs.inputs import Inputs, require_inputs
from .._sampling.latin import LatinHypercube
from ._design import MOST_RUNS, Design, coarse_to_fine


def latin_hypercube(
    inputs: Inputs,
    n: int,
    *,
    mesh_sizes: Sequence[float] | None = None,
    key: PRNGKeyArray,
) -> Design:
    """A random Latin hypercube of n runs that follows the inputs' distribution.

    Prefer it to `box_behnken` for a fixed budget of runs, or a degree above two. The
    runs are dealt evenly to the meshes, and any left over go to the coarsest ones.
    """
    require_inputs(inputs)
    n = as_count(n, "n", most=MOST_RUNS)
    h = None
    if mesh_sizes is not None:
        sizes = coarse_to_fine(mesh_sizes)
        require(n >= len(sizes), f"n = {n} runs cannot cover {len(sizes)} meshes.")
        h = np.resize(sizes, n)
    return Design(inputs.sample(LatinHypercube(n), key=key), h, names=inputs.names)
