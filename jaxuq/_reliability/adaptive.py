"""The method that picks a method."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import as_confidence, as_count, is_traced
from .._sampling.stages import outermost
from .explore import COST, Exploration, explore
from .importance import REPLICATES, chunk_for, weigh_failures
from .limit_state import LimitState, Outcome, RareEventMethod, Trouble, flag
from .line_sampling import differentiable
from .mixture import Mixture

Result = TypeVar("Result")
_MOST_PLAIN = 2**21


def branch(
    condition: Array, yes: Callable[[], Result], no: Callable[[], Result]
) -> Result:
    """`lax.cond`, except that a known condition spares compiling the other branch."""
    if is_traced(condition):
        return lax.cond(condition, yes, no)
    return yes() if condition else no()


class Adaptive(RareEventMethod):
    """Reach a relative accuracy by whichever means suits the problem.

    A Sobol pilot comes first, and if failures are common it simply goes on. Otherwise
    subset simulation and a wide search look for failure regions, a mixture is fitted to
    all that they find, and importance sampling runs until the interval is narrow enough.
    The result is checked against the pilot and the subset estimate. `converged` says
    whether the tolerance was met.

    The value needs no gradient of the model. It is differentiable, by line sampling.

    Args:
        rtol: The half-width to reach, as a share of the probability.
        max_calls: The most model calls for each probability, at least 5000.
    """

    rtol: float = eqx.field(static=True)
    max_calls: int = eqx.field(static=True)

    def __init__(self, rtol: float = 0.02, max_calls: int = 5_000_000) -> None:
        self.rtol = as_confidence(rtol, "rtol")
        self.max_calls = as_count(max_calls, "max_calls", 5000, 2**30)

    def _size(self, dimension: int) -> int:
        """The points in each step of an exploration."""
        return 2 ** int(
            np.log2(
                max(min(self.max_calls / (1.3 * COST), 2**14, 2**22 / dimension), 128)
            )
        )

    def _estimate(self, limit: LimitState, key: Array, confidence: float) -> Outcome:
        outcome = self.value_only(limit, key, confidence)
        return outcome if outermost() else differentiable(limit, outcome, key)

    def value_only(self, limit: LimitState, key: Array, confidence: float) -> Outcome:
        """The estimate, with no derivative."""
        keys, d = jax.random.split(key, 3), limit.dimension
        chunk = chunk_for(self.max_calls // 2, d)

        def sample(mixture: Mixture, key: Array, calls: Array, rtol: float) -> Outcome:
            limits = jnp.asarray(calls).astype(jnp.int32), jnp.asarray(rtol)
            return weigh_failures(limit, mixture, key, *limits, chunk, confidence)

        first = max(min(2**16, self.max_calls // 32), REPLICATES * chunk)
        pilot = sample(Mixture.plain(d), keys[0], jnp.asarray(first), 0.0)
        needed = (
            pilot.calls
            * ((pilot.upper - pilot.lower) / (1.3 * self.rtol * pilot.value)) ** 2
        )
        common = (needed < min(self.max_calls / 2, _MOST_PLAIN)) | (pilot.value > 0.2)
        found = branch(
            common,
            lambda: Exploration(Mixture.plain(d), pilot, jnp.zeros(())),
            lambda: explore(limit, keys[1], self._size(d), confidence),
        )
        spent = pilot.calls + found.calls
        final = sample(found.mixture, keys[2], self.max_calls - spent, self.rtol)
        return _reconcile(final, found.subset, pilot, spent, self.rtol)


@eqx.filter_jit
def _reconcile(
    final: Outcome, subset: Outcome, pilot: Outcome, spent: Array, rtol: float
) -> Outcome:
    def width(outcome: Outcome) -> Array:
        sound = (outcome.value > 0) & (
            outcome.trouble & Trouble.UNEVEN_WEIGHTS.value == 0
        )
        return jnp.where(
            sound, (outcome.upper - outcome.lower) / (2 * outcome.value), jnp.inf
        )

    use_subset = (2 * width(subset) < width(final)) | (
        (final.value == 0) & (subset.value > 0)
    )
    best = jax.tree.map(lambda a, b: jnp.where(use_subset, a, b), subset, final)
    # A missed region makes an estimate too low, never too high. So only a check that
    # lies far above the estimate counts against it.
    upper, clash = best.upper, jnp.array(False)
    for check in (subset, pilot):
        floor = check.value * (check.lower / jnp.maximum(check.value, 1e-37)) ** 2
        upper = jnp.where(floor > best.upper, jnp.maximum(upper, check.upper), upper)
        clash |= floor > best.upper
    met = upper - best.lower <= 2 * rtol * best.value
    trouble = (
        best.trouble
        | flag(clash, Trouble.DISAGREEMENT)
        | flag(~met, Trouble.TOLERANCE_NOT_MET)
    )
    return best._replace(upper=upper, calls=spent + final.calls, trouble=trouble)
