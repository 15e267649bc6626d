"""The runs that would narrow an assessment most for their cost."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._assess.cloud import Cloud, boundary_weights, pick, resolve
from .._assess.event import Event, checked_event
from .._assess.verdict import distinct_meshes
from .._errors import as_count, as_positive, require
from .._inputs.inputs import Inputs
from .._runs.runs import Runs
from .._sampling.sobol import Sobol
from .._surrogates.process.gaussian_process import ONE_MESH, has_meshes
from .._surrogates.process.kernel import noise
from ..designs._design import Design, coarse_to_fine

MOST_SUGGESTED = 100
MOST_MESHES = 12
_TARGETS = 256
_NEAR, _ANYWHERE = 160, 32


class _Candidates(NamedTuple):
    """k points on each mesh, mesh by mesh, and their joint covariance with the targets."""

    x: Array
    with_targets: Array
    among: Array
    noise: Array


@eqx.filter_jit
def _candidates(
    event: Event, cloud: Cloud, sizes: Array | None, key: Array
) -> _Candidates:
    p, near = event.posterior, boundary_weights(event, cloud)
    targets = event.coded(cloud.x[pick(near, _TARGETS)])
    spread = event.inputs.sampled(Sobol(_ANYWHERE).scores(len(event.inputs), key=key))
    x = jnp.vstack([cloud.x[pick(near + 0.5 / len(near), _NEAR)], spread])
    u, t = event.coded(x), None
    if sizes is not None:
        u, t = jnp.tile(u, (len(sizes), 1)), jnp.repeat(sizes, len(x))

    def covariance(a: Array, s: Array | None) -> Array:
        (cross_a, slope_a), (cross_b, slope_b) = p.project(a, s), p.project(u, t)
        given = p.prior(a, s, u, t) - cross_a @ cross_b.T
        return (
            p.widening**2 * given + (slope_a @ p.mesh_root) @ (slope_b @ p.mesh_root).T
        )

    scatter = noise(p.learned.hyper, jnp.zeros(len(u)) if t is None else t)
    # The floor is the rounding error of the covariances.
    return _Candidates(
        x, covariance(targets, None), covariance(u, t), p.widening**2 * scatter + 1e-11
    )


def _choose(
    found: _Candidates, costs: np.ndarray, new: np.ndarray, n: int
) -> list[int]:
    """Greedily take the best gain for its cost, as if each run were then made."""
    cross, among, scatter = (np.array(a) for a in found[1:])
    mesh = np.arange(len(scatter)) // len(found.x)
    allowed, chosen = np.ones(len(scatter), bool), []
    for _ in range(n):
        variance = np.maximum(np.diagonal(among), 0) + scatter
        # The boundary's mean shift moves the probability. Its local shifts matter less,
        # but are what reveals a wrong shape.
        gain = (cross.mean(axis=0) ** 2 + 0.2 * np.mean(cross**2, axis=0)) / variance
        gain = np.where(allowed, gain, -1)
        # However cheap, a run that gains next to nothing only delays a useful one.
        worthwhile = gain >= 0.02 * gain.max()
        best = int(np.argmax(np.where(worthwhile, gain / costs[mesh], -np.inf)))
        chosen.append(best)
        allowed[best] = False
        if new[mesh[best]]:
            # One new mesh may confirm the order, which this linear forecast cannot foresee.
            allowed &= ~new[mesh] | (mesh == mesh[best])
        update = among[best] / variance[best]
        cross -= np.outer(cross[:, best], update)
        among -= np.outer(among[best], update)
    return chosen


def suggest(
    runs: Runs,
    inputs: Inputs,
    *,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
    n: int = 1,
    mesh_sizes: Sequence[float] | None = None,
    cost: Callable[[float], float] | None = None,
    order: float | None = None,
    key: Array,
) -> Design:
    """The next runs, in x and h, that narrow the interval of `assess` most for their cost.

    Small batches do best, since each learns from the last. A batch opens at most one
    mesh that has not been run.

    Args:
        runs, inputs, below, above, order: As for `assess`.
        n: The number of runs to suggest, at most 100.
        mesh_sizes: The meshes that can be run. The default is those of the runs, and one
            twice as fine as the finest.
        cost: The cost of a run, as a function of h. The default is h^-3.
        key: A JAX random key.
    """
    n = as_count(n, "n", most=MOST_SUGGESTED)
    require(
        cost is None or callable(cost), "cost must be a function of the mesh size h."
    )
    offered = None if mesh_sizes is None else coarse_to_fine(mesh_sizes)
    require(
        offered is None or len(offered) <= MOST_MESHES,
        f"mesh_sizes may hold at most {MOST_MESHES} meshes.",
    )
    surface, low, high = checked_event(
        runs, inputs, (below, above), order, key, "suggest"
    )
    require(
        runs.h is not None or offered is None,
        "mesh_sizes needs runs that have mesh sizes. Give Runs its h.",
    )
    used = np.ones(1) if runs.h is None else distinct_meshes(np.asarray(runs.h))
    sizes = np.r_[used[0] / 2, used[: MOST_MESHES - 1]] if offered is None else offered
    new = np.abs(np.log(sizes[:, None] / used)).min(axis=1) > np.log(ONE_MESH)
    costs = np.array(
        [
            as_positive(cost(float(h)) if cost else (h / used[0]) ** -3, f"cost({h:g})")
            for h in sizes
        ]
    )
    event = Event.on(surface, inputs, low, high)
    if has_meshes(runs):
        found = _candidates(
            event, resolve(event, key), sizes / np.asarray(surface.mesh_scale), key
        )
        mesh, rows = np.divmod(_choose(found, costs, new, n), len(found.x))
    else:
        found = _candidates(event, resolve(event, key), None, key)
        rows = np.array(_choose(found, np.ones(1), np.zeros(1, bool), n))
        # One mesh says nothing of mesh error, so any other is worth more than it.
        mesh = np.full(
            n, np.argmin(np.where(new, costs, 1e300 if new.any() else costs))
        )
    h = None if runs.h is None else sizes[mesh]
    return Design(np.asarray(found.x)[rows], h, names=inputs.names)
