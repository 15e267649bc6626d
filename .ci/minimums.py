"""Print pip constraints that hold each dependency at its declared lower bound."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
for requirement in project["project"]["dependencies"]:
    bound = re.match(r"([\w.-]+)(?:\[.*\])?\s*>=\s*([\w.]+)", requirement)
    if bound is None:
        sys.exit(
            f"Give {requirement!r} a lower bound in pyproject.toml: name>=version."
        )
    print(*bound.groups(), sep="==")
