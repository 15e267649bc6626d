"""Bounds from one gradient."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import is_traced, known, listing, require
from .._sensitivity.jacobian import Model, traceable, value_and_jacobian
from .box import Box
from .method import Linearisation, Method
from .runner import BATCH, Runner
from .trials import describe_trial, trial_offsets, with_trials

_ADVICE = "use method=OneAtATime(), Balanced() or CauchyDeviates(n), which only run it"


class Autodiff(Method):
    """Q̃ ± (Σ|∂Q/∂p_i| Δ_i + ε), from one gradient (Kreinovich et al., eq. 6).

    The choice for a JAX model: its cost does not grow with the number of inputs. It
    takes the model's slopes as right, so it suits a smooth model error such as the bias
    of a fixed mesh. If the error is rough, its slope spoils the gradient; use `Balanced`.
    Two runs for each output, and one more, test the linearisation unless `confirm=False`.
    """

    def linearise(
        self, run: Runner, box: Box, key: Array | None, confirm: bool | None
    ) -> Linearisation:
        require(
            run.batch is not False,
            f"Autodiff takes neither batch=False nor an executor; {_ADVICE}.",
        )
        y, effects = _solve(run.model, box, confirm is not False)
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
                f"input {listing(bad)} (counting from 0); {_ADVICE}."
            )
        spread, margin = abs(effects).sum(axis=0), run.stated_error
        found = Linearisation(y[0], spread, margin, spread - margin, effects)
        return with_trials(found, y[1:], noisy=False) if len(y) > 1 else found


def _kernel(model: Model, box: Box, confirm: bool) -> tuple[Array, Array]:
    """The outputs at the centre and the trials, and the effects of shape (d, m)."""
    function = traceable(model, _ADVICE)
    value, jacobian = value_and_jacobian(function, box.nominal)
    # A fixed input has no effect, even where its derivative is infinite.
    slopes = jnp.where(
        box.radius == 0, jnp.nan_to_num(jacobian, posinf=0, neginf=0), jacobian
    )
    effects = (jnp.atleast_2d(slopes) * box.radius).T
    if not confirm:
        return value[None], effects
    points = box.at(trial_offsets(effects))
    y = lax.map(function, points, batch_size=BATCH if len(points) > 3 else None)
    return jnp.concatenate([value[None], y]), effects


@functools.partial(jax.jit, static_argnums=(0, 3))
def _compiled(static: Any, arrays: Any, box: Box, confirm: bool) -> tuple[Array, Array]:
    # This is `equinox.filter_jit`, whose overhead would exceed a small model's run.
    tree, others = static
    leaves = [b if a is None else a for a, b in zip(arrays, others, strict=True)]
    return _kernel(jax.tree.unflatten(tree, leaves), box, confirm)


def _solve(model: Model, box: Box, confirm: bool) -> tuple[Any, Any]:
    """`_kernel`, compiled once for each model for as long as the model stays the same."""
    leaves, tree = jax.tree.flatten(model)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    hashable = all(type(leaf).__hash__ is not None for leaf in others)
    # Inside a transformation nothing is concrete, so no stale code could be noticed.
    if hashable and not is_traced(box, leaves):
        y, effects = _compiled((tree, others), arrays, box, confirm)
        if not is_traced(y):
            y, effects = np.asarray(y), np.asarray(effects, np.float64)
            if _is_current(model, box, y, effects):
                return y, effects
    y, effects = jax.jit(lambda box: _kernel(model, box, confirm))(box)
    return (y, effects) if is_traced(y) else (np.asarray(y), np.asarray(effects, float))


def _is_current(model: Model, box: Box, y: Any, effects: Any) -> bool:
    """Whether compiled code still matches a function, whose variables may have changed."""
    if isinstance(model, jax.stages.Wrapped):
        return True
    row = min(1, len(y) - 1)
    point = box.at(row * np.where(effects[:, 0] < 0, -1.0, 1.0))
    now = model(jax.device_put(point))
    if is_traced(now) or np.shape(now) != y[row].shape:
        return False
    slack = 256 * np.finfo(y.dtype).eps * np.abs(y).max(axis=0)
    slack += 1e-7 * np.abs(effects).sum(axis=0).reshape(slack.shape)
    return bool(np.all(np.abs(np.asarray(now) - y[row]) <= slack))
