"""The `[solver]` of a study, checked as far as it can be without running it."""

import inspect
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._errors import listing, require, warn
from .._runs.command import CommandSolver, Output, stamp
from .._runs.fingerprint import digest, file_digest
from .._runs.function import FunctionSolver, load_function, loaded, source_digests
from .._runs.logs import STDERR, STDOUT
from .._runs.placeholders import Placeholders, fill, used
from .._tables.spelling import nearest
from .folder import ATTEMPTS
from .messages import blaming
from .programs import check_program, check_scripts, outside_code, warn_of_shell_syntax
from .run_files import copied_files, existing, inside, read_templates
from .schema import Solver, read_source
from .study import Study

StudySolver = CommandSolver | FunctionSolver
# Only the start of a copied file is searched for placeholders, as it may be a large mesh.
_SEARCHED_CHARACTERS = 2**20


def build_solver(study: Study, out: Path, *, remote: bool) -> StudySolver:
    """The study's solver, which works under `out`. A `remote` one runs on a cluster."""
    section = study.solver
    with blaming(study.path):
        require(
            study.document.solver is not None,
            "solver is missing. Add [solver]; or make the runs of jaxuq design yourself, "
            "and give them to jaxuq assess.",
        )
        kinds = (section.command, section.steps, section.function)
        require(
            sum(kind is not None for kind in kinds) == 1,
            "solver needs one of solver.command, solver.steps and solver.function.",
        )
        folder = out.resolve() / ATTEMPTS
        solver: StudySolver = (
            _function(study, section, folder)
            if section.function
            else _command(study, section, folder, remote)
        )
        for key, output in study.named_outputs.items():
            require(
                output in solver.outputs,
                f"{key} is {output!r}, which is not in solver.outputs. "
                + nearest(output, solver.outputs),
            )
        columns = [*study.names, *study.size_names]
        for name in solver.outputs:
            require(
                name not in columns,
                f"solver.outputs has {name!r}, which is also an input or a size. Rename one.",
            )
    return solver


def _outputs(given: Any) -> dict[str, Output]:
    require(
        isinstance(given, dict) and len(given) > 0,
        "solver.outputs must say where each output is, as in { f3 = 'f3 = (\\S+)' }.",
    )
    outputs = {}
    for name, entry in given.items():
        key, source = f"solver.outputs.{name}", read_source(name, entry)
        try:
            groups = re.compile(source.pattern).groups
        except re.error as error:
            raise ValueError(f"{key} is not a regular expression: {error}.") from None
        require(
            groups == 1,
            f"{key} needs one group in parentheses around the number, as in "
            f"'= (\\S+)', but has {groups}. Write any others as (?:...).",
        )
        outputs[name] = Output(source.pattern, inside(source.file or STDOUT, key))
    return outputs


def _command(
    study: Study, section: Solver, folder: Path, remote: bool
) -> CommandSolver:
    home, steps = study.home, list(section.commands.values())
    files = copied_files(home, section.files, folder)
    templates = read_templates(home, section.templates)
    outputs = _outputs(section.outputs)
    files = {name: path for name, path in files.items() if name not in templates}
    copied = {*files, *templates}
    for name, output in outputs.items():
        require(
            output.file not in copied or output.file in (STDOUT, STDERR),
            f"solver.outputs.{name} reads {output.file!r}, which is also copied in, so a "
            "failed run would give the old value. Leave it out of solver.files.",
        )
    measures = [size.measure for size in study.sizes]
    placeholders = Placeholders(study.solver_names, measures, study.constants)
    present = _placeholders_used(study, placeholders, templates, files)
    for i, (key, command) in enumerate(section.commands.items()):
        warn_of_shell_syntax(command, key)
        with blaming(key):
            check_scripts(command, home, copied)
            if not remote:
                check_program(command, home, copied, first=i == 0)

    stamps = {name: (path, stamp(path)) for name, path in files.items()}
    recipe = (
        steps[0] if len(steps) == 1 else steps,
        study.solver_names,
        section.version,
        [(name, file_digest(path)) for name, path in files.items()],
        sorted(templates.items()),
        [file_digest(path) for step in steps for path in outside_code(step)],
        *_settings(study, present),
    )
    return CommandSolver(
        steps,
        placeholders,
        stamps,
        templates,
        outputs,
        section.timeout,
        digest(recipe),
        folder,
        section.failed_values or (),
        home.resolve(),
    )


def _placeholders_used(
    study: Study,
    placeholders: Placeholders,
    templates: dict[str, str],
    files: dict[str, Path],
) -> set[str]:
    """Refuse a placeholder that cannot be filled, and an input or size that has none."""
    values = placeholders.values(
        [1.0] * len(placeholders.inputs), [1.0] * len(placeholders.measures)
    )
    commands = study.solver.commands
    texts = [(key, word) for key, command in commands.items() for word in command]
    texts += [(f"solver.templates, {name}", text) for name, text in templates.items()]
    present: set[str] = set()
    for key, text in texts:
        with blaming(key):
            fill(text, values)
        present |= used(text, values)
    unused = [m.label for m in placeholders.measures if not {m.name, m.label} & present]
    unused += [name for name in placeholders.inputs if name not in present]
    if unused:
        raise ValueError(
            f"The solver would never see {', '.join(f'{{{name}}}' for name in unused)}. "
            + _advice_on_unused(study, unused, files)
        )
    _warn_of_idle_constants(study, present)
    return present


def _advice_on_unused(study: Study, unused: list[str], files: dict[str, Path]) -> str:
    for name, path in files.items():
        with path.open(errors="replace") as file:
            if used(file.read(_SEARCHED_CHARACTERS), unused).intersection(unused):
                return (
                    f"{name!r} has a placeholder, but is copied as it is. Move it from "
                    "solver.files to solver.templates."
                )
    where = "solver.steps" if study.solver.steps else "solver.command"
    advice = f"Put it in {where}, or in a file listed in solver.templates."
    if inputs := [name for name in unused if name in study.names]:
        advice += f" No limit uses {listing(inputs)} either, so you may remove it from [inputs]."
    return advice


def _warn_of_idle_constants(study: Study, present: set[str]) -> None:
    taken = present | study.limit_names
    if idle := [name for name in study.constants if name not in taken]:
        warn(
            f"{study.path}: neither the solver nor a limit uses the constant "
            f"{listing(idle)}."
        )


def _settings(study: Study, present: set[str]) -> list[Any]:
    """The constants and the kinds of size that a solver sees, for its recipe.

    It is empty with no constant and one plain mesh size, as stored recipes require.
    """
    constants = sorted((k, repr(v)) for k, v in study.constants.items() if k in present)
    # Dimension changes no run that is given only its count.
    sizes = [
        (m.label, m.dimension is not None, m.name in present and m.dimension)
        for m in (size.measure for size in study.sizes)
    ]
    plain = all(label == "h" for label, *_ in sizes)
    return [] if plain and not constants else [constants, sizes]


def _function(study: Study, section: Solver, folder: Path) -> FunctionSolver:
    home, reference = study.home, section.function or ""
    for key in ("templates", "timeout"):
        require(
            not getattr(section, key),
            f"solver.{key} needs solver.command. To use it, run the function from a script.",
        )
    outputs = section.outputs or study.columns
    require(
        isinstance(outputs, list)
        and all(isinstance(name, str) for name in outputs)
        and (bool(section.outputs) or len(outputs) == 1),
        "solver.outputs must list the names of what the function returns, in order, as "
        'in ["f1", "f3"].',
    )
    function = _load(home, reference)
    constants = _keywords(study, function)
    _warn_of_idle_constants(study, set(constants))
    sources = source_digests()
    files = copied_files(home, section.files, folder)
    data = [file_digest(path) for path in files.values()]
    settings = _settings(study, {*constants, *study.size_names})
    names = study.solver_names
    recipe = digest((reference, names, section.version, sources, data, *settings))
    loaded[recipe] = function
    measures = [size.measure for size in study.sizes]
    return FunctionSolver(
        home, reference, outputs, sources, recipe, folder, measures, constants
    )


def _load(home: Path, reference: str) -> Callable[..., Any]:
    source, colon, _ = reference.rpartition(":")
    require(
        bool(colon and source),
        f'solver.function must be "file.py:name" or "module:name", got {reference!r}.',
    )
    if source.endswith(".py"):
        existing(home, source, "solver.function")
    try:
        return load_function(home, reference)
    except (Exception, SystemExit) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        ours = last.name == "load_function" or last.filename.startswith("<")
        where = "" if ours else f" ({Path(last.filename).name}, line {last.lineno})"
        raise ValueError(
            f"solver.function could not be loaded: {type(error).__name__}: {error}{where}"
        ) from None


def _keywords(study: Study, function: Callable[..., Any]) -> dict[str, float | str]:
    """The constants that a function takes by name, if it can be called at all."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # A compiled function may not say what it takes.
        return {}
    arguments = ("x", "h") if study.sizes else ("x",)
    parameters = list(signature.parameters.values())
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters)
    names = [each.name for each in parameters[len(arguments) :]]
    constants = {k: v for k, v in study.constants.items() if takes_all or k in names}
    try:
        signature.bind(*arguments, **constants)
    except TypeError:
        raise ValueError(
            f"solver.function must take ({', '.join(arguments)}), where x is an array of "
            f"the inputs in order, and then any constants by name; but it takes {signature}."
        ) from None
    return constants
