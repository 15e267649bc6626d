"""Studies of the calibration benchmark: a problem, meshes, a limit and the truth."""

import zlib
from typing import NamedTuple

import numpy as np

from .marginals import to_inputs
from .problem import Family, Problem
from .truth import lower_tail

__all__ = ["Case", "draw_case", "to_inputs"]

# Problems are finite within this many normal scores. Beyond lies 1e-12 for each input.
REACH = 7.0


class Case(NamedTuple):
    """One study.

    Attributes:
        problem: The model and its inputs.
        mesh_sizes: Three sizes, from the coarsest.
        limit: The output fails strictly beyond this, on `problem.side`.
        probability: The continuum's probability of failure.
        relative_error: The standard error of `probability`, as a share of it.
    """

    problem: Problem
    mesh_sizes: tuple[float, ...]
    limit: float
    probability: float
    relative_error: float


def draw_case(family: Family, seed: int) -> Case:
    """The study that the family's name and the seed decide.

    The probability aimed at is log-uniform up to 0.1: from 1e-6 for even seeds, and
    from 1e-3 for odd ones.
    """
    root = np.random.default_rng([zlib.crc32(family.name.encode()), seed])
    posing, choosing, sampling = root.spawn(3)
    problem = family.draw(posing)
    sizes = _mesh_sizes(problem, choosing.uniform(1.3, 2))
    target = 10 ** choosing.uniform(-3 if seed % 2 else -6, -1)
    sign = {"below": 1, "above": -1}[problem.side]

    def response(z: np.ndarray) -> np.ndarray:
        y = problem.exact(to_inputs(problem.inputs, np.clip(z, -REACH, REACH)))
        broken = ~np.isfinite(y)
        if np.any(np.linalg.norm(z[broken], axis=1) <= REACH):
            raise ValueError(f"{family.name} is not finite within {REACH:g} scores.")
        return np.where(broken, np.inf, sign * y)

    tail = lower_tail(response, len(problem.inputs), target, sampling)
    return Case(
        problem, sizes, sign * tail.limit, tail.probability, tail.relative_error
    )


def _mesh_sizes(problem: Problem, ratio: float) -> tuple[float, ...]:
    if not problem.counted:
        return tuple(problem.coarsest / ratio**level for level in range(3))
    counts = [max(1, round(1 / problem.coarsest))]
    for _ in range(2):
        # Rounding must not take the ratio below 1.3.
        counts.append(max(round(ratio * counts[-1]), -(-13 * counts[-1] // 10)))
    return tuple(1 / count for count in counts)
