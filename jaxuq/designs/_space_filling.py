"""A first design that fills standard normal space, out into its tails."""

import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri

from .._errors import as_count, require
from .._inputs.inputs import Inputs, require_inputs
from .._sampling.bits import require_key
from .._sampling.generator import generator
from ._design import Design, MeshSizes
from ._meshes import mesh_star, on_meshes

MOST_POINTS = 2000
# Each input reaches this many normal scores. Derived: a normal input with 30% scatter
# then stays positive.
_REACH = 3.2
# The rest are tuned on the development families of the calibration benchmark.
_POINTS_PER_INPUT, _MORE_POINTS = 4, 4
# The scores' variance is 1 + this / inputs, so that the points lie about as far out as
# the boundary of a rare failure, whatever the number of inputs.
_WIDENING = 4.0
_MOST_REPEATED = 5
# The same for runs that have gradients.
_SLOPED_POINTS, _INPUTS_PER_POINT, _SLOPED_REPEATS = 8, 5, 2
# Chosen to keep the runs few, where several sizes each need their own repeats.
_MOST_REPEATED_OF_SEVERAL = 3
_SWAPS = 1000
# A swap must gain more than rounding could, so that every machine makes the same ones.
_GAIN = 1e-9


def space_filling(
    inputs: Inputs,
    n: int | None = None,
    *,
    mesh_sizes: MeshSizes | None = None,
    key: Array,
    gradient: bool = False,
) -> Design:
    """A Latin hypercube in normal scores, spread evenly and widened into the tails.

    It is the first design of `run_study`. Prefer it to `box_behnken` for `assess`: no two
    points share a level of any input, so a kink or a ripple cannot hide between levels.
    The points are on the middle mesh. The median and a few others are repeated on the
    other meshes, to show the mesh error and how it varies. With several sizes, each
    repeat changes one of them, and the median is run once more for each pair of sizes,
    with both changed, to show how they interact.

    Args:
        inputs: The points reach a normal score of ±3.2 in each input, which is 3.2
            standard deviations for a normal one. They follow any correlation.
        n: The number of runs, at most 2000. The default is 4 d + 4 points for d inputs,
            and d + 1 repeats, up to 5, on each other mesh; up to 3 with several sizes.
        mesh_sizes: Usually three, in any order. For several sizes, a mapping such as
            `{"dx": (0.4, 0.2, 0.1), "dt": (0.02, 0.01, 0.005)}`. A size with one level
            stays fixed.
        key: A JAX random key.
        gradient: Whether the runs will have gradients. The default is then 8 + d / 5 points
            and 2 repeats, since each run shows every input's effect.
    """
    require_inputs(inputs)
    require_key(key)
    star = None if mesh_sizes is None else mesh_star(mesh_sizes)
    others, pairs = (0, 0) if star is None else (len(star.others), len(star.pairs))
    d, most = len(inputs), _MOST_REPEATED_OF_SEVERAL if pairs else _MOST_REPEATED
    count, repeats = _POINTS_PER_INPUT * d + _MORE_POINTS, min(d + 1, most)
    if gradient:
        count, repeats = _SLOPED_POINTS + d // _INPUTS_PER_POINT, _SLOPED_REPEATS
    if n is not None:
        least = 2 + (1 if gradient else d)
        n = as_count(n, "n", least + others + pairs, MOST_POINTS) - pairs
        share = n / (count + repeats * others)
        repeats = max(min(int(share * repeats), (n - least) // max(others, 1)), 1)
        count = n - repeats * others
    require(count <= MOST_POINTS, f"space_filling takes at most {MOST_POINTS} runs.")
    rng = generator(key)
    z = np.vstack([np.zeros(d), _hypercube(count - 1, d, rng)])
    x = _inputs_at(inputs, z)
    if star is None:
        return Design(x, names=inputs.names)
    repeated = x[_spread_rows(z, repeats, spanning=pairs > 0)]
    parts = [(x, star.middle)]
    parts += [(repeated, h) for h in star.others] + [(x[:1], h) for h in star.pairs]
    return on_meshes(parts, inputs, star.sizes)


def _inputs_at(inputs: Inputs, z: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
    """`inputs.from_normal` within the reach, and without compiling for each mix of inputs."""
    if inputs.correlation is not None:
        z = np.clip(z @ np.linalg.cholesky(inputs.correlation).T, -_REACH, _REACH)

    padded = np.pad(z.T, ((0, 0), (0, MOST_POINTS - len(z))))
    columns = [
        law.from_normal(row)
        for law, row in zip(inputs.distributions, padded, strict=True)
    ]
    return np.array(columns).T[: len(z)]


def _hypercube(
    count: int, d: int, rng: np.random.Generator
) -> Float[np.ndarray, "count d"]:
    """Swap levels between points while that keeps the closest pairs further apart."""
    even = count + count % 2
    levels = np.sqrt(1 + _WIDENING / d) * ndtri((np.arange(even) + 0.5) / even)
    levels = (
        np.clip(levels, -_REACH, _REACH)
        if levels[-2] < _REACH
        else levels * _REACH / levels[-1]
    )
    levels[[0, -1]] = -_REACH, _REACH
    levels = np.delete(levels, [even // 2] * (count % 2))
    # Stored runs are found by these points, so use only uniforms, whose stream NumPy keeps.
    z = levels[rng.random((count, d)).argsort(axis=0)]

    def crowding(rows: np.ndarray) -> float:
        squares = ((z[rows, None] - z) ** 2).sum(axis=-1)
        return (np.where(squares > 0, squares, np.inf) ** -2.0).sum()

    swaps = (rng.random((_SWAPS * (d > 1), 3)) * [count, count, d]).astype(int)
    for pair, column in zip(swaps[:, :2], swaps[:, 2], strict=True):
        before = crowding(pair)
        z[pair, column] = z[pair[::-1], column]
        if crowding(pair) >= before * (1 - _GAIN):
            z[pair, column] = z[pair[::-1], column]
    return z


def _spread_rows(z: Float[np.ndarray, "n d"], count: int, spanning: bool) -> list[int]:
    """The first row, and then each time the row furthest from those chosen.

    Three such rows often lie near one line. With `spanning`, the first d + 1 are instead
    each furthest from the line or plane through those chosen.
    """
    rows, distance = [0], np.linalg.norm(z, axis=1)
    while len(rows) < count:
        score = distance
        if spanning and len(rows) <= z.shape[1]:
            score = np.linalg.norm(z - z @ np.linalg.pinv(z[rows]) @ z[rows], axis=1)
        rows.append(int(np.argmax(score >= score.max() * (1 - _GAIN))))
        distance = np.minimum(distance, np.linalg.norm(z - z[rows[-1]], axis=1))
    return rows
