"""`failure_probability`: the checks on its arguments, and the choice of estimator."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from .._errors import as_confidence, as_real, known, listing, outermost, require, warn
from .._inputs.inputs import Inputs, require_continuous
from .._numerics.closures import held
from .._numerics.undifferentiable import undifferentiable
from .._sampling.bits import require_key
from .._sampling.devices import on_devices
from .._sampling.host import run_model
from .._sampling.loop import prepare, sample
from .._sampling.memory import as_chunk_size, naming_the_chunk
from .._sampling.model import Model, require_model
from .._sampling.sampler import Sampler
from .._sampling.scheme import Scheme
from .._sampling.sobol import Sobol
from .counting import Limits, count_failures
from .estimate import HARMLESS, PROBLEMS, Estimate
from .events import refine, search
from .limit_state import Estimator
from .outcome import EstimateStatus

MOST_THRESHOLDS = 100_000
_COUNTED = 2**20
_WITHOUT_SLOPES = "Adaptive, SubsetSimulation or Sobol"


def thresholds(below: ArrayLike | None, above: ArrayLike | None) -> Limits:
    """The checked limits of the failure region, as arrays or None."""
    require(
        below is not None or above is not None,
        "Say what failure is: give below= for y < below, above= for y >= above, or both.",
    )

    def checked(value: ArrayLike | None, name: str) -> Any:
        if value is None:
            return None
        array = as_real(value, name)
        require(array == array, f"{name} must not be NaN.")
        require(
            0 < array.size <= MOST_THRESHOLDS,
            f"{name} must hold 1 to {MOST_THRESHOLDS:,} thresholds, got {array.size:,}.",
        )
        return array

    low, high = checked(below, "below"), checked(above, "above")
    if low is not None and high is not None:
        try:
            np.broadcast_shapes(low.shape, high.shape)
        except ValueError:
            raise ValueError(
                f"below and above have shapes {low.shape} and {high.shape}, which do "
                "not broadcast."
            ) from None
        require(
            ~(low > high),
            "below must not exceed above, or every output fails. Failure is y < below "
            "or y >= above; swap them if they are reversed.",
        )
    return Limits(low, high)


def failure_probability(
    model: Model,
    inputs: Inputs,
    *,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
    method: Sampler | Estimator | Scheme | None = None,
    confidence: float = 0.95,
    chunk_size: int | None = None,
    key: PRNGKeyArray,
) -> Estimate:
    """The probability that `model(x) < below` or `model(x) >= above`.

    With `method=None`, `LineSampling` or `Adaptive`, `value` is differentiable in the
    inputs' parameters, the limits, and whatever the model closes over. Other methods
    raise. `gradient_replicates` gives the derivative's standard error. Where it cannot be
    trusted, as for a model that jumps, it is NaN, and the result's `problems` say why.

    Args:
        model: A function from one point of shape (d,) to a scalar or a 1-D array. One
            that JAX cannot trace runs on the host, in the methods that need no gradient.
        inputs: The distribution of the point.
        below, above: One or both limits. Arrays give many probabilities from one pass,
            and broadcast against the model's output.
        method: `MonteCarlo`, `LatinHypercube`, `Sobol`, `Form`, `LineSampling`,
            `ImportanceSampling`, `SubsetSimulation`, `Adaptive`, or your own `Sampler`
            or `Estimator`; or `Multilevel`, for a `solver(x, h)` in place of the model.
            The default counts 2^20 Sobol points; for up to 64 probabilities, it then
            turns to `Adaptive` for any with under 400 failures.
        confidence: The level of the interval.
        chunk_size: The most points that the model gets at once, for the default method
            or an `Estimator` with no `chunk_size` of its own.
        key: A JAX random key.

    Example:
        >>> inputs = uq.Inputs({"strength": uq.Normal(4, 1), "load": uq.Normal(2, 1)})
        >>> margin = lambda x: x[0] - x[1]
        >>> pf = uq.failure_probability(margin, inputs, below=0, key=jax.random.key(0))
        >>> print(f"{pf.value:.3f}")
        0.079
    """
    limits, confidence = thresholds(below, above), as_confidence(confidence)
    chunk_size = as_chunk_size(chunk_size)
    if isinstance(method, Scheme):
        return method._failure_probability(
            model, inputs, limits, confidence, chunk_size, key
        )
    if isinstance(method, Estimator):
        require_model(model, inputs)
        require_key(key)
        if method._needs_slopes:
            require_continuous(inputs, type(method).__name__, _WITHOUT_SLOPES)
        result = run_model(
            lambda model: search(
                method, model, inputs.transform, limits, key, confidence, chunk_size
            ),
            model,
            inputs,
            method=method,
            calls=method._usual_calls,
            instead=_WITHOUT_SLOPES if method._needs_slopes else None,
        )
    elif isinstance(method, Sampler):
        require(
            chunk_size is None,
            f"Give chunk_size to the sampler: {type(method).__name__}(n, chunk_size=...).",
        )
        job = prepare(model, inputs, method, key)
        result = sample(count_failures, job, inputs, *limits, confidence)
    elif method is None:
        result = _by_default(model, inputs, limits, key, confidence, chunk_size)
    else:
        raise ValueError(
            "method must be an instance such as Sobol(n), LineSampling(n) or Adaptive(), "
            f"got {method!r}."
        )
    if inputs.discrete and result._deviations is not None:
        result = _without_gradient(result, inputs)
    _warn_of_problems(result)
    return result


def _by_default(
    model: Model,
    inputs: Inputs,
    limits: Limits,
    key: PRNGKeyArray,
    confidence: float,
    chunk_size: int | None,
) -> Estimate:
    """Count, and then search wherever the count saw few failures."""
    job = prepare(model, inputs, Sobol(_COUNTED, chunk_size=chunk_size), key)

    def work(model: Model) -> Estimate:
        with naming_the_chunk("failure_probability(..., chunk_size=16)"):
            own = job._replace(model=model)
            count = partial(on_devices, count_failures, own, *limits, confidence)
            counted = count() if outermost() else held(count)
            result = refine(counted, model, job.inputs, limits, key, chunk_size)
            return jax.block_until_ready(result)

    return run_model(work, model, inputs, method=job.method, calls=_COUNTED)


def _without_gradient(result: Estimate, inputs: Inputs) -> Estimate:
    """Refuse a derivative for discrete inputs, whose steps autodiff cannot see."""
    message = (
        "The gradient of a probability needs continuous inputs, and these are discrete: "
        f"{listing(map(repr, inputs.discrete))}. Put each of their values in the model in "
        "turn, and add up the probabilities with their weights."
    )
    value, deviations = undifferentiable((result.value, result._deviations), message)
    return dataclasses.replace(result, value=value, _deviations=deviations)


def _warn_of_problems(result: Estimate) -> None:
    if (status := known(result.status)) is None:
        return
    for problem in EstimateStatus(int(np.bitwise_or.reduce(status, None))) & ~HARMLESS:
        message, count = PROBLEMS[problem], known(result.nan_count)
        if problem is EstimateStatus.NAN and count is not None:
            where = f"{count.max():,.0f} of {np.max(result.model_calls):,.0f}"
            message = message.replace("some", where)
        warn(message)
