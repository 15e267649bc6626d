"""Grow a lattice, everywhere or locally, until a failure probability settles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._errors import as_count, require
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
from .lattice_runs import Ledger
from .lattice_sample import Campaign, LatticeResult
from .patches import Patches

_LEAST_LEVEL = 5
_OUT_OF_RUNS = (
    "the next step would pass max_runs, or the size limit of a lattice. Raise max_runs "
    "or rtol, and pass the result's .runs as runs= to go on."
)


def climb_lattice(
    solver: Solver,
    inputs: Inputs,
    *,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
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
    ledger = Ledger(solver, inputs, mesh_sizes, spread, runs, options)
    campaign = Campaign(ledger, (below, above), rtol, samples, key)
    dimension = len(inputs)
    most = _most_nodes(ledger, max_runs, 1)
    methods = [
        Lattice(level, order=order)
        for level in range(1, MOST_LEVEL + 1, 1 if dimension == 2 else 2)
        if within_limits(dimension, level) and node_count(dimension, level) <= most
    ]
    campaign.draw()
    values: list[np.ndarray] = []
    outputs: list[np.ndarray] = []
    with ledger.keeping_runs():
        for method in methods:
            campaign.sample(method, unit_nodes(dimension, method.level))
            values.append(campaign.value)
            outputs = [*outputs[-2:], campaign.y]
            error = np.ptp(values[-3:], axis=0) + (np.inf if len(values) < 3 else 0)
            campaign.note(method.level, error)
            # Three levels with no failure agree, but not if the surface is still moving
            # by more than its distance from the threshold.
            moving = campaign.doubtful(np.ptp(outputs, axis=0)).any(axis=0)
            agreed = (error <= campaign.tolerance) & ~(
                moving & (campaign.tolerance == 0)
            )
            if method.level >= _trusted_level(dimension) and agreed.all():
                return campaign.result(None)
        return campaign.result(_OUT_OF_RUNS)


def refine_lattice(
    solver: Solver,
    inputs: Inputs,
    *,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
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
    ledger = Ledger(solver, inputs, mesh_sizes, spread, runs, options)
    campaign = Campaign(ledger, (below, above), rtol, samples, key)
    level = _trusted_level(len(inputs)) if level is None else level
    level = as_count(level, "level", _LEAST_LEVEL, MOST_LEVEL)
    method = Lattice(level - 1 + level % 2, local=True, order=order)
    most = _most_nodes(ledger, max_runs, method.level)
    nodes = unit_nodes(len(inputs), method.level)
    campaign.draw()
    with ledger.keeping_runs():
        campaign.sample(method, nodes)
        patches = Patches(campaign.unit, len(campaign.value))
        while patches.level < method.level:
            patches.split(np.arange(len(patches)), nodes, _continuum(campaign))
        while True:
            doubtful = campaign.doubtful(patches.errors[patches.of_point])
            # The surface is too high or too low, so only half the band can be wrong.
            risks = patches.totals(campaign.weights[:, None] * doubtful) / 2
            campaign.note(patches.level, risks.sum(axis=0))
            # The first forecasts are not believed until one has been put to the test.
            tolerance = campaign.tolerance * (len(campaign.history) > 1)
            if (risks.sum(axis=0) <= tolerance).all():
                return campaign.result(None)
            chosen: list[int] = []
            for patch in _riskiest(risks, campaign.tolerance, patches.divisible):
                grown = distinct(np.vstack([nodes, patches.finer_nodes(patch)]))
                if len(grown) <= most and patches.has_room(len(chosen) + 1):
                    nodes = grown
                    chosen.append(patch)
            if not chosen:
                return campaign.result(_OUT_OF_RUNS)
            campaign.sample(method, nodes)
            patches.split(np.array(chosen), nodes, _continuum(campaign))


def _trusted_level(dimension: int) -> int:
    """Below this level, so few runs can all miss the same feature."""
    return 9 if dimension == 1 else _LEAST_LEVEL


def _most_nodes(ledger: Ledger, max_runs: int, level: int) -> int:
    """The nodes that the budget buys, which must cover the first level."""
    least = len(unit_nodes(len(ledger.inputs), level)) * ledger.meshes
    max_runs = as_count(max_runs, "max_runs")
    require(
        max_runs >= least,
        f"max_runs is {max_runs:,}, but level {level} alone takes {least:,} runs.",
    )
    return min(max_runs // ledger.meshes, MOST_NODES)


def _continuum(campaign: Campaign) -> np.ndarray:
    return campaign.columns(np.asarray(campaign.surface.values[:, 0]))


def _riskiest(risks: np.ndarray, tolerance: np.ndarray, allowed: np.ndarray) -> Any:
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
        (rest > tolerance).any(axis=1) & (urgency[ranked] > urgency.max() / 3)
    ]
