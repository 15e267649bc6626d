"""How a solver's process starts: its environment, and its command line on Windows."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple

WINDOWS = os.name == "nt"
# By default JAX reserves three quarters of a GPU's memory, so a second process fails.
SHARED_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
# With any of these set, the user has decided how the memory is shared.
GPU_SETTINGS = (
    *SHARED_GPU,
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)
_BATCH_SUFFIXES = (".bat", ".cmd")
_PROGRAM_SUFFIXES = (".com", ".exe", *_BATCH_SUFFIXES)
# cmd.exe expands %NAME% even in quotes, but only once, so this variable stands for "%".
_PERCENT = "JAXUQ_PERCENT"


class Launch(NamedTuple):
    """What `subprocess.Popen` needs. A string is a finished Windows command line."""

    arguments: Sequence[str] | str
    environment: Mapping[str, str]


def gpu_defaults() -> dict[str, str]:
    """The variables that make JAX take GPU memory as needed, unless the user has chosen."""
    return {} if any(name in os.environ for name in GPU_SETTINGS) else dict(SHARED_GPU)


@contextlib.contextmanager
def sharing_gpu() -> Iterator[None]:
    """Give `gpu_defaults` to the processes that start inside the block."""
    added = gpu_defaults()
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def launch(command: Sequence[str], folder: Path) -> Launch:
    """How to start a command in a run's folder."""
    environment = {**os.environ, **gpu_defaults()}
    if not WINDOWS:
        return Launch(command, environment)
    # Windows looks in the parent's folder, not the child's, and adds only ".exe".
    found = windows_program(command[0], lambda name: (folder / name).is_file())
    words = [str(folder / found) if found else command[0], *command[1:]]
    if not is_batch_file(words[0]):
        return Launch(words, environment)
    shell = os.environ.get("COMSPEC", "cmd.exe")
    line = " ".join(map(batch_argument, words))
    # /d skips AutoRun, /v:off keeps "!", and /s strips just the outer pair of quotes.
    return Launch(f'"{shell}" /d /v:off /s /c "{line}"', environment | {_PERCENT: "%"})


def windows_program(program: str, in_folder: Callable[[str], bool]) -> str | None:
    """The file that Windows users mean: in the run's folder, or else on the PATH."""
    path = PurePath(program.replace("\\", "/"))
    complete = path.suffix.lower() in _PROGRAM_SUFFIXES
    names = [
        path.as_posix() + end for end in (("",) if complete else _PROGRAM_SUFFIXES)
    ]
    if path.is_absolute():
        return next(filter(os.path.isfile, names), None)
    if local := next(filter(in_folder, names), None):
        return local
    folders = [] if re.search(r"[/\\]", program) else os.get_exec_path()
    places = (
        os.path.join(f, name) for f in folders if os.path.isabs(f) for name in names
    )
    return next(filter(os.path.isfile, places), None)


def is_batch_file(program: str) -> bool:
    """Whether only cmd.exe can run a program."""
    return program.lower().endswith(_BATCH_SUFFIXES)


def batch_argument(word: str) -> str:
    """A word that cmd.exe hands to a batch file whole. A number gets no quotes."""
    if re.search(r'["\r\n]', word):
        raise ValueError(
            f"a batch file cannot be given {word!r}, since cmd.exe has no way to pass a "
            "double quote or a line break. Put it in a file listed in solver.templates."
        )
    if re.fullmatch(r"[\w.+\-:/\\]+", word):
        return word
    return '"' + word.replace("%", f"%{_PERCENT}%") + '"'
