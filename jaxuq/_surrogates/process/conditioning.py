"""From runs to the coded arrays that a process takes, and on to a fitted surface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._convergence.hypotheses import PRIOR, Hypotheses, hypotheses
from ..._convergence.orders import Orders, order_of_each
from ..._errors import is_traced
from ..._numerics.arrays import constant, namespace
from ..._runs.meshes import refined_sizes, size_count
from ..._runs.runs import Runs
from ..surrogate import FitMethod
from .posterior import Posterior
from .regimes import Regimes
from .scales import InputScale, Warp
from .surface import ProcessSurface, coded_inputs

# The step, as a share of the box, over which a scale of the inputs is differenced. Derived:
# rounding then costs ten digits, and curvature fewer.
_STEP = 1e-6


class Frame(NamedTuple):
    """How a process sees its inputs, if not as they are."""

    scale: InputScale | None = None
    regimes: Regimes | None = None


def expected_orders(
    order: Orders, runs: Runs
) -> tuple[Float[np.ndarray, " sizes"], list[Hypotheses]]:
    """The likeliest order of each size that the runs refine, and the prior of its error."""
    stated = order_of_each(order, size_count(runs))
    orders = [stated[j] for j in refined_sizes(runs) or (0,)]
    return np.array([p or PRIOR.order for p in orders]), [*map(hypotheses, orders)]


def scaled_sizes(runs: Runs) -> tuple[Any, Float[Any, " sizes"]]:
    """The refined sizes over their coarsest, or None if there are none; and that scale."""
    if runs.h is None or not (refined := refined_sizes(runs)):
        return None, np.ones(1)
    h = runs.h.reshape(len(runs), -1)[:, refined]
    return h / (scale := constant(h.max(axis=0))), scale


def plain_warps(logarithm: bool, y: np.ndarray) -> list[Warp]:
    """The output as it is, and its logarithm if that is allowed and possible."""
    one_sign = (y > 0).all() or (y < 0).all()
    return [Warp(), Warp(np.True_)] if logarithm and one_sign else [Warp()]


def spacing(runs: Runs, scale: InputScale | None) -> Float[Any, "n d"]:
    """The change in each input for a unit of its coded value, at each run."""
    x = constant(runs.x)
    lower, upper = x.min(0), x.max(0)
    step = _STEP * (upper - lower)
    ends = [coded_inputs(x + sign * step, lower, upper, scale) for sign in (-1, 1)]
    return 2 * step / (ends[1] - ends[0])


def conditioned(
    method: FitMethod,
    runs: Runs,
    frame: Frame,
    condition: Callable[..., Posterior],
    *more: Any,
) -> ProcessSurface:
    """Call `condition(u, t, y, gradient, *more)` for each output, which leads `more`'s axes."""
    lower, upper = constant((runs.x.min(0), runs.x.max(0)))
    u = coded_inputs(runs.x, lower, upper, frame.scale)
    if frame.regimes is not None:
        u = np.c_[u, frame.regimes.labels]
    t, mesh_scale = scaled_sizes(runs)
    gradient = None
    if runs.gradient is not None:
        xp, (n, d) = namespace(runs), runs.x.shape
        gradient = runs.gradient.reshape(n, -1, d).swapaxes(0, 1)
        gradient = gradient * spacing(runs, frame.scale)
        # A regime has no slope.
        unknown = np.full((runs.y[0].size, n, u.shape[1] - d), np.nan)
        gradient = xp.concatenate([gradient, unknown], axis=2)
    each = (runs.y.reshape(len(runs), -1).T, gradient, *more)
    if is_traced(runs):
        posteriors = jax.lax.map(lambda one: condition(u, t, *one), each)
    else:
        rows = range(runs.y[0].size)
        ones = [jax.tree.map(lambda leaf, i=i: leaf[i], each) for i in rows]
        found = [condition(u, t, *one) for one in ones]
        posteriors = jax.tree.map(lambda *leaves: np.stack(leaves), *found)
    return ProcessSurface(
        method, runs, lower, upper, mesh_scale, posteriors, *frame, refined_sizes(runs)
    )
