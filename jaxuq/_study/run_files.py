"""The files and templates that go into the folder of each run."""

import os
from collections.abc import Iterator
from pathlib import Path, PurePath

from .._errors import require
from .._tables.spelling import decode, nearest

_SUFFIXES = (".template", ".tmpl", ".tpl")


def inside(name: str, key: str) -> str:
    """A path that stays within a run's folder."""
    path = PurePath(name)
    require(
        not path.is_absolute() and ".." not in path.parts,
        f"{key}: {name!r} must be a path inside the run's folder.",
    )
    return path.as_posix()


def existing(home: Path, name: str, key: str) -> Path:
    """A file or folder that the study names, beside it."""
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


def copied_files(home: Path, names: list[str], folder: Path) -> dict[str, Path]:
    """The source of each path in a run's folder. The runs go under `folder`."""

    def walk(path: Path) -> Iterator[Path]:
        for parent, _, files in os.walk(path, followlinks=True):
            if "__pycache__" not in Path(parent).parts:
                yield from (Path(parent, file) for file in files)

    files: dict[str, Path] = {}
    for name in names:
        path = existing(home, name, "solver.files")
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


def read_templates(home: Path, given: list[str] | dict[str, str]) -> dict[str, str]:
    """The text to fill in for each path in a run's folder."""
    if isinstance(given, list):
        given = {
            _target(
                name[: name.rindex(".")] if name.endswith(_SUFFIXES) else name
            ): name
            for name in given
        }
    texts = {}
    for target, name in given.items():
        data = existing(home, name, "solver.templates").read_bytes()
        # Bytes pass through untouched, but placeholders cannot be seen in UTF-16.
        text = (
            decode(data) if b"\0" in data else data.decode("utf-8", "surrogateescape")
        )
        texts[inside(target, "solver.templates")] = text
    return texts
