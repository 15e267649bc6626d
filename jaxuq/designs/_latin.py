"""A space-filling design."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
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
    keep_strata: bool = False,
    key: PRNGKeyArray,
) -> Design:
    """A random Latin hypercube of n runs that follows the inputs' distribution.

    Prefer it to `box_behnken` for a fixed budget of runs, or a degree above two. The
    runs are dealt evenly to the meshes, and any left over go to the coarsest ones.

    Correlation mixes the inputs' strata, so that some hold two runs and others none.
    With `keep_strata`, each input keeps the values of the uncorrelated hypercube, in the
    order of the correlated one (Iman and Conover's rank matching).
    """
    require_inputs(inputs)
    n = as_count(n, "n", most=MOST_RUNS)
    h = None
    if mesh_sizes is not None:
        sizes = coarse_to_fine(mesh_sizes)
        require(n >= len(sizes), f"n = {n} runs cannot cover {len(sizes)} meshes.")
        h = np.resize(sizes, n)
    x = inputs.sample(LatinHypercube(n), key=key)
    if keep_strata and inputs.correlation is not None:
        apart = eqx.tree_at(lambda each: each.correlation, inputs, None)
        levels = jnp.sort(apart.sample(LatinHypercube(n), key=key), axis=0)
        # Ranks come from the scores, in which a discrete input has no ties.
        scores = LatinHypercube(n).scores(len(inputs), key=key)
        mixed = scores @ jnp.linalg.cholesky(inputs.correlation).T
        x = jnp.take_along_axis(levels, mixed.argsort(axis=0).argsort(axis=0), axis=0)
    return Design(x, h, names=inputs.names)
