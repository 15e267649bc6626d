"""Grow a lattice, everywhere or locally, until a failure probability settles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._errors import Numbers, as_count, require
from .._inputs.inputs import Inputs
from .._runs.evaluate import Solver
from .._runs.runs import Runs
from .._surrogates.lattice.lattice import Lattice
from ..designs._lattice import (
    MOST_LEVEL,
    MOST_NODES,
    distinct,
    node_count,
    unit_nodes,
    within_limits,
)
from .lattice_runs import LatticeRuns
from .lattice_sample import LatticeResult, Limits, SampledLattice
from .patches import Patches

# The first level that is believed, and that for one input. Chosen: 5 and 17 nodes along
# each axis, since fewer can all miss the same feature.
_LEAST_LEVEL, _LEAST_LEVEL_ONE_INPUT = 5, 9
# Elements with less than this share of the greatest risk wait for the next round: the
# maximum strategy of adaptive finite elements. Chosen, not tuned.
_MARKING_SHARE = 1 / 3
_OUT_OF_RUNS = (
    "the next step would pass max_runs, or the size limit of a lattice. Raise max_runs "
    "or rtol, and pass the result's .runs as runs= to go on."
)


def climb_lattice(
    solver: Solver,
    inputs: Inputs,
    *,
    below: Numbers | None = None,
    above: Numbers | None = None,
    rtol: float = 0.05,
    max_runs: int = 1000,
    mesh_sizes: Sequence[float] | None = None,
    order: float = 2,
    spread: float = 3.0,
    runs: Runs | None = None,
    samples: int = 2**18,
    key: Array,
    **options: Any,
) -> LatticeResult:
    """Go up the levels, running only new nodes, until the failure probability settles.

    Convergence is not monotone, and two levels often agree by chance. So it stops only
    at level 5 or above (9 with one input), when three levels in a row agree; their range
    is the result's `error`. Except with two inputs, it takes the odd levels only. For a
    rare failure, `refine_lattice` needs far fewer runs.

    If the solver raises or gives NaN, the exception holds the finished runs as `.runs`.

    Args:
        solver: As for `evaluate`.
        inputs: The distribution of the point.
        below, above: As for `failure_probability`. With arrays, all must settle.
        rtol: The tolerance, as a share of p or 1 - p, whichever is smaller.
        max_runs: The most runs that the surface may use, counting every mesh.
        mesh_sizes, spread: As for `designs.lattice`.
        order: As for `Lattice`.
        runs: Earlier runs on this lattice, which are not repeated.
        samples: The number of points at which each surface is sampled.
        key: A JAX random key.
        options: Passed to `evaluate`, such as `executor`.
    """
    node_runs = LatticeRuns(solver, inputs, mesh_sizes, spread, runs, options)
    sampled = SampledLattice(node_runs, Limits(below, above), rtol, samples, key)
    dimension = len(inputs)
    most = _most_nodes(node_runs, max_runs, 1)
    methods = [
        Lattice(level, order=order)
        for level in range(1, MOST_LEVEL + 1, 1 if dimension == 2 else 2)
        if within_limits(dimension, level) and node_count(dimension, level) <= most
    ]
    sampled.draw()
    values: list[np.ndarray] = []
    outputs: list[np.ndarray] = []
    with node_runs.keeping_runs():
        for method in methods:
            sampled.sample(method, unit_nodes(dimension, method.level))
            values.append(sampled.value)
            outputs = [*outputs[-2:], sampled.y]
            error = np.ptp(values[-3:], axis=0) + (np.inf if len(values) < 3 else 0)
            sampled.note(method.level, error)
            # Three levels with no failure agree, but not if the surface is still moving
            # by more than its distance from the threshold.
            moving = sampled.near_limit(np.ptp(outputs, axis=0)).any(axis=0)
            agreed = (error <= sampled.tolerance) & ~(moving & (sampled.tolerance == 0))
            if method.level >= _trusted_level(dimension) and agreed.all():
                return sampled.result(None)
        return sampled.result(_OUT_OF_RUNS)


def refine_lattice(
    solver: Solver,
    inputs: Inputs,
    *,
    below: Numbers | None = None,
    above: Numbers | None = None,
    level: int | None = None,
    rtol: float = 0.05,
    max_runs: int = 1000,
    mesh_sizes: Sequence[float] | None = None,
    order: float = 2,
    spread: float = 3.0,
    runs: Runs | None = None,
    samples: int = 2**18,
    key: Array,
    **options: Any,
) -> LatticeResult:
    """Halve only the elements whose error can change the failure probability.

    An element's error is estimated from how far its runs fell from its parent's
    polynomial. Its risk is the probability that would cross the threshold if it were off
    by that much, which is large only near the failure boundary and where the inputs are
    likely. The riskiest elements are halved until the risks, whose sum is the result's
    `error`, are within the tolerance. The surface stays continuous.

    A failure region that leaves no trace at the nodes of `level` is not found.

    Args:
        level: The lattice to run in full first: 5 or more, with an even level standing
            for the odd one below it. The default is 5, or 9 with one input.

    The other arguments are as for `climb_lattice`.
    """
    node_runs = LatticeRuns(solver, inputs, mesh_sizes, spread, runs, options)
    sampled = SampledLattice(node_runs, Limits(below, above), rtol, samples, key)
    level = _trusted_level(len(inputs)) if level is None else level
    level = as_count(level, "level", _LEAST_LEVEL, MOST_LEVEL)
    method = Lattice(level - 1 + level % 2, local=True, order=order)
    most = _most_nodes(node_runs, max_runs, method.level)
    nodes = unit_nodes(len(inputs), method.level)
    sampled.draw()
    with node_runs.keeping_runs():
        sampled.sample(method, nodes)
        patches = Patches(sampled.unit, len(sampled.value))
        while patches.level < method.level:
            patches.split(np.arange(len(patches)), nodes, _continuum(sampled))
        while True:
            near_limit = sampled.near_limit(patches.errors[patches.of_point])
            # The surface is too high or too low, so only half the band can be wrong.
            risks = patches.totals(sampled.weights[:, None] * near_limit) / 2
            sampled.note(patches.level, risks.sum(axis=0))
            # The first error estimates are not believed until one has been put to the test.
            tolerance = sampled.tolerance * (len(sampled.history) > 1)
            if (risks.sum(axis=0) <= tolerance).all():
                return sampled.result(None)
            chosen: list[int] = []
            for patch in _riskiest(risks, sampled.tolerance, patches.divisible):
                grown = distinct(np.vstack([nodes, patches.finer_nodes(patch)]))
                if len(grown) <= most and patches.has_room(len(chosen) + 1):
                    nodes = grown
                    chosen.append(patch)
            if not chosen:
                return sampled.result(_OUT_OF_RUNS)
            sampled.sample(method, nodes)
            patches.split(np.array(chosen), nodes, _continuum(sampled))


def _trusted_level(dimension: int) -> int:
    """Below this level, so few runs can all miss the same feature."""
    return _LEAST_LEVEL_ONE_INPUT if dimension == 1 else _LEAST_LEVEL


def _most_nodes(node_runs: LatticeRuns, max_runs: int, level: int) -> int:
    """The nodes that the budget buys, which must cover the first level."""
    least = len(unit_nodes(len(node_runs.inputs), level)) * node_runs.meshes
    max_runs = as_count(max_runs, "max_runs")
    require(
        max_runs >= least,
        f"max_runs is {max_runs:,}, but level {level} alone takes {least:,} runs.",
    )
    return min(max_runs // node_runs.meshes, MOST_NODES)


def _continuum(sampled: SampledLattice) -> Float[np.ndarray, "nodes columns"]:
    return sampled.columns(np.asarray(sampled.surface.values[:, 0]))


def _riskiest(
    risks: Float[np.ndarray, "patches columns"],
    tolerance: Float[np.ndarray, " columns"],
    allowed: Bool[np.ndarray, " patches"],
) -> Int[np.ndarray, " chosen"]:
    """The elements to halve next, the most urgent first; one, if none is urgent."""
    totals = risks.sum(axis=0)
    excess = totals > tolerance
    if not excess.any():
        shares = risks / np.where(totals > 0, totals, 1)
        return np.flatnonzero(allowed)[shares[allowed].max(axis=1).argsort()[-1:]]
    shares = risks[:, excess] / totals[excess] * allowed[:, None]
    urgency = shares.max(axis=1)
    ranked = np.argsort(-urgency, kind="stable")
    # Stop once the rest are within the tolerance, or could wait for the next round.
    rest = totals - np.cumsum(risks[ranked], axis=0) + risks[ranked]
    return ranked[
        (rest > tolerance).any(axis=1)
        & (urgency[ranked] > _MARKING_SHARE * urgency.max())
    ]
