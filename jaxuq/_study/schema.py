"""The keys of a study file, and the messages for mistakes in them."""

import typing
from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field

from .._tables.spelling import nearest

Positive = Annotated[float, Field(gt=0)]
Text = Annotated[str, Field(min_length=1)]


class Section(pydantic.BaseModel):
    """A TOML table. Nothing is converted, so "1,5" or true never becomes a number."""

    model_config = pydantic.ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False
    )


class Mesh(Section):
    sizes: Annotated[list[Positive], Field(min_length=1, max_length=11)] | None = None
    order: Annotated[float, Field(ge=0.1, le=12)] | None = None
    extra_sizes: list[Positive] | None = None
    cost_power: Annotated[float, Field(ge=0, le=12)] = 3.0


class Source(Section):
    pattern: Text
    file: Text | None = None


class Solver(Section):
    command: Annotated[list[str], Field(min_length=1)] | None = None
    function: Text | None = None
    files: list[Text] = []
    templates: list[Text] | dict[str, Text] = []
    # Its form depends on the kind of solver, so it is checked with that.
    outputs: Any = None
    timeout: Positive | None = None
    version: str = ""


class Failure(Section):
    output: Text
    below: float | None = None
    above: float | None = None
    unit: str | None = None


class DesignPlan(Section):
    method: Literal[
        "box_behnken",
        "central_composite",
        "latin_hypercube",
        "space_filling",
        "effective_independence",
        "subset_selection",
    ] = "box_behnken"
    runs: Annotated[int, Field(gt=0)] | None = None
    spread: Annotated[float, Field(gt=0, le=8)] | None = None


class Analysis(Section):
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    confidence: Annotated[float, Field(ge=0.5, le=0.995)] = 0.95
    max_runs: Annotated[int, Field(gt=0, le=2000)] | None = None
    target: Annotated[float, Field(gt=1)] | None = None


class BoundsPlan(Section):
    method: Literal["one_at_a_time", "balanced", "cauchy_deviates"] = "one_at_a_time"
    runs: Annotated[int, Field(ge=5, le=100_000)] | None = None
    model_error: Annotated[float, Field(ge=0)] = 0.0


class Document(Section):
    version: Annotated[int, Field(ge=1)] = 1
    title: str | None = None
    inputs: Annotated[dict[str, Any], Field(min_length=1)]
    correlation: dict[str, dict[str, Annotated[float, Field(gt=-1, lt=1)]]] = {}
    mesh: Mesh | None = None
    solver: Solver | None = None
    failure: Failure
    design: DesignPlan = DesignPlan()
    analysis: Analysis = Analysis()
    bounds: BoundsPlan = BoundsPlan()


_Kind = typing.TypeVar("_Kind", bound=Section)
_EXPECTED = {
    "float_type": "a number, without quotes",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets",
    "dict_type": "a table of keys and values",
    "model_type": "a table of keys and values",
}


def validated(kind: type[_Kind], data: Any, prefix: tuple[str, ...] = ()) -> _Kind:
    """The data as a section, or a `ValueError` with a line for each mistake."""
    try:
        return kind.model_validate(data)
    except pydantic.ValidationError as error:
        problems = error.errors()
    # A misspelt key is also a missing one, which need not be said twice.
    unknown = {p["loc"][:-1] for p in problems if p["type"] == "extra_forbidden"}
    lines: dict[str, str] = {}
    for problem in problems:
        place = problem["loc"]
        if problem["type"] == "missing" and place[:-1] in unknown:
            continue
        steps = [
            s for s in (*prefix, *place) if not str(s).startswith(("list[", "dict["))
        ]
        key = "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in steps)[1:]
        lines.setdefault(key, f"{key} {_explain(kind, problem)}")
    raise ValueError("\n".join(lines.values()))


def _inner(annotation: Any) -> type[Section] | None:
    for each in (annotation, *typing.get_args(annotation)):
        if isinstance(each, type) and issubclass(each, Section):
            return each
    return None


def _explain(kind: type[Section], problem: Any) -> str:
    *parents, name = problem["loc"] or ("",)
    given, cause = problem["input"], problem["type"]
    if cause == "missing":
        return "is missing."
    if cause in _EXPECTED:
        return f"must be {_EXPECTED[cause]}, got {given!r}."
    if cause not in ("extra_forbidden", "literal_error"):
        return f"is {given!r}, but {problem['msg'].replace('Input', 'it', 1).lower()}."
    section: Any = kind
    for parent in parents:
        section = _inner(section.model_fields[parent].annotation)
    if cause == "literal_error":
        choices = typing.get_args(section.model_fields[name].annotation)
        return f"cannot be {given!r}. {nearest(str(given), choices)}"
    homes = [
        f"[{title}]"
        for title, field in kind.model_fields.items()
        if (inner := _inner(field.annotation)) and name in inner.model_fields
    ]
    elsewhere = f" It belongs under {' or '.join(homes)}." if homes else ""
    return f"is not a known key.{elsewhere} {nearest(name, section.model_fields)}"
