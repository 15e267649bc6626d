"""What climbing and refining a lattice share: sampling each surface, and the result."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._display import show_fields
from .._errors import as_confidence, as_count, is_traced, require, warn
from .._inputs.inputs import Inputs
from .._reliability.counting import Limits
from .._reliability.failure import thresholds
from .._runs.runs import Runs
from .._sampling.bits import require_key
from .._sampling.sobol import Sobol
from .._surrogates.lattice.lattice import Lattice, LatticeSurface
from .lattice_runs import NOT_TRACED, LatticeRuns

MOST_PROBABILITIES = 64
# Independent scramblings, whose scatter gives the standard error. Chosen, not tuned.
_REPLICATES = 8
# The share of the rarer outcome beyond the box that earns a warning. Chosen, not tuned.
_WORRYING_OUTSIDE = 0.25
# Further out, some quantiles overflow, and the weights are negligible: Φ(-8) is 6e-16.
_FARTHEST_SCORE = 8


class LatticeStep(NamedTuple):
    """One surface on the way: its finest level, its runs, and what it gave."""

    level: int
    runs: int
    value: Float[np.ndarray, "*shape"]
    error: Float[np.ndarray, "*shape"]


class LatticeResult(eqx.Module):
    """A failure probability from a growing lattice.

    The arrays have the shape of the thresholds broadcast against the solver's output.

    Attributes:
        value: The probability on the last surface.
        error: An estimate, not a bound, of the error from interpolating between nodes.
            It leaves out the errors of extrapolating to h = 0 and beyond the box.
        std_error: The standard error from sampling the surface.
        settled: Whether `error` and twice `std_error` are each within the tolerance.
        outside_share: The probability of a point beyond the box.
        outside_failure_share: The same among the failures.
        history: The `level`, `runs`, `value` and `error` of each surface in turn.
        surrogate: The last surface.
        runs: Every run, to pass back as `runs=` and go on from here.
    """

    value: Float[np.ndarray, "*shape"]
    error: Float[np.ndarray, "*shape"]
    std_error: Float[np.ndarray, "*shape"]
    settled: bool
    outside_share: float
    outside_failure_share: Float[np.ndarray, "*shape"]
    history: tuple[LatticeStep, ...] = eqx.field(repr=False)
    surrogate: LatticeSurface = eqx.field(repr=False)
    runs: Runs = eqx.field(repr=False)

    __repr__ = show_fields

    def __str__(self) -> str:
        lines = [f"{'level':>5} {'runs':>6}  probability (error)"]
        for step in self.history:
            pairs = zip(np.ravel(step.value), np.ravel(step.error), strict=True)
            cells = [f"{value:.4g} ({error:.2g})" for value, error in pairs]
            lines.append(f"{step.level:>5} {step.runs:>6}  {'  '.join(cells)}")
        return "\n".join([*lines, "settled" if self.settled else "not settled"])


class SampledLattice:
    """The latest surface, and fixed points on which to compare it with the others.

    The points are normal scores that are widened and then weighted back, so that the
    thin band about a rare failure's boundary still holds many of them.
    """

    def __init__(
        self,
        node_runs: LatticeRuns,
        limits: Limits,
        rtol: float,
        samples: int,
        key: Array,
    ) -> None:
        require(not is_traced(limits, key), NOT_TRACED)
        require_key(key)
        self.node_runs, self.inputs = node_runs, node_runs.inputs
        self.limits = thresholds(*limits)
        self.rtol = as_confidence(rtol, "rtol")
        self.samples, self.key = as_count(samples, "samples", 2**10, 2**24), key
        self.history: list[LatticeStep] = []
        self._shape(())

    def draw(self) -> None:
        """Draw the points, and their weights, which sum to one in each replicate."""
        dimension, method = len(self.inputs), Sobol(self.samples // _REPLICATES)
        each = jax.random.split(self.key, _REPLICATES)
        scores = np.vstack([method.scores(dimension, key=key) for key in each])
        # Less in more dimensions, where the weights would otherwise grow too uneven.
        widening = 1 + 2 / max(dimension, 2)
        weights = np.exp((1 - widening**2) / 2 * (scores**2).sum(axis=1))
        weights = weights.reshape(_REPLICATES, -1)
        self.weights = (weights / weights.sum(1, keepdims=True)).ravel() / _REPLICATES
        self.x = np.asarray(
            _from_normal(
                self.inputs,
                np.clip(widening * scores, -_FARTHEST_SCORE, _FARTHEST_SCORE),
            )
        )
        self.unit = self.node_runs.unit(self.x)

    def sample(self, method: Lattice, nodes: Float[np.ndarray, "nodes d"]) -> None:
        """Fit a surface to these nodes, and see which points fail on it."""
        self.surface = method.fit(self.node_runs.run(nodes))
        self.shape = self._shape(self.surface.runs.y.shape[1:])
        self.y = self.columns(np.asarray(self.surface(self.x)))
        below, above = self._bounds()
        self.failed = (self.y < below) | ~(self.y < above)
        self.value = self.weights @ self.failed
        # Near one, it is the chance of surviving that must be accurate.
        self.tolerance = self.rtol * np.minimum(self.value, self.weights @ ~self.failed)

    def columns(
        self, y: Float[np.ndarray, " n *outputs"]
    ) -> Float[np.ndarray, "n columns"]:
        """Rows of outputs, with one column for each probability."""
        y = y.reshape(len(y), *[1] * (len(self.shape) + 1 - y.ndim), *y.shape[1:])
        return np.broadcast_to(y, (len(y), *self.shape)).reshape(len(y), -1)

    def near_limit(
        self, errors: Float[np.ndarray, "n columns"]
    ) -> Bool[np.ndarray, "n columns"]:
        """Whether errors of these sizes could change the outcome of each point."""
        below, above = self._bounds()
        return np.minimum(np.abs(self.y - below), np.abs(self.y - above)) < errors

    def _bounds(self) -> list[Any]:
        return [
            default if limit is None else np.broadcast_to(limit, self.shape).ravel()
            for limit, default in zip(self.limits, (-np.inf, np.inf), strict=True)
        ]

    def note(self, level: int, error: Float[np.ndarray, " columns"]) -> None:
        """Add the present surface to the history."""
        arrays = (a.reshape(self.shape)[()] for a in (self.value, error))
        self.history.append(LatticeStep(level, len(self.surface.runs), *arrays))

    def result(self, unfinished: str | None) -> LatticeResult:
        """The last surface's answer, with a warning for each reason to doubt it."""
        weighted = self.weights[:, None] * self.failed
        each = _REPLICATES * weighted.reshape(_REPLICATES, -1, len(self.value)).sum(1)
        std_error = each.std(axis=0, ddof=1) / np.sqrt(_REPLICATES)
        if unfinished is None and not self.tolerance.all():
            unfinished = (
                "no sampled point fails, or all do, so it is too near 0 or 1 to "
                "measure. Check the threshold, or raise spread and samples."
            )
        if unfinished is None and (2 * std_error > self.tolerance).any():
            unfinished = "its sampling error is over the tolerance. Raise samples."
        if unfinished is not None:
            warn(f"The failure probability has not settled: {unfinished}")
        outside = self.weights * ((self.unit < 0) | (self.unit > 1)).any(1)
        rarer = self.failed ^ (self.value > 0.5)
        if (outside @ rarer > _WORRYING_OUTSIDE * (self.weights @ rarer)).any():
            warn(
                "Over a quarter of the failures (or of the survivals, if those are rarer) lie "
                "beyond the box of inputs that the lattice spans, where more nodes do not "
                "correct the surface. Raise spread."
            )
        share = outside @ self.failed / np.where(self.value > 0, self.value, 1)
        assert self.node_runs.runs is not None
        return LatticeResult(
            value=self.history[-1].value,
            error=self.history[-1].error,
            std_error=std_error.reshape(self.shape)[()],
            settled=unfinished is None,
            outside_share=float(outside.sum()),
            outside_failure_share=share.reshape(self.shape)[()],
            history=tuple(self.history),
            surrogate=self.surface,
            runs=self.node_runs.runs,
        )

    def _shape(self, outputs: tuple[int, ...]) -> tuple[int, ...]:
        shapes = [limit.shape for limit in self.limits if limit is not None]
        try:
            shape = np.broadcast_shapes(outputs, *shapes)
        except ValueError:
            raise ValueError(
                f"Thresholds of shape {shapes[0]} do not broadcast against a solver "
                f"output of shape {outputs}. Give one threshold for each output."
            ) from None
        require(
            np.prod(shape) <= MOST_PROBABILITIES
            and np.prod(shape) * self.samples <= 2**25,
            f"A lattice grows for at most {MOST_PROBABILITIES} probabilities at once, "
            f"and 2^25 probabilities times samples; got shape {shape}. Use fewer.",
        )
        return shape


_from_normal = eqx.filter_jit(Inputs.from_normal)
