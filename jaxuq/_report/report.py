"""The report: one HTML file, with its figures inside it and no scripts."""

import datetime
import platform
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from typing import Any

import jinja2
import numpy as np

from .. import __version__, plots
from .._assess.shares import describe_budget
from .._runs.ladders import Meshes
from .._sampling.stages import cores
from .._study.answer import Answer, Outcome, reliability_index
from .._study.statistics import Statistics
from .figures import against_limit, figure, nearby_limits
from .parts import QUANTILES, output_part, ranking, sensitivity
from .tables import FITTED, blocks, nominal_table, number, runs_table


def report(answer: Answer | Statistics) -> str:
    """The page for an answer. Everything from the user is escaped."""
    evidence, surfaces = answer.evidence, answer.surfaces
    study, meshes = evidence.study, Meshes.of(next(iter(surfaces.values())).runs)
    outcomes = answer.outcomes if isinstance(answer, Answer) else []
    fixed = [each for each in outcomes if not each.limits.inputs]
    subjects: dict[str, Any] = {
        study.label(name): (surface, None)
        for name, surface in surfaces.items()
        if not outcomes or name in (each.limits.output for each in fixed)
    } | {
        f"the margin against {each.limits.event}": (each.result.surrogate, each.limits)
        for each in outcomes
        if each.limits.inputs
    }
    likeliest = {e.limits.output: e.result for e in sorted(outcomes, key=_probability)}
    # NumPy releases the interpreter's lock on large arrays, so these overlap.
    with ThreadPoolExecutor(min(cores(), 4)) as pool:
        curves = [pool.submit(nearby_limits, each.result) for each in fixed]
        found = {k: pool.submit(sensitivity, evidence, *v) for k, v in subjects.items()}
        outputs = [
            output_part(evidence, name, surface, likeliest.get(name))
            for name, surface in surfaces.items()
        ]
    context = {
        "answer": answer,
        "evidence": evidence,
        "study": study,
        "document": study.document,
        "run_table": evidence.run_table,
        "title": study.document.title or study.path.stem,
        "solved": len(meshes.h),
        "meshed": bool(meshes.refined),
        "shares": lambda budget: describe_budget(budget, meshes),
        "outcomes": outcomes,
        "outputs": outputs,
        "levels": QUANTILES,
        "curves": [
            (each, against_limit(curve.result(), label, each.limits.allowed))
            for each, curve in zip(fixed, curves, strict=True)
            for label in [study.label(each.limits.output)]
        ],
        "sensitivities": {name: ranking(each.result()) for name, each in found.items()},
        "nominal": nominal_table(evidence, surfaces) if meshes.given else [],
        "fitted": FITTED,
        "failure_points": _failure_points(study.names, outcomes),
        "runs": runs_table(evidence),
        "versions": _versions(),
        "date": datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
    }
    if isinstance(answer, Answer):
        height = 0.5 + 0.4 * len(answer.result.budget)
        context["budget"] = figure(
            lambda ax: plots.budget(answer.result, ax=ax), height
        )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["g"] = number
    environment.filters["index"] = reliability_index
    page = "requirements.html" if outcomes else "statistics.html"
    return environment.get_template(page).render(context)


def _probability(outcome: Outcome) -> float:
    return float(outcome.result.value)


def _failure_points(names: list[str], outcomes: list[Outcome]) -> list[Any]:
    columns = {
        f"{i}. " * (len(outcomes) > 1) + each.limits.name: [
            number(value, 5) for value in np.asarray(each.result.failure_point)
        ]
        for i, each in enumerate(outcomes, 1)
    }
    return list(blocks([("Input", names)], columns)) if outcomes else []


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "numpy", "scipy")}
    return {"jaxuq": __version__, "Python": platform.python_version(), **libraries}
