"""Numbers, names and text as people and programs write them. It does not import JAX."""

import codecs
import difflib
import re
from collections.abc import Iterable

_SIGNS = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '") | {
    wide: wide - 0xFEE0
    for wide in range(0xFF0B, 0xFF1A)  # Full-width digits and signs.
}
# Fortran writes D for E, and drops the letter from an exponent of three digits.
_EXPONENT = r"(?:[eEdD](?P<power>[-+]?\d+)|(?<=\d{3})(?P<bare>[-+]\d{3}))?"
_NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
        r"(?![eEdD]))"
        rf"(?:[{mark}](?P<part>\d*))?{_EXPONENT}",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def number(text: str, mark: str = ".", *, grouped: bool = True) -> float | None:
    """The value of a number with this decimal mark, or None if the text is not one."""
    found = _NUMBER[mark].fullmatch(text.translate(_SIGNS).strip())
    if found is None or (found["gap"] and not grouped):
        return None
    if found["bare"] and found["part"] is None:
        return None
    whole = found["whole"].replace(found["gap"] or " ", "")
    power = found["power"] or found["bare"] or 0
    return float(f"{found['sign']}0{whole}.{found['part'] or 0}e{power}")


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with plain newlines, from UTF-8, UTF-16, UTF-32 or a stated encoding."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > len(data) / 8 else "utf-16-be"
    text = data.decode(encoding or "utf-8").replace("\ufeff", "")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the nearest choice, and lists the first few."""
    choices = list(choices)
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[close[0]]!r}? " if close else ""
    rest = f" and {len(choices) - 20} more" if len(choices) > 20 else ""
    return f"{hint}The choices are {', '.join(map(repr, choices[:20]))}{rest}."
