"""The mean, spread and quantiles of the continuum's output, from runs that are made."""

import textwrap
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from .._convergence.orders import OrdersLike
from .._display import show_fields
from .._errors import Numbers, as_real, require
from .._inputs.inputs import Inputs
from .._numerics.resources import tuned_numpy
from .._progress import working
from .._runs.ladders import Meshes
from .._runs.runs import Runs
from .._surrogates.process.surface import ProcessSurface
from .convergence import REFINED_ONCE, coverage, go_finer, judge_meshes
from .doubt import Doubt
from .exploration import between_levels
from .question import Question
from .response import Response
from .rivals import Rival, fit_rivals
from .screening import screen
from .shares import Shares, describe_budget
from .statistics import (
    Found,
    Moments,
    Nodes,
    Statistic,
    estimate,
    even_nodes,
    find_quantile,
    mean_of,
    std_of,
)
from .verdict import Verdict, sentences

# Derived: the tables of the inputs reach 10 normal scores, and the search for a tail 8.5.
_LEAST_TAIL = 1e-9
_MOST_LEVELS = 100
# A mesh error within this share of the outputs' spread is not worth judging. Chosen by
# judgement.
_SLIGHT = 0.02
# A surface is tested if its errors at runs that are left out are within this share of the
# outputs' spread, and if unseen kinks could widen the outputs by no more than this factor.
# Tuned on the development families.
_PREDICTED, _EXPLORED = 0.2, 1.25
# Derived: the standard error of a spread from the sampled points, were they independent.
_LEAST_SPREAD_DOUBT = 0.01
_UNEXPLORED = Doubt(
    "the runs do not reach far enough in every direction to rule out a kink in the tails",
    "Add the runs of designs.space_filling.",
)


class OutputAssessment(eqx.Module):
    """Statistics of the continuum's output, whose intervals include the mesh error.

    With m outputs, each number ends in an axis of length m, and the verdict is on them all.
    The three uncertainties are standard ones in the output's units, as ASME V&V 20 has them.

    Attributes:
        mean, std: Each with its `.value`, `.interval` and `.budget`.
        input_uncertainty: The scatter that the inputs cause, which is `std.value`.
        numerical_uncertainty: The uncertainty in the mean from going to h = 0. It is NaN if no
            mesh size is refined.
        surrogate_uncertainty: The rest of that, from having few runs and samples.
        mesh_bias: The mean on the finest mesh less that of the continuum, or NaN.
        verdict: Whether to trust the intervals, and what to run next.
        trusted: Whether they are `confirmed`, and cover every mesh size.
        confirmed: Whether the runs have tested the surface and shown convergence.
        surrogates: The most probable fitted surface of each output.
        runs, inputs, confidence, key: As they were given.
    """

    mean: Statistic
    std: Statistic
    input_uncertainty: Array
    numerical_uncertainty: Array
    surrogate_uncertainty: Array
    mesh_bias: Array
    verdict: str = eqx.field(static=True)
    trusted: bool = eqx.field(static=True)
    confirmed: bool = eqx.field(static=True)
    runs: Runs = eqx.field(repr=False)
    inputs: Inputs = eqx.field(repr=False)
    confidence: float = eqx.field(static=True)
    key: Array = eqx.field(repr=False)
    _rivals: tuple[tuple[Rival, ...], ...] = eqx.field(repr=False)

    __repr__ = show_fields

    @property
    def surrogates(self) -> tuple[ProcessSurface, ...]:
        return tuple(rivals[0].surface for rivals in self._rivals)

    @property
    def surrogate(self) -> ProcessSurface:
        """The surface of the first output."""
        return self.surrogates[0]

    def quantile(self, q: Numbers) -> Statistic:
        """The value that the output stays below with probability q.

        q is a number, or up to 100 of them, which then lead the axes. Far beyond the runs the
        interval is wide; `run_study` with a limit adds runs there.
        """
        levels = as_real(q, "q")
        require(
            levels.ndim <= 1 and 0 < levels.size <= _MOST_LEVELS,
            f"q must be one level, or a list of at most {_MOST_LEVELS}.",
        )
        require(
            (levels >= _LEAST_TAIL) & (levels <= 1 - _LEAST_TAIL),
            f"q must lie between {_LEAST_TAIL:g} and 1 - {_LEAST_TAIL:g}, as 0.95 does; got {q}.",
        )
        question = Question.of(
            "quantile", self.inputs, (), confidence=self.confidence, key=self.key
        )
        meshes = Meshes.of(self.surrogate.runs)
        with tuned_numpy(len(self.runs)):
            found = [
                find_quantile(question, rivals, level).public(meshes)
                for level in levels.flat
                for rivals in self._rivals
            ]
        return _stacked(found, levels.shape + self.runs.y.shape[1:])

    def __str__(self) -> str:
        meshes, lines = Meshes.of(self.surrogate.runs), []
        for i in np.ndindex(self.runs.y.shape[1:]):
            mean, std, inputs, numerical, surrogate = jax.tree.map(
                lambda leaf, i=i: np.asarray(leaf)[i],
                (
                    self.mean,
                    self.std,
                    self.input_uncertainty,
                    self.numerical_uncertainty,
                    self.surrogate_uncertainty,
                ),
            )
            numerical = "not covered" if np.isnan(numerical) else f"{numerical:.3g}"
            lines += [
                *(f"y[{j}]" for j in i),
                f"Mean: {mean} ({100 * self.confidence:g}% interval)",
                f"Standard deviation: {std}",
                f"Error budget of the mean: {describe_budget(mean.budget, meshes)}",
                f"Standard uncertainties: input {inputs:.3g}, numerical {numerical}, "
                f"surrogate {surrogate:.3g}",
            ]
        return "\n".join([*lines, textwrap.fill(self.verdict, 88)])


def assess_output(
    runs: Runs,
    inputs: Inputs,
    *,
    order: OrdersLike = None,
    confidence: float = 0.95,
    key: Array,
    failed_values: Sequence[float] | None = None,
) -> OutputAssessment:
    """The mean, standard deviation and quantiles of the continuum, with mesh error included.

    It is `assess` for a study with no limit, and takes the same arguments. Each statistic is
    computed on a thousand surfaces drawn at h = 0. `designs.space_filling` gives runs that
    can earn trust at once.

    Example:
        >>> inputs, key = uq.Inputs({"speed": uq.Normal(10, 1)}), jax.random.key(0)
        >>> design = uq.designs.space_filling(inputs, mesh_sizes=(0.4, 0.2, 0.1), key=key)
        >>> runs = uq.evaluate(lambda x, h: x[0] ** 2 * (1 + h**2), design)
        >>> drag = uq.assess_output(runs, inputs, order=2, key=key)
        >>> print(f"{drag.mean.value:.0f} {drag.std.value:.0f} {drag.mesh_bias:.0f}")
        101 20 1
    """
    question = Question.of(
        "assess_output",
        inputs,
        (),
        order=order,
        confidence=confidence,
        key=key,
        failed_values=failed_values,
    )
    runs, space = question.checked_runs(runs), question.space
    columns, shape = range(runs.y[0].size), runs.y.shape[1:]
    solved, _, faults = screen(question, runs, columns, "They are left out.")
    meshes, x = Meshes.of(solved), np.asarray(solved.x)
    untested, notes = between_levels(space, x, question.generator(1)), []
    if meshes.refined_once(x):
        untested.append(Doubt(REFINED_ONCE, "Run a second point on those meshes."))
    fits, numbers, nodes = [], [], even_nodes(space.dimension, question.generator(2))
    with working("Assessing"), tuned_numpy(len(runs)):
        for i in columns:
            fits.append(fit_rivals(solved.output(i), space, [], question.order))
            responses = [Response(rival, space) for rival in fits[-1]]
            moments = Moments.of(responses[0], nodes, question.confidence)
            untested += [_UNEXPLORED] * bool(moments.kinks.stretch > _EXPLORED)
            mean, std, bias = _moments(question, responses, nodes, moments)
            numbers.append(
                _with_uncertainties(mean, std, bias, meshes, question.confidence)
            )
            about = f" (for y[{i}])" * (len(columns) > 1)
            doubts, more = _judge(responses[0], mean, std, meshes)
            faults += [each._replace(reason=each.reason + about) for each in doubts]
            notes += more
    text, confirmed = _verdict(faults, untested, notes, meshes)
    return OutputAssessment(
        **_stacked(numbers, shape),
        verdict=text,
        trusted=confirmed and meshes.covered,
        confirmed=confirmed,
        runs=runs,
        inputs=inputs,
        confidence=question.confidence,
        key=key,
        _rivals=tuple(fits),
    )


def _stacked(trees: Sequence[Any], shape: tuple[int, ...]) -> Any:
    if not shape:
        return trees[0]
    return jax.tree.map(lambda *each: jax.device_put(np.reshape(each, shape)), *trees)


def _moments(
    question: Question, responses: Sequence[Response], nodes: Nodes, moments: Moments
) -> tuple[Found, Found, float]:
    """The mean, the standard deviation, and the finest mesh's bias in the mean."""
    rng, best, (centre, spread, kinks) = question.generator(0), responses[0], moments
    origin, every = np.zeros(question.space.dimension), [nodes] * len(responses)
    stretches = kinks.stretch, 1 - _LEAST_SPREAD_DOUBT, 1 + _LEAST_SPREAD_DOUBT
    least = {
        mean_of: [centre + sign * spread * kinks.shift for sign in (-1, 1)],
        std_of: [spread * each for each in stretches],
    }
    mean, std = (
        estimate(summary, responses, every, origin, question.confidence, rng, ends)
        for summary, ends in least.items()
    )
    meshes = Meshes.of(best.output.surface.runs).finest, None
    finest, limit = (best.in_units(best.central(nodes.few, h)) for h in meshes)
    return mean, std._replace(lower=max(std.lower, 0.0)), np.mean(finest - limit)


def _with_uncertainties(
    mean: Found, std: Found, bias: float, meshes: Meshes, confidence: float
) -> dict[str, Any]:
    """The numerical fields of an `OutputAssessment`."""
    doubt = (mean.upper - mean.lower) / (2 * ndtri((1 + confidence) / 2))
    mesh, known = min(mean.shares.mesh, 1), 1 if meshes.refined else np.nan
    figures = {
        "input_uncertainty": std.value,
        "numerical_uncertainty": known * doubt * mesh**0.5,
        "surrogate_uncertainty": doubt * (1 - mesh) ** 0.5,
        "mesh_bias": known * bias,
    }
    arrays = jax.device_put(jax.tree.map(np.float64, figures))
    return {"mean": mean.public(meshes), "std": std.public(meshes), **arrays}


def _judge(
    best: Response, mean: Found, std: Found, meshes: Meshes
) -> tuple[list[Doubt], list[str]]:
    """The doubts about one output, and remarks."""
    width, origin = mean.upper - mean.lower, np.zeros(best.space.dimension)
    sizes, surrogate, sampling = mean.shares
    slight = (_SLIGHT * std.value / width) ** 2 if width else 1
    doubts, notes = judge_meshes(
        best.output.surface,
        Shares.of(sizes, surrogate + slight, sampling),
        origin,
        lambda h: best.central(np.tile(origin, (len(h), 1)), h),
    )
    if (error := np.sqrt(np.mean(best.output.errors**2))) > _PREDICTED:
        doubts.append(
            Doubt(
                f"predicting each run from the others gives errors of {error:.0%} of "
                f"the outputs' standard deviation",
                "Add runs across the inputs' range, and check for failed solves.",
            )
        )
    elif not doubts and mean.shares.mesh > 0.5 and width > std.value:
        j = int(np.argmax(sizes))
        notes.append(
            f"The mesh error outweighs the inputs' scatter. {go_finer(meshes, j)}"
        )
    return doubts, notes


def _verdict(
    doubts: list[Doubt], untested: list[Doubt], notes: list[str], meshes: Meshes
) -> Verdict:
    reasons, remedies = sentences(doubts + untested)
    if doubts:
        start = f"Do not rely on these values: {reasons}."
    elif untested:
        start = f"Provisional: {reasons}."
    elif meshes.covered:
        start = "Trust this: the runs predict each other, and the intervals include mesh error."
    else:
        start = "Trust this for the solver as it was run: the runs predict each other."
    words = [start, *remedies, *dict.fromkeys(notes), coverage(meshes)]
    return Verdict(" ".join(words), not (doubts or untested))
