"""Fill `{name}` and `{name:format}` in a command or a template."""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._tables.spelling import nearest
from .measure import Measure


class Placeholders(NamedTuple):
    """The names that a solver is given: its inputs, in the order of x, and the rest."""

    inputs: Sequence[str]
    measures: Sequence[Measure]
    constants: Mapping[str, float | str]

    def values(self, x: Sequence[float], listed: Any) -> dict[str, Any]:
        """What each stands for in one run, whose sizes are as the study lists them."""
        values: dict[str, Any] = {"python": sys.executable}
        numbers = [] if listed is None else np.ravel(listed).tolist()
        for measure, number in zip(self.measures, numbers, strict=True):
            values |= measure.values(number)
        inputs = zip(self.inputs, map(float, x), strict=True)
        return {**values, **self.constants, **dict(inputs)}


def _pattern(names: Iterable[str]) -> re.Pattern[str]:
    name = "|".join([*map(re.escape, names), r"[^\W\d]\w*"])
    field = rf"(?P<name>{name})(?::(?P<format>[^{{}}\s]*))?"
    # Other braces belong to the solver's own syntax, and ${name} to a shell.
    return re.compile(
        rf"\{{(?P<literal>\{{(?:{name})(?::[^{{}}\s]*)?\}})\}}|(?<!\$)\{{{field}\}}"
    )


def used(text: str, names: Iterable[str]) -> set[str]:
    """The names that a text has placeholders for."""
    return {found["name"] for found in _pattern(names).finditer(text)} - {None}


def fill(text: str, values: Mapping[str, Any]) -> str:
    """The text with each placeholder replaced. By default a number keeps every digit."""

    def replace(found: re.Match[str]) -> str:
        if found["literal"]:
            return found["literal"]
        if found["name"] not in values:
            raise ValueError(
                f"{found[0]} is not a placeholder. {nearest(found['name'], values)} "
                f"Write {{{found[0]}}} to keep the braces."
            )
        try:
            return format(values[found["name"]], found["format"] or "")
        except ValueError:
            raise ValueError(
                f"{found[0]} has a format that does not suit its value. For a number, use "
                "one such as .10g, 12.5e or .0f."
            ) from None

    return _pattern(values).sub(replace, text)
