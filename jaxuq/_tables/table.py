"""The result of `read_table`, and how a column is found by name."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .spelling import nearest

_UNIT = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")


def _tidy(name: str) -> str:
    # An apostrophe keeps a spreadsheet from running a name, and # marks a header.
    return " ".join(unicodedata.normalize("NFKC", name).lstrip("'#%").split())


def _bare(name: str) -> str:
    """The name without a unit or a definition: E for "E [Pa]", h for "h=1/N"."""
    name = _tidy(name)
    if "=" in name[1:]:
        return name.partition("=")[0].strip()
    return found[1] if (found := _UNIT.fullmatch(name)) else name


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.casefold())


def find_column(name: str, names: Sequence[str], aliases: Mapping[str, str]) -> str:
    """The header that a name means: as written, else without its unit, else in any case."""
    headers = {**aliases, **{header: header for header in names}}
    for matches in (
        lambda header: header == name,
        lambda header: _tidy(header) == _tidy(name),
        lambda header: _bare(header) == _tidy(name),
        lambda header: (
            _loose(_tidy(name)) in (_loose(_tidy(header)), _loose(_bare(header)))
        ),
    ):
        found = sorted({headers[header] for header in headers if matches(header)})
        if len(found) == 1:
            return found[0]
        if found:
            raise KeyError(
                f"{name!r} could be column {found[0]!r} or {found[1]!r}. Name it in full."
            )
    raise KeyError(f"there is no column {name!r}. {nearest(name, names)}")


class Table(Mapping[str, np.ndarray]):
    """Columns by name, each an array of floats or of text.

    The keys are the headers as written. A lookup may leave out the unit and ignore
    letter case, so long as only one column fits.

    Attributes:
        rows: The number that each row has in the file, from 1.
        unread: The headers that `columns=` left out.
    """

    def __init__(
        self,
        columns: dict[str, np.ndarray],
        rows: np.ndarray,
        headers: Sequence[str],
        aliases: Mapping[str, str],
    ) -> None:
        self._columns, self.rows = columns, rows
        self.unread = tuple(header for header in headers if header not in columns)
        self._aliases = {a: name for a, name in aliases.items() if name in columns}

    def header(self, name: str) -> str:
        """The header of the column that a name means."""
        return find_column(str(name), list(self._columns), self._aliases)

    def unit(self, name: str) -> str | None:
        """The unit in a column's header, if it has one. Values are never converted."""
        found = _UNIT.fullmatch(self.header(name))
        return None if not found or "=" in found[1] else found[2] or found[3]

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name if name in self._columns else self.header(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"Table({len(self.rows)} rows of {list(self._columns)})"
