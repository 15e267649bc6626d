"""Bounds from raising one input at a time."""

import math

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from .._errors import as_positive
from .._numerics.arrays import namespace
from .box import Box
from .method import Linearisation, Method, Residual
from .model_runs import ModelRuns
from .trials import describe_trial, trial_offsets, with_trials

# An effect below this many ε may have had its sign changed by noise. Derived: it is a
# difference of two values that are each off by up to ε; the third ε is to spare.
_HIDDEN_EFFECT = 3


class OneAtATime(Method):
    """Q̃ ± (Σ|Q_i - Q̃| + (2n + 1) ε), from n + 1 runs (Kreinovich et al., eq. 29).

    Q_i is the run with only input i raised by its radius. The margin holds whatever the
    model's errors are, but grows with n; `Balanced` has one that grows with √n. Any
    n + 1 runs fit a linear model, so the linearisation is tested only with `confirm=True`.
    """

    def linearise(
        self, run: ModelRuns, box: Box, key: Array | None, confirm: bool | None
    ) -> Linearisation:
        y = _raise_each(run, box, lower_all=False)
        effects = y[1:] - y[0]
        spread, margin = abs(effects).sum(axis=0), (2 * len(effects) + 1) * run.error
        found = Linearisation(y[0], spread, margin, spread - margin, effects)
        return _confirm(run, box, found) if confirm else found


class Balanced(Method):
    """Q̃new ± (Σ|Q_i - Q̃new| + k ε √((2n + 1)/3)), from n + 2 runs (eq. 45 to 49).

    One more run than `OneAtATime`, with every input lowered, makes the offsets sum to
    zero, so the mean of all the runs, Q̃new, is a better nominal value than any one. The
    margin is statistical: it takes the runs' errors as independent and uniform in ±ε.
    The extra run also tests the linearisation.

    Args:
        sigmas: k, the margin in standard deviations.
        exact: Use the exact variance, (ε²/3)(n + (1 - S²)/(n + 2)) where S is the sum of
            the effects' signs, in place of the paper's bound on it.
    """

    sigmas: float = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    def __init__(self, sigmas: float = 3.0, *, exact: bool = False) -> None:
        self.sigmas, self.exact = as_positive(sigmas, "sigmas"), bool(exact)

    def linearise(
        self, run: ModelRuns, box: Box, key: Array | None, confirm: bool | None
    ) -> Linearisation:
        y = _raise_each(run, box, lower_all=True)
        n, error, xp = len(y) - 2, run.error, namespace(y, run.error)
        residual = (y - y[0]).sum(axis=0)
        shift = residual / (n + 2)
        effects = y[1:-1] - y[0] - shift
        spread = abs(effects).sum(axis=0)

        signs = xp.sign(effects).sum(axis=0)
        scale = self.sigmas * error / math.sqrt(3)
        exact = scale * xp.sqrt(n + (1 - signs**2) / (n + 2))
        margin = exact if self.exact else scale * math.sqrt(2 * n + 1)
        # Noise inflates the size of an effect that it can hide, and does so for every
        # such input alike. That keeps the bounds safe, but must not prove a violation.
        hidden = (abs(effects) < _HIDDEN_EFFECT * error).sum(axis=0)
        found = Linearisation(
            y[0] + shift,
            spread,
            margin,
            spread - margin - 2 * error * hidden,
            effects,
            residuals=(Residual(residual, 2 * n + 2),),
            exact_margin=exact,
        )
        return _confirm(run, box, found) if confirm else found


def _raise_each(run: ModelRuns, box: Box, lower_all: bool) -> Float[Array, "runs m"]:
    n = len(box.nominal)
    box.require_room(n + 1 + lower_all)
    offsets = np.eye(n + 1 + lower_all, n, k=-1, dtype=np.int8)
    offsets[n + 1 :] = -1

    def describe(row: int) -> str:
        if row == 0:
            return "at the nominal point"
        return (
            f"with input {row - 1} raised" if row <= n else "with every input lowered"
        )

    return run(box.at(offsets), describe)


def _confirm(run: ModelRuns, box: Box, found: Linearisation) -> Linearisation:
    assert found.effects is not None
    points = box.at(trial_offsets(found.effects))
    y = run(points, lambda row: describe_trial(row, len(found.value)))
    return with_trials(found, y, noisy=True)
