"""The package as a whole: its imports, its layers, and the code in its docs."""

import ast
import doctest
import graphlib
import re

import jax
import jax.numpy as jnp
import pytest
import reference

import jaxuq as uq

LAYERS = [
    "_errors",
    "_display",
    "_progress",
    "_numerics",
    "_inputs",
    "models",
    "_sampling",
    "designs",
    "_tables",
    "_runs",
    "_convergence",
    "_surrogates",
    "_reliability",
    "_multilevel",
    "_sensitivity",
    "_bounds",
    "_assess",
    "_refinement",
    "plots",
    "_study",
    "_report",
    "_cli",
]
PUBLIC = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in {
        "": uq,
        "designs.": uq.designs,
        "models.": uq.models,
        "plots.": uq.plots,
    }.items()
    for name in module.__all__
}


def test_import_is_light_and_changes_no_setting(python):
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxuq
[getattr(jaxuq, name) for name in jaxuq.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
print(*sys.modules)
"""
    loaded = set(python("-c", script).split())
    assert "jaxuq" in loaded
    assert not loaded & {
        "matplotlib",
        "rich",
        "typer",
        "pydantic",
        "jinja2",
        "scipy.stats",
    }


def test_folders_import_only_from_those_above(root):
    for path in (root / "jaxuq").glob("*/**/*.py"):
        parts = path.relative_to(root / "jaxuq").parts
        assert "jax._src" not in path.read_text()
        for node in ast.walk(ast.parse(path.read_text())):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == len(parts)
                and node.module
            ):
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(
                    parts[0]
                ), path


def imported_files(path, package):
    """The package's files that a file imports, even in a function or for type checking."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1] if node.level else package.parent
            module = base.joinpath(*(node.module or "").split("."))
            choices = [(module / each.name, module) for each in node.names]
        elif isinstance(node, ast.Import):
            choices = [[package.parent / n.name.replace(".", "/")] for n in node.names]
        else:
            continue
        for stems in choices:
            files = (
                f for s in stems for f in (s.with_suffix(".py"), s / "__init__.py")
            )
            found = next((file for file in files if file.is_file()), None)
            if found and found.is_relative_to(package):
                yield found


def test_no_files_import_each_other_in_a_cycle(root):
    package = root / "jaxuq"
    graph = {path: set(imported_files(path, package)) for path in package.rglob("*.py")}
    assert package / "_inputs/incomplete.py" in graph[package / "_inputs/gamma_beta.py"]
    graphlib.TopologicalSorter(graph).prepare()  # A CycleError names the files.


def test_every_public_name_is_in_the_reference(root):
    topics = reference.topics((root / "docs/api.md").read_text())
    pages = "\n".join(map(reference.page, topics))
    described = re.findall(r"^::: jaxuq\.(\S+)", pages, re.M)
    # The two modules are there as their members, and `designs.Design` as `Design`.
    assert sorted(described) == sorted(
        {*PUBLIC} - {"designs", "models", "designs.Design"}
    )


def test_the_readme_lists_every_page(root):
    """The site's navigation is made from that list."""
    listed = re.findall(
        r"^\| \[.+?\]\(docs/(\S+)\)", (root / "README.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(page.name for page in (root / "docs").glob("*.md"))


def test_pictures_are_small_and_have_a_description(root):
    shown = [
        (description, page.parent / path)
        for page in [root / "README.md", *(root / "docs").glob("*.md")]
        for description, path in re.findall(r"!\[(.*?)\]\((\S+?)\)", page.read_text())
    ]
    assert shown
    for description, path in shown:
        assert description, path
        assert path.stat().st_size < 60_000, path


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name, item in PUBLIC.items() if ">>>" in item.__doc__]
)
def test_docstring_example(name):
    scope = {"uq": uq, "jax": jax, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, scope, name, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
def test_code_in_the_docs_prints_what_they_show(root, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    checked = 0
    for page in [root / "README.md", *sorted((root / "docs").glob("*.md"))]:
        scope = {}
        blocks = re.findall(
            r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page.read_text(), re.S
        )
        for code, shown in blocks:
            exec(code, scope)
            printed = capsys.readouterr().out
            assert not shown or printed.split() == shown.split(), (
                f"{page.name}:\n{printed}"
            )
            checked += bool(shown)
    assert checked
