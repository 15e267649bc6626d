"""The result of `read_table`, and how a column is found by name."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .spelling import nearest
from .units import WITH_PLACE, WITH_UNIT, unit_in

_WHOLE = re.compile(r"[0-9]{1,9}")


class NoColumn(KeyError):
    """No header fits a name."""


def _tidy(name: str) -> str:
    # An apostrophe keeps a spreadsheet from running a name, and # marks a header.
    return " ".join(unicodedata.normalize("NFKC", name).lstrip("'#%").split())


def _bare(name: str) -> str:
    """The name without a unit or a definition: E for "E [Pa]", h for "h=1/N"."""
    name = _tidy(name)
    if "=" in name[1:]:
        return name.partition("=")[0].strip()
    return found["name"] if (found := WITH_UNIT.fullmatch(name)) else name


def _plain(name: str) -> str:
    """A name without Markdown's emphasis or COMSOL's place: T for "T (K), Point: 1"."""
    name = _tidy(re.sub(r"\*\*|`", "", name))
    return found["name"] if (found := WITH_PLACE.fullmatch(name)) else _bare(name)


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
        lambda header: _loose(_plain(header)) == _loose(_tidy(name)),
    ):
        found = sorted({headers[header] for header in headers if matches(header)})
        if len(found) == 1:
            return found[0]
        if found:
            raise KeyError(
                f"{name!r} could be column {found[0]!r} or {found[1]!r}. Name it in full."
            )
    raise NoColumn(f"there is no column {name!r}. {nearest(name, names)}")


def is_column_number(name: str) -> bool:
    """Whether a name could be a column's number."""
    return bool(_WHOLE.fullmatch(name))


def column_index(name: str, names: Sequence[str], aliases: Mapping[str, str]) -> int:
    """Where the column is that has this name, or failing that this number, from 1."""
    headers = [header for header in names if header]
    try:
        header = find_column(name, headers, aliases)
    except NoColumn as error:
        if not is_column_number(name):
            raise
        # Under "Time 0 1", 1 is the third column, so 2 must not be the second.
        bare = filter(is_column_number, map(_bare, headers))
        if any(int(header) <= len(names) for header in bare):
            if all(header in ("", str(i)) for i, header in enumerate(names, 1)):
                raise
            raise NoColumn(
                f"{error.args[0]} Where headers are numbers, a number means a header."
            ) from None
        if not 1 <= int(name) <= len(names) or not names[int(name) - 1]:
            numbered = [f"{i} is {h!r}" for i, h in enumerate(names, 1) if h]
            raise NoColumn(
                f"there is no column {name}. Counting from 1, {', '.join(numbered[:20])}."
            ) from None
        return int(name) - 1
    first, *others = (i for i, each in enumerate(names) if each == header)
    if others:
        raise KeyError(
            f"columns {first + 1} and {others[0] + 1} are both named {header!r}. Rename "
            "one, or choose by number."
        )
    return first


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
        units: Mapping[str, str] | None = None,
    ) -> None:
        self._columns, self.rows, self._units = columns, rows, units or {}
        self.unread = tuple(header for header in headers if header not in columns)
        self._aliases = {a: name for a, name in aliases.items() if name in columns}

    def header(self, name: str) -> str:
        """The header of the column that a name means."""
        return find_column(str(name), list(self._columns), self._aliases)

    def unit(self, name: str) -> str | None:
        """The unit that the file gives a column, if any. Values are never converted."""
        header = self.header(name)
        return unit_in(header) or self._units.get(header)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name if name in self._columns else self.header(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"Table({len(self.rows)} rows of {list(self._columns)})"
