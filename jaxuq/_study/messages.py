"""What a running study tells its user, as text or as JSON. It does not import JAX."""

import contextlib
import json
import math
import re
import sys
from collections.abc import Iterator
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# The library's words for its Python users, and what a study's user would know them as.
_STUDY_TERMS = {
    r"\bsuggest (can|lists)\b": r"jaxuq suggest \1",
    r"pass failed_values=\(\) in Python": "set solver.failed_values = []",
    r"\bextra_sizes\b": "mesh.extra_sizes or mesh.extra_elements",
    r"\bmesh_sizes\b": "mesh.sizes",
    r"^(n|spread) (must|is)\b": r"design.\1 \2",
    r"^design\.n\b": "design.runs",
    r"(?<=, )GaussianProcess\b": "the analysis",
    r"runs\.replace\(gradient=None\), or PolynomialChaos": "leave out [gradients]",
    r"\bGaussianProcess\b": "The analysis",
    r", or Richardson\b": "",
    r"\bthreshold's\b": "limit's",
}


class NoAnswer(Exception):
    """Too many runs failed for there to be a result."""


@contextlib.contextmanager
def blaming(place: object) -> Iterator[None]:
    """Start each line of a `ValueError` with the file or key that it is about."""
    try:
        yield
    except ValueError as error:
        lines = str(error).splitlines()
        raise ValueError("\n".join(f"{place}: {line}" for line in lines)) from None


def in_study_terms(text: str) -> str:
    """A message of the library's, with a study's keys and commands for Python's names."""
    for pattern, words in _STUDY_TERMS.items():
        text = re.sub(pattern, words, text)
    return text


def printable(text: str) -> str:
    """Text from files and solvers, which must not drive the terminal."""
    return _CONTROL.sub("\ufffd", text)


def say(message: str) -> None:
    """Tell the user something on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def as_json(fields: Any) -> str:
    """Strict JSON, with null for NaN and infinity."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(fields), indent=2)
