"""Run a rare-event method on each threshold and output, and gather the results."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import require
from .._inputs.transform import Transform
from .._sampling.loop import Model, call_model, undifferentiable
from .._sampling.sobol import Sobol
from .._sampling.stages import outermost
from .adaptive import Adaptive, branch
from .counting import event_shape
from .estimate import Estimate
from .limit_state import LimitState, Outcome, RareEventMethod, Trouble
from .line_sampling import LineSampling, differentiable

MOST_EVENTS = 1000
# By default, a count of fewer failures than this gives way to a search.
_FEW_FAILURES = 400
_MOST_REFINED = 64
_REFINEMENT = Adaptive(0.004, 2**22)


@eqx.filter_jit
def _events(
    model: Model, inputs: Transform, below: Any, above: Any
) -> tuple[Any, Any, Array]:
    """The limits and the output index of each event, all in the shape of the result."""
    output = jax.eval_shape(partial(call_model, model), jnp.zeros(len(inputs))).shape
    shape = event_shape(output, below, above)
    index = jnp.arange(output[0]) if output else jnp.array(0)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), (below, above, index))


def _for_each(
    function: Callable[..., Outcome], arrays: Any, shape: tuple[int, ...]
) -> Outcome:
    if not shape:
        return function(*arrays)
    flat = jax.tree.map(jnp.ravel, arrays)
    if outermost():
        flat = jax.tree.map(np.asarray, flat)
        rows = (
            jax.tree.map(lambda x, i=i: jnp.asarray(x[i]), flat)
            for i in range(np.prod(shape))
        )
        results = jax.tree.map(
            lambda *x: jnp.asarray(np.stack(x)), *(function(*row) for row in rows)
        )
    else:
        results = lax.map(lambda row: function(*row), flat)
    return jax.tree.map(lambda x: x.reshape(shape), results)


@eqx.filter_jit
def _gather(
    outcome: Outcome,
    below: Any,
    above: Any,
    outside: Array | None,
    calls: int,
    confidence: float,
) -> Estimate:
    # A traced threshold could not be checked, and must not read as "always fails".
    poison = sum(
        jnp.where(jnp.isnan(t), jnp.nan, 0) for t in jax.tree.leaves((below, above))
    )
    return Estimate(
        outcome.value + poison,
        outcome.std_error + poison,
        (outcome.lower + poison, outcome.upper + poison),
        outcome.nan_count,
        outside,
        None if outside is None else outcome.outside,
        outcome.trouble,
        below,
        above,
        confidence,
        calls,
        outcome.calls.sum(),
    )


@eqx.filter_jit
def _outside_share(model: Any, inputs: Transform, key: Array) -> Array:
    x = lax.stop_gradient(inputs).sampled(Sobol(1024).scores(len(inputs), key=key))
    return jax.vmap(model.outside)(x).mean(dtype=float)


def search(
    method: RareEventMethod,
    model: Model,
    inputs: Transform,
    limits: tuple[Any, Any],
    key: Array,
    confidence: float,
) -> Estimate:
    """Estimate each probability on its own."""
    events = _events(model, inputs, *limits)
    require(
        events[2].size <= MOST_EVENTS,
        f"{type(method).__name__} treats each threshold and output on its own, at most "
        f"{MOST_EVENTS}; got {events[2].size:,}. Sobol counts many in one pass.",
    )

    def one(*event: Any) -> Outcome:
        limit = LimitState(model, inputs, *event)
        if not (outermost() or isinstance(method, LineSampling | Adaptive)):
            undifferentiable(
                limit.differentiable_margin()(jnp.zeros((len(inputs), 1))),
                f"{type(method).__name__} gives no gradient. Use LineSampling or method=None, "
                "or stop the gradient of the arguments with jax.lax.stop_gradient.",
            )
        return method._estimate(limit, key, confidence)

    outside = _outside_share(model, inputs, key) if hasattr(model, "outside") else None
    return _gather(
        _for_each(one, events, events[2].shape), *limits, outside, 0, confidence
    )


def refine(
    counted: Estimate,
    model: Model,
    inputs: Transform,
    limits: tuple[Any, Any],
    key: Array,
) -> Estimate:
    """Search again wherever a count saw too few failures, and add the derivative."""
    n, shape, confidence = counted.model_calls, counted.value.shape, counted.confidence
    searching = counted.value.size <= _MOST_REFINED
    if outermost() and not (
        searching and np.any(np.asarray(counted.value) * n < _FEW_FAILURES)
    ):
        return counted
    zeros = jnp.zeros(shape)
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

    def one(plain: Outcome, *event: Any) -> Outcome:
        limit = LimitState(model, inputs, *event)

        def searched() -> Outcome:
            found = _REFINEMENT.value_only(
                limit, jax.random.fold_in(key, 1), confidence
            )
            # The user asked for no tolerance, and a search may not overrule a count.
            found = found._replace(
                trouble=found.trouble & (~Trouble.TOLERANCE_NOT_MET).value
            )
            better = found.upper - found.lower < plain.upper - plain.lower
            better &= found.upper >= plain.lower / 2
            best = jax.tree.map(lambda a, b: jnp.where(better, a, b), found, plain)
            return best._replace(calls=found.calls)

        outcome = (
            branch(plain.value * n < _FEW_FAILURES, searched, lambda: plain)
            if searching
            else plain
        )
        return outcome if outermost() else differentiable(limit, outcome, key)

    outcome = _for_each(one, (plain, *_events(model, inputs, *limits)), shape)
    return _gather(outcome, *limits, counted.outside_share, n, confidence)
