"""The keys of a study file, and the messages for mistakes in them."""

import re
import typing
from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field

from .._tables.spelling import nearest

Positive = Annotated[float, Field(gt=0)]
Text = Annotated[str, Field(min_length=1)]
Command = Annotated[list[str], Field(min_length=1)]
# A float, so that 1e6 will do. Up to this limit, floats hold every whole number.
Count = Annotated[float, Field(ge=1, le=1e15)]


class Section(pydantic.BaseModel):
    """A TOML table. Nothing is converted, so "1,5" or true never becomes a number."""

    model_config = pydantic.ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False
    )


class Mesh(Section):
    """The keys of [mesh], and of a further size such as [mesh.dt]."""

    sizes: Annotated[list[Positive], Field(min_length=1)] | None = None
    elements: Annotated[list[Count], Field(min_length=1)] | None = None
    dimension: Annotated[int, Field(ge=1, le=4)] | None = None
    order: Annotated[float, Field(ge=0.1, le=12)] | None = None
    measured: Text | None = None
    extra_sizes: list[Positive] | None = None
    extra_elements: list[Count] | None = None
    cost_power: Annotated[float, Field(ge=0, le=12)] | None = None


class Source(Section):
    pattern: Text
    file: Text | None = None
    unit: str | None = None


class Solver(Section):
    command: Command | None = None
    steps: Annotated[list[Command], Field(min_length=1)] | None = None
    function: Text | None = None
    inputs: Annotated[list[Text], Field(min_length=1)] | None = None
    files: list[Text] = []
    templates: list[Text] | dict[str, Text] = []
    # Its form depends on the kind of solver, so it is checked with that.
    outputs: Any = None
    failed_values: list[float] | None = None
    timeout: Positive | None = None
    version: str = ""

    @property
    def output_names(self) -> list[str]:
        given = self.outputs if isinstance(self.outputs, dict | list) else ()
        return list(map(str, given))

    @property
    def commands(self) -> dict[str, list[str]]:
        """Each step under its key. A function has none."""
        steps = {f"solver.steps[{i}]": each for i, each in enumerate(self.steps or ())}
        return {"solver.command": self.command} if self.command else steps


class Failure(Section):
    output: Text
    # Each is a number or arithmetic, and is checked with the names that it may use.
    below: Any = None
    above: Any = None
    allowed: Annotated[float, Field(gt=0, lt=1)] | None = None
    name: Text | None = None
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
    max_runs: Annotated[int, Field(gt=0)] | None = None
    target: Annotated[float, Field(gt=1)] | None = None


class BoundsPlan(Section):
    method: Literal["one_at_a_time", "balanced", "cauchy_deviates"] = "one_at_a_time"
    runs: Annotated[int, Field(ge=5, le=100_000)] | None = None
    model_error: Annotated[float, Field(ge=0)] = 0.0


class Document(Section):
    version: Annotated[int, Field(ge=1)] = 1
    title: str | None = None
    author: str | None = None
    revision: Any = None  # Text, a number or a date.
    notes: str | None = None
    picture: Text | None = None
    constants: dict[str, Any] = {}
    inputs: Annotated[dict[str, Any], Field(min_length=1)]
    correlation: dict[str, dict[str, Annotated[float, Field(gt=-1, lt=1)]]] = {}
    correlation_kind: Literal["normal", "pearson", "spearman"] = "normal"
    mesh: Mesh | None = None
    solver: Solver | None = None
    gradients: dict[str, dict[str, Text]] = {}
    failure: list[Failure] = []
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


def read_document(content: dict[str, Any]) -> tuple[Document, dict[str, Mesh]]:
    """A study's keys, and its further sizes by name."""
    content, further = dict(content), {}
    if isinstance(mesh := content.get("mesh"), dict):
        further = {
            name: validated(Mesh, keys, ("mesh", name))
            for name, keys in mesh.items()
            if isinstance(keys, dict) and name not in Mesh.model_fields
        }
        content["mesh"] = {key: mesh[key] for key in mesh if key not in further}
    if isinstance(content.get("failure", []), list):
        return validated(Document, content), further
    try:  # A lone [failure] is a list of one, whose keys need no index.
        return validated(Document, content | {"failure": [content["failure"]]}), further
    except ValueError as error:
        raise ValueError(re.sub(r"(?m)^failure\[0]", "failure", str(error))) from None


def read_source(name: str, entry: Any) -> Source:
    """One of a command's `solver.outputs`, which may be just its pattern."""
    entry = {"pattern": entry} if isinstance(entry, str) else entry
    return validated(Source, entry, ("solver", "outputs", name))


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
        if isinstance(parent, str):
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
    if not homes and name in kind.model_fields:
        elsewhere = " It belongs at the top of the file, before any [heading]."
    return f"is not a known key.{elsewhere} {nearest(name, section.model_fields)}"
