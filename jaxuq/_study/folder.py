"""The results folder, in which jaxuq replaces only what it wrote itself."""

import contextlib
import hashlib
import itertools
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from .._runs.store import StoredRows, stored_rows
from .messages import say
from .unlisted import is_report, is_result, is_runs_table

RUNS, RESULT, REPORT, STORE = "runs.csv", "result.json", "report.html", "runs.sqlite"
ATTEMPTS = "runs"
MANIFEST = ".jaxuq-files.json"
FORMAT, VERSION = "jaxuq-results", 1
# Far above any file that jaxuq writes here, so a larger one need not be read.
_MOST_BYTES = 2**28
_ADVICE = "Move it, or choose another folder with --out."


def write(path: Path, text: str) -> None:
    """Replace a file only once the new one is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_text(text, encoding="utf-8", errors="replace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _digest(text: str) -> str:
    """The same for every line ending, which a copy between systems may change."""
    lines = text.replace("\r\n", "\n")
    return hashlib.sha256(lines.encode(errors="replace")).hexdigest()


def _text(path: Path) -> str | None:
    """A file's content, unless it is of a kind that jaxuq never writes."""
    if path.is_symlink() or not path.is_file() or path.stat().st_size > _MOST_BYTES:
        return None
    try:
        return path.read_bytes().decode().replace("\r\n", "\n")
    except UnicodeDecodeError:
        return None


class ResultsFolder:
    """A folder for results, with a manifest of the digest of each file written there.

    Args:
        path: The folder, which need not exist yet.
        names: The study's inputs, by which a table with no manifest is recognised.
        store: The run store, if the user named one.
    """

    def __init__(
        self, path: Path, names: Sequence[str], store: Path | None = None
    ) -> None:
        self.path, self.names, self._given_store = path, list(names), store
        # Files from before the manifest, which are recognised once, by their content.
        self._recognised: dict[str, str] = {}

    def claim(self, *names: str) -> None:
        """Refuse to go on if writing these files would destroy somebody's work."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise ValueError(f"{self.path} is not a folder. {_ADVICE}")
        taken = [name for name in names if not self._is_free(name)]
        if taken:
            raise ValueError(
                "\n".join(
                    f"{self.path / name} was not written by jaxuq, or has been changed "
                    f"since, so it will not be replaced. {_ADVICE}"
                    for name in taken
                )
            )

    def store(self) -> Path:
        """The run store: the one given, or else the one that this folder last used."""
        own, last = self.path / STORE, self._manifest().get("store")
        if (given := self._given_store) is None:
            if last is None:
                return own
            if (self.path / last).is_file():
                say(f"Using the run store {self.path / last}, as last time.")
                return self.path / last
            say(
                f"The run store of last time, {self.path / last}, is gone. Using {own}."
            )
            return own
        for name in (RUNS, RESULT, REPORT, ATTEMPTS, MANIFEST):
            if given.resolve() == (self.path / name).resolve():
                raise ValueError(f"--store cannot be {given}, which holds results.")
        if own.is_file() and not given.exists():
            say(f"The runs in {own} are not in {given}. To use them, copy it there.")
        return given

    def adopt(self, store: Path) -> None:
        """Note the store and the files recognised, which also shows that we can write."""
        manifest = self._manifest()
        for name, digest in self._recognised.items():
            manifest["files"].setdefault(name, [digest])
        place, home = store.resolve(), self.path.resolve()
        # Relative where it can be, so that the folder may move.
        place = place.relative_to(home) if place.is_relative_to(home) else place
        self._save(manifest | {"store": None if place == Path(STORE) else str(place)})

    def remove(self, *names: str) -> None:
        """Delete those of these files that are jaxuq's."""
        for name in names:
            if self._is_free(name):
                (self.path / name).unlink(missing_ok=True)

    def destination(self, name: str) -> Path:
        """Where `write` puts a file: beside one that somebody has put there meanwhile."""
        stem, suffix = os.path.splitext(name)
        others = (f"{stem}-{number}{suffix}" for number in itertools.count(2))
        return self.path / next(filter(self._is_free, itertools.chain([name], others)))

    def write(self, name: str, text: str) -> Path:
        """Write a file, and return where it went."""
        path = self.destination(name)
        if path.name != name:
            say(f"{self.path / name} is not jaxuq's, so the new one is {path}.")
        old = _text(path)
        # Both are listed in between, so that being killed leaves the file recognised.
        self._list(path.name, [text] if old is None else [text, old])
        write(path, text)
        self._list(path.name, [text])
        return path

    def _is_free(self, name: str) -> bool:
        path = self.path / name
        listed = self._manifest()["files"].get(name)
        if not os.path.lexists(path):
            return True
        if name == ATTEMPTS:  # Attempts get new names, so they replace nothing in it.
            return path.is_dir()
        if (text := _text(path)) is None:
            return False
        if listed is not None:
            return _digest(text) in listed
        if name not in self._recognised and self._looks_ours(name, text):
            self._recognised[name] = _digest(text)
        return self._recognised.get(name) == _digest(text)

    def _looks_ours(self, name: str, text: str) -> bool:
        if name == RUNS:
            result = _text(self.path / RESULT) or ""
            earlier = json.loads(result)["names"] if is_result(result) else self.names
            report = _text(self.path / REPORT) or ""
            return is_runs_table(text, (self.names, earlier), self._stored(), report)
        return (name == RESULT and is_result(text)) or (
            name == REPORT and is_report(text)
        )

    def _stored(self) -> Iterator[StoredRows]:
        """Each solver's runs. The folder's store may have been moved, or be unusable."""
        own = self.path / STORE
        last = self._manifest()["store"]
        used = self._given_store or self.path / (last or STORE)
        for store in dict.fromkeys([used, own]):
            if store.is_file() and store.stat().st_size:
                with contextlib.suppress(*([] if store == used else [ValueError])):
                    yield from stored_rows(store)

    def _list(self, name: str, texts: Iterable[str]) -> None:
        manifest = self._manifest()
        manifest["files"][name] = [_digest(text) for text in texts]
        self._save(manifest)

    def _save(self, manifest: dict[str, Any]) -> None:
        write(self.path / MANIFEST, json.dumps(manifest, indent=2) + "\n")

    def _manifest(self) -> dict[str, Any]:
        """Read afresh each time, since another command may share the folder."""
        path = self.path / MANIFEST
        if not os.path.lexists(path):
            return {"format": FORMAT, "version": VERSION, "store": None, "files": {}}
        try:
            content = json.loads(_text(path) or "")
        except (ValueError, RecursionError):
            content = None
        match content:
            case {"format": "jaxuq-results", "version": int(version)} if (
                version > VERSION
            ):
                raise ValueError(
                    f"{path} has format version {version}, but this jaxuq reads up to "
                    f"version {VERSION}. Upgrade jaxuq."
                )
            case {
                "format": "jaxuq-results",
                "store": str() | None,
                "files": dict(files),
            } if all(isinstance(digests, list) for digests in files.values()):
                return content
        raise ValueError(f"{path} is damaged, or is not jaxuq's. {_ADVICE}")
