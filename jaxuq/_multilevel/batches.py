"""Sums over a stretch of Sobol points whose length is chosen while the program runs."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from .._errors import require
from .._inputs.closed_form import Normal
from .._inputs.inputs import Inputs
from .._reliability.outcome import REPLICATES
from .._sampling.bits import Seed
from .._sampling.devices import Job
from .._sampling.loop import Chunk, Loop, Summary
from .._sampling.sampler import Stream
from .._sampling.sobol import Sobol
from .._sampling.tallies import Sum, map_tallies, merge
from .ladder import Number

MOST_POINTS = 2**30


class Batches(Sobol):
    """Scrambled Sobol sequences, dealt into batches that hold a few points of each.

    A level may so stop after any batch, with as many points in each replicate.
    """

    size: int = eqx.field(static=True)
    start: Any
    stop: Any

    def __init__(
        self, size: int, chunk_size: int | None, devices: Sequence[Any] | None
    ) -> None:
        self._set(MOST_POINTS, 1, None, chunk_size, devices)
        self.size, self.start, self.stop = size, 0, 0

    def chunk(self, dimension: int, size: int, copies: int = 1) -> int:
        return self.size

    def _hashed_stream(
        self, seed: Seed, dimension: int, chunk: int, sizes: np.ndarray
    ) -> Stream:
        stream = super()._hashed_stream(
            seed, dimension, chunk // REPLICATES, np.repeat(sizes, REPLICATES)
        )
        together = jax.vmap(stream, (0, None), -1)
        return lambda _, number: together(jnp.arange(REPLICATES), number)


class _Stretch(Loop):
    """The sampling loop over the batches from `start` to `stop`, which are traced."""

    def _lane(
        self, summarise: Callable[[Chunk], Summary], first: Number, stride: int
    ) -> Summary:
        method: Any = self.method

        def summary(step: Number) -> Summary:
            number = method.start + first + stride * step
            return summarise(self.evaluate(jnp.int32(0), number.astype(jnp.int32)))

        blank = map_tallies(lambda tally: tally.empty(), jax.eval_shape(summary, first))
        steps = -((method.start + first - method.stop) // stride)
        return lax.fori_loop(0, steps, lambda i, sums: merge(sums, summary(i)), blank)


def _flat(function: Callable[[Array], Any], z: Float[Array, " d"]) -> Array:
    return ravel_pytree(function(z))[0]


def replicate_sums(
    job: Job,
    function: eqx.Partial,
    dimension: int,
    level: Number,
    start: Number,
    stop: Number,
) -> Any:
    """Each replicate's sum of `function(scores)`, over some of a level's batches.

    The function gives a pytree of floats, whose leaves gain a first axis of replicates.
    `job` supplies the `Batches`, the key and the devices.
    """
    shapes = jax.eval_shape(function, jnp.zeros(dimension))
    flat, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))
    method: Any = eqx.tree_at(lambda b: (b.start, b.stop), job.method, (start, stop))
    scores = Inputs({f"z{i}": Normal(0, 1) for i in range(dimension)}).transform
    key = jax.random.fold_in(job.key, level)
    loop = _Stretch(Job(eqx.Partial(_flat, function), scores, method, key, job.mesh))
    require(
        loop.chunk == method.size,
        f"Multilevel cannot hold {flat.size:,} numbers for each of {method.size} points. "
        "Lower batch_size, or ask for fewer outputs or derivatives.",
    )

    def summarise(chunk: Chunk) -> Summary:
        y = chunk.y.reshape(len(flat), -1, REPLICATES)
        return Summary(None, Sum.of(y.transpose(2, 0, 1)))

    return jax.vmap(unravel)(loop.run(summarise).pooled.value)
