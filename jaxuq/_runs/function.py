"""A solver that is a Python function named in a study, and a pool of processes for it."""

import contextlib
import dataclasses
import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from .._tables.spelling import nearest
from .fingerprint import digest, file_digest, is_installed
from .measure import Measure
from .store import Record, point_key

# The file of each of the user's modules that the last function imported.
_imported: dict[str, Path] = {}
# The function of each recipe that this process has loaded.
loaded: dict[str, Callable[..., Any]] = {}
_loading = threading.Lock()


def load_function(home: Path, reference: str) -> Callable[..., Any]:
    """The function that "file.py:name" or "module:name" means, seen from a folder.

    The modules beside it are imported afresh, so a long-lived worker sees changes.
    """
    import jax

    jax.config.update("jax_enable_x64", True)
    source, _, name = reference.rpartition(":")
    path = home / source
    folder = path.parent if source.endswith(".py") else home
    sys.path[:] = dict.fromkeys([str(folder), *sys.path])
    while _imported:
        sys.modules.pop(_imported.popitem()[0], None)
    importlib.invalidate_caches()
    before, writes = set(sys.modules), sys.dont_write_bytecode
    # Bytecode is dated to the second, so it could outlive a quick edit.
    sys.dont_write_bytecode = True
    try:
        if source.endswith(".py"):
            module = types.ModuleType(f"_jaxuq_solver_{digest(str(path))[:8]}")
            module.__file__ = str(path)
            sys.modules[module.__name__] = module
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        else:
            module = importlib.import_module(source)
    finally:
        sys.dont_write_bytecode = writes
    new = {key: sys.modules[key] for key in set(sys.modules) - before}
    _imported.update(
        {
            key: file
            for key, each in new.items()
            if (file := _own_file(each, home, folder))
        }
    )
    if not callable(function := getattr(module, name, None)):
        choices = [k for k, v in vars(module).items() if callable(v) and k[0] != "_"]
        raise LookupError(
            f"{source} has no function {name!r}. {nearest(name, choices)}"
        )
    return function


def _own_file(module: Any, *folders: Path) -> Path | None:
    filename = getattr(module, "__dict__", {}).get("__file__")
    if not filename or is_installed(filename):
        return None
    path = Path(filename).resolve()
    return path if any(path.is_relative_to(f.resolve()) for f in folders) else None


def source_digests() -> list[str]:
    """A digest of each of the user's files that `load_function` last imported."""
    return [file_digest(path) for path in sorted(_imported.values())]


@dataclasses.dataclass(frozen=True)
class FunctionSolver:
    """Calls `function(x, h, **constants)`. The traceback of a run that raises is in `folder`."""

    home: Path
    reference: str
    outputs: Sequence[str]
    sources: Sequence[str]
    recipe: str
    folder: Path
    measures: Sequence[Measure]
    constants: Mapping[str, float | str]

    @property
    def parts(self) -> dict[str, str]:
        """The solver's identity in a run store."""
        return {"recipe": self.recipe, "outputs": digest(list(self.outputs))}

    def __call__(self, x: Sequence[float], h: Any = None) -> Record:
        start = time.perf_counter()
        try:
            function = self._function()
            start = time.perf_counter()
            y = self._values(function(np.array(x), *self._mesh(h), **self.constants))
        except (Exception, SystemExit) as error:
            self.folder.mkdir(parents=True, exist_ok=True)
            log = self.folder / f"{digest((self.recipe, point_key(x, h)))[:16]}.log"
            with log.open("a", encoding="utf-8") as file:
                traceback.print_exc(file=file)
            failure = f"{type(error).__name__}: {error}".splitlines()[0][:300]
            return Record(None, failure, str(log), time.perf_counter() - start)
        return Record(y, None, None, time.perf_counter() - start)

    def _mesh(self, listed: Any) -> list[Any]:
        """The arguments after x: none, the size h, or an array of several sizes."""
        if listed is None:
            return []
        pairs = zip(self.measures, np.ravel(listed).tolist(), strict=True)
        sizes = [measure.size(number) for measure, number in pairs]
        return [np.array(sizes)] if len(sizes) > 1 else sizes

    def _function(self) -> Callable[..., Any]:
        with _loading:
            if self.recipe not in loaded:
                function = load_function(self.home, self.reference)
                if source_digests() != self.sources:
                    raise ValueError(
                        f"{self.reference} was changed while the study ran"
                    )
                loaded[self.recipe] = function
            return loaded[self.recipe]

    def _values(self, result: Any) -> list[float]:
        if isinstance(result, Mapping):
            for name in self.outputs:
                if name not in result:
                    hint = nearest(name, map(str, result))
                    raise ValueError(f"the function returned no {name!r}. {hint}")
            result = [result[name] for name in self.outputs]
        if np.iscomplexobj(result):
            raise ValueError(f"the function returned {result!r}, which is not real")
        y = np.ravel(np.asarray(result, float))
        if len(y) != len(self.outputs):
            raise ValueError(
                f"the function returned {len(y)} values; name each in solver.outputs"
            )
        if not np.isfinite(y).all():
            raise ValueError(f"the function returned {result!r}, which is not finite")
        return y.tolist()


def _follow_parent() -> None:
    """Make a worker leave Ctrl-C to its parent, and end when that does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def process_pool(jobs: int) -> Iterator[Executor]:
    """Worker processes that end at once if the block is interrupted."""
    others = set(multiprocessing.active_children())
    # JAX's threads do not survive a fork.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, context, _follow_parent) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise
