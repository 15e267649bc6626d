"""Run a model at many points: in turn for a black box, under `vmap` for JAX.

Tracing a black box would spend a run, hand a tracer to a solver, or freeze its random
noise. So the first run is always a real one, on a NumPy array. Only a model that answers
it with a JAX array is tried under `vmap`, and the batch is kept only if it reproduces
two real runs.
"""

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._errors import as_real, is_traced, known, require
from .._numerics.arrays import namespace
from .._runs.dispatch import Keep
from .._runs.runner import Point, precision_of
from .._runs.runs import Runs
from .._runs.store import Record
from .._sampling.memory import map_points
from .._sampling.model import UNTRACEABLE, Model, traceable

# Fewer runs than this are over before a batch has compiled.
_LEAST_BATCHED = 8
# A batch may differ from real runs by this share of the model error, or of the runs'
# range, and by a few roundings. Chosen: too little to show in the printed bounds.
_BATCH_SLACK, _BATCH_ROUNDINGS = 1e-3, 4

# Says in words where a row of points is, for errors.
Describe = Callable[[int], str]
# Makes the runs at some points, as `Runner.run` does.
RunPoints = Callable[[Mapping[int, Point], Keep], None]


def wants_jax_array(error: Exception) -> bool:
    """Whether a model failed on NumPy input by indexing it with a tracer, or by `.at`."""
    return isinstance(error, jax.errors.TracerArrayConversionError) or (
        isinstance(error, AttributeError) and error.name == "at"
    )


class ModelRuns:
    """A model, and the record of one call of `bounds` on it.

    Attributes:
        calls: The runs so far.
        shape: The shape of the model's output, once it has run.
        precision: The machine epsilon of that output.
        outputs: Every output so far, in blocks.
    """

    def __init__(
        self,
        model: Model,
        error: Array,
        batch: bool | None,
        run_points: RunPoints,
        precision: float = sys.float_info.epsilon,
        chunk_size: int | None = None,
    ) -> None:
        self.model, self.stated_error = model, error
        self.batch, self._run_points = batch, run_points
        self.chunk_size = chunk_size
        self.calls = 0
        self.shape: tuple[int, ...] | None = None
        self.precision = precision
        self.outputs: list[Float[Array, "runs m"]] = []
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

    def __call__(
        self, points: Float[Array, "n d"], describe: Describe
    ) -> Float[Array, "n m"]:
        """The outputs at these points."""
        if is_traced(points):
            require(
                self.batch is not False,
                "batch=False, executor and store need concrete inputs. Call bounds "
                "outside jit, vmap and grad.",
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

    def record(self, y: Any, describe: Describe) -> Float[Array, "n m"]:
        """Check and count outputs of shape (runs, *outputs), and flatten each."""
        self._note(y.dtype, y.shape[1:], self.calls)
        y = (y if is_traced(y) else np.asarray(y, np.float64)).reshape(len(y), -1)
        if (values := known(y)) is not None and not np.isfinite(values).all():
            raise self._failure(int(np.isfinite(values).all(axis=1).argmin()), describe)
        self.calls += len(y)
        self.outputs.append(y)
        return y

    def _probe(
        self, points: Float[Array, "n d"], describe: Describe, done: dict[int, Any]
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
        self, points: Float[Array, "n d"], describe: Describe, done: dict[int, Any]
    ) -> None:
        last = len(points) - 1
        self._in_turn(points, describe, done, [last])
        plain = np.stack([done[0], done[last]])
        try:
            y = np.asarray(self._mapped(points))
            gap = np.abs(y[[0, last]] - plain).max(axis=0)
        except Exception:
            # A black box that wraps its answer in a JAX array. It has seen this call.
            self.calls += 1
            return

        # Batching reorders arithmetic, which a solver may amplify. Noise must not pass
        # for that, and nor must an answer that never came from the batch's points.
        size, signal = np.abs(plain).max(axis=0), np.ptp(np.nan_to_num(y), axis=0)
        rounding, error = self.precision**0.5 * size, self.stated_error
        slack = np.minimum(rounding, _BATCH_SLACK * np.where(error > 0, error, signal))
        if signal.any() and np.all(
            gap <= slack + _BATCH_ROUNDINGS * self.precision * size
        ):
            done.update(enumerate(y))
            self.batch = True
        elif signal.any() and np.all(gap <= 2 * error + rounding):
            # The batch shares one draw of the model's noise, so it is worth one run.
            done[1] = y[1]
        else:
            self.calls += 1

    def _attach_runs(
        self, error: Any, points: Float[Array, "n d"], done: dict[int, Any]
    ) -> None:
        blocks = self._finished + [
            (points[r][None], done[r][None]) for r in sorted(done)
        ]
        if blocks and not is_traced(blocks):
            x, y = (np.concatenate(part) for part in zip(*blocks, strict=True))
            error.runs = Runs(x, y)
            error.add_note(f"This exception holds {len(x)} finished runs as .runs.")

    def _mapped(self, points: Float[Array, "n d"]) -> Array:
        return map_points(self._function, jnp.asarray(points).T, self.chunk_size).T

    def _batched(self, points: Float[Array, "n d"]) -> Array:
        try:
            return self._mapped(points)
        except ValueError as error:
            if not isinstance(error.__cause__, UNTRACEABLE):
                raise
        # Plain `vmap` also lets a model branch on arrays that do not depend on the point.
        return jax.vmap(self._function)(jnp.asarray(points))

    def _in_turn(
        self,
        points: Float[Array, "n d"],
        describe: Describe,
        done: dict[int, Any],
        wanted: Iterable[int],
    ) -> None:
        def keep(row: int, outcome: Any) -> None:
            if isinstance(outcome, Exception):
                place = f"run {self.calls + row}, {describe(row)}"
                outcome.add_note(f"The model raised this in {place}.")
                raise outcome
            output = outcome.y if isinstance(outcome, Record) else outcome
            done[row] = self._checked(output, row, describe)

        x = np.asarray(points)
        self._run_points(
            {row: Point(x[row]) for row in wanted if row not in done}, keep
        )

    def _checked(self, output: Any, row: int, describe: Describe) -> Array:
        run = self.calls + row
        y = as_real(output, f"The model's output in run {run}")
        dtype = y.dtype if is_traced(y) else np.asarray(output).dtype
        self._note(dtype, y.shape, run)
        if not is_traced(y) and not np.isfinite(y).all():
            raise self._failure(row, describe)
        return y

    def _note(self, dtype: Any, shape: tuple[int, ...], run: int) -> None:
        self.precision = max(self.precision, precision_of(dtype))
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

    def _failure(self, row: int, describe: Describe) -> ValueError:
        return ValueError(
            f"The model gave NaN or infinity in run {self.calls + row}, {describe(row)} "
            "(counting from 0). Shrink the box to where the model is defined."
        )
