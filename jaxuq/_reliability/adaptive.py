"""The method that picks a method."""

from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, Scalar

from .._errors import as_confidence, as_count, outermost
from .._numerics.eager import branch, eagerly, library, to_device
from .._numerics.resources import tuned_numpy
from .._sampling.keys import split
from .._sampling.memory import as_chunk_size
from .boundary import Effort
from .explore import COST, Exploration, explore
from .gradient import with_gradient
from .importance import chunk_for, importance_sample
from .limit_state import Estimator, LimitState
from .mixture import Mixture
from .outcome import REPLICATES, EstimateStatus, Outcome, flag

# The constants below were chosen by judgement. examples/benchmarks/rare_events.py measures
# the coverage that they give together.
_USUAL_CALLS = 2**19
# Plain sampling goes on if it needs fewer points than this, or the probability is this high.
_MOST_PLAIN = 2**21
_COMMON = 0.2
# That need is forecast as the points that shrink the pilot's interval to this many rtol.
_PILOT_WIDTH = 1.3
# An exploration may spend the calls allowed, divided by this.
_CALL_RESERVE = 1.3
# The subset estimate is the answer only if its interval is this many times narrower.
_SUBSET_HANDICAP = 2
# A check disagrees if it still lies above the interval after its own lower half-width,
# on a logarithmic scale, is multiplied by this.
_CHECK_WIDENING = 2


class Adaptive(Estimator):
    """Reach a relative accuracy by whichever means suits the problem.

    A Sobol pilot comes first, and if failures are common it simply goes on. Otherwise
    subset simulation and a wide search look for failure regions, a mixture is fitted to
    all that they find, and importance sampling runs until the interval is narrow enough.
    The result is checked against the pilot and the subset estimate. `converged` says
    whether the tolerance was met.

    The value needs no gradient of the model. It is differentiable, by a sample of the
    failure boundary that is drawn only when a derivative is asked for.

    Args:
        rtol: The half-width to reach, as a share of the probability.
        max_calls: The most model calls for each probability, at least 5000.
        chunk_size: The most points that the model gets at once, a power of two. By
            default it is chosen from the memory that the model needs.
    """

    rtol: float = eqx.field(static=True)
    max_calls: int = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)

    differentiable: ClassVar[bool] = True

    def __init__(
        self,
        rtol: float = 0.02,
        max_calls: int = 5_000_000,
        *,
        chunk_size: int | None = None,
    ) -> None:
        self.rtol = as_confidence(rtol, "rtol")
        self.max_calls = as_count(max_calls, "max_calls", 5000, 2**30)
        self.chunk_size = as_chunk_size(chunk_size)

    @property
    def _usual_calls(self) -> int:
        return min(self.max_calls, _USUAL_CALLS)

    def _size(self, dimension: int) -> int:
        """The points in each step of an exploration."""
        affordable = self.max_calls / (_CALL_RESERVE * COST)
        return 2 ** int(np.log2(max(min(affordable, 2**14, 2**22 / dimension), 128)))

    def estimate(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        limit = limit._in_chunks(self.chunk_size)
        return self.differentiated(limit, self.value_only(limit, key, confidence), key)

    def differentiated(
        self, limit: LimitState, outcome: Outcome, key: PRNGKeyArray
    ) -> Outcome:
        """An estimate that has no derivative, with one if it may be asked for."""
        if outermost():
            return to_device(outcome)
        effort = Effort(self._size(limit.dimension), self.max_calls)
        return with_gradient(limit, outcome, effort, key)

    def value_only(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        """The estimate, with no derivative."""
        if not outermost():
            return self._search(limit, key, confidence)
        with tuned_numpy(limit.dimension):
            return eagerly(Adaptive._search)(self, to_device(limit), key, confidence)

    def _search(
        self, limit: LimitState, key: PRNGKeyArray, confidence: float
    ) -> Outcome:
        xp, keys, d = library(), split(key, 3), limit.dimension
        chunk = chunk_for(self.max_calls // 2, d)

        def sample(
            mixture: Mixture, key: PRNGKeyArray, calls: Scalar, rtol: float
        ) -> Outcome:
            limits = xp.asarray(calls).astype(xp.int32), xp.asarray(rtol, float)
            return importance_sample(limit, mixture, key, *limits, chunk, confidence)

        first = max(min(2**16, self.max_calls // 32), REPLICATES * chunk)
        pilot = sample(Mixture.plain(d), keys[0], xp.asarray(first), 0.0)
        needed = (
            pilot.calls
            * ((pilot.upper - pilot.lower) / (_PILOT_WIDTH * self.rtol * pilot.value))
            ** 2
        )
        common = (needed < min(self.max_calls / 2, _MOST_PLAIN)) | (
            pilot.value > _COMMON
        )
        found = branch(
            common,
            lambda: Exploration(Mixture.plain(d), pilot, xp.zeros(())),
            lambda: explore(limit, keys[1], self._size(d), confidence),
        )
        spent = pilot.calls + found.calls
        final = sample(found.mixture, keys[2], self.max_calls - spent, self.rtol)
        return _reconcile(final, found.subset, pilot, spent, self.rtol)


@eagerly
def _reconcile(
    final: Outcome, subset: Outcome, pilot: Outcome, spent: Scalar, rtol: float
) -> Outcome:
    xp = library()

    def width(outcome: Outcome) -> Scalar:
        sound = (outcome.value > 0) & (
            outcome.status & EstimateStatus.UNEVEN_WEIGHTS.value == 0
        )
        return xp.where(
            sound, (outcome.upper - outcome.lower) / (2 * outcome.value), np.inf
        )

    use_subset = (_SUBSET_HANDICAP * width(subset) < width(final)) | (
        (final.value == 0) & (subset.value > 0)
    )
    best = jax.tree.map(lambda a, b: xp.where(use_subset, a, b), subset, final)
    # A missed region makes an estimate too low, never too high. So only a check that
    # lies far above the estimate counts against it.
    upper, clash = best.upper, xp.array(False)
    for check in (subset, pilot):
        floor = (
            check.value
            * (check.lower / xp.maximum(check.value, 1e-37)) ** _CHECK_WIDENING
        )
        upper = xp.where(floor > best.upper, xp.maximum(upper, check.upper), upper)
        clash |= floor > best.upper
    met = upper - best.lower <= 2 * rtol * best.value
    status = (
        best.status
        | flag(clash, EstimateStatus.DISAGREEMENT)
        | flag(~met, EstimateStatus.TOLERANCE_NOT_MET)
    )
    return best._replace(upper=upper, calls=spent + final.calls, status=status)
