"""Signs that numbers given as mesh sizes are really counts of elements."""

import re

import numpy as np
from jaxtyping import Float

from .._tables import Table
from .sizes import Size

_COUNT_HEADER = re.compile(
    r"n[xyzijkre]?|(n|no|nr|num|number|total|mesh|grid)?(of)?"
    r"(cells|el|elem|elems|elements?count|elements|cellcount|nodes|points|pts|dofs?"
    r"|div|divs|divisions|steps|count)|n(cell|node)"
)


def named_as_counts(table: Table, name: str) -> bool:
    """Whether a column has a header such as N, nx or "Number of cells"."""
    words = re.sub(r"[\W_]|\[-\]", "", table.header(name).casefold())
    return bool(_COUNT_HEADER.fullmatch(words))


def listed_as_counts(size: Size) -> bool:
    """Whether `sizes` are whole and rise, as counts do from coarse to fine."""
    given = np.array(size.section.sizes or ())
    return len(given) > 1 and not np.any(given % 1) and bool(np.all(np.diff(given) > 0))


def converges(h: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"]) -> bool:
    """Whether the first three meshes, finest first, converge with a positive order."""
    if len(h) < 3:
        return False
    fine, coarse = np.diff(y[:3]) / np.diff(np.log(h[:3]))
    return bool(fine * coarse >= 0 and abs(fine) < abs(coarse))


def converges_as_counts(
    size: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"]
) -> bool:
    """Whether rising whole sizes converge as counts, and not as sizes."""
    whole = not np.any(size % 1)
    return whole and converges(1 / size[::-1], y[::-1]) and not converges(size, y)


def count_question(size: Size, smallest: float) -> str:
    """The question to ask of a study's sizes."""
    return (
        f"Are {size.key}.sizes counts of elements? As sizes, they make {smallest:.15g} the "
        f"finest mesh. Give counts as {size.key}.elements, with {size.key}.dimension if "
        "they are totals."
    )
