"""The runs of a growing lattice, kept so that none is repeated or lost."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._errors import is_traced, listing, require, require_float64
from .._inputs.inputs import Inputs
from .._numerics.arrays import finite_rows
from .._runs.evaluate import Solver, evaluate
from .._runs.meshes import PRINTED_MESH
from .._runs.runs import Runs
from .._surrogates.lattice.matching import MOST_OFFSET, describe
from ..designs._design import Design, coarse_to_fine
from ..designs._lattice import box, box_of_moments, on_meshes, place, spacing

NOT_TRACED = (
    "Growing a lattice chooses runs as it goes, so it cannot be under jit, vmap or grad. "
    "Transform fit(Lattice(...), runs) instead."
)
# How far printing may have moved an earlier run: a share of the box. Chosen: six digits
# of an input whose box is a thousandth of its size.
_PRINTED_OFFSET = 1e-3


class LatticeRuns:
    """A solver, and every finite run that it has made or that the user brought."""

    def __init__(
        self,
        solver: Solver,
        inputs: Inputs,
        mesh_sizes: Sequence[float] | None,
        spread: float,
        runs: Runs | None,
        options: dict[str, Any],
    ) -> None:
        require_float64("Growing a lattice")
        require(not is_traced(inputs, runs), NOT_TRACED)
        self.lower, self.upper = box(inputs, spread)
        self.solver, self.inputs, self.options = solver, inputs, options
        self.sizes = None if mesh_sizes is None else coarse_to_fine(mesh_sizes)
        self.meshes = 1 if self.sizes is None else len(self.sizes)
        self.runs: Runs | None = None
        if runs is not None:
            self._resume(runs, spread)

    def unit(self, x: Any) -> Float[np.ndarray, "n d"]:
        """Points on the scale of the unit box."""
        return (x - self.lower) / (self.upper - self.lower)

    def run(self, nodes: Float[np.ndarray, "nodes d"]) -> Runs:
        """The runs at these nodes on every mesh. Only new ones go to the solver."""
        x = place(nodes, self.lower, self.upper)
        design = on_meshes(x, self.sizes, self.inputs.names)
        if (new := self._rows(nodes) < 0).any():
            h = None if design.h is None else design.h[new]
            todo = Design(design.x[new], h, names=design.names)
            self._record(evaluate(self.solver, todo, **self.options))
        rows = self._rows(nodes)
        if self.runs is None or (rows < 0).any():
            places = (describe(x, design.names) for x in design.x[rows < 0])
            raise ValueError(
                f"The solver gave NaN or infinity at {listing(places, 3)}, and a "
                "lattice needs every node. Correct the solver, or narrow the box: lower "
                "spread, or move an input's bound, since nodes lie on it."
            )
        return Runs(design.x, self.runs.y[rows], design.h, names=design.names)

    @contextlib.contextmanager
    def keeping_runs(self) -> Iterator[None]:
        """Hand the finished runs to whoever catches an exception."""
        try:
            yield
        except BaseException as error:
            with contextlib.suppress(ValueError):
                self._record(getattr(error, "runs", None))
            if self.runs is not None:
                error.runs = self.runs  # type: ignore[attr-defined]
                error.add_note(
                    f"In all, {len(self.runs)} runs had finished. This exception holds "
                    "them as .runs; pass that as runs= to go on."
                )
            raise

    def _rows(
        self, nodes: Float[np.ndarray, "nodes d"]
    ) -> Int[np.ndarray, " nodes*meshes"]:
        """The run of each node on each mesh in turn, or -1."""
        from scipy.spatial import KDTree  # Slow to import, and seldom needed.

        rows = np.full((len(nodes), self.meshes), -1)
        if self.runs is None:
            return rows.ravel()
        reach = np.minimum(_PRINTED_OFFSET, MOST_OFFSET * spacing(nodes))
        for mesh in range(self.meshes):
            own = np.arange(len(self.runs))
            if self.sizes is not None:
                own = own[np.abs(self.runs.h / self.sizes[mesh] - 1) <= PRINTED_MESH]
            if len(own):
                tree = KDTree(self.unit(self.runs.x[own]))
                distance, nearest = tree.query(nodes, p=np.inf)
                rows[:, mesh] = np.where(distance <= reach, own[nearest], -1)
        return rows.ravel()

    def _resume(self, runs: Runs, spread: float) -> None:
        require(
            isinstance(runs, Runs)
            and runs.x.shape[1] == len(self.inputs)
            and runs.names in (None, self.inputs.names)
            and (runs.h is None) == (self.sizes is None),
            "runs must be Runs of the same inputs in the same order, with h if and only "
            "if mesh_sizes is given.",
        )
        self._record(runs)
        if self.runs is not None:
            self._keep_faces(self.runs, spread)
            nearest = np.clip(np.round(4 * self.unit(self.runs.x)) / 4, 0, 1)
            require(
                (self._rows(nearest) >= 0).any(),
                "None of runs is on a node of level 5 or below. Use the inputs, spread "
                "and mesh_sizes that they were made with, and six digits or more.",
            )

    def _keep_faces(self, runs: Runs, spread: float) -> None:
        """Go on in the runs' own box, if theirs is one whose faces were not moved in."""
        plain, seen = np.array(box_of_moments(self.inputs, spread)), np.asarray(runs.x)
        offset = np.abs([seen.min(0), seen.max(0)] - plain)
        theirs = offset <= _PRINTED_OFFSET * (self.upper - self.lower)
        self.lower, self.upper = np.where(theirs, plain, [self.lower, self.upper])

    def _record(self, runs: Any) -> None:
        if not isinstance(runs, Runs):
            return
        require(not is_traced(runs), NOT_TRACED)
        finite = finite_rows(runs.y)
        if not finite.any():
            return
        parts = [part for part in (self.runs, runs.select(finite)) if part is not None]
        require(
            parts[0].y.shape[1:] == runs.y.shape[1:],
            f"The solver's output has shape {runs.y.shape[1:]}, but earlier runs have "
            f"{parts[0].y.shape[1:]}.",
        )
        columns = [(part.x, part.y, part.h) for part in parts]
        x, y, h = jax.tree.map(lambda *each: np.concatenate(each), *columns)
        self.runs = Runs(x, y, h, names=self.inputs.names)
