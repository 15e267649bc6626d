"""Read a study file, and check it before any solver time is spent."""

import base64
import dataclasses
import re
import tomllib
from pathlib import Path
from typing import Any

from .._assess.requirements import MOST_OUTPUTS, MOST_REQUIREMENTS
from .._errors import listing, require, warn
from .._runs.placeholders import used
from .._tables.spelling import decode, nearest
from .._tables.units import same_unit
from .counts import count_question, listed_as_counts
from .limits import Limits, read_limits
from .messages import blaming
from .run_files import existing, read_templates
from .schema import Document, read_document, read_source
from .sizes import read_sizes
from .study import Study
from .variables import Variable, constant, variable

VERSION = 1
MOST_BYTES, MOST_PICTURE_BYTES = 2**20, 10 * 2**20
_PICTURES = {
    "png": rb"\x89PNG",
    "jpeg": rb"\xff\xd8\xff",
    "gif": rb"GIF8",
    "webp": rb"RIFF....WEBP",
    "svg+xml": rb"(\xef\xbb\xbf)?\s*(<[?!].{0,2000})?<svg\b",
}


def load_study(path: Path) -> Study:
    """Read and check a study. It runs nothing."""
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    with blaming(path):
        require(len(data) <= MOST_BYTES, "it is over the limit of 1 MiB for a study.")
        text, content = _parsed(data)
        version = content.get("version", VERSION)
        require(
            not isinstance(version, int) or version <= VERSION,
            f"it has format version {version}, but this jaxuq reads up to version "
            f"{VERSION}. Upgrade jaxuq.",
        )
        document, further = read_document(content)
        variables = {k: variable(k, v) for k, v in document.inputs.items()}
        constants = {k: constant(k, v) for k, v in document.constants.items()}
        key = "failure[{}]" if isinstance(content.get("failure"), list) else "failure"
        requirements = [
            read_limits(key.format(i), section, variables, constants)
            for i, section in enumerate(document.failure)
        ]
        study = Study(
            path,
            text,
            document,
            variables,
            constants,
            read_sizes(document.mesh, further),
            requirements,
            list(variables),
            _units(document, variables, requirements),
            document.picture and _picture(path.resolve().parent, document.picture),
        )
        _check(study)
        study = dataclasses.replace(study, solver_names=_solver_names(study))
        _check_gradients(study)
    for size in filter(listed_as_counts, study.sizes):
        question = count_question(size, min(size.listed))
        warn(f"{path}: {question} If they are sizes, list them from coarse to fine.")
    return study


def _parsed(data: bytes) -> tuple[str, dict[str, Any]]:
    try:
        text = decode(data)
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {row} is not UTF-8. Save the file as UTF-8.") from None
    try:
        return text, tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hints = {
            r"\\": " Put a pattern or a Windows path in single quotes.",
            "\u201c": " Use straight quotation marks.",
            "^```": " Remove the lines of backticks around it.",
            "\u00a0": " Replace the no-break spaces by plain ones.",
            r"^\s*\[+failure": " Start each of several requirements with [[failure]].",
            r"^\s*(above|below)\s*=[^\"']*$": " Put arithmetic in quotes.",
        }
        line = str(error).rpartition("at line ")[2].partition(",")[0]
        source = text.split("\n")[int(line) - 1] if line.isdecimal() else ""
        hint = "".join(hint for sign, hint in hints.items() if re.search(sign, source))
        shown = f" The line is {source.strip()[:100]!r}." if source else ""
        raise ValueError(f"it is not valid TOML: {error}.{shown}{hint}") from None


def _units(
    document: Document, variables: dict[str, Variable], requirements: list[Limits]
) -> dict[str, str]:
    given = [(name, each.unit) for name, each in variables.items()]
    if document.solver and isinstance(outputs := document.solver.outputs, dict):
        # The rest of each entry is checked only when the solver is needed.
        given += [
            (name, read_source(name, each).unit)
            for name, each in outputs.items()
            if isinstance(each, dict) and "unit" in each
        ]
    given += [(each.output, each.unit) for each in requirements]
    units: dict[str, str] = {}
    for name, unit in given:
        require(
            not unit or same_unit(units.setdefault(name, unit), unit),
            f"it has {name} in {units.get(name)} and in {unit}. Units are never "
            "converted, so change one of them.",
        )
    return units


def _picture(home: Path, name: str) -> str:
    path = existing(home, name, "picture")
    require(
        path.is_file() and path.stat().st_size <= MOST_PICTURE_BYTES,
        f"picture: {name!r} must be a file of at most 10 MiB.",
    )
    data = path.read_bytes()
    for kind, start in _PICTURES.items():
        if re.match(start, data, re.DOTALL):
            return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    raise ValueError(f"picture: {name!r} is not a PNG, JPEG, GIF, WebP or SVG file.")


def _check(study: Study) -> None:
    count = len(study.requirements)
    require(
        count <= MOST_REQUIREMENTS,
        f"failure has {count} requirements, and the limit is {MOST_REQUIREMENTS}.",
    )
    require(
        len(study.outputs) <= MOST_OUTPUTS,
        f"solver.outputs has {len(study.outputs)} outputs to assess, and the limit is "
        f"{MOST_OUTPUTS}.",
    )
    for key, output in study.named_outputs.items():
        require(
            output not in study.variables,
            f"{key} is {output!r}, which is an input. Rename one.",
        )
    owners = dict.fromkeys(study.named_outputs.values(), "an output")
    for owner, names in (
        ("an input", study.names),
        ("a constant", study.constants),
        *(("a size of [mesh]", {s.name, s.measure.label}) for s in study.sizes),
    ):
        for name in names:
            require(
                name not in owners,
                f"{name} is both {owners.get(name)} and {owner}. Rename one.",
            )
            owners[name] = owner


def _solver_names(study: Study) -> list[str]:
    """All inputs but those that a limit uses and the solver is not known to."""
    solver, limited = study.solver, study.limit_names & set(study.names)
    seen = set(solver.inputs or ())
    if solver.inputs:
        _check_listed_inputs(study, solver.inputs)
    elif solver.commands and limited:
        texts = [word for command in solver.commands.values() for word in command]
        texts += read_templates(study.home, solver.templates).values()
        seen = {name for text in texts for name in used(text, study.names)}
    names = [name for name in study.names if name in seen or name not in limited]
    require(
        bool(names),
        "the solver would see no input, since limits use them all. Give it one, as a "
        "placeholder or in solver.inputs.",
    )
    return names


def _check_gradients(study: Study) -> None:
    outputs = [*study.outputs, *study.solver.output_names]
    for output, slopes in study.document.gradients.items():
        require(
            output in outputs,
            f"gradients.{output}: {output!r} is not an output of a requirement, nor in "
            f"solver.outputs. {nearest(output, dict.fromkeys(outputs))}",
        )
        for name in slopes:
            require(
                name in study.solver_names,
                f"gradients.{output}.{name}: {name!r} is not an input of the solver. "
                + nearest(name, study.solver_names),
            )


def _check_listed_inputs(study: Study, names: list[str]) -> None:
    require(
        not study.solver.commands,
        "solver.inputs is for a function or a table. A command's placeholders say which "
        "inputs it sees, so leave it out.",
    )
    for name in names:
        require(
            name in study.variables,
            f"solver.inputs has {name!r}, which is not an input. "
            + nearest(name, study.names),
        )
    require(
        names == [name for name in study.names if name in names],
        "solver.inputs must name each input once, in the order of [inputs].",
    )
    idle = [name for name in study.names if name not in {*names, *study.limit_names}]
    require(
        not idle,
        f"neither the solver nor a limit uses the input {listing(idle)}. Add it to "
        "solver.inputs, or remove it.",
    )
