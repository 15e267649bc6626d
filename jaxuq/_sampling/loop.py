"""The one compiled loop that runs a model over any sampler's points."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._errors import outermost, require
from .._inputs.inputs import Inputs
from .._inputs.transform import cast_floats
from .._numerics.undifferentiable import undifferentiable
from .bits import require_key
from .devices import Job, Result, on_devices
from .host import HostModel, run_model
from .keys import Seeded, seed_of
from .memory import map_points, points_at_once
from .model import Model, call_model, require_model
from .sampler import Sampler
from .sobol import Sobol
from .stages import stage
from .tallies import map_tallies, merge

# The points that set a summary's centre and scale. Chosen by judgement.
_PILOT = 256
# A summary holds about four arrays of float64 as large as a chunk's outputs.
_BYTES_PER_OUTPUT = 32
# A lane's chunks are this many times smaller, so as to fit in one core's cache, if that leaves
# them so many points. Tuned on a core with 1 MB.
_LANE_SHRINKAGE = 4
_LEAST_LANE_CHUNK = 1024
_MOST_CHUNKS = 2**30


class Chunk(NamedTuple):
    """Some points and what the model made of them."""

    y: Float[Array, "*m k"]
    valid: Bool[Array, " k"]  # False for the padding of a replicate's last chunk.
    outside: Bool[Array, " k"] | None  # Beyond the region where a surrogate was fitted.


class Summary(NamedTuple):
    """Two pytrees of tallies. Over a whole run the first gains an axis of replicates."""

    by_replicate: Any
    pooled: Any


class Loop:
    """A model, its inputs and a stream, bound together inside one compilation."""

    # The independent sets of inputs in each of the sampler's points.
    sets: ClassVar[int] = 1

    def __init__(self, job: Job, *, copies: int = 1, reused: bool = False) -> None:
        """Prepare the stream and the map to the inputs.

        Args:
            copies: The model calls that a subclass makes for each point.
            reused: Whether the summary reads the outputs in several passes. XLA would
                then run a cheap-looking model again in each, unless they are stored.
        """
        self._job, self._copies, self._reused = job, copies, reused
        model, inputs, method, key = job[:4]
        self.method = method
        self._transform = inputs.sampling_map(method.precision)
        self._model: Any = cast_floats(model, method.precision)
        self.has_region = self.sets == 1 and hasattr(model, "outside")
        self._point = jax.jit(partial(call_model, self._model))
        x = jax.ShapeDtypeStruct((len(inputs),), method.precision)
        self.output: tuple[int, ...] = jax.eval_shape(self._point, x).shape
        self.largest = int(method.sizes[0])
        self._threads = 1 if job.lane is None else job.lane.threads
        self.chunk = method.chunk(self.sets * len(inputs), self.largest, copies)
        if not method.chunk_size:
            # A summary of several passes costs too much for each chunk to have more.
            if job.lane is not None and not reused:
                least = max(_LEAST_LANE_CHUNK, method.n // (_MOST_CHUNKS // 4))
                smaller = self.chunk // _LANE_SHRINKAGE
                self.chunk = smaller if smaller >= least else self.chunk
            need = self.chunk * copies * math.prod(self.output) * _BYTES_PER_OUTPUT
            self.chunk = max(points_at_once(need * self._threads, self.chunk), 2)
        self.chunks = -(-self.largest // self.chunk)
        require(
            self.chunks * method.replicates < _MOST_CHUNKS,
            f"n = {method.n:,} needs more than 2^30 chunks. Raise chunk_size.",
        )
        self._draw = method.draw(
            key, self.sets * len(inputs), self.chunk, method.sizes, quick=True
        )

    def _points(
        self, replicate: Int[Array, ""], number: Int[Array, ""]
    ) -> tuple[Float[Array, "d k"], Bool[Array, " k"]]:
        """One chunk of one replicate, and which of its points are not padding."""
        base, extra = divmod(self.method.n, self.method.replicates)
        full, rest = divmod(base, self.chunk)
        bonus = replicate < extra
        scores = jnp.split(self._draw(replicate, number), self.sets)
        x = jnp.concatenate([self._transform(each) for each in scores])
        count = jnp.where(number < full, self.chunk, rest + bonus.astype(jnp.int32))
        return x, lax.iota(jnp.int32, self.chunk) < count

    def _outputs(self, x: Float[Array, "d k"], valid: Bool[Array, " k"]) -> Array:
        """What a summary gets for these points."""
        return self._run(x, valid)

    def _run(
        self, x: Float[Array, "d k"], valid: Bool[Array, " k"], constant: bool = False
    ) -> Float[Array, "*m k"]:
        if isinstance(self._model, HostModel):
            x = jnp.where(valid, x, jnp.nan)
        return map_points(
            self._point,
            x,
            self.method.chunk_size,
            constant=constant,
            copies=self._threads,
        )

    def evaluate(self, replicate: Int[Array, ""], number: Int[Array, ""]) -> Chunk:
        """Run the model on one chunk of one replicate."""
        x, valid = self._points(replicate, number)
        outputs = partial(self._outputs, x, valid)
        return Chunk(
            stage(outputs, number) if self._reused else outputs(),
            valid,
            map_points(self._model.outside, x, constant=True)
            if self.has_region
            else None,
        )

    def pilot(self) -> Chunk:
        """The first points of the first replicate, whatever the chunk size, as constants."""
        numbers = jnp.arange(
            min(-(-_PILOT // self.chunk), self.chunks), dtype=jnp.int32
        )
        x, valid = jax.tree.map(
            lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), -2)[..., :_PILOT],
            lax.map(lambda number: self._points(jnp.int32(0), number), numbers),
        )
        return Chunk(
            self._run(jnp.split(x, self.sets)[0], valid, constant=True), valid, None
        )

    def run(self, summarise: Callable[[Chunk], Summary]) -> Summary:
        """Merge a summary over all the points, in memory that does not grow with n."""
        if self._job.lane is not None:
            return self._lane(summarise, *self._job.lane[:2])
        mesh = self._job.mesh
        if mesh is None or mesh.size == 1:
            return self._lane(summarise, jnp.int32(0), 1)
        # JAX cannot differentiate a loop in `shard_map` for arrays that it closes over
        # from the same mesh, so each device builds its loop from arguments.
        arrays, rest = eqx.partition(self._job, eqx.is_array)

        def lane(arrays: Job) -> Summary:
            job = eqx.combine(arrays, rest)
            own = type(self)(job, copies=self._copies, reused=self._reused)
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
        """The summary of one lane's chunks: number `first`, and each `stride` after."""
        replicates = self.method.replicates
        work = replicates * self.chunks

        def place(item: Int[Array, ""]) -> tuple[Array, Array]:
            """The replicate and the chunk in it. Items past the end repeat the last."""
            item, chunks = jnp.minimum(item, work - 1), np.int32(self.chunks)
            if replicates == 1:
                return jnp.int32(0), item
            return lax.div(item, chunks), lax.rem(item, chunks)

        @jax.jit
        def summary(item: Int[Array, ""]) -> Summary:
            chunk = self.evaluate(*place(item))
            return summarise(chunk._replace(valid=chunk.valid & (item < work)))

        shapes = jax.eval_shape(summary, first)
        apart, pooled = map_tallies(lambda tally: tally.empty(), shapes)
        apart = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (replicates, *x.shape)), apart
        )

        def step(carry: tuple[Array, Summary]) -> tuple[Array, Summary]:
            item, (apart, pooled) = carry
            own, shared = summary(item)
            row = place(item)[0]
            own = merge(jax.tree.map(lambda x: x[row], apart), own)
            apart = jax.tree.map(
                lambda x, new: lax.dynamic_update_index_in_dim(x, new, row, 0),
                apart,
                own,
            )
            return item + stride, Summary(apart, merge(pooled, shared))

        start = (first, Summary(apart, pooled))
        if self._job.lane is not None:
            return lax.while_loop(lambda carry: carry[0] < work, step, start)[1]
        # Reverse mode draws each chunk again, instead of storing every point.
        again = jax.checkpoint(step)
        return lax.fori_loop(0, -(-work // stride), lambda _, c: again(c), start)[1]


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
    return Job(
        model, inputs.transform, method, Seeded(seed_of(key)) if outermost() else key
    )


def sample(
    kernel: Callable[..., Result], job: Job, inputs: Inputs, *rest: Any, copies: int = 1
) -> Result:
    """`kernel(job, *rest)` on the devices, calling back to a model that needs the host.

    `copies` is the number of model calls for each point.
    """
    return run_model(
        lambda model: on_devices(kernel, job._replace(model=model), *rest),
        job.model,
        inputs,
        method=job.method,
        calls=job.method.n * copies,
    )


def counted(values: Any, quantity: str) -> Any:
    """Pass values to a count, which has no useful derivative, so refuse to give one."""
    return undifferentiable(
        values,
        f"{quantity} comes from counting samples, so its automatic gradient would be zero "
        "whatever the true one. failure_probability has a gradient with method=None or "
        "LineSampling. Or stop the gradient of the arguments with jax.lax.stop_gradient.",
    )
