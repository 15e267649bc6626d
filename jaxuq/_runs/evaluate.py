"""Run a solver over a design."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._errors import as_real, is_traced, known, listing, require, warn
from ..designs import Design
from .executors import Solver as Solver
from .runner import NO_DERIVATIVES, Point, Runner, open_runner, require_store
from .runs import Runs
from .store import Record, as_sizes


def evaluate(
    solver: Solver,
    design: Design,
    *,
    executor: Executor | None = None,
    store: str | os.PathLike[str] | None = None,
    version: str | None = None,
    batch: bool = False,
    progress: bool | None = None,
) -> Runs:
    """Run `solver(x, h)` at every point of a design, or `solver(x)` if it has no meshes.

    The solver may be JAX or plain Python. It gets x as a NumPy array of shape (d,) and
    h as a Python float, from which it can size its mesh; with k discretisation sizes,
    h is a NumPy array of shape (k,). It returns a scalar or a 1-D array. The outputs
    of a JAX solver stay differentiable.

    A NaN output is kept, with a warning. If the solver raises, or you interrupt it, the
    exception carries the finished runs as `.runs`, with NaN for the rest. An executor
    first finishes its runs in flight, unless you interrupt again.

    Args:
        solver: The simulation.
        design: A `Design`.
        executor: Any `concurrent.futures.Executor`, to make runs in parallel.
        store: A file that keeps each run as it ends, so that none is made twice. Failed
            runs are tried again. Runs are reused only while the solver's code, and the
            values that it refers to, stay the same. Stored outputs have no derivatives.
        version: A name for the solver in the store, used instead of inspecting it. Give
            one if it depends on files or programs, and change it when they change.
        batch: Run all the points of each mesh in one compiled `vmap`. This is for
            JAX solvers only, and pays when there are many points.
        progress: Whether to show a bar. By default it shows in a terminal or notebook
            once the work has taken a second.
    """
    require(callable(solver), f"solver must be a function, got {solver!r}.")
    require(
        isinstance(design, Design),
        "design must come from jaxuq.designs or be Design(x, h), got "
        f"{type(design).__name__}.",
    )
    require(
        not (batch and executor), "Give either batch=True or an executor, not both."
    )
    require(
        not is_traced(design.h),
        "The solver needs each mesh size as a number, but design.h is traced. Close "
        "over the design instead of passing it through jit.",
    )
    require_store(store, version)
    require(store is None or not is_traced(design.x), NO_DERIVATIVES)
    with open_runner(
        solver, executor, store, version, batch=batch, progress=progress
    ) as runner:
        runs = solve_design(runner, design)
    if (y := known(runs.y)) is not None and not np.isfinite(y).all():
        rows = np.flatnonzero(~np.isfinite(y).reshape(len(y), -1).all(axis=1))
        warn(
            f"The solver gave NaN or infinity in {len(rows)} of {len(y)} runs: "
            f"{listing(rows)} (counting from 0). fit will refuse them."
        )
    return runs


def solve_design(
    runner: Runner,
    design: Design,
    seen: Callable[[int, Any], None] = lambda row, y: None,
) -> Runs:
    """The runs of a design. `seen` gets each row and its output, and may raise to stop."""
    points = design_points(design)
    done: dict[int, Any] = {}

    def keep(row: int, outcome: Any) -> None:
        if isinstance(outcome, Exception):
            place = zip(("x", "h"), points[row].arguments, strict=False)
            words = ", ".join(f"{name} = {value}" for name, value in place)
            outcome.add_note(f"The solver raised this in run {row}, at {words}.")
            raise outcome
        output = outcome.y if isinstance(outcome, Record) else outcome
        done[row] = _checked(output, row, done)
        seen(row, done[row])

    try:
        runner.run(points, keep)
    except BaseException as error:
        runs = _table(design, done)
        error.runs = runs  # type: ignore[attr-defined]
        error.add_note(
            f"{len(done)} of {len(design)} runs had finished; this exception holds "
            "them as .runs."
        )
        raise
    return _table(design, done)


def design_points(design: Design) -> dict[int, Point]:
    """The point of each row of a design."""
    x = design.x if is_traced(design.x) else np.asarray(design.x)
    sizes = [None] * len(design) if design.h is None else np.asarray(design.h).tolist()
    return {row: Point(x[row], as_sizes(h)) for row, h in enumerate(sizes)}


def _checked(output: Any, row: int, done: dict[int, Any]) -> Any:
    y = as_real(output, f"The solver's output in run {row}")
    shape = next(iter(done.values()), y).shape
    require(
        y.ndim <= 1 and y.size > 0 and y.shape == shape,
        "The solver must return a scalar or a 1-D array, of one shape in every run; "
        f"run {row} gave shape {y.shape}" + (f" after {shape}." if done else "."),
    )
    return y


def _table(design: Design, done: dict[int, Any]) -> Runs:
    missing = np.full(np.shape(next(iter(done.values()), 0.0)), np.nan)
    rows = [done.get(row, missing) for row in range(len(design))]
    y = jnp.stack(rows) if is_traced(rows) else np.stack(rows)
    return Runs(design.x, y, design.h, names=design.names, size_names=design.size_names)
