"""The answer from runs that are already made."""

from collections.abc import Sequence

from jax import Array

from .._convergence.orders import OrdersLike
from .._errors import Numbers
from .._inputs.inputs import Inputs
from .._runs.runs import Runs
from .analysis import analyse
from .question import Question
from .requirements import LimitFunction
from .result import Assessment, assessment


def assess(
    runs: Runs,
    inputs: Inputs,
    *,
    below: Numbers | None = None,
    above: Numbers | None = None,
    limit_state: LimitFunction | None = None,
    order: OrdersLike = None,
    confidence: float = 0.95,
    key: Array,
    failed_values: Sequence[float] | None = None,
) -> Assessment:
    """The failure probability of the continuum, with an interval that includes the mesh.

    It fits several Gaussian processes, on different scales of the inputs and the output, and
    computes the probability on a thousand surfaces drawn from each at h = 0. The answer is
    provisional until runs have tested the surface; `suggest` gives those runs, and
    `run_study` makes them. Print the result, and read its verdict.

    Args:
        runs: At most 2000 runs of at most 20 outputs, with three values of each mesh size
            if possible.
        inputs: The distribution of the inputs.
        below, above: Failure is y < below or y >= above. Give one or both. With several
            outputs they hold one limit for each, infinite for none.
        limit_state: In place of the limits, a JAX function g(x, y) of all the inputs and
            one row of outputs. Each entry of its result is a requirement that fails below
            zero. An input that `runs.names` leaves out is seen by g alone.
        order: The solver's formal order of convergence, or one for each mesh size. It
            narrows the interval only as far as the runs confirm it.
        confidence: The level of the interval, at most 0.995.
        key: A JAX random key.
        failed_values: The outputs that the solver gives when it has no answer. By default
            they are looked for; `()` takes every output at face value.
    """
    question = Question.asked(
        "assess",
        inputs,
        below,
        above,
        limit_state,
        getattr(runs, "names", None),
        order=order,
        confidence=confidence,
        key=key,
        failed_values=failed_values,
    )
    return assessment(analyse(question, question.checked_runs(runs)))
