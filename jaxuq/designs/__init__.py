"""Where to run the solver. Every function returns a `Design`."""

from ._classical import box_behnken, central_composite
from ._design import Design
from ._latin import latin_hypercube
from ._lattice import lattice
from ._selection import effective_independence, subset_selection
from ._space_filling import space_filling

__all__ = [
    "Design",
    "box_behnken",
    "central_composite",
    "effective_independence",
    "latin_hypercube",
    "lattice",
    "space_filling",
    "subset_selection",
]
