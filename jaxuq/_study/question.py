"""A study's requirements, as the analysis takes them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._assess.question import Question
from .._assess.requirements import Margin, Requirement, Threshold
from .._errors import require
from .evidence import Evidence
from .limits import Limits
from .messages import blaming
from .study import Study

# A random limit must be a number at so many points, whose inputs reach this normal score.
# Chosen: an input lies further out less than once in a million.
_PROBES, _REACH = 256, 4.75


@dataclasses.dataclass(frozen=True)
class LimitMargin:
    """How far one output is within its limits, from all the inputs and outputs.

    Equal ones share their compiled code.
    """

    limits: Limits
    names: tuple[str, ...]
    column: int

    def __call__(
        self, x: Float[Array, " d"], y: Float[Array, "*m"]
    ) -> Float[Array, ""]:
        values = dict(zip(self.names, x, strict=True))
        return self.limits.least_margin(values, jnp.ravel(y)[self.column])


def check_limits(study: Study) -> None:
    """Refuse requirements that can have no probability."""
    inputs = study.inputs()
    scores = np.random.default_rng(0).uniform(-_REACH, _REACH, (len(inputs), _PROBES))
    values = {
        name: np.asarray(inputs[name].from_normal(z))
        for name, z in zip(study.names, scores, strict=True)
        if name in study.limit_names
    }
    with blaming(study.path):
        for each in study.requirements:
            require(
                bool(each.sides),
                f"{each.key}.below or {each.key}.above is missing. Give one or both; or "
                "leave out [failure], for the statistics of the outputs.",
            )
            each.require_finite(values)


def check_inputs(study: Study) -> None:
    """Refuse, before any run, inputs that the analysis would."""
    inputs, seen = study.inputs(), study.solver_names
    with blaming(study.path):
        Question.of("A study", inputs, [], solver_inputs=seen, key=study.key)


def question(
    evidence: Evidence, requirements: list[Requirement] | None = None
) -> Question:
    """What the study asks of these runs, unless other requirements are given."""
    study = evidence.study
    if requirements is None:
        check_limits(study)
        requirements = [_requirement(evidence, each) for each in study.requirements]
    return Question.of(
        "A study",
        study.inputs(),
        requirements,
        solver_inputs=None if evidence.names == study.names else evidence.names,
        **evidence.settings,
    )


def _requirement(evidence: Evidence, limits: Limits) -> Requirement:
    column = evidence.outputs.index(limits.output)
    if limits.inputs:
        margin = LimitMargin(limits, tuple(evidence.study.names), column)
        return Margin(margin, name=limits.name)
    sides = {side: float(limit({})) for side, limit in limits.sides.items()}
    return Threshold(column, **sides, name=limits.name)
