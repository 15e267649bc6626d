"""Everything that `assess` and `suggest` learn from the runs, found once for both."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool

from .._convergence.extrapolate import as_order
from .._errors import as_confidence, as_real, is_traced, require, require_float64
from .._inputs.inputs import Inputs, require_inputs, require_order
from .._reliability.failure import thresholds
from .._runs.runs import Runs, require_usable
from .._sampling.bits import require_key
from .._surrogates.process.gaussian_process import require_suitable, serial_blas
from .band import Band, find_band
from .boundary import untested_boundary
from .doubt import Doubt
from .draws import DRAWS
from .event import Limits
from .exploration import between_levels, unexplored
from .markers import find_markers
from .rivals import Rival, fit_rivals
from .rows import allow_for_count, allow_for_markers, misplaced
from .space import Space

# Derived: a higher level would rest on fewer than three draws in each tail.
_MOST_CONFIDENCE = 0.995


class Question(NamedTuple):
    """What is asked of the runs."""

    inputs: Inputs
    space: Space
    limits: Limits
    order: float | None
    confidence: float
    key: Array
    # The outputs that stand for a failed solve, or None to look for them.
    failed_values: tuple[float, ...] | None

    @classmethod
    def checked(
        cls,
        name: str,
        inputs: Inputs,
        below: ArrayLike | None,
        above: ArrayLike | None,
        order: float | None,
        confidence: float,
        key: Array,
        failed_values: Sequence[float] | None = None,
    ) -> "Question":
        """Check the arguments of the public function with this name."""
        require_float64(name)
        require_inputs(inputs)
        require_key(key)
        confidence = as_confidence(confidence)
        require(
            confidence <= _MOST_CONFIDENCE,
            f"confidence must be at most {_MOST_CONFIDENCE}: it rests on {DRAWS} draws.",
        )
        low, high = thresholds(below, above)
        _require_concrete(name, inputs, low, high, key)
        require(
            all(limit is None or limit.ndim == 0 for limit in (low, high)),
            f"{name} takes one threshold. The result's .curve() gives others.",
        )
        limits = Limits(
            -np.inf if low is None else float(low),
            np.inf if high is None else float(high),
        )
        markers = None
        if failed_values is not None:
            markers = tuple(np.ravel(as_real(failed_values, "failed_values")).tolist())
        return cls(
            inputs, Space.of(inputs), limits, as_order(order), confidence, key, markers
        )

    def marked(self, runs: Runs) -> Bool[np.ndarray, " n"]:
        """The runs whose output stands for a failed solve."""
        if self.failed_values is None:
            return find_markers(np.asarray(runs.x), np.asarray(runs.y))
        return np.isin(runs.y, self.failed_values)

    def generator(self, purpose: int) -> np.random.Generator:
        """Random numbers on the host, which depend only on the key and the purpose."""
        return np.random.default_rng(
            [*np.asarray(jax.random.key_data(self.key)), purpose]
        )


class Analysis(NamedTuple):
    """The answer to a question, and the doubts about it.

    Attributes:
        faults: What is wrong with the rows, which further runs do not mend.
        untested: What further runs should test.
    """

    question: Question
    runs: Runs
    rivals: tuple[Rival, ...]
    band: Band
    faults: list[Doubt]
    untested: list[Doubt]


def _require_concrete(name: str, *values: Any) -> None:
    require(
        not is_traced(values),
        f"{name} cannot run under jit, vmap or grad. Use fit and failure_probability there.",
    )


def checked_runs(name: str, runs: Runs, inputs: Inputs) -> Runs:
    """Runs of one output that suit the inputs, with y of shape (n,) and with names."""
    require_usable(runs)
    _require_concrete(name, runs)
    require(
        runs.y[0].size == 1,
        f"{name} takes one output, but the runs have {runs.y[0].size}. Pick one with "
        "Runs(runs.x, runs.y[:, i], runs.h).",
    )
    require(
        runs.x.shape[1] == len(inputs),
        f"The runs have {runs.x.shape[1]} inputs, but inputs has {len(inputs)}.",
    )
    require_order(runs.names, inputs)
    return Runs(runs.x, np.ravel(runs.y), runs.h, names=runs.names or inputs.names)


def analyse(
    question: Question, runs: Runs, rivals: tuple[Rival, ...] | None = None
) -> Analysis:
    """Fit the runs, unless `rivals` are fitted to them already, and test the answer."""
    _, space, limits, order, confidence, *_ = question
    x, y, rng = np.asarray(runs.x), np.asarray(runs.y), question.generator(0)
    marked = question.marked(runs)
    with serial_blas(len(runs)):
        if rivals is None:
            solved = _solved(runs, marked)
            rivals = fit_rivals(solved, space, limits, order)
        require(
            all(np.isfinite(rival.surface.posteriors.white).all() for rival in rivals),
            "The Gaussian process could not be fitted to these runs. Look for outputs of "
            "wildly different sizes, which a failed solve can leave.",
        )
        band = find_band(rivals, space, limits, confidence, rng)
        doubts = untested_boundary(band)
        if doubts:
            least, most = band.standing.by_errors(band.best.sample, tested=False)
            band = band._replace(
                lower=min(band.lower, least), upper=max(band.upper, most)
            )
        doubts = unexplored(band, rng) + between_levels(band, rng) + doubts
        band, faults = allow_for_markers(band, x, y, marked, rng)
        if not faults:
            band, faults = allow_for_count(band)
    return Analysis(question, runs, rivals, band, misplaced(space, x) + faults, doubts)


def _solved(runs: Runs, marked: np.ndarray) -> Runs:
    """The runs that are not marked, if they can be fitted."""
    markers = np.asarray(runs.y)[marked]
    try:
        require(not marked.all(), "No run is left.")
        require_suitable(solved := runs.select(~marked))
        return solved
    except ValueError as error:
        if not len(markers):
            raise
        raise ValueError(
            f"{len(markers)} runs gave {markers[0]:g}, which looks like a marker for a solve "
            f"that failed, and are left out. {error}"
        ) from None
