"""`Multilevel`: its settings, and the checks on a call."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._convergence.extrapolate import as_order
from .._convergence.series import MOST_MESHES
from .._errors import as_confidence, as_count, as_positive, require, require_float64
from .._inputs.inputs import Inputs, require_continuous
from .._progress import working
from .._reliability.counting import Limits
from .._runs.meshes import LEAST_MESH_RATIO
from .._sampling.bits import require_key
from .._sampling.devices import Job, on_devices
from .._sampling.memory import as_chunk_size, naming_the_chunk
from .._sampling.model import require_model
from .._sampling.scheme import Scheme
from ..designs._design import coarse_to_fine
from .answer import Goal
from .batches import Batches
from .mean import multilevel_mean
from .operations import counted_costs
from .probability import multilevel_probability
from .results import MultilevelEstimate, MultilevelPropagation, warn_of_problems
from .solver import Solver

# The default budget, in solves on the finest mesh: what `propagate` spends by default.
_DEFAULT_SOLVES = 2**20
# Two points for each replicate at least, and no more than a GPU has use for.
_LEAST_BATCH, _MOST_BATCH = 32, 2**16


class Multilevel(Scheme):
    """Multilevel quasi-Monte Carlo for a JAX `solver(x, h)`, extrapolated to h = 0.

    It is a `method` for `propagate` and `failure_probability`, which then return a
    `MultilevelPropagation` and a `MultilevelEstimate`. Many samples on the coarsest mesh
    are corrected by a few differences between finer ones (Giles 2008):

        E y(h_L) = E y(h_0) + Σ E [y(h_l) - y(h_{l-1})].

    The interval adds the sampling error to that of `extrapolate` beyond h_L. It needs no
    surrogate, so it suits many inputs, as of a random field; with few inputs, or a solver
    outside JAX, `run_study` is far cheaper. See docs/multilevel.md.

    Args:
        mesh_sizes: Three or more, or two if `order` is given. All are used, and the solver
            gets each as a Python float.
        rtol: Sampling stops when half the interval's width is this share of the result.
        order: The scheme's formal order of convergence. As in `extrapolate`, it narrows
            the interval only if the meshes agree with it.
        cost: The cost of one solve, as a function of h. By default it is the count of
            the solver's operations, with 1 for the finest mesh. It decides how the samples
            are shared between meshes, so a poor one costs time but not accuracy.
        max_cost: The budget, in those units. The default buys 2^20 solves on the finest.
        atol: Sampling also stops when half the interval's width is this. Give it for a
            mean that may be zero.
        batch_size: The number of samples that are drawn together, a power of two from 32
            to 65,536. Each level takes one batch at least. Raise it to keep a GPU busy.
        chunk_size: The most points that the solver gets at once, a power of two. By
            default it is chosen from the memory that the solver needs.
        devices: The JAX devices that share the batches, as for `MonteCarlo`.

    Raises:
        ValueError: If a setting is out of range, or two mesh sizes are too close.

    Example:
        >>> inputs = uq.Inputs({"rate": uq.Normal(1, 0.2)})
        >>> euler = lambda x, h: (1 + x[0] * h) ** round(1 / h)
        >>> method = uq.Multilevel([1 / 16, 1 / 32, 1 / 64, 1 / 128], order=1)
        >>> result = uq.propagate(euler, inputs, method=method, key=jax.random.key(0))
        >>> print(f"{result.mean:.1f}", result.interval[0] < jnp.exp(1.02) < result.interval[1])
        2.8 True
    """

    mesh_sizes: tuple[float, ...] = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    order: float | None = eqx.field(static=True)
    costs: tuple[float, ...] | None = eqx.field(static=True)
    max_cost: float | None = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)
    devices: tuple[Any, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        mesh_sizes: Sequence[float],
        *,
        rtol: float = 0.01,
        order: float | None = None,
        cost: Callable[[float], float] | None = None,
        max_cost: float | None = None,
        atol: float | None = None,
        batch_size: int = _LEAST_BATCH,
        chunk_size: int | None = None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        self.order = as_order(order)
        self.mesh_sizes = _checked_sizes(mesh_sizes, 3 if order is None else 2)
        self.rtol = as_confidence(rtol, "rtol")
        self.atol = 0.0 if atol is None else as_positive(atol, "atol")
        require(
            cost is None or callable(cost),
            "cost must be a function of the mesh size, such as lambda h: h**-3.",
        )
        self.costs = (
            None
            if cost is None
            else tuple(as_positive(cost(h), f"cost({h:g})") for h in self.mesh_sizes)
        )
        self.max_cost = None if max_cost is None else as_positive(max_cost, "max_cost")
        self.batch_size = as_count(batch_size, "batch_size", _LEAST_BATCH, _MOST_BATCH)
        require(
            self.batch_size.bit_count() == 1,
            f"batch_size must be a power of two, got {batch_size}.",
        )
        self.chunk_size = as_chunk_size(chunk_size)
        self.devices = Batches(self.batch_size, None, devices).devices

    def _propagate(
        self, model: Any, inputs: Inputs, confidence: float, key: PRNGKeyArray
    ) -> MultilevelPropagation:
        return self._run(multilevel_mean, model, inputs, confidence, None, key)

    def _failure_probability(
        self,
        model: Any,
        inputs: Inputs,
        limits: Limits,
        confidence: float,
        chunk_size: int | None,
        key: PRNGKeyArray,
    ) -> MultilevelEstimate:
        require_model(model, inputs)
        require_continuous(
            inputs, "A probability by Multilevel", "one call for each of their values"
        )
        return self._run(
            multilevel_probability, model, inputs, confidence, chunk_size, key, limits
        )

    def _run(
        self,
        kernel: Callable[..., Any],
        model: Any,
        inputs: Inputs,
        confidence: float,
        chunk_size: int | None,
        key: PRNGKeyArray,
        *rest: Any,
    ) -> Any:
        require_float64("Multilevel")
        require_model(model, inputs)
        require_key(key)
        _require_two_arguments(model)
        solver = Solver(model, self.mesh_sizes)
        solver.report_mistakes(inputs)
        batches = Batches(self.batch_size, self.chunk_size or chunk_size, self.devices)
        job = Job(solver, inputs.transform, batches, key)
        with naming_the_chunk("Multilevel(..., chunk_size=4)"), working("Sampling"):
            result = on_devices(_compiled, job, kernel, self, confidence, *rest)
            jax.block_until_ready(result)
        warn_of_problems(result)
        return result


@eqx.filter_jit
def _compiled(
    job: Job,
    kernel: Callable[..., Any],
    method: Multilevel,
    confidence: float,
    *rest: Any,
) -> Any:
    costs = method.costs or tuple(counted_costs(job.model, len(job.inputs)).tolist())
    budget = method.max_cost or _DEFAULT_SOLVES * costs[-1]
    goal = Goal(
        method.mesh_sizes,
        method.order,
        method.rtol,
        method.atol,
        confidence,
        costs,
        budget,
        method.batch_size,
    )
    return kernel(job, goal, *rest)


def _checked_sizes(mesh_sizes: Sequence[float], least: int) -> tuple[float, ...]:
    h = coarse_to_fine(mesh_sizes)
    require(
        least <= len(h) <= MOST_MESHES,
        f"mesh_sizes must hold 3 to {MOST_MESHES} sizes, or 2 if order is given; got "
        f"{len(h)}.",
    )
    require(
        np.all(h[:-1] / h[1:] >= LEAST_MESH_RATIO),
        f"Each of mesh_sizes must be {LEAST_MESH_RATIO:g} times the next or more, got "
        f"{h.tolist()}. A ratio of 2 is usual.",
    )
    return tuple(h.tolist())


def _require_two_arguments(solver: Any) -> None:
    try:
        inspect.signature(solver).bind("x", "h")
    except TypeError as error:
        raise ValueError(
            f"Multilevel needs a solver(x, h) of a point and a mesh size: {error}."
        ) from None
    except ValueError:  # A builtin may have no signature.
        pass
