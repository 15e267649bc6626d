"""The `[solver]` of a study, checked as far as it can be without running it."""

import os
import re
import shutil
import traceback
from collections.abc import Iterator
from inspect import signature
from pathlib import Path, PurePath
from typing import Any

from .._errors import require
from .._runs import launch
from .._runs.command import CommandSolver, Output, placeholder_values, stamp
from .._runs.fingerprint import digest, file_digest
from .._runs.function import FunctionSolver, load_function, loaded, source_digests
from .._runs.placeholders import fill, used
from .._runs.process import STDERR, STDOUT
from .._tables.spelling import decode, nearest
from .folder import ATTEMPTS
from .schema import Solver, Source, validated
from .study import Study, blaming

StudySolver = CommandSolver | FunctionSolver
_SCRIPTS = (
    ".py",
    ".sh",
    ".pl",
    ".rb",
    ".jl",
    ".m",
    ".r",
    ".js",
    ".tcl",
    ".lua",
    ".bat",
)
_SUFFIXES = (".template", ".tmpl", ".tpl")


def build_solver(study: Study, out: Path, *, remote: bool) -> StudySolver:
    """The study's solver, which works under `out`. A `remote` one runs on a cluster."""
    section = study.document.solver
    with blaming(study.path):
        if section is None:
            raise ValueError(
                "solver is missing. Add [solver]; or make the runs of jaxuq design "
                "yourself, and give them to jaxuq assess."
            )
        require(
            (section.command is None) != (section.function is None),
            "solver needs either solver.command or solver.function.",
        )
        folder = out.resolve() / ATTEMPTS
        solver: StudySolver = (
            _function(study, section, folder)
            if section.command is None
            else _command(study, section, folder, remote)
        )
        output = study.document.failure.output
        require(
            output in solver.outputs,
            f"failure.output is {output!r}, which is not in solver.outputs. "
            + nearest(output, solver.outputs),
        )
        for name in solver.outputs:
            require(
                name not in study.names and not (name == "h" and study.document.mesh),
                f"solver.outputs has {name!r}, which is also an input. Rename one.",
            )
    return solver


def _inside(name: str, key: str) -> str:
    """A path that stays within a run's folder."""
    path = PurePath(name)
    require(
        not path.is_absolute() and ".." not in path.parts,
        f"{key}: {name!r} must be a path inside the run's folder.",
    )
    return path.as_posix()


def _existing(home: Path, name: str, key: str) -> Path:
    path = home / name
    if not path.exists():
        beside = sorted(each.name for each in path.parent.glob("*"))
        hint = nearest(path.name, beside) if beside else ""
        raise ValueError(f"{key}: there is no {name!r} beside the study. {hint}")
    return path


def _target(name: str) -> str:
    """Where a file goes in a run's folder. One from outside the study's goes on top."""
    path = PurePath(name)
    return path.name if path.is_absolute() or ".." in path.parts else path.as_posix()


def _files(home: Path, names: list[str], folder: Path) -> dict[str, Path]:
    def walk(path: Path) -> Iterator[Path]:
        for parent, _, files in os.walk(path, followlinks=True):
            if "__pycache__" not in Path(parent).parts:
                yield from (Path(parent, file) for file in files)

    files: dict[str, Path] = {}
    for name in names:
        path = _existing(home, name, "solver.files")
        require(
            not folder.is_relative_to(path.resolve()),
            f"solver.files: {name!r} holds the results folder. List its files instead.",
        )
        for source in walk(path) if path.is_dir() else [path]:
            target = PurePath(_target(name), source.relative_to(path)).as_posix()
            require(
                files.setdefault(target, source) == source,
                f"solver.files has two files that would both be {target!r}.",
            )
    return dict(sorted(files.items()))


def _templates(home: Path, given: list[str] | dict[str, str]) -> dict[str, str]:
    if isinstance(given, list):
        given = {
            _target(
                name[: name.rindex(".")] if name.endswith(_SUFFIXES) else name
            ): name
            for name in given
        }
    texts = {}
    for target, name in given.items():
        data = _existing(home, name, "solver.templates").read_bytes()
        # Bytes pass through untouched, but placeholders cannot be seen in UTF-16.
        text = (
            decode(data) if b"\0" in data else data.decode("utf-8", "surrogateescape")
        )
        texts[_inside(target, "solver.templates")] = text
    return texts


def _outputs(given: Any) -> dict[str, Output]:
    require(
        isinstance(given, dict) and len(given) > 0,
        "solver.outputs must say where each output is, as in { f3 = 'f3 = (\\S+)' }.",
    )
    outputs = {}
    for name, entry in given.items():
        key = f"solver.outputs.{name}"
        entry = {"pattern": entry} if isinstance(entry, str) else entry
        source = validated(Source, entry, (key,))
        try:
            groups = re.compile(source.pattern).groups
        except re.error as error:
            raise ValueError(f"{key} is not a regular expression: {error}.") from None
        require(
            groups == 1,
            f"{key} needs one group in parentheses around the number, as in "
            f"'= (\\S+)', but has {groups}. Write any others as (?:...).",
        )
        outputs[name] = Output(source.pattern, _inside(source.file or STDOUT, key))
    return outputs


def _command(
    study: Study, section: Solver, folder: Path, remote: bool
) -> CommandSolver:
    home, command = study.path.resolve().parent, section.command or []
    files = _files(home, section.files, folder)
    templates, outputs = _templates(home, section.templates), _outputs(section.outputs)
    files = {name: path for name, path in files.items() if name not in templates}
    for name, output in outputs.items():
        require(
            output.file not in (*files, *templates) or output.file in (STDOUT, STDERR),
            f"solver.outputs.{name} reads {output.file!r}, which is also copied in, so a "
            "failed run would give the old value. Leave it out of solver.files.",
        )

    h = 1.0 if study.document.mesh else None
    values = placeholder_values(study.names, [1.0] * len(study.names), h)
    texts = [("solver.command", word) for word in command]
    texts += [(f"solver.templates, {name}", text) for name, text in templates.items()]
    unused = [name for name in values if name != "python" or name in study.names]
    for key, text in texts:
        with blaming(key):
            fill(text, values)
        present = used(text, values)
        unused = [name for name in unused if name not in present]
    require(
        not unused,
        f"The solver would never see {', '.join(f'{{{name}}}' for name in unused)}. Put "
        "it in solver.command, or in a file listed in solver.templates.",
    )
    _check_program(command, home, {*files, *templates}, remote)

    # Code that is named by its full path is not copied, but is part of the solver.
    outside = [
        Path(word)
        for i, word in enumerate(command)
        if os.path.isabs(word) and (i == 0 or word.lower().endswith(_SCRIPTS))
    ]
    stamps = {name: (path, stamp(path)) for name, path in files.items()}
    recipe = (
        command,
        study.names,
        section.version,
        [(name, file_digest(path)) for name, path in files.items()],
        sorted(templates.items()),
        [file_digest(path) for path in outside if path.is_file()],
    )
    return CommandSolver(
        command,
        study.names,
        stamps,
        templates,
        outputs,
        section.timeout,
        digest(recipe),
        folder,
    )


def _check_program(
    command: list[str], home: Path, copied: set[str], remote: bool
) -> None:
    program = command[0]
    for i, word in enumerate(command):
        code = word.lower().endswith(_SCRIPTS) or (i == 0 and os.sep in word)
        if code and not os.path.isabs(word) and PurePath(word).as_posix() not in copied:
            require(
                not os.path.isfile(home / word),
                f"solver.command names {word!r}, but each run starts in a fresh folder. "
                "Add it to solver.files.",
            )
    if remote or "{" in program:
        return
    if launch.WINDOWS:
        return _check_windows_program(command, home, copied)
    if (local := PurePath(program).as_posix()) in copied and os.sep in program:
        require(
            os.access(home / local, os.X_OK),
            f"solver.command: {program!r} is not an executable file. Run chmod +x on it, "
            "or put its interpreter first.",
        )
        return
    advice = (
        "There is no shell, so give each argument as its own item of the list."
        if " " in program
        else f"Write './{program}'."
        if program in copied
        else "Install it, or give its full path."
    )
    require(
        shutil.which(program) is not None
        and (os.path.isabs(program) or os.sep not in program),
        f"solver.command: the program {program!r} was not found. {advice}",
    )


def _check_windows_program(command: list[str], home: Path, copied: set[str]) -> None:
    """Find the program as a run will, so that one which passes here can start."""
    program, names = command[0], {name.casefold() for name in copied}
    found = launch.windows_program(program, lambda name: name.casefold() in names)
    if found is None:
        advice = (
            "Each run starts in a fresh folder, so add it to solver.files."
            if launch.windows_program(program, lambda name: (home / name).is_file())
            else "Windows starts only .exe, .com, .bat and .cmd files. Install it, give "
            "its full path, or put its interpreter first, as its own item of the list."
        )
        raise ValueError(
            f"solver.command: the program {program!r} was not found. {advice}"
        )
    if launch.is_batch_file(found):
        with blaming("solver.command"):
            for word in command[1:]:
                launch.batch_argument(word)


def _function(study: Study, section: Solver, folder: Path) -> FunctionSolver:
    home, reference = study.path.resolve().parent, section.function or ""
    for key in ("templates", "timeout"):
        require(
            not getattr(section, key),
            f"solver.{key} needs solver.command. To use it, run the function from a script.",
        )
    outputs = section.outputs or [study.document.failure.output]
    require(
        isinstance(outputs, list) and all(isinstance(name, str) for name in outputs),
        'solver.outputs must list the names of what the function returns, as in ["f3"].',
    )
    source, colon, _ = reference.rpartition(":")
    require(
        bool(colon and source),
        f'solver.function must be "file.py:name" or "module:name", got {reference!r}.',
    )
    if source.endswith(".py"):
        _existing(home, source, "solver.function")
    try:
        function = load_function(home, reference)
    except (Exception, SystemExit) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        ours = last.name == "load_function" or last.filename.startswith("<")
        where = "" if ours else f" ({Path(last.filename).name}, line {last.lineno})"
        raise ValueError(
            f"solver.function could not be loaded: {type(error).__name__}: {error}{where}"
        ) from None
    arguments = ("x", "h") if study.document.mesh else ("x",)
    try:
        signature(function).bind(*arguments)
    except TypeError:
        raise ValueError(
            f"solver.function must take ({', '.join(arguments)}), where x is an array of "
            f"the inputs in order, but it takes {signature(function)}."
        ) from None
    except ValueError:  # A compiled function may not say what it takes.
        pass
    sources = source_digests()
    data = [file_digest(path) for path in _files(home, section.files, folder).values()]
    recipe = digest((reference, study.names, section.version, sources, data))
    loaded[recipe] = function
    return FunctionSolver(home, reference, outputs, sources, recipe, folder)
