"""A model with several outputs and sizes, its requirements, and their true probabilities."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..cases import REACH
from ..marginals import Marginal, to_inputs
from ..schemes import ACCEPTED_BIAS, TYPICAL_REFINEMENT, sample
from ..truth import lower_tail

# model(x, counts): the outputs along the first axis. x has the inputs along its first axis.
# With the counts of cells and steps it is one point; with None, the continuum at many.
Model = Callable[[np.ndarray, Sequence[int] | None], np.ndarray]


class Demand(NamedTuple):
    """A requirement. It fails once all these outputs, over any strength, pass one level."""

    outputs: tuple[int, ...]
    strength: int | None = None


class System(NamedTuple):
    """A discretised model whose continuum is known.

    Attributes:
        strengths: Inputs that only the limits use.
        counts: For each size by name, the range of counts that an analyst might start from.
        order: The formal order of each size.
    """

    inputs: list[Marginal]
    strengths: list[Marginal]
    model: Model
    demands: list[Demand]
    counts: dict[str, tuple[int, int]]
    order: tuple[float, ...]

    def solve(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        return self.model(np.asarray(x, float), [round(1 / size) for size in h])

    def usage(self, x: Any, y: Any, xp: Any = np) -> Any:
        """Each requirement's outputs over its strength, for x of all the inputs."""
        return xp.array(
            [
                xp.min(y[np.array(outputs)], axis=0)
                / (1 if strength is None else x[len(self.inputs) + strength])
                for outputs, strength in self.demands
            ]
        )


class SystemCase(NamedTuple):
    """One study: the level at which each requirement fails, and the true probabilities."""

    system: System
    mesh_sizes: dict[str, tuple[float, ...]]
    order: tuple[float, ...] | None
    levels: np.ndarray
    each: list[float]
    probability: float


def draw_system(
    family: Callable[[np.random.Generator], System], seed: int
) -> SystemCase:
    """The study that a family and a seed decide.

    The likeliest requirement is drawn as in `draw_case`, and each other is up to 300 times
    rarer. One analyst in five states no orders.
    """
    rng = np.random.default_rng([zlib.crc32(family.__name__.encode()), seed])
    system = family(rng)
    every = system.inputs + system.strengths
    rarer = 10 ** -rng.uniform(0, 2.5, len(system.demands))
    targets = 10 ** rng.uniform(-3 if seed % 2 else -6, -1) * rarer / rarer.max()

    def usage(z: np.ndarray) -> np.ndarray:
        x = to_inputs(every, np.clip(z, -REACH, REACH)).T
        return system.usage(x, system.model(x[: len(system.inputs)], None))

    tails = [
        lower_tail(lambda z, i=i: -usage(z)[i], len(every), target, rng)
        for i, target in enumerate(targets)
    ]
    levels, each = np.array([-t.limit for t in tails]), [t.probability for t in tails]
    whole = tails[0]
    if len(tails) > 1:
        whole = lower_tail(
            lambda z: -(usage(z) / levels[:, None]).max(axis=0),
            len(every),
            sum(each),
            rng,
            limit=-1.0,
        )
    order = None if rng.random() < 0.2 else system.order
    return SystemCase(
        system, _meshes(system, rng), order, levels, each, whole.probability
    )


def _meshes(system: System, rng: np.random.Generator) -> dict[str, tuple[float, ...]]:
    """For each size, three values from the fewest cells whose bias would be accepted."""
    x = sample(rng, system.inputs)
    spread, found = system.model(x, None).std(axis=1), {}
    fine = [8 * most for _, most in system.counts.values()]
    converged = np.array([system.model(x[:, i], fine) for i in range(3)])
    for j, (name, counts) in enumerate(system.counts.items()):
        accepted = np.exp(rng.uniform(*np.log(ACCEPTED_BIAS)))
        for count in np.unique(np.geomspace(*counts, 8).round()):
            mesh = [*fine[:j], round(TYPICAL_REFINEMENT * count), *fine[j + 1 :]]
            errors = [system.model(x[:, i], mesh) for i in range(3)] - converged
            if np.median((np.abs(errors) / spread).max(axis=1)) <= accepted:
                break
        ratio, ladder = rng.uniform(1.3, 2), [int(count)]
        for _ in range(2):
            ladder.append(max(round(ratio * ladder[-1]), -(-13 * ladder[-1] // 10)))
        found[name] = tuple(1 / each for each in ladder)
    return found


def scattered(
    rng: np.random.Generator, *means: float, most: float = 0.2
) -> list[Marginal]:
    """Positive inputs with these means, and scatter from 3% up to `most`."""
    shares = rng.uniform(0.03, most, len(means))
    return [
        {"dist": "normal" if share < 0.08 else "lognormal", "mean": m, "std": share * m}
        for m, share in zip(means, shares, strict=True)
    ]


def wavenumber(k: Any, cells: int | None) -> Any:
    """What central differences make of a wavenumber on a unit length."""
    return k if cells is None else 2 * cells * np.sin(k / (2 * cells))


def decay(rate: Any, steps: int | None, theta: float) -> Any:
    """exp(-rate) by the theta method, which is backward Euler at 1 and Crank-Nicolson at 1/2."""
    if steps is None:
        return np.exp(-rate)
    return ((steps - (1 - theta) * rate) / (steps + theta * rate)) ** steps
