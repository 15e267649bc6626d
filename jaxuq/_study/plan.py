"""Which runs a study starts with, and how many it may add."""

from typing import Any, NamedTuple

import numpy as np

from .. import designs
from .._assess.verdict import NARROW
from .._errors import listing, require
from .._surrogates.process.gaussian_process import most_runs
from .meshes import StudyMeshes
from .messages import blaming, in_study_terms, say
from .question import check_inputs, check_limits
from .study import Study

# The methods that draw their points from the inputs' distributions.
_RANDOM = ("latin_hypercube", "space_filling")


class RunBudget(NamedTuple):
    """When to stop adding runs, and whether falling short of `target` is a failure."""

    target: float
    max_runs: int
    required: bool


def _most_runs(study: Study) -> int:
    return most_runs(len(study.solver_names), bool(study.derivatives))


def run_budget(
    study: Study, planned: int, target: float | None, max_runs: int | None
) -> RunBudget | None:
    """How far to go beyond the design, if at all. The options overrule the study's keys."""
    analysis = study.document.analysis
    name = "--max-runs" if max_runs else "analysis.max_runs"
    target, most = target or analysis.target, max_runs or analysis.max_runs
    if target is None and most is None:
        return None
    limit = _most_runs(study)
    most = most or min(2 * planned, limit)
    require(most >= planned, f"{name} is below the {planned} runs of the design.")
    require(most <= limit, f"{name} is {most}, and the limit is {limit}.")
    # No interval reaches a ratio of 1, so --max-runs alone spends all that it allows.
    return RunBudget(target or (1 if max_runs else NARROW), most, target is not None)


def design_method(study: Study) -> str:
    """The study's method, or the default.

    Only keys that describe the solver change the default, since a new design would
    forfeit the stored runs.
    """
    plan = study.document.design
    if "method" in plan.model_fields_set:
        return plan.method
    plain = study.size_names in ([], ["h"]) and len(study.solver.commands) < 2
    plain = plain and not study.has_gradients
    return plan.method if plain and not _needs_quantiles(study) else "space_filling"


def _needs_quantiles(study: Study) -> list[str]:
    """The solver's inputs for which mean ± std is no value to run."""
    inputs = study.inputs(study.solver_names)
    return [
        n
        for n in inputs.names
        if n in inputs.discrete or not np.isfinite(inputs[n].std)
    ]


def first_design(study: Study) -> designs.Design:
    """The runs to make, which the analysis is known to accept. Meshes are as listed."""
    check_limits(study)
    check_inputs(study)
    plan, method = study.document.design, design_method(study)
    inputs = study.inputs(study.solver_names)
    with blaming(study.path):
        meshes = StudyMeshes.planned(study.sizes)
        require(
            method == "space_filling" or not meshes.names,
            f"design.method is {method!r}, which takes one size, that of [mesh]. Use "
            '"space_filling".',
        )
        require(
            method in _RANDOM or not _needs_quantiles(study),
            f"design.method is {method!r}, which runs at the mean and some standard "
            f"deviations from it, and {listing(_needs_quantiles(study))} has no such values. "
            'Use "space_filling".',
        )
        options: dict[str, Any] = {"mesh_sizes": meshes.mesh_sizes}
        if method in _RANDOM:
            require(
                plan.runs is not None or method == "space_filling",
                "design.runs is missing.",
            )
            require(plan.spread is None, f"design.spread does not apply to {method}.")
            options |= {"n": plan.runs, "key": study.key}
            if method == "space_filling":
                options["gradient"] = study.has_gradients
        elif method in ("box_behnken", "central_composite"):
            require(
                plan.runs is None,
                f"design.runs is fixed by {method}. Leave it out, or set "
                'design.method = "space_filling".',
            )
        else:
            options |= {"n": plan.runs, "order": meshes.order or 2}
        if plan.spread is not None:
            options["spread"] = plan.spread
        try:
            design = getattr(designs, method)(inputs, **options)
        except ValueError as error:
            raise ValueError(f"design: {in_study_terms(str(error))}") from None
        slopes = 1 if study.has_gradients else len(inputs)
        least = slopes + 2 + sum(len(size.listed) > 1 for size in study.sizes)
        require(
            least <= len(design) <= _most_runs(study),
            f"design has {len(design)} runs, but the analysis takes {least} to "
            f'{_most_runs(study)}. Set design.method = "space_filling" and design.runs.',
        )
    return meshes.listed(design)


def mention_hidden_inputs(study: Study) -> None:
    """Say which inputs are kept from a solver that has no placeholders to show its needs."""
    hidden = [name for name in study.names if name not in study.solver_names]
    if hidden and not (study.solver.commands or study.solver.inputs):
        say(
            f"The solver is not given {listing(hidden)}, which a limit uses. If it needs "
            "that too, list all of its inputs in solver.inputs."
        )
