"""Run a model at many points: in turn for a black box, under `vmap` for JAX.

Tracing a black box would spend a run, hand a tracer to a solver, or freeze its random
noise. So the first run is always a real one, on a NumPy array. Only a model that answers
it with a JAX array is tried under `vmap`, and the batch is kept only if it reproduces
two real runs.
"""

import sys
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import as_real, is_traced, known, require
from .._numerics.arrays import namespace
from .._runs.progress import progress_bar
from .._runs.runs import Runs
from .._sensitivity.jacobian import Model, traceable

# The most points under one vmap, which multiplies the model's own memory.
BATCH = 256
# Fewer runs than this are over before a batch has compiled.
_LEAST_BATCHED = 8


def wants_jax_array(error: Exception) -> bool:
    """Whether a model failed on NumPy input by indexing it with a tracer, or by `.at`."""
    return isinstance(error, jax.errors.TracerArrayConversionError) or (
        isinstance(error, AttributeError) and error.name == "at"
    )


class Runner:
    """A model, and the record of one call of `bounds` on it.

    Attributes:
        calls: The runs so far.
        shape: The shape of the model's output, once it has run.
        precision: The machine epsilon of that output.
        outputs: Every output so far, in blocks of shape (runs, m).
    """

    def __init__(
        self, model: Model, error: Array, batch: bool | None, executor: Executor | None
    ) -> None:
        self.model, self.stated_error = model, error
        self.batch = False if executor else batch
        self.executor = executor
        self.calls = 0
        self.shape: tuple[int, ...] | None = None
        self.precision = sys.float_info.epsilon
        self.outputs: list[Array] = []
        self._finished: list[tuple[Array, Array]] = []
        self._function = traceable(model, "call bounds outside jit, with batch=False")

    @property
    def coarse(self) -> bool:
        """Whether the model works in less than float64."""
        return self.precision > sys.float_info.epsilon

    @property
    def error(self) -> Array:
        """The most that one run is off: the model error, and rounding below float64."""
        if not self.coarse:
            return self.stated_error
        return self.stated_error + self.precision * abs(self.outputs[0]).max(axis=0)

    def __call__(self, points: Array, describe: Callable[[int], str]) -> Array:
        """The outputs of shape (runs, m). `describe` says what a row is, for errors."""
        if is_traced(points):
            require(
                self.batch is not False,
                "batch=False and executor need concrete inputs. Call bounds outside "
                "jit, vmap and grad.",
            )
            self.batch = True
        done: dict[int, Any] = {}
        try:
            if self.batch is None:
                self._probe(points, describe, done)
            if not self.batch:
                self._in_turn(points, describe, done, range(len(points)))
        except BaseException as error:
            self._attach_runs(error, points, done)
            raise
        if len(done) == len(points):
            y = namespace(done).stack([done[row] for row in range(len(points))])
        else:
            y = self._batched(points)
        self._finished.append((points, y))
        return self.record(y, describe)

    def record(self, y: Any, describe: Callable[[int], str]) -> Array:
        """Check and count outputs of shape (runs, *outputs), and flatten each."""
        self._note(y.dtype, y.shape[1:], self.calls)
        y = (y if is_traced(y) else np.asarray(y, np.float64)).reshape(len(y), -1)
        if (values := known(y)) is not None and not np.isfinite(values).all():
            raise self._failure(int(np.isfinite(values).all(axis=1).argmin()), describe)
        self.calls += len(y)
        self.outputs.append(y)
        return y

    def _probe(
        self, points: Array, describe: Callable[[int], str], done: dict[int, Any]
    ) -> None:
        """Find out whether to batch, keeping the runs that this takes in `done`."""
        try:
            first = self.model(np.array(points[0]))
        except Exception as error:
            self.batch = wants_jax_array(error)
            if self.batch:
                return
            error.add_note(f"The model raised this in run 0, {describe(0)}.")
            raise
        done[0] = self._checked(first, 0, describe)
        self.batch = is_traced(first)
        is_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(first))
        many = not self.batch and len(points) >= _LEAST_BATCHED
        if is_jax and many and np.any(points != points[0]):
            self._try_batch(points, describe, done)

    def _try_batch(
        self, points: Array, describe: Callable[[int], str], done: dict[int, Any]
    ) -> None:
        last = len(points) - 1
        self._in_turn(points, describe, done, [last])
        real = np.stack([done[0], done[last]])
        blocks = np.array_split(np.r_[0, last, 1:last], -(-len(points) // BATCH))
        try:
            y = np.asarray(jax.vmap(self._function)(points[blocks[0]]))
            gap = np.abs(y[:2] - real).max(axis=0)
        except Exception:
            # A black box that wraps its answer in a JAX array. It has seen this call.
            self.calls += 1
            return

        # Batching reorders arithmetic, which a solver may amplify. Noise must not pass
        # for that, and nor must an answer that never came from the batch's points.
        size, signal = np.abs(real).max(axis=0), np.ptp(np.nan_to_num(y), axis=0)
        rounding, error = self.precision**0.5 * size, self.stated_error
        slack = np.minimum(rounding, 1e-3 * np.where(error > 0, error, signal))
        if signal.any() and np.all(gap <= slack + 4 * self.precision * size):
            rest = [jax.vmap(self._function)(points[rows]) for rows in blocks[1:]]
            rows = np.concatenate(blocks).tolist()
            done.update(zip(rows, np.concatenate([y, *rest]), strict=True))
            self.batch = True
        elif signal.any() and np.all(gap <= 2 * error + rounding):
            # The batch shares one draw of the model's noise, so it is worth one run.
            done[1] = y[2]
        else:
            self.calls += 1

    def _attach_runs(self, error: Any, points: Array, done: dict[int, Any]) -> None:
        blocks = self._finished + [
            (points[r][None], done[r][None]) for r in sorted(done)
        ]
        if blocks and not is_traced(blocks):
            x, y = (np.concatenate(part) for part in zip(*blocks, strict=True))
            error.runs = Runs(x, y)
            error.add_note(f"This exception holds {len(x)} finished runs as .runs.")

    def _batched(self, points: Array) -> Array:
        if len(points) <= BATCH:
            return jax.vmap(self._function)(jnp.asarray(points))
        return lax.map(self._function, jnp.asarray(points), batch_size=BATCH)

    def _in_turn(
        self,
        points: Array,
        describe: Callable[[int], str],
        done: dict[int, Any],
        wanted: Any,
    ) -> None:
        rows = [row for row in wanted if row not in done]
        # Copies, so that a model which scales x in place cannot move later points.
        copies = (np.array(points[row]) for row in rows)
        outputs: Any = (
            self.executor.map(self.model, copies)
            if self.executor
            else (self.model(x) for x in copies)
        )
        with progress_bar(len(rows), None) as advance:
            try:
                for row in rows:
                    try:
                        output = next(outputs)
                    except Exception as error:
                        place = f"run {self.calls + row}, {describe(row)}"
                        error.add_note(f"The model raised this in {place}.")
                        raise
                    done[row] = self._checked(output, row, describe)
                    advance(1)
            finally:
                # This cancels the runs that an executor has not started.
                getattr(outputs, "close", lambda: None)()

    def _checked(self, output: Any, row: int, describe: Callable[[int], str]) -> Array:
        run = self.calls + row
        y = as_real(output, f"The model's output in run {run}")
        dtype = y.dtype if is_traced(y) else np.asarray(output).dtype
        self._note(dtype, y.shape, run)
        if not is_traced(y) and not np.isfinite(y).all():
            raise self._failure(row, describe)
        return y

    def _note(self, dtype: Any, shape: tuple[int, ...], run: int) -> None:
        if dtype != np.float64 and jnp.issubdtype(dtype, jnp.floating):
            self.precision = max(self.precision, float(jnp.finfo(dtype).eps))
        if shape == self.shape:
            return
        require(
            self.shape is None and len(shape) <= 1 and 0 not in shape,
            "The model must return a scalar or a 1-D array, of one shape in every run; "
            f"run {run} gave shape {shape}"
            + ("." if self.shape is None else f" after {self.shape}."),
        )
        require(
            self.stated_error.shape in ((), shape),
            "model_error must be one number or one for each output, but it has shape "
            f"{self.stated_error.shape} and the output has shape {shape}.",
        )
        self.shape = shape

    def _failure(self, row: int, describe: Callable[[int], str]) -> ValueError:
        return ValueError(
            f"The model gave NaN or infinity in run {self.calls + row}, {describe(row)} "
            "(counting from 0). Shrink the box to where the model is defined."
        )
