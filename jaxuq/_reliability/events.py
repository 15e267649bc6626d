"""Run a rare-event method on each threshold and output, and gather the results."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray, Scalar

from .._errors import outermost, require
from .._inputs.transform import Transform
from .._numerics.eager import branch, library, to_device, to_host
from .._numerics.undifferentiable import undifferentiable
from .._sampling.keys import fold_in
from .._sampling.memory import map_points
from .._sampling.model import Model, call_model
from .._sampling.sobol import Sobol
from .adaptive import Adaptive
from .counting import Limits, event_shape
from .estimate import Estimate
from .limit_state import Estimator, LimitState
from .outcome import Details, EstimateStatus, Outcome, details_of, flag

MOST_EVENTS = 1000
# By default, a count of fewer failures than this gives way to a search. Its binomial 95%
# interval would be wider than ±10%.
_FEW_FAILURES = 400
# The most probabilities that are searched for by default, and how. Chosen by judgement.
_MOST_REFINED = 64
_REFINEMENT = Adaptive(0.004, 2**22)
# A search is rejected if its interval lies below this share of the count's lower end.
# Chosen by judgement.
_LEAST_AGREEMENT = 0.5
# The points that measure the share beyond a surrogate's region. Chosen by judgement.
_OUTSIDE_POINTS = 1024


class _Events(NamedTuple):
    """The limits and the output of each event, all in the shape of the result."""

    below: Float[Array, "*events"] | None
    above: Float[Array, "*events"] | None
    output: Int[Array, "*events"]


@eqx.filter_jit
def _events(model: Model, inputs: Transform, below: Any, above: Any) -> _Events:
    output = jax.eval_shape(partial(call_model, model), jnp.zeros(len(inputs))).shape
    shape = event_shape(output, below, above)
    index = jnp.arange(output[0]) if output else jnp.array(0)
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x, shape), _Events(below, above, index)
    )


def _for_each(
    function: Callable[..., tuple[Outcome, Details]],
    arrays: Any,
    shape: tuple[int, ...],
) -> tuple[Outcome, Details]:
    if not shape:
        return function(*arrays)
    flat = jax.tree.map(library().ravel, to_host(arrays))
    if outermost():
        rows = (jax.tree.map(lambda x, i=i: x[i], flat) for i in range(np.prod(shape)))
        results = jax.tree.map(
            lambda *x: np.stack(x), *(function(*row) for row in rows)
        )
    else:
        results = lax.map(lambda row: function(*row), flat)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


@eqx.filter_jit
def _gather(
    outcome: Outcome,
    details: Details,
    below: Any,
    above: Any,
    outside: Scalar | None,
    calls: int,
    confidence: float,
) -> Estimate:
    # A traced threshold could not be checked, and must not read as "always fails".
    invalid = sum(
        jnp.where(jnp.isnan(t), jnp.nan, 0) for t in jax.tree.leaves((below, above))
    )
    return Estimate(
        outcome.value + invalid,
        outcome.std_error + invalid,
        (outcome.lower + invalid, outcome.upper + invalid),
        outcome.nan_count,
        outside,
        None if outside is None else outcome.outside,
        outcome.status,
        below,
        above,
        confidence,
        calls,
        outcome.calls.sum(),
        details.beta,
        details.design_point,
        details.importance_factors,
        details.deviations,
    )


@eqx.filter_jit
def _outside_share(
    model: Any, inputs: Transform, key: PRNGKeyArray, chunk_size: int | None
) -> Scalar:
    x = lax.stop_gradient(inputs).sampled(
        Sobol(_OUTSIDE_POINTS).scores(len(inputs), key=key)
    )
    return map_points(model.outside, x.T, chunk_size, constant=True).mean(dtype=float)


def _completed(outcome: Outcome, method: Estimator) -> tuple[Outcome, Details]:
    """Check what an estimator returned, and fill in its defaults."""
    name = f"{type(method).__name__}.estimate"
    require(
        isinstance(outcome, Outcome),
        f"{name} must return an Outcome, got {type(outcome).__name__}.",
    )
    for field, value in outcome._asdict().items():
        number = eqx.is_array_like(value) and np.ndim(value) == 0
        if not number and not (field == "status" and value is None):
            raise ValueError(f"{name} must give one number as {field}, got {value!r}.")
    details = details_of(outcome)
    if outcome.status is None:
        status = flag(outcome.nan_count > 0, EstimateStatus.NAN)
        status |= flag(outcome.value == 0, EstimateStatus.NO_FAILURES)
        outcome = outcome._replace(status=status)
    return Outcome.of(*outcome), details


def search(
    method: Estimator,
    model: Model,
    inputs: Transform,
    limits: Limits,
    key: PRNGKeyArray,
    confidence: float,
    chunk_size: int | None,
) -> Estimate:
    """Estimate each probability on its own."""
    events = _events(model, inputs, *limits)
    require(
        events.output.size <= MOST_EVENTS,
        f"{type(method).__name__} treats each threshold and output on its own, at most "
        f"{MOST_EVENTS}; got {events.output.size:,}. Sobol counts many in one pass.",
    )

    def one(event: _Events) -> tuple[Outcome, Details]:
        limit = LimitState(model, inputs, *to_device(event), chunk_size)
        if not (outermost() or method.differentiable):
            undifferentiable(
                limit._differentiable_margin()(jnp.zeros((len(inputs), 1))),
                f"{type(method).__name__} gives no gradient. Use LineSampling or method=None, "
                "or stop the gradient of the arguments with jax.lax.stop_gradient.",
            )
        return _completed(method.estimate(limit, key, confidence), method)

    outside = (
        _outside_share(model, inputs, key, chunk_size)
        if hasattr(model, "outside")
        else None
    )
    return _gather(
        *_for_each(one, (events,), events.output.shape), *limits, outside, 0, confidence
    )


def refine(
    counted: Estimate,
    model: Model,
    inputs: Transform,
    limits: Limits,
    key: PRNGKeyArray,
    chunk_size: int | None,
) -> Estimate:
    """Search again wherever a count saw too few failures, and add the derivative."""
    n, shape, confidence = counted.model_calls, counted.value.shape, counted.confidence
    searching = counted.value.size <= _MOST_REFINED
    if outermost() and not (
        searching and np.any(np.asarray(counted.value) * n < _FEW_FAILURES)
    ):
        return counted
    xp = library()
    zeros = xp.zeros(shape)
    share = zeros if counted.outside_share is None else counted.outside_failure_share
    plain = Outcome.of(
        counted.value,
        counted.std_error,
        *counted.interval,
        zeros,
        counted.nan_count,
        share,
        counted.status,
    )

    def one(plain: Outcome, event: _Events) -> tuple[Outcome, Details]:
        limit = LimitState(model, inputs, *event, chunk_size)

        def searched() -> Outcome:
            found = _REFINEMENT.value_only(limit, fold_in(key, 1), confidence)
            # The user asked for no tolerance, and a search may not overrule a count.
            found = found._replace(
                status=found.status & (~EstimateStatus.TOLERANCE_NOT_MET).value
            )
            better = found.upper - found.lower < plain.upper - plain.lower
            better &= found.upper >= plain.lower * _LEAST_AGREEMENT
            best = jax.tree.map(lambda a, b: xp.where(better, a, b), found, plain)
            return best._replace(calls=found.calls)

        outcome = (
            branch(plain.value * n < _FEW_FAILURES, searched, lambda: plain)
            if searching
            else plain
        )
        outcome = _REFINEMENT.differentiated(limit, outcome, key)
        return Outcome(*outcome), details_of(outcome)

    results = _for_each(one, (plain, _events(model, inputs, *limits)), shape)
    return _gather(*results, *limits, counted.outside_share, n, confidence)
