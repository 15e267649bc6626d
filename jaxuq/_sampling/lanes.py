"""A long plain call on a CPU, shared between threads that each run the whole loop.

XLA would split every step of every chunk between the cores, and wait for them all. A core
that keeps its own chunks finds them in its cache, and waits for nothing.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Primitive

from .._errors import outermost
from .._numerics.eager import to_host
from .devices import Job, Lane
from .host import HostModel
from .stages import cores, equations, one_core_jit, tuned_jit
from .tallies import merge

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# A thread draws at least so many numbers, which take a few times as long as starting it.
_LEAST_NUMBERS = 2**20
# A longer call is cut into lanes of about so many, so that Ctrl-C stops it and a slow core
# takes fewer. Each thread gets at most so many lanes. Both chosen by judgement.
_USUAL_NUMBERS = 2**25
_MOST_LANES = 256
# Each thread holds tallies of its own, of at most so many numbers. Chosen by judgement.
_MOST_TALLIES = 2**20
# A lane that starts here has no chunks.
_PAST_THE_END = 2**30
# Foreign code need not be safe in two threads, and two batches of LAPACK calls can wait on
# each other for ever.
_FOREIGN = {"pure_callback", "ffi_call", "call_exported", "noinline"} | {
    each.name for each in vars(lax.linalg).values() if isinstance(each, Primitive)
}


def _suits_lanes(kernel: Jaxpr) -> bool:
    outputs: list[Any] = [each.aval for each in kernel.outvars]
    return sum(each.size for each in outputs) <= _MOST_TALLIES and not any(
        step.primitive.name in _FOREIGN or step.effects for step in equations(kernel)
    )


def in_lanes(kernel: Kernel) -> Kernel:
    """`tuned_jit` for a `kernel(job, *rest)` that returns the tallies of a `Loop`."""
    whole, part = tuned_jit(kernel), one_core_jit(kernel, _suits_lanes)

    @functools.wraps(kernel)
    def call(job: Job, *rest: Any) -> Any:
        numbers = job.method.n * len(job.inputs)
        if numbers < 2 * _LEAST_NUMBERS or not _is_plain(job):
            return whole(job, *rest)
        threads = min(numbers // _LEAST_NUMBERS, cores())
        lanes = threads * min(-(-numbers // (threads * _USUAL_NUMBERS)), _MOST_LANES)

        def run(first: int) -> Any:
            lane = Lane(np.int32(first), lanes, threads)
            return to_host(part(job._replace(lane=lane), *rest))

        pool = ThreadPoolExecutor(threads)
        try:
            # JAX's context managers, such as `enable_x64`, do not reach another thread.
            alike = pool.submit(_settings).result() == _settings()
            # An empty lane compiles the kernel, so that this thread traces the model.
            if not alike or run(_PAST_THE_END) is None:
                return whole(job, *rest)
            return functools.reduce(merge, pool.map(run, range(lanes)))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    return call  # type: ignore[return-value]


def _is_plain(job: Job) -> bool:
    """Whether it is a call of a JAX model on one CPU device, under no transformation."""
    alone = job.mesh is None and jax.default_backend() == "cpu"
    return outermost() and alone and not isinstance(job.model, HostModel)


def _settings() -> dict[str, Any]:
    return dict(jax.config.values)
