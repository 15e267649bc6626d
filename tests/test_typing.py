"""The lists that the docs pass as arguments satisfy a type checker."""

import re

import pytest


@pytest.mark.slow
def test_list_arguments_in_the_docs_pass_mypy(root, tmp_path, python):
    files = []
    for page in [root / "README.md", *sorted((root / "docs").glob("*.md"))]:
        if blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
            files.append(tmp_path / f"page_{page.stem.replace('-', '_')}.py")
            files[-1].write_text("\n".join(blocks))
    # This one must be refused, or the signatures were not read at all.
    files.append(tmp_path / "control.py")
    files[-1].write_text("import jaxuq\njaxuq.MonteCarlo([1])")
    options = ["--check-untyped-defs", "--ignore-missing-imports"]
    script = "import sys, mypy.api; print(mypy.api.run(sys.argv[1:])[0])"
    printed = python("-c", script, *options, *files, MYPYPATH=str(root))
    refused = re.findall(r'"(\w+)" has incompatible type "(?:list|tuple)\[', printed)
    assert set(refused) == {"MonteCarlo"}, printed
