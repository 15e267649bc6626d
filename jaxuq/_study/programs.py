"""Whether a study's programs can start, found before any of them does."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePath

from .._errors import require, warn
from .._runs import launch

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
_SHELL_OPERATORS = ("<", ">", ">>", "2>", "2>&1", "|", "&&", "||")


def warn_of_shell_syntax(command: Sequence[str], key: str) -> None:
    """Point out a redirection or a pipe, which the program would get as an argument."""
    if word := next((word for word in command if word in _SHELL_OPERATORS), None):
        warn(
            f"{key}: there is no shell, so {word!r} is only an argument of the program. "
            'To redirect or to pipe, write ["sh", "-c", "the whole line"].'
        )


def outside_code(command: Sequence[str]) -> list[Path]:
    """Code that is named by its full path. It is not copied, but is part of the solver."""
    return [
        Path(word)
        for i, word in enumerate(command)
        if os.path.isabs(word)
        and (i == 0 or word.lower().endswith(_SCRIPTS))
        and os.path.isfile(word)
    ]


def check_scripts(command: Sequence[str], home: Path, copied: set[str]) -> None:
    """Refuse code that lies beside the study, but would not be in a run's folder."""
    for i, word in enumerate(command):
        code = word.lower().endswith(_SCRIPTS) or (i == 0 and os.sep in word)
        if code and not os.path.isabs(word) and PurePath(word).as_posix() not in copied:
            require(
                not os.path.isfile(home / word),
                f"it names {word!r}, but each run starts in a fresh folder. Add it to "
                "solver.files.",
            )


def check_program(
    command: Sequence[str], home: Path, copied: set[str], first: bool
) -> None:
    """Find the program as a run will. After the `first` step, it may have been built."""
    program = command[0]
    local = PurePath(program).as_posix()
    relative = os.sep in program and not os.path.isabs(program)
    if "{" in program or (relative and not first and local not in copied):
        return
    if launch.WINDOWS:
        return _check_windows_program(command, home, copied)
    if relative and local in copied:
        require(
            os.access(home / local, os.X_OK),
            f"{program!r} is not an executable file. Run chmod +x on it, or put its "
            "interpreter first.",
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
        shutil.which(program) is not None and not relative,
        f"the program {program!r} was not found. {advice}",
    )


def _check_windows_program(
    command: Sequence[str], home: Path, copied: set[str]
) -> None:
    program, names = command[0], {name.casefold() for name in copied}
    found = launch.windows_program(program, lambda name: name.casefold() in names)
    if found is None:
        advice = (
            "Each run starts in a fresh folder, so add it to solver.files."
            if launch.windows_program(program, lambda name: (home / name).is_file())
            else "Windows starts only .exe, .com, .bat and .cmd files. Install it, give "
            "its full path, or put its interpreter first, as its own item of the list."
        )
        raise ValueError(f"the program {program!r} was not found. {advice}")
    if launch.is_batch_file(found):
        for word in command[1:]:
            launch.batch_argument(word)
