"""Choose one output's terms and its degree, by a search at each degree in turn.

Each search goes on from the terms of the one before.
"""

from collections.abc import Sequence

import numpy as np

from ..._numerics.monomials import count_monomials
from .equations import Equations
from .search import MOST_ENTRIES, Search
from .terms import Factors, Rows, candidates

_MOST_CANDIDATES = 10_000
# The degree rises by one up to this. Beyond it children gain two degrees at a time.
_LAST_SINGLE_STEP = 4
# A try stalls if it lowers the score by less than this, which is 2.5% of the error.
_PROGRESS = 0.05
# Derived: a symmetric response gains nothing at every other degree.
_PATIENCE = 2
# A leap to the greatest degree meets many new candidates, so it must gain this much. Tuned
# on the borehole function with 40 runs.
_LEAP = 0.5
# The greatest degree is tried again while its terms' children gain, up to so many times.
_LAST_TRIES = 3


def select(
    equations: Equations, output: int, most_degrees: Sequence[int], leading: int
) -> Rows:
    """The terms of one output. The first are the constant times each leading mesh factor."""
    y, known = equations.y[output].copy(), equations.known[output]
    top, d, n = np.subtract(equations.values.shape, (1, 0, 0))
    y /= np.abs(y).max() or 1
    y[:n] -= y[:n].mean()
    rows = np.zeros((leading, d + 1), np.int8)
    rows[:, -1] = range(leading)
    # With gradients a term has a block of slopes for each of its few variables.
    room = min(
        _MOST_CANDIDATES, MOST_ENTRIES // n // (1 if equations.slopes is None else 4)
    )
    best, least, stalled, degree, last_tries = rows, np.inf, 0, 1, 0
    # A degree needs no search of its own if the runs outnumber all the terms of the next.
    while degree < min(top, _LAST_SINGLE_STEP) and count_monomials(d, degree + 1) <= n:
        degree += 1
    while True:
        pool = candidates(most_degrees, degree, len(equations.factors), rows, room)
        matrix = equations.candidates(Factors.of(pool.rows), known)
        choice = Search(matrix, pool, y, known, leading).best(len(rows))
        if stalled >= _PATIENCE and degree == top and choice.score > least - _LEAP:
            return best
        rows = pool.rows[choice.indices]
        stalled = 0 if choice.score < least - _PROGRESS else stalled + 1
        if choice.score < least:
            best, least = rows, choice.score
        last_tries += degree == top
        if choice.exact or (last_tries and stalled) or last_tries == _LAST_TRIES:
            return best
        if degree < _LAST_SINGLE_STEP:
            degree = min(degree + 1, top)
        else:  # A wave may show at no low degree, so a stalled search still tries the top.
            degree = min(degree + 2, top) if stalled < _PATIENCE else top
