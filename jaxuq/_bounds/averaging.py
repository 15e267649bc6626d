"""Reduce a model's rough error by averaging it over nearby points."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._errors import Numbers, as_count, as_real, is_traced, require
from .._numerics.arrays import namespace
from .._sampling.bits import require_key
from .._sampling.memory import as_chunk_size, map_points
from .._sampling.model import traceable
from .box import Box, as_size, require_fit
from .model_runs import wants_jax_array


class Denoised(eqx.Module):
    """A model averaged over offsets that sum to zero, and are the same at every point."""

    model: Callable[..., Any]
    radius: Float[Array, "*#d"]
    key: Array
    count: int = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True, default=None)

    def __call__(self, x: Numbers, *args: Any, **kwargs: Any) -> Any:
        """The average about x. Further arguments, such as a mesh size, are passed on."""

        def model(point: Any) -> Any:
            return self.model(point, *args, **kwargs)

        centre = as_real(x, "x")
        require(centre.ndim == 1, f"x must be one point, got shape {centre.shape}.")
        require_fit(self.radius, len(centre))
        box = Box(centre, self.radius)
        box.require_room(self.count)
        points = box.at(self._offsets(len(centre)))
        if not is_traced(points):
            try:
                outputs = [model(np.array(point)) for point in points]
            except Exception as error:
                if not wants_jax_array(error):
                    raise
            else:
                # A JAX model stays one, so that `bounds` can batch it.
                if isinstance(outputs[0], Array):
                    return jnp.stack(outputs).mean(axis=0)
                return as_real(outputs, "The model's output").mean(axis=0)
        function = traceable(model, "call the denoised model outside jit and vmap")
        return map_points(function, jnp.asarray(points).T, self.chunk_size).mean(
            axis=-1
        )

    def _offsets(self, dimension: int) -> Float[Array, "count d"]:
        draws: Any = jax.random.uniform(self.key, (self.count, dimension))
        draws = 2 * as_real(draws, "draws")
        draws -= draws.mean(axis=0)
        return draws / namespace(draws).maximum(abs(draws).max(axis=0), 1)


def denoise(
    model: Callable[..., Any],
    radius: Numbers,
    count: int,
    *,
    key: Array,
    chunk_size: int | None = None,
) -> Denoised:
    """The mean of a model over `count` offsets that sum to zero (Kreinovich et al., eq. 54).

    The offsets cancel in the model's linear part, and errors that are independent from
    point to point fall by √count. A bias that varies smoothly stays, and curvature adds
    one of about f'' radius²/6. The model may be JAX or plain Python.

    Args:
        model: A function of one point, or a `solver(x, h)`. Only x is offset.
        radius: The largest offset: one number, or one for each input. Make it wide
            enough to change the error, and narrow enough that the model is linear. The
            model runs up to this far from the point asked for.
        count: The number of runs for each point.
        key: A JAX random key, which fixes the offsets.
        chunk_size: The points that a traced model gets at once, by default as memory
            allows.

    Example:
        >>> smooth = uq.denoise(lambda x: 3 * x[0] + x[1], 0.1, 16, key=jax.random.key(0))
        >>> print(f"{smooth([1.0, 2.0]):.12f}")
        5.000000000000
    """
    require(callable(model), f"model must be a function of one point, got {model!r}.")
    require_key(key)
    count = as_count(count, "count", most=2**24)
    return Denoised(
        model, as_size(radius, "radius", "input"), key, count, as_chunk_size(chunk_size)
    )
