"""Numbers with more than digits to them: 0.8 mm, 1/8, 4 M and 20x80.

These could be labels, so they are read only in a column that has to hold numbers.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from .units import BARE_UNIT

_DIGITS = r"[-+\u2212]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?"
_MEASURE = re.compile(
    rf"({_DIGITS})\s*(?:\[([^\[\]]+)\]|(?=\D|(?<=\s)1/)({BARE_UNIT}))"
)
_FRACTION = re.compile(r"(\d{1,15}) ?/ ?([1-9]\d{0,14})")
_MULTIPLES = {"": 1, "k": 1e3, "m": 1e6, "mio": 1e6, "million": 1e6, "billion": 1e9}
_COUNT = re.compile(
    rf"({_DIGITS})\s*({'|'.join(_MULTIPLES)})\.?(?:\s*(?:cells|elements|nodes))?", re.I
)
_PRODUCT = re.compile(r"\d{1,9}(?:\s*[x\u00d7*]\s*\d{1,9}){1,3}", re.I)
_POWER = re.compile(r"(\d{1,9})(?:\^([234])|([²³]))")


class Written(NamedTuple):
    """A cell that means `digits` times `factor`, in `unit`."""

    digits: str | float
    factor: float = 1
    unit: str | None = None


def as_measure(text: str) -> Written | None:
    """A number with its unit, or a fraction."""
    if found := _FRACTION.fullmatch(text):
        return Written(int(found[1]) / int(found[2]))
    found = _MEASURE.fullmatch(text)
    return Written(found[1], unit=found[2] or found[3]) if found else None


def as_count(text: str) -> Written | None:
    """A count in thousands or millions, or as the cells along each direction."""
    if sides := _sides(text):
        return Written(float(math.prod(sides)))
    found = _COUNT.fullmatch(text)
    return Written(found[1], _MULTIPLES[found[2].casefold()]) if found else None


def refined_directions(texts: Sequence[str]) -> int | None:
    """How many directions change among grids such as 10x40, if all are written so."""
    grids = [_sides(text) for text in texts]
    if len({len(sides) for sides in grids}) != 1:
        return None
    return sum(len(set(side)) > 1 for side in zip(*grids, strict=True)) or None


def _sides(text: str) -> list[int]:
    if found := _POWER.fullmatch(text):
        return [int(found[1])] * int(found[2] or 2 + "²³".index(found[3]))
    return list(map(int, re.findall(r"\d+", text))) if _PRODUCT.fullmatch(text) else []
