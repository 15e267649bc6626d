"""What a solver's outputs depend on, so that a store can tell when it has changed."""

import dataclasses
import enum
import functools
import hashlib
import numbers
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any, NamedTuple, Self

import numpy as np

from .first_layout import FIRST_MODULES

_PLAIN = (str, bytes, numbers.Number, PurePath, range, slice, enum.Enum, type(None))
# How many references are followed from the solver. Stored identities depend on it.
_DEEPEST = 12
_PACKAGE = Path(__file__).parents[1]
# The fields of a surrogate from which its others are derived.
_FIT_SOURCES = ("method", "runs")


def digest(value: Any) -> str:
    """A short hash of bytes, or of a value's `repr`."""
    data = value if isinstance(value, bytes) else repr(value).encode()
    return hashlib.sha256(data).hexdigest()[:32]


def file_digest(path: Path) -> str:
    """A hash of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


@functools.cache
def is_installed(filename: str) -> bool:
    """Whether a source file is part of Python, jaxuq or an installed package."""
    roots = [
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
        str(_PACKAGE),
    ]
    return filename.startswith("<frozen") or any(
        Path(filename).is_relative_to(root) for root in roots
    )


class _Found(NamedTuple):
    """An object that a solver refers to, how it is reached, and what is compared of it."""

    path: str
    label: Any
    item: Any


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """A solver's identity in a run store.

    Attributes:
        parts: A digest of each thing that the solver depends on, by its path.
        functions: Those that bear a name of jaxuq's.
        surrogates: The paths of those that are jaxuq's fitted surrogates.
    """

    parts: dict[str, str]
    functions: Mapping[str, types.FunctionType] = dataclasses.field(
        default_factory=dict
    )
    surrogates: tuple[str, ...] = ()

    @classmethod
    def of(cls, solver: Any, **settings: str) -> Self:
        """From a callable's code, and the values and user code that it refers to.

        Installed packages count by name only, and files that it opens are not seen.
        jaxuq's functions count without their module or defaults, so they may move and
        gain arguments.
        """
        found = list(_walk(solver, "solver", {}, 0))
        return cls(
            settings | {each.path: digest(each.label) for each in found},
            {
                path: item
                for path, _, item in found
                if isinstance(item, types.FunctionType)
                and _named_by_jaxuq(item)
                and is_installed(item.__code__.co_filename)
            },
            tuple(
                path
                for path, _, item in found
                if _named_by_jaxuq(type(item))
                and all(hasattr(item, name) for name in _FIT_SOURCES)
            ),
        )

    def restate(self, stored: dict[str, str]) -> dict[str, str]:
        """Stored parts, without the differences that are only between jaxuq's releases."""
        stored = dict(stored)
        for path, function in self.functions.items():
            name = function.__qualname__
            if stored.get(path) not in {digest((each, name)) for each in FIRST_MODULES}:
                continue
            defaults = _within(stored, f"{path}.defaults", f"{path}.keywords")
            # The first release named a wrapper as what it wraps, but kept its closure.
            if not _is_wrapper(function) or _within(stored, path) - defaults - {path}:
                stored[path] = self.parts[path]
            if _is_jaxuqs_own(function):
                for key in defaults:
                    del stored[key]
        for path in self.surrogates:
            sources = [f"{path}.{name}" for name in (*_FIT_SOURCES, "type")]
            derived = _within(stored, path) - _within(stored, *sources) - {path}
            # Private fields and classes may be renamed. Those that remain must agree.
            for key in derived:
                if key not in self.parts or key.endswith(".type"):
                    del stored[key]
        return stored


def _within(parts: Mapping[str, str], *paths: str) -> set[str]:
    starts = tuple(f"{path}." for path in paths)
    return {key for key in parts if f"{key}.".startswith(starts)}


def _named_by_jaxuq(item: Any) -> bool:
    """Whether a function or class is jaxuq's, or is a wrapper that took such a name."""
    return str(item.__module__).partition(".")[0] == "jaxuq"


def _is_jaxuqs_own(function: types.FunctionType) -> bool:
    """Whether jaxuq defines it once, so that its defaults hold nothing of the user's."""
    return not _is_wrapper(function) and "<locals>" not in function.__code__.co_qualname


def _is_wrapper(function: types.FunctionType) -> bool:
    """Whether its code is from elsewhere, as that of `jax.grad(f)` is."""
    return not Path(function.__code__.co_filename).is_relative_to(_PACKAGE)


def _code(code: types.CodeType) -> tuple[Any, ...]:
    """Code without its file and line numbers, which do not change what it does."""
    constants = [
        _code(item)
        if isinstance(item, types.CodeType)
        else sorted(map(repr, item))
        if isinstance(item, frozenset)
        else item
        for item in code.co_consts
    ]
    return code.co_code, code.co_names, constants


def _names(code: types.CodeType) -> set[str]:
    inner = (
        _names(item) for item in code.co_consts if isinstance(item, types.CodeType)
    )
    return set(code.co_names).union(*inner)


def _is_users(item: Any) -> bool:
    """Whether a module or a class is the user's own."""
    module = sys.modules.get(item.__module__) if isinstance(item, type) else item
    filename = getattr(module, "__file__", None)
    if filename is None:
        return module is None or module.__name__ == "__main__"
    return not is_installed(filename)


def _walk(item: Any, path: str, seen: dict[int, Any], depth: int) -> Iterator[_Found]:
    if isinstance(item, _PLAIN):
        yield _Found(path, repr(item), item)
    elif hasattr(type(item), "__array__") and not isinstance(item, type):
        try:
            array = np.asarray(item)
        except TypeError:  # A JAX random key prints its data.
            array = np.array(repr(item))
        content = array.tolist() if array.dtype == object else digest(array.tobytes())
        yield _Found(path, (array.shape, str(array.dtype), content), item)
    elif id(item) not in seen and depth < _DEEPEST:
        seen[id(item)] = item
        label, members = _members(item)
        yield _Found(path, label, item)
        for name, member in members.items():
            yield from _walk(member, f"{path}.{name}", seen, depth + 1)


def _members(item: Any) -> tuple[Any, Mapping[Any, Any]]:
    """What an object is, and the objects that it depends on."""
    if isinstance(item, types.FunctionType):
        return _function_members(item)
    if isinstance(item, types.MethodType):
        return "method", {"function": item.__func__, "self": item.__self__}
    if isinstance(item, functools.partial):
        return "partial", {"f": item.func, "args": item.args, "keywords": item.keywords}
    if isinstance(item, property):
        return "property", {"get": item.fget}
    if isinstance(item, set | frozenset):
        return sorted(map(repr, item)), {}
    if isinstance(item, list | tuple):
        if all(isinstance(member, _PLAIN) for member in item):
            return repr(item), {}
        return len(item), dict(enumerate(item))
    if isinstance(item, Mapping):
        named = {repr(key): value for key, value in list(item.items())}
        return sorted(named), named
    if isinstance(item, types.ModuleType):
        return item.__name__, {}
    if isinstance(item, type):
        own = [base for base in reversed(item.__mro__) if _is_users(base)]
        return item.__qualname__, {
            name: value
            for base in own
            for name, value in vars(base).items()
            if isinstance(value, types.FunctionType)
            or not name.startswith(("__", "_abc"))
        }
    if wrapped := getattr(item, "__wrapped__", None):
        return type(item).__qualname__, {"wrapped": wrapped}
    # The private state of a library's object is locks, handles and caches.
    private = _is_users(type(item)) or type(item).__module__.startswith("scipy")
    slots = [name for name in getattr(item, "__slots__", ()) if hasattr(item, name)]
    fields = {name: getattr(item, name) for name in slots} | getattr(
        item, "__dict__", {}
    )
    if type(item).__module__.partition(".")[0] in ("logging", "threading", "_io"):
        fields = {}
    kept = {k: v for k, v in fields.items() if private or not k.startswith("_")}
    # A compiled type shows its value only in its `repr`, unless that is an address.
    shown = "" if kept or " at 0x" in (text := repr(item)) else text
    return (getattr(item, "__name__", None), shown), {"type": type(item), **kept}


def _function_members(function: types.FunctionType) -> tuple[Any, dict[str, Any]]:
    code = function.__code__
    members = {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
    found: dict[str, Any] = dict(members)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # The variable has no value yet.
            continue
    if is_installed(code.co_filename):
        if _is_jaxuqs_own(function):
            del found["defaults"], found["keywords"]
        module = function.__module__
        if _named_by_jaxuq(function):
            module = "a wrapper of jaxuq" if _is_wrapper(function) else "jaxuq"
        return (module, function.__qualname__), found
    names = sorted(_names(code))
    found |= {n: function.__globals__[n] for n in names if n in function.__globals__}
    for name, each in list(found.items()):
        if isinstance(each, types.ModuleType) and _is_users(each):
            found |= {f"{name}.{n}": vars(each)[n] for n in names if n in vars(each)}
    return _code(code), found
