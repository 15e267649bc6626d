"""The one compiled loop that runs a model over any sampler's points."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._errors import require
from .._inputs.inputs import Inputs, require_inputs, require_order
from .._inputs.transform import cast_floats
from .bits import require_key
from .devices import Job
from .sampler import Sampler
from .sobol import Sobol
from .stages import stage
from .tallies import map_tallies, merge

Model = Callable[[Float[Array, " d"]], Float[Array, "*m"]]
# The points that set a summary's centre and scale. Chosen by judgement.
_PILOT = 256


class Chunk(NamedTuple):
    """Some points and what the model made of them."""

    y: Float[Array, "*m k"]
    valid: Bool[Array, " k"]  # False for the padding of a replicate's last chunk.
    outside: Bool[Array, " k"] | None  # Beyond the region where a surrogate was fitted.


class Summary(NamedTuple):
    """Two pytrees of tallies. Over a whole run the first gains an axis of replicates."""

    by_replicate: Any
    pooled: Any


def call_model(model: Model, x: Float[Array, " d"]) -> Float[Array, "*m"]:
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

    def __init__(self, job: Job, *, copies: int = 1, reused: bool = False) -> None:
        """Prepare the stream and the map to the inputs.

        Args:
            copies: How many times the model multiplies each point in memory.
            reused: Whether the summary reads the outputs in several passes. XLA would
                then run a cheap-looking model again in each, unless they are stored.
        """
        self._job, self._copies, self._reused = job, copies, reused
        model, inputs, method, key, _ = job
        self.method = method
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

    def evaluate(self, replicate: Int[Array, ""], number: Int[Array, ""]) -> Chunk:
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

    def run(self, summarise: Callable[[Chunk], Summary]) -> Summary:
        """Merge a summary over all the points, in memory that does not grow with n."""
        mesh = self._job.mesh
        if mesh is None or mesh.size == 1:
            return self._lane(summarise, jnp.int32(0), 1)
        # JAX cannot differentiate a loop in `shard_map` for arrays that it closes over
        # from the same mesh, so each device builds its loop from arguments.
        arrays, rest = eqx.partition(self._job, eqx.is_array)

        def lane(arrays: Job) -> Summary:
            job = eqx.combine(arrays, rest)
            own = Loop(job, copies=self._copies, reused=self._reused)
            total = own._lane(summarise, lax.axis_index(mesh.axis_names), mesh.size)
            return lax.all_gather(total, mesh.axis_names)

        whole = PartitionSpec()
        lanes = jax.shard_map(
            lane, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
        return map_tallies(lambda tally: tally.fold(), lanes(arrays))

    def _lane(
        self, summarise: Callable[[Chunk], Summary], first: Int[Array, ""], stride: int
    ) -> Summary:
        """The summary of one device's chunks: number `first`, and each `stride` after."""
        replicates = self.method.replicates
        work = replicates * self.chunks

        def summary(item: Int[Array, ""]) -> Summary:
            chunk = self.evaluate(*jnp.divmod(jnp.minimum(item, work - 1), self.chunks))
            return summarise(chunk._replace(valid=chunk.valid & (item < work)))

        shapes = jax.eval_shape(summary, jnp.int32(0))
        apart, pooled = map_tallies(lambda tally: tally.empty(), shapes)
        apart = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (replicates, *x.shape)), apart
        )

        # Reverse mode draws each chunk again, instead of storing every point.
        @jax.checkpoint
        def step(
            carry: tuple[Array, Summary], _: None
        ) -> tuple[tuple[Array, Summary], None]:
            item, (apart, pooled) = carry
            own, shared = summary(item)
            row = jnp.minimum(item // self.chunks, replicates - 1)
            own = merge(jax.tree.map(lambda x: x[row], apart), own)
            apart = jax.tree.map(
                lambda x, new: lax.dynamic_update_index_in_dim(x, new, row, 0),
                apart,
                own,
            )
            return (item + stride, Summary(apart, merge(pooled, shared))), None

        start = (first, Summary(apart, pooled))
        (_, total), _ = lax.scan(step, start, length=-(-work // stride))
        return total


def require_model(model: Model, inputs: Inputs) -> None:
    """Refuse a model that cannot be a function of these inputs."""
    if not callable(model):
        raise ValueError(f"model must be a function of one point, got {model!r}.")
    require_inputs(inputs)
    require_order(getattr(model, "input_names", None), inputs)


def prepare(
    model: Model, inputs: Inputs, method: Sampler | None, key: PRNGKeyArray
) -> Job:
    """Check the arguments of a sampling call."""
    require_model(model, inputs)
    require_key(key)
    method = Sobol(2**20) if method is None else method
    if not isinstance(method, Sampler):
        raise ValueError(
            "method must be MonteCarlo(n), LatinHypercube(n), Sobol(n) or another "
            f"Sampler, got {method!r}."
        )
    method._check_points(len(inputs), key)
    return Job(model, inputs.transform, method, key)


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
