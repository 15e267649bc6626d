"""A reason not to trust an answer."""

from typing import NamedTuple

from .._runs.ladders import Mesh
from .space import Scores


class Doubt(NamedTuple):
    """A test that is not passed.

    Attributes:
        reason: What is wrong, as a clause.
        remedy: What to do, as a sentence.
        points: The scores of runs that would settle it, the most useful first.
        mesh: The mesh for those runs, or None for the one that has most runs.
        passing: Whether it is a fault in the rows that further runs may yet explain.
    """

    reason: str
    remedy: str
    points: Scores | None = None
    mesh: Mesh | None = None
    passing: bool = False
