"""Bound a model's output over a box of inputs."""

import os
import sys
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax import Array

from .._errors import Numbers, as_positive, known, listing, require, warn
from .._numerics.arrays import namespace
from .._runs.runner import open_runner, require_store
from .._sampling.memory import as_chunk_size, naming_the_chunk
from .._sampling.model import Model, traceable
from .autodiff import ONLY_RUN, Autodiff
from .box import Box, as_box, as_size
from .method import Linearisation, Method
from .model_runs import ModelRuns
from .result import Bounds
from .search import ADVICE, STARTS, STEPS, InnerEstimate, search_box

# The default share of the spread by which runs may depart from linear. Chosen, not tuned.
TOLERANCE = 0.1
# The roundings that a run's output may hold before it counts as nonlinear, and those
# that a radius must exceed to be seen. Chosen: a few for each operation of a short sum.
_OUTPUT_ROUNDINGS, _RADIUS_ROUNDINGS = 16, 8


def bounds(
    model: Model,
    nominal: Numbers,
    radius: Numbers,
    *,
    method: Method = Autodiff(),  # noqa: B008
    model_error: Numbers = 0.0,
    key: Array | None = None,
    confirm: bool | None = None,
    tolerance: float = TOLERANCE,
    search: bool = False,
    batch: bool | None = None,
    executor: Executor | None = None,
    store: str | os.PathLike[str] | None = None,
    version: str | None = None,
    chunk_size: int | None = None,
) -> Bounds:
    """The least and greatest output when each input lies within nominal ± radius.

    The methods are those of Kreinovich, Kosheleva, Pownuk and Romero. All of them
    linearise the model, and warn if their runs show that to be wrong. All but `Autodiff`
    only run the model, at points inside the box, so it may be any Python function.

    Args:
        model: A function of one point, which returns a scalar or a 1-D array.
        nominal: The centre of the box, of shape (d,).
        radius: Its half-width: one number, or one for each input.
        method: `Autodiff()`, `OneAtATime()`, `Balanced()` or `CauchyDeviates(n)`.
        model_error: ε, the most that the model differs from the truth: one number, or
            one for each output.
        key: A JAX random key, for `CauchyDeviates`.
        confirm: Whether to run each output's two predicted worst corners and one point
            inside the box, to test the linearisation. By default only `Autodiff` does.
            `CauchyDeviates` predicts no corner, and always makes a test of its own.
        tolerance: The share of the spread by which the runs may depart from linear.
        search: Also search the box by gradient ascent, for a JAX model. The extremes
            found are `.inner`, an inner estimate of the range.
        batch: True runs the model under `vmap`, and False one NumPy point at a time. By
            default it is batched if it returns JAX arrays, and batching leaves its
            outputs unchanged.
        executor: Any `concurrent.futures.Executor`, to make the runs in parallel.
        store, version: As for `evaluate`: a file that keeps each run, so that none is made
            twice, and a name for the model in it.
        chunk_size: The points that a JAX model gets at once, by default as memory allows.

    Example:
        >>> result = uq.bounds(lambda x: x[0] - 2 * x[1], [5.0, 1.0], [0.5, 0.25])
        >>> print(result.lower, result.upper, result.check(4.5))
        2.0 4.0 satisfied
    """
    if not callable(model):
        raise ValueError(f"model must be a function of one point, got {model!r}.")
    if not isinstance(method, Method):
        raise ValueError(
            "method must be Autodiff(), OneAtATime(), Balanced() or CauchyDeviates(n), "
            f"got {method!r}."
        )
    require(
        not (batch and executor), "Give either batch=True or an executor, not both."
    )
    require_store(store, version)
    require(
        not (batch and store is not None),
        "Give either batch=True or a store, not both.",
    )
    box, tolerance = as_box(nominal, radius), as_positive(tolerance, "tolerance")
    error = as_size(model_error, "model_error", "output")
    if executor or store is not None:
        batch = False
    if search:
        require(
            batch is not False,
            "search needs a JAX model, without batch=False, an executor or a store.",
        )
        # Refuse a black box before paying for its runs.
        jax.eval_shape(traceable(model, ADVICE), box.nominal)
    require(
        batch is not False or not isinstance(method, Autodiff),
        f"Autodiff takes neither batch=False nor an executor nor a store; {ONLY_RUN}.",
    )
    chunk_size = as_chunk_size(chunk_size)
    with (
        naming_the_chunk("bounds(..., chunk_size=1)"),
        open_runner(model, executor, store, version) as runner,
    ):
        precision = runner.store.precision if runner.store else sys.float_info.epsilon
        run = ModelRuns(model, error, batch, runner.run, precision, chunk_size)
        return enclose(run, box, method, key, confirm, tolerance, search)


def enclose(
    run: ModelRuns,
    box: Box,
    method: Method,
    key: Array | None,
    confirm: bool | None,
    tolerance: float = TOLERANCE,
    search: bool = False,
) -> Bounds:
    """`bounds`, once its arguments are checked and its runs have somewhere to go."""
    found = method.linearise(run, box, key, confirm)
    if run.coarse and not isinstance(method, Autodiff):
        _require_resolved(box, run.precision)
    inner = None
    if search:
        inner = search_box(run, box)
        run.calls += 2 * found.value.size * STARTS * STEPS
    result = _assemble(found, run, inner, tolerance, method.confidence)
    _warn_if_nonlinear(result)
    return result


def _assemble(
    found: Linearisation,
    run: ModelRuns,
    inner: InnerEstimate | None,
    tolerance: float,
    confidence: float | None,
) -> Bounds:
    xp, shape, value = namespace(found, inner), run.shape or (), found.value
    width = found.spread + found.margin + found.sampling_margin
    seen = run.outputs
    if inner is not None:
        seen = [*seen, xp.stack([inner.lower, inner.upper]).reshape(2, -1)]
    y = xp.concatenate(seen)
    lowest, highest = y.min(axis=0), y.max(axis=0)
    error = run.stated_error + _OUTPUT_ROUNDINGS * run.precision * xp.maximum(
        highest, -lowest
    )

    # A linear model keeps every run within the bounds, reaches the corners that it
    # predicts, and leaves no residual.
    misfit = xp.maximum(highest - value, value - lowest) - width - error
    if found.corners is not None:
        moved = xp.minimum(found.corners[0] - value, value - found.corners[1])
        misfit = xp.maximum(misfit, found.inner_radius - moved - error)
    for residual, error_gain in found.residuals:
        misfit = xp.maximum(misfit, abs(residual) - error_gain * error)
    misfit = xp.maximum(misfit, 0)
    nonlinear = ~(misfit <= tolerance * found.spread)
    tested = found.residuals or inner is not None

    # Once the linearisation has failed, only the runs themselves prove anything.
    inner_radius = xp.where(nonlinear, -np.inf, found.inner_radius - misfit)
    low = xp.minimum(lowest + error, value - inner_radius)
    high = xp.maximum(highest - error, value + inner_radius)

    zero = xp.zeros_like(value)

    def shaped(array: Any) -> Any:
        return None if array is None else (array + zero).reshape(shape)[()]

    effects = found.effects
    return Bounds(
        lower=shaped(value - width),
        upper=shaped(value + width),
        value=shaped(value),
        spread=shaped(found.spread),
        margin=shaped(found.margin),
        sampling_margin=shaped(found.sampling_margin),
        exact_margin=shaped(found.exact_margin),
        contributions=None if effects is None else effects.T.reshape(*shape, -1),
        reached=(shaped(low), shaped(high)),
        nonlinearity=shaped(misfit if tested else None),
        nonlinear=nonlinear.reshape(shape)[()],
        inner=inner,
        model_calls=run.calls,
        confidence=confidence,
    )


def _require_resolved(box: Box, precision: float) -> None:
    lost = known(
        (box.radius > 0)
        & (box.radius < _RADIUS_ROUNDINGS * precision * abs(box.nominal))
    )
    if lost is not None and lost.any():
        raise ValueError(
            f"The radius of input {listing(np.flatnonzero(lost))} (counting from 0) is "
            "lost in rounding, because the model works below float64. Use Autodiff(), "
            'or float64: jax.config.update("jax_enable_x64", True).'
        )


def _warn_if_nonlinear(result: Bounds) -> None:
    failed = known(result.nonlinear)
    if failed is None or not failed.any():
        return
    outputs = np.flatnonzero(failed)
    misfit, spread = (
        np.ravel(np.asarray(known(array)))[outputs[0]]
        for array in (result.nonlinearity, result.spread)
    )
    which = f" for output {listing(outputs)}" if failed.ndim else ""
    advice = (
        "search a JAX model with search=True"
        if result.inner is None
        else "see .inner for the extremes found"
    )
    warn(
        f"The linearisation fails{which}: the runs depart from it by {misfit:.3g}, "
        f"against a spread of {spread:.3g}, so the bounds may not hold. Split the box, "
        f"raise model_error if the model is noisy, or {advice}."
    )
