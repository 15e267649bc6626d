"""Run a solver over a design."""

import contextlib
from collections.abc import Callable, Generator
from concurrent.futures import Executor, as_completed
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import as_real, is_traced, known, listing, require, warn
from ..designs import Design
from .progress import progress_bar
from .runs import Runs

Solver = Callable[..., Any]
# The rows of the design that are done, and an output or an exception for each.
Outcomes = Generator[tuple[int, Any], None, None]


def evaluate(
    solver: Solver,
    design: Design,
    *,
    executor: Executor | None = None,
    batch: bool = False,
    progress: bool | None = None,
) -> Runs:
    """Run `solver(x, h)` at every point of a design, or `solver(x)` if it has no meshes.

    The solver may be JAX or plain Python. It gets x as a NumPy array of shape (d,) and
    h as a Python float, from which it can size its mesh. It returns a scalar or a 1-D
    array. The outputs of a JAX solver stay differentiable.

    A NaN output is kept, with a warning. If the solver raises, or you interrupt it, the
    exception carries the finished runs as `.runs`, with NaN for the rest.

    Args:
        solver: The simulation.
        design: A `Design`.
        executor: Any `concurrent.futures.Executor`, to make runs in parallel.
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
    if batch:
        outcomes = _batched(solver, design)
    elif executor is None:
        outcomes = _in_turn(solver, design)
    else:
        outcomes = _in_parallel(solver, design, executor)

    done: dict[int, Any] = {}
    try:
        with (
            progress_bar(len(design), progress) as advance,
            contextlib.closing(outcomes),
        ):
            _gather(outcomes, design, done, advance)
    except BaseException as error:
        runs = _table(design, done)
        error.runs = runs  # type: ignore[attr-defined]
        error.add_note(
            f"{len(done)} of {len(design)} runs had finished; this exception holds "
            "them as .runs."
        )
        raise
    runs = _table(design, done)
    if (y := known(runs.y)) is not None and not np.isfinite(y).all():
        rows = np.flatnonzero(~np.isfinite(y).reshape(len(y), -1).all(axis=1))
        warn(
            f"The solver gave NaN or infinity in {len(rows)} of {len(y)} runs: "
            f"{listing(rows)} (counting from 0). fit will refuse them."
        )
    return runs


def _arguments(design: Design, row: int) -> tuple[Any, ...]:
    # A copy, so that a solver which scales x in place cannot change the design.
    x = design.x[row] if is_traced(design.x) else np.array(design.x[row])
    return (x,) if design.h is None else (x, float(design.h[row]))


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        return error


def _in_turn(solver: Solver, design: Design) -> Outcomes:
    for row in range(len(design)):
        yield row, (outcome := _attempt(solver, *_arguments(design, row)))
        if isinstance(outcome, Exception):
            return


def _in_parallel(solver: Solver, design: Design, executor: Executor) -> Outcomes:
    rows: dict[Any, int] = {}
    try:
        for row in range(len(design)):
            rows[executor.submit(solver, *_arguments(design, row))] = row
        for future in as_completed(rows):
            if future.cancelled():
                continue
            outcome = _attempt(future.result)
            if isinstance(outcome, Exception):
                # Start nothing new, but collect the runs that are already paid for.
                for other in rows:
                    other.cancel()
            yield rows[future], outcome
    finally:
        for future in rows:
            future.cancel()


def _batched(solver: Solver, design: Design) -> Outcomes:
    sizes = np.zeros(len(design)) if design.h is None else np.asarray(design.h)
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        rest = _arguments(design, rows[0])[1:]
        y = jax.jit(jax.vmap(lambda x, rest=rest: jnp.asarray(solver(x, *rest))))(
            design.x[rows]
        )
        yield from zip(rows.tolist(), y if is_traced(y) else np.asarray(y), strict=True)


def _gather(
    outcomes: Outcomes,
    design: Design,
    done: dict[int, Any],
    advance: Callable[[int], None],
) -> None:
    first_error = None
    for row, outcome in outcomes:
        if not isinstance(outcome, Exception):
            done[row] = _checked(outcome, row, done)
            advance(1)
        elif first_error is None:
            first_error = outcome
            place = zip(("x", "h"), _arguments(design, row), strict=False)
            words = ", ".join(f"{name} = {value}" for name, value in place)
            outcome.add_note(f"The solver raised this in run {row}, at {words}.")
    if first_error is not None:
        raise first_error
    require(len(done) == len(design), "The executor cancelled some of the runs.")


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
    return Runs(design.x, y, design.h, names=design.names)
