"""Bounds from one gradient."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._errors import is_traced, known, listing
from .._sampling.memory import map_points
from .._sampling.model import Model, traceable
from .._sensitivity.jacobian import value_and_jacobian
from .box import Box
from .method import Linearisation, Method
from .model_runs import ModelRuns
from .trials import describe_trial, trial_offsets, with_trials

ONLY_RUN = (
    "in place of Autodiff use method=OneAtATime(), Balanced() or CauchyDeviates(n), "
    "which only run it"
)

# Compiled code is current if a fresh call agrees with it to this many roundings plus
# this share of the spread. Chosen: compiling reorders sums, and nothing less would show.
_ROUNDINGS, _SPREAD_SHARE = 256, 1e-7


class _Tangent(NamedTuple):
    """The outputs at the centre and the trials, and each input's effect on them."""

    y: Float[Array, " runs *outputs"]
    effects: Float[Array, "d m"]


class Autodiff(Method):
    """Q̃ ± (Σ|∂Q/∂p_i| Δ_i + ε), from one gradient (Kreinovich et al., eq. 6).

    The choice for a JAX model: its cost does not grow with the number of inputs. It
    takes the model's slopes as right, so it suits a smooth model error such as the bias
    of a fixed mesh. A noisy error spoils the gradient; use `Balanced` for that.
    Two runs for each output, and one more, test the linearisation unless `confirm=False`.
    """

    def linearise(
        self, run: ModelRuns, box: Box, key: Array | None, confirm: bool | None
    ) -> Linearisation:
        y, effects = _solve(run.model, box, confirm is not False, run.chunk_size)
        count = effects.shape[1]
        y = run.record(
            y,
            lambda row: (
                describe_trial(row - 1, count) if row else "at the nominal point"
            ),
        )
        if (slopes := known(effects)) is not None and not np.isfinite(slopes).all():
            bad = np.flatnonzero(~np.isfinite(slopes).all(axis=1))
            raise ValueError(
                "The model's derivative at the nominal point is NaN or infinite for "
                f"input {listing(bad)} (counting from 0); {ONLY_RUN}."
            )
        spread, margin = abs(effects).sum(axis=0), run.stated_error
        found = Linearisation(y[0], spread, margin, spread - margin, effects)
        return with_trials(found, y[1:], noisy=False) if len(y) > 1 else found


def _kernel(model: Model, box: Box, confirm: bool, chunk_size: int | None) -> _Tangent:
    function = traceable(model, ONLY_RUN)
    value, jacobian = value_and_jacobian(function, box.nominal, ONLY_RUN, chunk_size)
    # A fixed input has no effect, even where its derivative is infinite.
    slopes = jnp.where(
        box.radius == 0, jnp.nan_to_num(jacobian, posinf=0, neginf=0), jacobian
    )
    effects = (jnp.atleast_2d(slopes) * box.radius).T
    if not confirm:
        return _Tangent(value[None], effects)
    points = box.at(trial_offsets(effects))
    few = len(points) <= 3
    y = (
        lax.map(function, points)
        if few
        else map_points(function, points.T, chunk_size).T
    )
    return _Tangent(jnp.concatenate([value[None], y]), effects)


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _compiled(
    static: Any, arrays: Any, box: Box, confirm: bool, chunk_size: int | None
) -> _Tangent:
    # This is `equinox.filter_jit`, whose overhead would exceed a small model's run.
    tree, others = static
    leaves = [b if a is None else a for a, b in zip(arrays, others, strict=True)]
    return _kernel(jax.tree.unflatten(tree, leaves), box, confirm, chunk_size)


def _solve(model: Model, box: Box, confirm: bool, chunk_size: int | None) -> _Tangent:
    """`_kernel`, compiled once for each model for as long as the model stays the same."""
    leaves, tree = jax.tree.flatten(model)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    hashable = all(type(leaf).__hash__ is not None for leaf in others)
    # Inside a transformation nothing is concrete, so no stale code could be noticed.
    if hashable and not is_traced(box, leaves):
        found = _on_host(_compiled((tree, others), arrays, box, confirm, chunk_size))
        if not is_traced(found.y) and _is_current(model, box, found):
            return found
    return _on_host(jax.jit(lambda box: _kernel(model, box, confirm, chunk_size))(box))


def _on_host(found: _Tangent) -> _Tangent:
    if is_traced(found.y):
        return found
    arrays: Any = np.asarray(found.y), np.asarray(found.effects, np.float64)
    return _Tangent(*arrays)


def _is_current(model: Model, box: Box, found: _Tangent) -> bool:
    """Whether compiled code still matches a function, whose variables may have changed."""
    if isinstance(model, jax.stages.Wrapped):
        return True
    y, effects = found
    row = min(1, len(y) - 1)
    point = box.at(row * np.where(effects[:, 0] < 0, -1.0, 1.0))
    now = model(jax.device_put(point))
    if is_traced(now) or np.shape(now) != y[row].shape:
        return False
    slack = _ROUNDINGS * np.finfo(y.dtype).eps * np.abs(y).max(axis=0)
    slack += _SPREAD_SHARE * np.abs(effects).sum(axis=0).reshape(slack.shape)
    return bool(np.all(np.abs(np.asarray(now) - y[row]) <= slack))
