"""Run a solver over a design."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._errors import as_real, is_traced, known, listing, require, warn
from .._numerics.arrays import finite_rows
from ..designs import Design
from .executors import Solver as Solver
from .gradients import GradientSource, WithGradient, checked_gradient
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
    gradient: GradientSource = False,
) -> Runs:
    """Run `solver(x, h)` at every point of a design, or `solver(x)` if it has no meshes.

    The solver may be JAX or plain Python. It gets x as a NumPy array of shape (d,) and
    h as a Python float, from which it can size its mesh; with k discretisation sizes,
    h is a NumPy array of shape (k,). It returns a scalar or a 1-D array. The outputs
    of a JAX solver stay differentiable.

    A NaN output is kept, with a warning. If the solver raises, or you interrupt it, the
    exception carries the finished runs as `.runs`, with NaN for the rest. An executor
    first finishes the runs that have started, unless you interrupt again.

    Args:
        solver: The simulation.
        design: A `Design`.
        executor: Any `concurrent.futures.Executor`, to make runs in parallel.
        store: A file that keeps each run as it ends, so that none is made twice. Failed
            runs are tried again. Runs are reused only while the solver's code, and the
            values that it refers to, stay the same. JAX cannot differentiate
            through stored outputs.
        version: A name for the solver in the store, used instead of inspecting it. Give
            one if it depends on files or programs, and change it when they change.
        batch: Run all the points of each mesh in one compiled `vmap`. This is for
            JAX solvers only, and pays when there are many points.
        progress: Whether to show a bar. By default it shows in a terminal or notebook
            once the work has taken a second.
        gradient: True to record each run's derivatives by its inputs as `.gradient`,
            by autodiff in whichever mode the solver has. "returned" for a solver that
            returns `(y, gradient)` itself, as an adjoint code does, with a gradient of
            shape y.shape + (d,) and NaN for entries that it lacks. A stored run that
            has no gradient is made again.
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
        solver,
        executor,
        store,
        version,
        batch=batch,
        progress=progress,
        gradient=gradient,
    ) as runner:
        runs = solve_design(runner, design)
    failed = _not_finite(runs.y)
    if failed:
        warn(
            f"The solver gave NaN or infinity in {len(failed)} of {len(runs)} runs: "
            f"{listing(failed)} (counting from 0). fit will refuse them."
        )
    if gradient and (rows := sorted({*_not_finite(runs.gradient)} - {*failed})):
        warn(
            f"The gradient holds NaN or infinity in {len(rows)} of {len(runs)} runs: "
            f"{listing(rows)} (counting from 0). fit will leave those entries out."
        )
    return runs


def _not_finite(table: Any) -> list[int]:
    """The rows that are known to hold NaN or infinity."""
    if (values := known(table)) is None:
        return []
    return np.flatnonzero(~finite_rows(values)).tolist()


def solve_design(
    runner: Runner,
    design: Design,
    seen: Callable[[int, Any], None] = lambda row, y: None,
) -> Runs:
    """The runs of a design. `seen` gets each row and its output, and may raise to stop."""
    points = design_points(design)
    done: dict[int, Any] = {}
    gradients: dict[int, Any] | None = {} if runner.gradient else None

    def keep(row: int, outcome: Any) -> None:
        if isinstance(outcome, Exception):
            place = zip(("x", "h"), points[row].arguments, strict=False)
            words = ", ".join(f"{name} = {value}" for name, value in place)
            outcome.add_note(f"The solver raised this in run {row}, at {words}.")
            raise outcome
        if not isinstance(outcome, Record | WithGradient):
            outcome = WithGradient(outcome, None)
        y = done[row] = _checked(outcome.y, row, done)
        # A solver that gives NaN for a failed run need not make up a gradient for it.
        if gradients is not None and not _failed(y):
            inputs = design.x.shape[1]
            gradients[row] = checked_gradient(outcome.gradient, y, inputs, f"run {row}")
        seen(row, done[row])

    try:
        runner.run(points, keep)
    except BaseException as error:
        runs = _table(design, done, gradients)
        error.runs = runs  # type: ignore[attr-defined]
        error.add_note(
            f"{len(done)} of {len(design)} runs had finished; this exception holds "
            "them as .runs."
        )
        raise
    return _table(design, done, gradients)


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


def _failed(y: Any) -> bool:
    return (values := known(y)) is not None and not np.isfinite(values).any()


def _table(
    design: Design, done: dict[int, Any], gradients: dict[int, Any] | None
) -> Runs:
    def column(found: dict[int, Any], shape: tuple[int, ...]) -> Any:
        missing = np.full(shape, np.nan)
        rows = [found.get(row, missing) for row in range(len(design))]
        return jnp.stack(rows) if is_traced(rows) else np.stack(rows)

    shape, inputs = np.shape(next(iter(done.values()), 0.0)), design.x.shape[1]
    return Runs(
        design.x,
        column(done, shape),
        design.h,
        names=design.names,
        size_names=design.size_names,
        gradient=None if gradients is None else column(gradients, (*shape, inputs)),
    )
