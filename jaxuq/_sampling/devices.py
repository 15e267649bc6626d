"""Which devices share the chunks of one sampling call."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from .._errors import outermost
from .._inputs.transform import Transform
from .host import HostModel
from .sampler import Sampler

Result = TypeVar("Result")


class Lane(NamedTuple):
    """The chunks of one thread's turn: number `first`, and each `stride` after."""

    first: Int[Any, ""]
    stride: int
    threads: int  # The lanes that run at once, and so share the memory.


class Job(NamedTuple):
    """The checked arguments of a sampling call, as its kernel takes them."""

    model: Any
    inputs: Transform
    method: Sampler
    key: Any  # A key, or its `Seeded`.
    # The devices that share the chunks, or None to run wherever the arguments are.
    mesh: Mesh | AbstractMesh | None = None
    lane: Lane | None = None


def on_devices(kernel: Callable[..., Result], job: Job, *rest: Any) -> Result:
    """`kernel(job, *rest)`, on the devices that suit the sampler and JAX's context."""
    if isinstance(job.model, HostModel):
        # Its calls are made one at a time, so more devices would only wait.
        with off_the_mesh():
            return kernel(job, *rest)
    mesh = _choose(job.method.devices)
    if mesh is None:
        return kernel(job, *rest)
    if isinstance(mesh, AbstractMesh) or not outermost():
        return kernel(job if _closes_over_a_mesh(job) else _spread(job, mesh), *rest)
    ambient = not jax.sharding.get_abstract_mesh().empty
    try:
        # JAX allows one mesh at a time, and the user's may have axes of another type.
        with jax.set_mesh(mesh) if ambient else contextlib.nullcontext():
            result = kernel(_spread(job, mesh), *rest)
    except Exception:
        # Asking first would trace the model again on every call.
        if not _closes_over_a_mesh(job):
            raise
        return kernel(job, *rest)
    if job.method.devices and not ambient:
        return result
    # Left on every device, a result could not be combined with an array tied to one.
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), result)


def off_the_mesh() -> contextlib.AbstractContextManager[Any]:
    """A context in which work that is not shared runs once, despite `jax.set_mesh`.

    Every device would repeat it, and a Gaussian process's fit then hangs on CPU devices.
    """
    if outermost() and not jax.sharding.get_abstract_mesh().empty:
        return jax.set_mesh(None)
    return contextlib.nullcontext()


def _choose(devices: Sequence[Any] | None) -> Mesh | AbstractMesh | None:
    ambient = jax.sharding.get_abstract_mesh()
    if outermost():
        if not devices and not ambient.empty:
            devices = list(jax.sharding.get_mesh().devices.flat)
        elif not devices and jax.default_device.value is None:
            devices = jax.local_devices() if jax.local_device_count() > 1 else None
    elif devices and not ambient.empty:
        # In `pmap` or `shard_map` each device already has a call of its own, and JAX
        # cannot carry the loop's constants from explicit axes into `shard_map`.
        return ambient if ambient.are_all_axes_auto and len(devices) > 1 else None
    # A traced argument may be tied to any device, and does not say which. So a
    # transformed call is shared only if the sampler names the devices.
    return Mesh(np.array(devices), ("lane",)) if devices else None


def _spread(job: Job, mesh: Mesh | AbstractMesh) -> Job:
    """The job on this mesh, with a copy of its arrays on each device."""
    if isinstance(mesh, Mesh):
        everywhere = NamedSharding(mesh, PartitionSpec())
        job = jax.tree.map(
            lambda x: jax.device_put(x, everywhere) if isinstance(x, jax.Array) else x,
            job,
        )
    return job._replace(mesh=mesh)


def _closes_over_a_mesh(job: Job) -> bool:
    """Whether the model closes over arrays on a mesh, which `shard_map` may refuse."""
    try:
        traced = jax.make_jaxpr(lambda x: job.model(x))(np.zeros(len(job.inputs)))
    except Exception:
        return False
    return any(not jax.typeof(each).sharding.mesh.empty for each in traced.consts)
