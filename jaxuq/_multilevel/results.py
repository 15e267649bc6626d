"""What `propagate` and `failure_probability` return for `Multilevel`."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Scalar

from .._display import show_fields
from .._errors import is_traced, known, warn
from .._reliability.estimate import HARMLESS, PROBLEMS, Estimate
from .._reliability.outcome import EstimateStatus
from .levels import Levels

_OF_PROBABILITY = PROBLEMS | {
    EstimateStatus.TOLERANCE_NOT_MET: "The budget ran out before the tolerance was met. "
    "Raise max_cost or rtol.",
    EstimateStatus.NO_DESIGN_POINT: "No search came to the failure boundary on the coarsest "
    "mesh, so the lines may miss failures. Drop that mesh, or use Adaptive on each mesh.",
    EstimateStatus.UNEVEN_WEIGHTS: "A few lines carry most of the estimate, so its interval "
    "is unreliable. Raise max_cost, drop the coarsest mesh, or use Adaptive on each mesh.",
}
_OF_MEAN = PROBLEMS | {
    EstimateStatus.TOLERANCE_NOT_MET: "The tolerance was not met. Raise max_cost or rtol; "
    "for a mean that may be zero, give atol.",
    EstimateStatus.NAN: "The solver gave NaN or infinity at some points, which are left "
    "out. If meshes fail at different points, the mean has a bias that its interval omits.",
}


def _problems(
    status: Int[Array, "*shape"], levels: Levels, words: dict[EstimateStatus, str]
) -> dict[EstimateStatus, str]:
    flags = np.asarray(status)
    found = EstimateStatus(int(np.bitwise_or.reduce(flags, axis=None)))
    problems = {problem: words[problem] for problem in found}
    if (finer := EstimateStatus.NEEDS_FINER_MESH) in found:
        size = np.asarray(known(levels.needed_size))[flags & finer.value > 0].min()
        problems[finer] += f" About h = {size:.2g} would do." * bool(size > 0)
    return problems


class MultilevelEstimate(Estimate):
    """An `Estimate` at h = 0. Its interval covers the mesh error, and `std_error` does not.

    Attributes:
        levels: The `Levels` of each probability.
    """

    levels: Levels = eqx.field(kw_only=True, repr=False)

    @property
    def problems(self) -> tuple[str, ...]:
        """What the method could not do for any threshold or output, with the fix."""
        return tuple(_problems(self.status, self.levels, _OF_PROBABILITY).values())

    __repr__ = Estimate.__repr__


class MultilevelPropagation(eqx.Module):
    """The mean of a solver's output at h = 0.

    For m outputs, each array ends in an axis of length m. There are no quantiles; use
    `failure_probability` for the distribution function.

    Attributes:
        mean: The estimate, which is differentiable once.
        std: The output's standard deviation, from the same samples. It is differentiable
            too, but the tolerance and the interval are those of the mean alone.
        std_error: The sampling error of `mean`.
        interval: (lower, upper), which covers sampling and mesh error.
        nan_count: The samples that were NaN or infinite on some mesh, and are left out.
        status: 0, or a sum of `EstimateStatus` flags, which `problems` puts in words.
        model_calls: The number of solves, on all meshes.
        levels: The `Levels` of the sum.
        confidence: The level of the interval.
    """

    mean: Float[Array, "*m"]
    std: Float[Array, "*m"]
    std_error: Float[Array, "*m"]
    interval: tuple[Float[Array, "*m"], Float[Array, "*m"]]
    nan_count: Float[Array, "*m"]
    status: Int[Array, "*m"]
    model_calls: Scalar
    levels: Levels = eqx.field(repr=False)
    confidence: float = eqx.field(static=True)
    # Zeros, whose derivatives are each replicate's estimate of the mean's.
    _deviations: Float[Array, " replicates *m"]

    @property
    def gradient_replicates(self) -> Float[Array, " replicates *m"]:
        """16 copies of `mean`, whose derivatives are independent estimates of its own.

        Their mean is its derivative, and their standard deviation over 4 is that
        derivative's standard error.
        """
        return lax.stop_gradient(self.mean) + self._deviations

    @property
    def converged(self) -> Bool[Array, "*m"]:
        """Whether the method did all that was asked of it."""
        return jnp.equal(self.status, 0)

    @property
    def problems(self) -> tuple[str, ...]:
        """What the method could not do for any output, with the fix."""
        return tuple(_problems(self.status, self.levels, _OF_MEAN).values())

    def __repr__(self) -> str:
        return show_fields(self, "problems")

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        rows = zip(*map(np.ravel, (self.mean, *self.interval)), strict=True)
        lines = "\n".join(
            f"{mean:.6g}, {100 * self.confidence:g}% interval [{low:.6g}, {high:.6g}]"
            for mean, low, high in rows
        )
        return "\n".join(
            [f"{lines} ({self.model_calls:,.0f} model calls)", *self.problems]
        )


def warn_of_problems(result: MultilevelEstimate | MultilevelPropagation) -> None:
    """Warn of each problem that is known and is not harmless."""
    if (status := known(result.status)) is not None:
        words = _OF_PROBABILITY if isinstance(result, Estimate) else _OF_MEAN
        for message in _problems(
            status & (~HARMLESS).value, result.levels, words
        ).values():
            warn(message)
