"""A gradient search of the box, for deviations too large to linearise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._display import show_fields
from .._errors import known, listing, require
from .._sampling.memory import map_points
from .._sampling.model import traceable
from .._sensitivity.jacobian import value_and_jacobian
from .box import Box
from .model_runs import ModelRuns

STARTS, STEPS = 32, 200
# Adam's first step, in radii, and the share of it left at the last. With short memories
# it turns quickly at the box's faces. All chosen; a poor choice only finds less.
_FIRST_STEP, _STEP_DECAY, _MOMENTUM, _SCALE_MEMORY = 0.25, 1e-3, 0.7, 0.9
ADVICE = "leave out search=True"


class InnerEstimate(eqx.Module):
    """The extremes that a search found. The model's true range may be wider.

    Attributes:
        lower, upper: The least and greatest output found, of shape () or (m,).
        lower_at, upper_at: The inputs that gave them, of shape (d,) or (m, d).
    """

    lower: Float[Array, "*outputs"]
    upper: Float[Array, "*outputs"]
    lower_at: Float[Array, "*outputs d"]
    upper_at: Float[Array, "*outputs d"]

    __repr__ = show_fields


def search_box(run: ModelRuns, box: Box) -> InnerEstimate:
    """Climb to each output's two extremes by projected Adam, from several starts."""
    import optax

    function, shape = traceable(run.model, ADVICE), run.shape or ()
    # Adam's steps do not depend on the output's units, provided that eps is negligible
    # and that float32 holds the squares of the slopes. So they are relative to `units`.
    units = lax.stop_gradient(jnp.abs(jnp.concatenate(run.outputs)).max(axis=0))
    units = jnp.where(units > 0, units, 1)
    optimiser = optax.adam(
        optax.exponential_decay(_FIRST_STEP, STEPS, _STEP_DECAY),
        b1=_MOMENTUM,
        b2=_SCALE_MEMORY,
        eps=1e-30,
    )

    def climb(box: Box, start: Array, weights: Array) -> tuple[Array, Array]:
        def loss(offset: Array) -> Array:
            return -jnp.sum(weights * function(box.at(offset)))

        def step(carry: Any, _: None) -> tuple[Any, None]:
            offset, state, least, place = carry
            value, slope = value_and_jacobian(loss, offset, ADVICE, run.chunk_size)
            # A failed run takes the record for good, so that it can be reported.
            value = jnp.where(jnp.isfinite(value), value, -jnp.inf).astype(least.dtype)
            place = jnp.where(value < least, offset, place)
            slope = jnp.nan_to_num(
                slope / jnp.sum(jnp.abs(weights) * units), posinf=0, neginf=0
            )
            update, state = optimiser.update(slope, state)
            offset = optax.projections.projection_box(offset + update, -1, 1)
            return (offset, state, jnp.minimum(value, least), place), None

        first = (start, optimiser.init(start), jnp.array(jnp.inf, start.dtype), start)
        return lax.scan(step, first, length=STEPS)[0][2:]

    @jax.jit
    def extremes(box: Box, starts: Array, goals: Array) -> tuple[Array, Array]:
        def best(weights: Array) -> tuple[Array, Array]:
            losses, places = map_points(
                lambda start: climb(box, start, weights), starts.T, run.chunk_size
            )
            return -losses.min(), box.at(places[:, losses.argmin()])

        return lax.map(best, goals)

    goals = np.concatenate([np.eye(len(units)), -np.eye(len(units))])
    heights, places = extremes(box, _starts(len(box.nominal)), goals)
    failed, points = known(jnp.isinf(heights)), known(places)
    if failed is not None and points is not None:
        require(
            not failed.any(),
            "The model gave NaN or infinity in a run of the search, at x = "
            f"{listing(points[failed.argmax()])}. Shrink the box to where it is defined.",
        )
    heights = jnp.where(jnp.isinf(heights), jnp.nan, heights).reshape(2, *shape)
    places = places.reshape(2, *shape, -1)
    return InnerEstimate(-heights[1], heights[0], places[1], places[0])


def _starts(dimension: int) -> Float[np.ndarray, "starts d"]:
    """The centre, and Sobol points. They are fixed, so that the search needs no key."""
    from scipy.stats import qmc

    points = qmc.Sobol(min(dimension, qmc.Sobol.MAXDIM), rng=0).random(STARTS)
    points[0] = 0.5
    return 2 * points[:, np.arange(dimension) % points.shape[1]] - 1
