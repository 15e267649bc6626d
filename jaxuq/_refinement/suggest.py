"""The runs that would confirm an assessment, or narrow it most for their cost."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .._assess.analysis import Analysis, Question, analyse, checked_runs
from .._assess.band import span
from .._assess.doubt import Doubt
from .._assess.exploration import unexplored
from .._assess.verdict import NARROW, judge_meshes, typical_failure
from .._errors import as_count, as_positive, as_real, require
from .._inputs.inputs import Inputs
from .._runs.meshes import LEAST_MESH_RATIO, PRINTED_MESH, distinct_meshes, main_mesh
from .._runs.runs import Runs
from .._surrogates.process.gaussian_process import serial_blas
from ..designs._design import Design, coarse_to_fine
from .narrowing import narrowing_runs

MOST_SUGGESTED = 100
MOST_MESHES = 12
# Derived: the number of unknowns in three dimensions.
_COST_POWER = 3
# Points this close in normal scores are the same point.
_SAME_POINT = 1e-6
# Exploration goes on while it could lower the upper end by this factor. Chosen by judgement.
_HIDDEN_MATTERS = 1.03

Run = tuple[Float[np.ndarray, " d"], float]


class Menu(NamedTuple):
    """The meshes that may be run, or None for any that was and one finer; and their cost."""

    sizes: Float[np.ndarray, " meshes"] | None
    cost: Callable[[float], float] | None

    @classmethod
    def checked(
        cls, mesh_sizes: Sequence[float] | None, cost: Callable[[float], float] | None
    ) -> "Menu":
        require(
            cost is None or callable(cost),
            "cost must be a function of the mesh size h.",
        )
        sizes = None if mesh_sizes is None else coarse_to_fine(mesh_sizes)
        require(
            sizes is None or len(sizes) <= MOST_MESHES,
            f"mesh_sizes may hold at most {MOST_MESHES} meshes.",
        )
        return cls(sizes, cost)

    @classmethod
    def around(
        cls,
        mesh_sizes: Sequence[float] | None,
        extra_sizes: Sequence[float] | None,
        cost: Callable[[float], float] | None,
    ) -> "Menu":
        """A study's meshes and its extra ones, by default one twice as fine as the finest."""
        if mesh_sizes is None:
            require(extra_sizes is None, "extra_sizes needs mesh_sizes.")
            return cls.checked(None, cost)
        sizes = coarse_to_fine(mesh_sizes)
        extra = (
            sizes[-1] / 2
            if extra_sizes is None
            else as_real(extra_sizes, "extra_sizes")
        )
        require(np.all(extra > 0), f"extra_sizes must be positive, got {extra_sizes}.")
        menu = cls.checked(np.union1d(sizes, extra).tolist(), cost)
        menu.costs(
            np.asarray(menu.sizes)
        )  # A bad cost is found before any run is made.
        return menu

    def costs(self, sizes: np.ndarray) -> np.ndarray:
        if self.cost is None:
            return (sizes / sizes.min()) ** -_COST_POWER
        return np.array(
            [as_positive(self.cost(float(h)), f"cost({h:g})") for h in sizes]
        )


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
    failed_values: Sequence[float] | None = None,
) -> Design:
    """The next runs, in x and h, that confirm the answer of `assess` or narrow it.

    Runs that test the surface alternate with those that narrow the interval most for
    their cost. Small batches do best, since each learns from the last. A batch opens
    at most one mesh that has not been run.

    Args:
        runs, inputs, below, above, order, failed_values: As for `assess`.
        n: The number of runs to suggest, at most 100.
        mesh_sizes: The meshes that can be run. The default is those of the runs, and one
            twice as fine as the finest.
        cost: The cost of a run, as a function of h. The default is h^-3.
        key: A JAX random key.
    """
    n, menu = as_count(n, "n", most=MOST_SUGGESTED), Menu.checked(mesh_sizes, cost)
    question = Question.checked(
        "suggest", inputs, below, above, order, 0.95, key, failed_values
    )
    runs = checked_runs("suggest", runs, inputs)
    require(
        runs.h is not None or menu.sizes is None,
        "mesh_sizes needs runs that have mesh sizes. Give Runs its h.",
    )
    return next_runs(analyse(question, runs), n, menu)


def next_runs(analysis: Analysis, n: int, menu: Menu, target: float = NARROW) -> Design:
    """n runs. Once the interval spans `target` or less, the tests of the surface come first."""
    runs, band, space = analysis.runs, analysis.band, analysis.question.space
    h = np.ones(len(runs)) if runs.h is None else np.asarray(runs.h)
    used = distinct_meshes(h)
    sizes = (
        np.r_[used[0] / 2, used[: MOST_MESHES - 1]]
        if menu.sizes is None
        else menu.sizes
    )
    costs = menu.costs(sizes)
    new = np.abs(np.log(sizes[:, None] / used)).min(axis=1) > np.log(LEAST_MESH_RATIO)
    if len(used) == 1:
        # One mesh says nothing of mesh error, so any other is worth more than it.
        wanted = new if runs.h is not None else ~new
        only = [np.argmin(np.where(wanted if wanted.any() else True, costs, np.inf))]
        sizes, costs, new = sizes[only], costs[only], new[only]

    def tests(doubt: Doubt) -> Iterator[Run]:
        wanted = main_mesh(h) if doubt.mesh is None else doubt.mesh or used[0] / 2
        size = sizes[np.argmin(np.abs(np.log(sizes / wanted)))]
        return (
            (point, size) for point in (() if doubt.points is None else doubt.points)
        )

    with serial_blas(len(runs)):
        narrowing = narrowing_runs(
            band, sizes, costs, new, analysis.question.generator(1)
        )
        doubts = [*judge_meshes(band, typical_failure(band)).doubts, *analysis.untested]
        if not analysis.untested and band.upper > _HIDDEN_MATTERS * band.seen[1]:
            # Unseen ways to fail raise the upper end, and only exploring lowers it again.
            doubts += unexplored(
                band, analysis.question.generator(2), _HIDDEN_MATTERS - 1
            )
        testing = _in_turn([tests(doubt) for doubt in doubts])
        queue = _in_turn([narrowing, testing]) if span(*band.seen) > target else testing
        x, sizes_run = np.asarray(runs.x), h
        z = space.scores(x)
        for point, size in itertools.chain(queue, narrowing):
            same = np.abs(z - point).max(axis=1) < _SAME_POINT
            if not (same & (np.abs(sizes_run / size - 1) < PRINTED_MESH)).any():
                # A repeated point keeps every digit, so that the meshes alone differ.
                row = x[same][:1] if same.any() else space.inputs(point[None])
                x, z, sizes_run = (
                    np.vstack([x, row]),
                    np.vstack([z, point]),
                    np.r_[sizes_run, size],
                )
            if len(x) == len(runs) + n:
                break
    added = slice(len(runs), None)
    return Design(
        x[added], None if runs.h is None else sizes_run[added], names=space.names
    )


def _in_turn(sources: list[Iterator[Run]]) -> Iterator[Run]:
    """One from each source, again and again, until all are empty."""
    rounds = itertools.zip_longest(*sources)
    return (run for each in rounds for run in each if run is not None)
