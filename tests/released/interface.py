"""What a user's program can rely on, and whether a later version still offers it.

To record a release: python tests/released/interface.py NAME
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import sys
from collections.abc import Mapping
from inspect import Parameter
from pathlib import Path

import typer

import jaxuq

FORMAT = {"format": "jaxuq-interface", "version": 1}
# Types that reach users as results, whether or not a release exports their names.
RESULTS = """
    Bounds Budget Curve Denoised Diagnostics Draw Extrapolation GridConvergence
    InnerEstimate LatticeDiagnostics LatticeResult LatticeSurface LocalSensitivity
    ObservedOrder OnMesh ProcessDiagnostics ProcessSurface ResponseSurface SobolIndices
    Step Table
"""
# Two of them were given fuller names when they were exported.
EXPORTED_AS = {"Diagnostics": "SurfaceDiagnostics", "Step": "LatticeStep"}
# Machinery that lacks an underscore, but that the docs do not offer to users.
INTERNAL = r"""
    .*\.(value_only|linearise|sampling_map|tabulated) | Inputs\.transform
    | LimitState\.(model|inputs|below|above|output) | Outcome\.of
    | (Sampler|MonteCarlo|LatinHypercube|Sobol)\.(chunk|draw|replicated_scores|most_per_replicate)
    | (Polynomial|Richardson|Rational|ResponseSurface)\.(basis|columns)
    | ProcessSurface\.(coded|posteriors?|mesh_scale) | Draw\.(many|paths|surface)
"""
OPERATORS = ("call", "len", "iter", "getitem", "contains", "float", "array")
BY_POSITION = ("positional", "either")
KINDS = {
    Parameter.POSITIONAL_ONLY: "positional",
    Parameter.POSITIONAL_OR_KEYWORD: "either",
    Parameter.KEYWORD_ONLY: "keyword",
    Parameter.VAR_POSITIONAL: "*",
    Parameter.VAR_KEYWORD: "**",
}


def arguments(function, skip=0):
    """A [name, kind, default] for each argument. The default is None if it is required."""
    return [
        [p.name, KINDS[p.kind], None if p.default is p.empty else repr(p.default)]
        for p in list(inspect.signature(function).parameters.values())[skip:]
    ]


def describe_class(name, cls):
    entry = {"bases": [b.__name__ for b in cls.__mro__[1:] if is_public(b)]}
    if issubclass(cls, tuple):
        entry["unpacks"] = list(cls._fields)
    abstract = sorted(getattr(cls, "__abstractmethods__", ()))
    if not any(each.startswith("_") and not each.endswith("__") for each in abstract):
        entry["abstract"] = abstract
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    # Only jaxuq calls a generated constructor, so a result is free to gain fields.
    generated = fields and cls.__dataclass_params__.init
    written = inspect.isfunction(cls.__init__) and not generated
    if written and not abstract and name not in RESULTS.split():
        entry["arguments"] = arguments(cls.__init__, skip=1)
    yield name, entry

    inherited = {
        *dir(tuple),
        *dir(Exception),
        *(dir(int) if issubclass(cls, int) else ()),
    }
    members = {*(field.name for field in fields), *(set(dir(cls)) - inherited)}
    members = {each for each in members if not each.startswith("_")}
    if not issubclass(cls, tuple):
        members |= {f"__{each}__" for each in OPERATORS} & set(dir(cls))
    for member in sorted(members):
        static = inspect.getattr_static(cls, member, None)
        value = getattr(cls, member, None)
        if inspect.isroutine(value) and callable(value):
            unbound = not isinstance(static, classmethod | staticmethod)
            yield f"{name}.{member}", {"arguments": arguments(value, skip=unbound)}
        else:
            yield f"{name}.{member}", {"attribute": True}


def is_public(cls):
    exported = getattr(jaxuq, cls.__name__, None) is cls
    return exported or cls in (Mapping, RuntimeWarning)


def describe(name, item):
    """Pairs of a name and its entry, for an object and everything public within it."""
    if inspect.ismodule(item):
        yield name, {}
        for member in item.__all__:
            yield from describe(f"{name}.{member}", getattr(item, member))
    elif inspect.isclass(item):
        yield from describe_class(name, item)
    else:
        yield name, {"arguments": arguments(item)} if callable(item) else {}


def describe_command(name, command):
    """The same for a command. Each spelling of a flag counts as a keyword."""
    found = []
    for each in command.params:
        default = None if each.required else str(each.default)
        if each.param_type_name == "argument":
            found.append([each.name, "positional", default])
        else:
            takes = "" if each.is_flag else " VALUE..." if each.multiple else " VALUE"
            flags = [*each.opts, *each.secondary_opts]
            found += [[flag + takes, "keyword", default] for flag in flags]
    yield name, {"arguments": found}
    for word, inner in getattr(command, "commands", {}).items():
        yield from describe_command(f"{name} {word}", inner)


def result_types():
    wanted = set(RESULTS.split())
    for name, exported in EXPORTED_AS.items():
        if hasattr(jaxuq, exported):
            yield name, getattr(jaxuq, exported)
    for module in pkgutil.walk_packages(jaxuq.__path__, "jaxuq."):
        for name, item in vars(importlib.import_module(module.name)).items():
            if name in wanted and getattr(item, "__module__", None) == module.name:
                yield name, item


def interface():
    """The entry for every public name, member and command of the jaxuq in use."""
    exported = {name: getattr(jaxuq, name) for name in [*jaxuq.__all__, "plots"]}
    found = {f"from jaxuq import {name}": {} for name in exported}
    for name, item in (dict(result_types()) | exported).items():
        found.update(describe(name, item))
    main = importlib.import_module("jaxuq.__main__").main
    app = sys.modules[main.__module__].app
    found.update(describe_command("jaxuq", typer.main.get_command(app)))
    return {n: found[n] for n in sorted(found) if not re.fullmatch(INTERNAL, n, re.X)}


def broken_calls(old, new):
    """How a call that suited the old arguments could fail, or change its meaning."""
    places = [each for each in new if each[1] in BY_POSITION]
    words = {each[0]: each for each in new if each[1] in ("either", "keyword")}
    kept = []
    for place, (name, kind, default) in enumerate(old):
        if kind in ("*", "**"):
            if kind not in [each[1] for each in new]:
                yield f"no longer takes {kind}{name}"
            continue
        there = places[place] if place < len(places) else None
        now = there if kind == "positional" else words.get(name)
        kept.append(now)
        if now is None:
            yield f"no longer takes {name}"
        elif kind == "either" and now != there:
            yield f"no longer takes {name} in place {place + 1}"
        elif default is not None and now[2] != default:
            yield f"changed the default of {name} from {default} to {now[2] or 'none at all'}"
    for each in new:
        if each not in kept and each[1] not in ("*", "**") and each[2] is None:
            yield f"now requires {each[0]}"


def breaks(old, new):
    """A line for each way in which a program for the old interface could fail."""
    for name, was in old.items():
        now = new.get(name)
        if now is None:
            yield f"{name} is gone"
            continue
        if "arguments" in was and "arguments" in now:
            for fault in broken_calls(was["arguments"], now["arguments"]):
                yield f"{name} {fault}"
        elif "arguments" in was:
            yield f"{name} can no longer be called as it was"
        if "attribute" in was and "attribute" not in now:
            yield f"{name} is no longer an attribute"
        if "unpacks" in was and was["unpacks"] != now.get("unpacks"):
            yield f"{name} no longer unpacks to {', '.join(was['unpacks'])}"
        for base in set(was.get("bases", ())) - set(now.get("bases", ())):
            yield f"{name} is no longer a {base}"
        if "abstract" in was:
            for method in set(now.get("abstract", ())) - set(was["abstract"]):
                yield f"{name} now requires subclasses to define {method}"


def record(path):
    """Write the interface with one entry to a line, so that a diff can be read."""
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items()]
    text = json.dumps(FORMAT)[:-1] + ', "names": {\n' + ",\n".join(lines) + "\n}}\n"
    with path.open("x") as file:
        file.write(text)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    path = Path(__file__).with_name(f"{sys.argv[1]}.json")
    if path.exists():
        sys.exit(f"{path} exists, and the record of a release never changes.")
    record(path)
    print(f"Recorded {Path(jaxuq.__file__).parent} in {path}")
