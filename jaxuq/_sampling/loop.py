"""The one compiled loop that runs a model over any sampler's points."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._errors import is_traced, require
from .._inputs.inputs import Inputs, require_inputs, require_order
from .._inputs.transform import Transform, cast_floats
from .bits import require_key
from .sampler import Sampler
from .sobol import Sobol
from .stages import stage
from .tallies import map_tallies, merge

Model = Callable[[Array], Array]
_PILOT = 256


class Chunk(NamedTuple):
    """Some points and what the model made of them. The last axis runs over points."""

    y: Array
    valid: Array  # False for the padding of a replicate's last chunk.
    outside: Array | None  # Beyond the region where a surrogate was fitted.


def call_model(model: Model, x: Array) -> Array:
    """The model's output at one traced point, checked and in floating point."""
    try:
        y = jnp.asarray(model(x))
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise ValueError(
            "JAX cannot trace the model. Write it with jax.numpy, with jnp.where "
            "in place of `if`; or run it with evaluate and sample a fitted surface."
        ) from error
    if y.ndim > 1 or y.size == 0 or jnp.iscomplexobj(y):
        raise ValueError(
            "The model must return a real scalar or 1-D array for one point, got "
            f"{y.dtype} of shape {y.shape}."
        )
    return y if jnp.issubdtype(y.dtype, jnp.floating) else y.astype(x.dtype)


class Loop:
    """A model, its inputs and a stream, bound together inside one compilation."""

    def __init__(
        self,
        model: Model,
        inputs: Transform,
        method: Sampler,
        key: Array,
        devices: tuple[Any, ...],
        *,
        copies: int = 1,
        reused: bool = False,
    ) -> None:
        """Prepare the stream and the map to the inputs.

        Args:
            copies: How many times the model multiplies each point in memory.
            reused: Whether the summary reads the outputs in several passes. XLA would
                then run a cheap-looking model again in each, unless they are stored.
        """
        self._reused = reused
        self.method, self.devices = method, devices
        self.largest = int(method.sizes[0])
        self.chunk = method.chunk(len(inputs), self.largest, copies)
        self.chunks = -(-self.largest // self.chunk)
        require(
            self.chunks * method.replicates < 2**30,
            f"n = {method.n:,} needs more than 2^30 chunks. Raise chunk_size.",
        )
        self._draw = method.draw(key, len(inputs), self.chunk, method.sizes)
        self._transform = inputs.sampling_map(method.precision)
        self._model: Any = cast_floats(model, method.precision)
        self.has_region = hasattr(model, "outside")
        self._batched = jax.jit(
            jax.vmap(partial(call_model, self._model), in_axes=1, out_axes=-1)
        )

    def evaluate(self, replicate: Array, number: Array) -> Chunk:
        """Run the model on one chunk of one replicate."""
        base, extra = divmod(self.method.n, self.method.replicates)
        full, rest = divmod(base, self.chunk)
        bonus = replicate < extra
        x = self._transform(self._draw(replicate, number))
        count = jnp.where(number < full, self.chunk, rest + bonus.astype(jnp.int32))
        return Chunk(
            stage(lambda: self._batched(x), number)
            if self._reused
            else self._batched(x),
            lax.iota(jnp.int32, self.chunk) < count,
            jax.vmap(self._model.outside, 1)(x) if self.has_region else None,
        )

    def pilot(self) -> Chunk:
        """The first points of the first replicate, whatever the chunk size."""
        numbers = jnp.arange(
            min(-(-_PILOT // self.chunk), self.chunks), dtype=jnp.int32
        )
        chunks = lax.map(lambda number: self.evaluate(jnp.int32(0), number), numbers)
        return jax.tree.map(
            lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), -2)[..., :_PILOT], chunks
        )

    def run(self, summarise: Callable[[Chunk], tuple[Any, Any]]) -> tuple[Any, Any]:
        """Merge a summary over all the points, in memory that does not grow with n.

        `summarise` returns two pytrees of tallies. The first is kept for each replicate
        and gains a leading axis; the second is pooled.
        """
        replicates = self.method.replicates
        work = replicates * self.chunks
        lanes = len(self.devices)

        def summary(item: Array) -> tuple[Any, Any]:
            chunk = self.evaluate(*jnp.divmod(jnp.minimum(item, work - 1), self.chunks))
            return summarise(chunk._replace(valid=chunk.valid & (item < work)))

        shapes = jax.eval_shape(summary, jnp.int32(0))
        apart, pooled = map_tallies(lambda tally: tally.empty(), shapes)
        apart = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (replicates, *x.shape)), apart
        )

        # Reverse mode draws each chunk again, instead of storing every point.
        @jax.checkpoint
        def step(carry: tuple[Array, Any, Any], _: None) -> tuple[Any, None]:
            item, apart, pooled = carry
            own, shared = summary(item)
            row = jnp.minimum(item // self.chunks, replicates - 1)
            own = merge(jax.tree.map(lambda x: x[row], apart), own)
            apart = jax.tree.map(
                lambda x, new: lax.dynamic_update_index_in_dim(x, new, row, 0),
                apart,
                own,
            )
            return (item + lanes, apart, merge(pooled, shared)), None

        def lane(first: Array) -> tuple[Any, Any]:
            return lax.scan(step, (first, apart, pooled), length=-(-work // lanes))[0][
                1:
            ]

        if lanes == 1:
            return lane(jnp.int32(0))
        results = jax.shard_map(
            lambda first: jax.tree.map(lambda x: x[None], lane(first[0])),
            mesh=_mesh(self.devices),
            in_specs=PartitionSpec("lane"),
            out_specs=PartitionSpec("lane"),
            check_vma=False,
        )(jnp.arange(lanes, dtype=jnp.int32))
        return map_tallies(lambda tally: tally.fold(), results)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("lane",))


def require_model(model: Model, inputs: Inputs) -> None:
    """Refuse a model that cannot be a function of these inputs."""
    if not callable(model):
        raise ValueError(f"model must be a function of one point, got {model!r}.")
    require_inputs(inputs)
    require_order(getattr(model, "input_names", None), inputs)


def prepare(
    model: Model, inputs: Inputs, method: Sampler | None, key: Array
) -> tuple[Model, Transform, Sampler, Array, tuple[Any, ...]]:
    """Check a sampling call, and return the arguments of `Loop` on the right devices."""
    require_model(model, inputs)
    require_key(key)
    method = Sobol(2**20) if method is None else method
    if not isinstance(method, Sampler):
        raise ValueError(
            f"method must be MonteCarlo(n), LatinHypercube(n) or Sobol(n), got {method!r}."
        )
    transform = inputs.transform
    pinned = jax.default_device.value is not None
    devices = method.devices or tuple(jax.local_devices()[: 1 if pinned else None])
    if method.devices or len(devices) > 1:
        everywhere = NamedSharding(_mesh(devices), PartitionSpec())
        model, transform, key = jax.tree.map(
            lambda x: (
                jax.device_put(x, everywhere)
                if isinstance(x, jax.Array) and not is_traced(x)
                else x
            ),
            (model, transform, key),
        )
    return model, transform, method, key, devices


def undifferentiable(values: Any, message: str) -> Any:
    """The same values, which raise with this message if they are differentiated."""

    @jax.custom_jvp
    def identity(values: Any) -> Any:
        return values

    @identity.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(message)

    return identity(values)


def counted(values: Any, quantity: str) -> Any:
    """Pass values to a count, which has no useful derivative, so refuse to give one."""
    return undifferentiable(
        values,
        f"{quantity} comes from counting samples, so its automatic gradient would be zero "
        "whatever the true one. failure_probability has a gradient with method=None or "
        "LineSampling. Or stop the gradient of the arguments with jax.lax.stop_gradient.",
    )
