"""Run a solver over a design."""

import contextlib
import os
import traceback
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import as_real, is_traced, known, listing, require, warn
from ..designs import Design
from .dispatch import Outcomes, dispatch
from .fingerprint import function_parts
from .progress import progress_bar
from .runs import Runs
from .store import Record, RunStore, point_key

Solver = Callable[..., Any]
_NO_DERIVATIVES = (
    "A store holds numbers, not derivatives. Leave out store= under jit, vmap and grad."
)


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
    h as a Python float, from which it can size its mesh. It returns a scalar or a 1-D
    array. The outputs of a JAX solver stay differentiable.

    A NaN output is kept, with a warning. If the solver raises, or you interrupt it, the
    exception carries the finished runs as `.runs`, with NaN for the rest.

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
    require(
        store is None or isinstance(store, str | os.PathLike),
        f"store must be the path of a file, got {store!r}.",
    )
    require(store is not None or version is None, "version needs a store.")
    require(store is None or not is_traced(design.x), _NO_DERIVATIVES)

    def run(rows: list[int]) -> Outcomes:
        if batch:
            return _batched(solver, design, np.array(rows, int))
        arguments = {row: _arguments(design, row) for row in rows}
        return dispatch(solver, arguments, executor, lambda y: isinstance(y, Exception))

    if store is None:
        outcomes = run(list(range(len(design))))
    else:
        outcomes = _stored(run, solver, design, store, version)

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


def _stored(
    run: Callable[[list[int]], Outcomes],
    solver: Solver,
    design: Design,
    path: str | os.PathLike[str],
    version: str | None,
) -> Outcomes:
    """The runs that the store holds, then the others, each committed as it ends."""

    def parts() -> dict[str, str]:
        if version is not None:
            return {"version": str(version)}
        precision = str(jax.dtypes.canonicalize_dtype(np.float64))
        return {"precision": precision, **function_parts(solver)}

    rows: dict[str, list[int]] = {}
    for row in range(len(design)):
        rows.setdefault(point_key(*_arguments(design, row)), []).append(row)
    with RunStore(path, parts()) as store:
        wanted = {}
        for point, same in rows.items():
            if record := store.finished(point):
                yield from ((row, record.y) for row in same)
            else:
                wanted[same[0]] = point
        try:
            with contextlib.closing(run(list(wanted))) as outcomes:
                for count, (row, outcome) in enumerate(outcomes, 1):
                    # Early and then rarely, in case the process is killed.
                    if count.bit_count() == 1:
                        store.forget_state(parts())
                    store.add(wanted[row], _record(outcome, row))
                    yield from ((each, outcome) for each in rows[wanted[row]])
        finally:
            store.forget_state(parts())


def _record(outcome: Any, row: int) -> Record:
    if isinstance(outcome, Exception):
        return Record(None, repr(outcome), "".join(traceback.format_exception(outcome)))
    require(not is_traced(outcome), _NO_DERIVATIVES)
    y = _checked(outcome, row, {})
    return Record(y) if np.isfinite(y).all() else Record(None, f"the output is {y}")


def _batched(solver: Solver, design: Design, wanted: np.ndarray) -> Outcomes:
    sizes = np.zeros(len(wanted)) if design.h is None else np.asarray(design.h)[wanted]
    for size in np.unique(sizes):
        rows = wanted[sizes == size]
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
