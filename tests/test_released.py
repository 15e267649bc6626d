"""What a release promised: its interface, and the versions that it runs on."""

import abc
import ast
import json
import sys
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, NamedTuple

import equinox as eqx
import jax
import pytest
import typer
from interface import (
    FORMAT,
    breaks,
    describe,
    describe_command,
    interface,
    record,
)
from numpy.testing import assert_allclose
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import jaxuq as uq

RECORDS = Path(__file__).with_name("released")


def recorded(path):
    document = json.loads(path.read_text())
    names = document.pop("names")
    assert document == FORMAT
    return names


@pytest.mark.parametrize("path", sorted(RECORDS.glob("*.json")), ids=lambda p: p.stem)
def test_the_interface_of_each_release_is_kept(path):
    assert list(breaks(recorded(path), interface())) == []


def test_losses_from_the_package_are_seen(monkeypatch):
    monkeypatch.setattr(uq, "__all__", [name for name in uq.__all__ if name != "save"])
    monkeypatch.setattr(uq.designs, "box_behnken", lambda inputs, *, spread=2.0: None)
    monkeypatch.delattr(uq.Runs, "join")
    assert set(breaks(recorded(RECORDS / "ce26f8f.json"), interface())) >= {
        "save is gone",
        "designs.box_behnken no longer takes mesh_sizes",
        "Runs.join is gone",
    }


def test_a_record_reads_back_and_is_never_replaced(tmp_path):
    record(tmp_path / "next.json")
    assert recorded(tmp_path / "next.json") == interface()
    with pytest.raises(FileExistsError):
        record(tmp_path / "next.json")


def faults(old, new, describe=describe):
    return "; ".join(breaks(dict(describe("f", old)), dict(describe("f", new))))


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda a, b=1, e=0, *, key, c=2, d=3: 0, ""),
        (lambda a=0, b=1, c=2, key=None: 0, ""),
        (lambda a, *, c=2, key: 0, "no longer takes b"),
        (lambda a, b=1, *, renamed=2, key: 0, "no longer takes c"),
        (lambda a, e=0, b=1, *, c=2, key: 0, "no longer takes b in place 2"),
        (lambda a, *, b=1, c=2, key: 0, "no longer takes b in place 2"),
        (lambda a, /, b=1, *, c=2, key: 0, "no longer takes a; f now requires a"),
        (lambda a, b=5, *, c=2, key: 0, "changed the default of b from 1 to 5"),
        (lambda a, b=1, *, c, key: 0, "changed the default of c from 2 to none at all"),
        (lambda a, b=1, *, c=2, key, e: 0, "now requires e"),
        (3, "can no longer be called as it was"),
    ],
)
def test_arguments_may_only_be_added(new, fault):
    assert faults(lambda a, b=1, *, c=2, key: 0, new) == (fault and f"f {fault}")


def test_members_may_only_be_added():
    class Old(eqx.Module):
        value: float
        error: float

        def at(self, h): ...

    class Grown(eqx.Module):
        extra: float
        value: float
        error = property(lambda self: 0.0)

        def at(self, h, t=None): ...

    class Changed(eqx.Module):
        def value(self): ...
        def at(self, size): ...

        @abc.abstractmethod
        def more(self): ...

    assert faults(Old, Grown) == ""
    assert faults(Old, Changed).split("; ") == [
        "f now requires subclasses to define more",
        "f.at no longer takes h",
        "f.at now requires size",
        "f.error is gone",
        "f.value is no longer an attribute",
    ]
    assert "no longer a Mapping" in faults(type("Table", (Mapping,), {}), Old)

    class Pair(NamedTuple):
        lower: float
        upper: float

    class Triple(NamedTuple):
        lower: float
        upper: float
        value: float

    assert faults(Pair, Triple) == "f no longer unpacks to lower, upper"


def test_flags_may_only_be_added():
    def command(name, function):
        app = typer.Typer(add_completion=False)
        app.command()(function)
        return describe_command(name, typer.main.get_command(app))

    short = Annotated[int, typer.Option("--jobs", "-j")]

    def old(study: str, jobs: short = 1): ...
    def grown(path: str, jobs: short = 1, store: str = ""): ...
    def changed(study: str, table: str, jobs: int = 2): ...

    assert faults(old, grown, command) == ""
    assert faults(old, changed, command).split("; ") == [
        "f changed the default of --jobs VALUE from 1 to 2",
        "f no longer takes -j VALUE",
        "f now requires table",
    ]


@pytest.fixture
def project(root):
    return tomllib.loads((root / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("jax", "0.10.0"),  # It has no erfcx.
        ("jax", "0.10.1"),  # It logs errors on loading code that a command has cached.
        ("pydantic", "2.9.2"),  # It warns of the study key model_error.
        ("matplotlib", "3.10.6"),  # It calls functions that pyparsing has deprecated.
        ("typer", "0.25.1"),  # The same with Click.
    ],
)
def test_versions_that_fail_are_not_allowed(project, name, version):
    (declared,) = [
        r for r in map(Requirement, project["dependencies"]) if r.name == name
    ]
    assert version not in declared.specifier


def test_every_dependency_is_pinned_at_its_minimum(project, root, python):
    lowest = [
        f"{each.name}=={bound.version}"
        for each in map(Requirement, project["dependencies"])
        for bound in each.specifier
        if bound.operator == ">="
    ]
    assert len(lowest) == len(project["dependencies"])
    assert python(root / ".ci/minimums.py").split() == lowest


def test_every_imported_package_is_declared(project, root):
    """Otherwise it would have no minimum, and be there only by another's choice."""
    declared = {canonicalize_name(Requirement(r).name) for r in project["dependencies"]}
    declared |= {"jaxuq", "dask", "distributed"}  # The cluster extra brings Dask.
    imported = set()
    for path in (root / "jaxuq").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {each.name.split(".")[0] for each in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    assert set(map(canonicalize_name, imported - sys.stdlib_module_names)) <= declared


def test_a_latin_hypercube_keeps_the_digits_by_which_its_runs_are_stored():
    """As release 06ee8c0 gave them. Another processor may round the last differently."""
    inputs = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Gumbel(0, 1)})
    released = [
        [-1.2339245655606423, -0.4938358573899841],
        [1.0146945164608199, 2.5238413567936746],
        [0.25539265764994773, -0.8825903157225435],
        [-0.25408201585391044, -0.10296807412797758],
    ]
    design = uq.designs.latin_hypercube(inputs, 4, key=jax.random.key(0))
    assert_allclose(design.x, released, rtol=0, atol=5e-15)
