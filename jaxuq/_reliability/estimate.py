"""The result of `failure_probability`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Scalar

from .._display import show_fields
from .._errors import is_traced, known
from .._numerics.eager import to_host
from .._numerics.undifferentiable import undifferentiable
from .outcome import REPLICATES, EstimateStatus

PROBLEMS = {
    EstimateStatus.NAN: "The model gave NaN at some points. They count as failures, and the "
    "interval holds whether they fail or not.",
    EstimateStatus.NO_FAILURES: "No failure was found, so only the upper bound is informative.",
    EstimateStatus.TOLERANCE_NOT_MET: "The tolerance was not met. Raise max_calls or rtol.",
    EstimateStatus.NO_DESIGN_POINT: "The search for the design point did not converge: the "
    "boundary has a corner, is flat, or does not exist. Use Adaptive.",
    EstimateStatus.UNEVEN_WEIGHTS: "A few samples carry most of the estimate, so its interval is "
    "unreliable. Raise n, or use Adaptive.",
    EstimateStatus.DISAGREEMENT: "Two estimators disagree, so a failure region may be poorly "
    "sampled. The interval covers both. Raise max_calls.",
    EstimateStatus.NO_ERROR_ESTIMATE: "This is an approximation with no estimate of its error.",
    EstimateStatus.NO_CURVATURE: "The boundary is not close to a paraboloid at the design point: "
    "it has a corner or a sharp curve. The value may be far off. Use Adaptive.",
    EstimateStatus.GRADIENT_AT_JUMP: "The gradient is NaN: where failure begins, the model "
    "jumps, is flat or turns NaN, and autodiff cannot see how that edge moves. Return a margin "
    "that passes smoothly through the limit; for an adaptive solver, tighten its tolerances.",
    EstimateStatus.WRONG_DERIVATIVE: "The gradient is NaN: where failure begins, the model's "
    "own derivative is not finite, or is not the slope of its values. Look for stop_gradient, "
    "rounding, a wrong custom rule, a loose solver tolerance, or NaN inside jnp.where.",
    EstimateStatus.BOUNDARY_MISSED: "The gradient is NaN: the points drawn for it do not "
    "reproduce the probability, or scatter by over 10%. Raise Adaptive's max_calls; for a smooth "
    "model of many inputs, use LineSampling.",
    EstimateStatus.NOISY_GRADIENT: "The gradient's standard error is large, and may be "
    "understated. Raise n or max_calls, or check it by a difference of two probabilities.",
    EstimateStatus.NEEDS_FINER_MESH: "The error beyond the finest mesh is too uncertain for the "
    "tolerance, and more samples would not help. Add a finer mesh, state order, or raise rtol.",
    EstimateStatus.NOT_CONVERGING: "The differences between meshes do not shrink, so nothing "
    "bounds the mesh error and the value is the finest mesh's. Look for a singularity, a loose "
    "solver tolerance or meshes that are too coarse.",
    EstimateStatus.LOST_ROOTS: "The failure boundary could not be followed from one mesh to the "
    "next, so the interval is unreliable. Drop the coarsest mesh, or return an output that "
    "passes smoothly through the limit.",
}
# These describe an answer that is sound as far as it goes, and need no warning.
HARMLESS = EstimateStatus.NO_FAILURES | EstimateStatus.NO_ERROR_ESTIMATE


class Estimate(eqx.Module):
    """A failure probability and its sampling error.

    The arrays have the shape of the thresholds broadcast against the model's output.
    The interval covers sampling error only; `assess` adds mesh and surrogate error.

    Attributes:
        value: The estimate. A point where the model gave NaN counts as a failure.
        std_error: Its standard error, which is never zero.
        interval: (lower, upper). The lower end takes NaN points as safe and the upper
            end as failed, so it holds whichever they are.
        nan_count: The number of points where the model gave NaN.
        outside_share: The share of the inputs' distribution beyond the region where a
            surrogate was fitted, or None for any other model.
        outside_failure_share: The same share among the failures. Near 1, the answer
            rests on extrapolation.
        status: 0, or a sum of `EstimateStatus` flags, which `problems` puts in words.
        below, above: The limits that were asked for, or None.
        confidence: The level of the interval.
        beta: The reliability index: the distance of the nearest design point in standard
            normal space, negative if the origin fails. This and the next two are None
            except from `Form`.
        design_point: That point, in the inputs' units, along one more axis.
        importance_factors: Each input's share of the linearised margin's variance there.
            For correlated inputs they are the squared slopes by each input's own normal
            score, scaled to add up to 1.
    """

    value: Float[Array, "*events"]
    std_error: Float[Array, "*events"]
    interval: tuple[Float[Array, "*events"], Float[Array, "*events"]]
    nan_count: Float[Array, "*events"]
    outside_share: Scalar | None
    outside_failure_share: Float[Array, "*events"] | None
    status: Int[Array, "*events"]
    below: Float[Array, "..."] | None
    above: Float[Array, "..."] | None
    confidence: float = eqx.field(static=True)
    # A count fixed beforehand stays a Python integer, which is exact in any precision.
    _fixed_calls: int = eqx.field(static=True, repr=False)
    _searched_calls: Scalar | None = eqx.field(repr=False)
    beta: Float[Array, "*events"] | None = None
    design_point: Float[Array, "*events d"] | None = None
    importance_factors: Float[Array, "*events d"] | None = None
    # Zeros, whose derivatives are each replicate's estimate of the value's.
    _deviations: Float[Array, "*events replicates"] | None = None

    @property
    def gradient_replicates(self) -> Float[Array, "replicates ..."]:
        """16 copies of `value`, whose derivatives are independent estimates of its own.

        The rows of their `jax.jacobian` average to the gradient. The rows' standard
        deviation, divided by 4, is its standard error.
        """
        if self._deviations is None:
            message = (
                "Only LineSampling, Adaptive and method=None have gradient_replicates."
            )
            value = undifferentiable(self.value, message)
            return jnp.broadcast_to(value, (REPLICATES, *value.shape))
        return lax.stop_gradient(self.value) + jnp.moveaxis(self._deviations, -1, 0)

    @property
    def model_calls(self) -> Any:
        """The number of points at which the model, or its gradient, was evaluated."""
        if self._searched_calls is None:
            return self._fixed_calls
        calls = known(self._searched_calls)
        if calls is None or calls.ndim:
            return self._searched_calls + self._fixed_calls
        return int(calls) + self._fixed_calls

    @property
    def converged(self) -> Bool[Array, "*events"]:
        """Whether the method did all that was asked of it."""
        return self.status & (~HARMLESS).value == 0

    @property
    def problems(self) -> tuple[str, ...]:
        """What the method could not do for any threshold or output, with the fix."""
        found = EstimateStatus(
            int(np.bitwise_or.reduce(np.asarray(self.status), axis=None))
        )
        return tuple(PROBLEMS[problem] for problem in found)

    def __repr__(self) -> str:
        return show_fields(self, "model_calls", "problems")

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        shown: Any = to_host(self)
        rows = zip(*map(np.ravel, (shown.value, *shown.interval)), strict=True)
        lines = [
            f"{value:.4g}, {100 * self.confidence:g}% interval [{low:.4g}, {high:.4g}]"
            for value, low, high in rows
        ]
        notes = [f"{np.max(self.model_calls):,.0f} model calls"]
        if self.beta is not None and not self.beta.ndim:
            notes.insert(0, f"beta {self.beta:.4g}")
        if np.any(shown.nan_count):
            notes.append(f"{np.max(shown.nan_count):,.0f} gave NaN")
        if self.outside_share is not None:
            notes.append(f"{np.max(shown.outside_share):.1%} outside the fitted region")
        return "\n".join(["\n".join(lines) + f" ({'; '.join(notes)})", *self.problems])
