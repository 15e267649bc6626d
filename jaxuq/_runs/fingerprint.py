"""What a solver's outputs depend on, so that a store can tell when it has changed."""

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
from typing import Any

import numpy as np

_PLAIN = (str, bytes, numbers.Number, PurePath, range, slice, enum.Enum, type(None))
_DEEPEST = 12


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
        str(Path(__file__).parents[1]),
    ]
    return filename.startswith("<frozen") or any(
        Path(filename).is_relative_to(root) for root in roots
    )


def function_parts(solver: Any) -> dict[str, str]:
    """Digests of a callable's code, and of the values and user code that it refers to.

    Installed packages count by name only, and files that it opens are not seen.
    """
    return {path: digest(value) for path, value in _walk(solver, "solver", {}, 0)}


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


def _walk(
    item: Any, path: str, seen: dict[int, Any], depth: int
) -> Iterator[tuple[str, Any]]:
    if isinstance(item, _PLAIN):
        yield path, repr(item)
    elif hasattr(type(item), "__array__") and not isinstance(item, type):
        try:
            array = np.asarray(item)
        except TypeError:  # A JAX random key prints its data.
            array = np.array(repr(item))
        content = array.tolist() if array.dtype == object else digest(array.tobytes())
        yield path, (array.shape, str(array.dtype), content)
    elif id(item) not in seen and depth < _DEEPEST:
        seen[id(item)] = item
        label, members = _members(item)
        yield path, label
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
        return (function.__module__, function.__qualname__), found
    names = sorted(_names(code))
    found |= {n: function.__globals__[n] for n in names if n in function.__globals__}
    for name, module in list(found.items()):
        if isinstance(module, types.ModuleType) and _is_users(module):
            found |= {
                f"{name}.{n}": vars(module)[n] for n in names if n in vars(module)
            }
    return _code(code), found
