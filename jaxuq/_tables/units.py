"""Units as labels: where a header has one, and whether two spellings are one unit."""

import re
import unicodedata
from collections import Counter

_SYMBOL = (
    r"(?:[nuµμmckMG]?(?:m|s|g|N|Pa|Hz|J|W|V|A|K|T|mol|rad|bar)|psi|ksi|in|ft|lb[fm]?|t"
    r"|deg|°[CF]?|C|rpm|min|1)(?:\^?-?\d|[²³])?"
)
# A unit that is known for one without brackets round it.
BARE_UNIT = rf"%|{_SYMBOL}(?:[ */.·-]?{_SYMBOL}){{0,4}}"

_BRACKETED = r"(?:\[(?P<square>[^\[\]]*)\]|\((?P<round>(?:[^()]|\([^()]*\))*)\))"
WITH_UNIT = re.compile(rf"(?P<name>.+?)\s*{_BRACKETED}")
# COMSOL goes on after the unit, as in "T (K), Point: 1" and "T (K) @ t=2".
WITH_PLACE = re.compile(rf"(?P<name>.+?) {_BRACKETED}(?:, [\w ]+: | @ ).+")

_FACTOR = re.compile(r"([^\W\d]+|°[CF]?|%)(?:\^?\(?(-?\d+))?|1|[ *.·⋅()-]")
_PREFIXES = {"": 0, "n": -9, "u": -6, "μ": -6, "m": -3, "c": -2, "k": 3, "M": 6, "G": 9}
# By the SI's definitions. "10" is the power of ten, with the gram as the unit of mass.
_SI = {
    **{base: {base: 1} for base in ("m", "g", "s", "K", "A", "V", "mol", "rad")},
    "Hz": {"s": -1},
    "N": {"10": 3, "g": 1, "m": 1, "s": -2},
    "Pa": {"10": 3, "g": 1, "m": -1, "s": -2},
    "bar": {"10": 8, "g": 1, "m": -1, "s": -2},
    "J": {"10": 3, "g": 1, "m": 2, "s": -2},
    "Nm": {"10": 3, "g": 1, "m": 2, "s": -2},
    "Nmm": {"g": 1, "m": 2, "s": -2},
    "W": {"10": 3, "g": 1, "m": 2, "s": -3},
}
_SYNONYMS = {
    **dict.fromkeys(("°", "degree", "degrees"), "deg"),
    **dict.fromkeys(("°C", "degC"), "C"),
    **dict.fromkeys(("°F", "degF"), "F"),
    **dict.fromkeys(("t", "tonne"), "Mg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    "sec": "s",
    "inch": "in",
    "micron": "um",
}


def unit_in(header: str) -> str | None:
    """The unit that a header states. The brackets of h=sqrt(1/N) hold none."""
    if found := WITH_PLACE.fullmatch(header):
        return found["square"] or found["round"]
    found = WITH_UNIT.fullmatch(header)
    if not found:
        return None
    return found["square"] or (None if "=" in found["name"] else found["round"])


def same_unit(first: str, second: str) -> bool:
    """Whether two labels are one unit, as MPa and N/mm² are, or kg/m^3 and kg m^-3."""
    if "".join(first.split()) == "".join(second.split()):
        return True
    powers = _powers(first)
    return powers is not None and powers == _powers(second)


def _powers(unit: str) -> dict[str, int] | None:
    """The power of each base unit. A symbol that is not known is its own base."""
    text = unicodedata.normalize("NFKC", unit).replace("\u2212", "-").replace("**", "^")
    total: Counter[str] = Counter()
    for k, part in enumerate(text.split("/")):
        if _FACTOR.sub("", part):
            return None
        for symbol, written in _FACTOR.findall(part):
            power = int(written or 1) * (-1 if k else 1)
            for base, times in _bases(symbol).items() if symbol else ():
                total[base] += power * times
    return {base: power for base, power in total.items() if power}


def _bases(symbol: str) -> dict[str, int]:
    symbol = _SYNONYMS.get(symbol, symbol)
    for prefix, tens in _PREFIXES.items():
        if symbol.startswith(prefix) and (bases := _SI.get(symbol[len(prefix) :])):
            return bases | {"10": bases.get("10", 0) + tens}
    return {symbol: 1}
