"""Choose among fixed candidates: a forward search, judged by leaving out.

It differs from Blatman and Sudret's sparse chaos in two ways. Each step takes the term
that most lowers the residual, where theirs follows least angles. And since the best of
thousands of candidates lowers even the left-out error by luck, each term is charged the
logarithm of the number that it was chosen from, as in the extended BIC.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._numerics.linear import FULL_LEVERAGE
from .equations import correction
from .terms import Candidates

MOST_TERMS = 1000
# The size of the largest array in a search, which is then 160 MB.
MOST_ENTRIES = 2 * 10**7
# Residuals below this share of the largest output are rounding error.
ROUNDING = 1e-14
# A candidate is spent once the chosen terms give all but this share of its square.
_SPENT = 1e-9
# Derived: the best of M useless terms has a squared t statistic of about 2 log M.
_CHARGE = 2.0
# The prices may sum to this for each spare equation, unless the fit is exact. Tuned on pure
# noise, which a freer choice of terms now and then fits well.
_MOST_PRICE = 2.0
# A search ends so many steps past its best, or half as many again as that took. So few
# candidates are all tried, since together they may be worth more than apart. Both are
# chosen by judgement.
_OVERRUN, _FEW = 10, 300


class Choice(NamedTuple):
    """Some candidates, the most important first.

    Attributes:
        score: About the logarithm of their corrected error, plus their charges.
        exact: Whether they leave only rounding error.
    """

    indices: Int[np.ndarray, " k"]
    score: float
    exact: bool


class Search:
    """Forward selection by Gram-Schmidt, and then removal of the terms that it outgrew.

    `matrix` has a row for each candidate, of which the `leading` ones are always kept.
    """

    def __init__(
        self,
        matrix: Any,
        pool: Candidates,
        y: Float[np.ndarray, " rows"],
        known: Bool[np.ndarray, " rows"],
        leading: int,
    ) -> None:
        self.matrix, self.pool, self.y, self.known = matrix, pool, y, known
        self.leading, self.count = leading, int(known.sum())
        self.floor = self.count * ROUNDING**2

    def best(self, start: int) -> Choice:
        """The best terms, of a search that begins with the first `start` candidates."""
        indices, q, r = self._forward(start)
        scores = self._scores(indices, q, r)
        k = self.leading + int(np.argmin(scores[self.leading - 1 :]))
        indices, q, r = indices[:k], q[:k], r[:k, :k]
        keep, weights = self._backward(indices, q, r)
        if not keep.all():
            turn, r = np.linalg.qr(r[:, keep])
            indices, q = indices[keep], turn.T @ q
            scores = self._scores(indices, q, r)
        residual = self.y - (q @ self.y) @ q
        weights[: self.leading] = np.inf
        order = np.argsort(-weights[keep], kind="stable")
        return Choice(
            indices[order], scores[len(q) - 1], residual @ residual <= self.floor
        )

    def _price(self, group: Any, place: Any) -> Any:
        """The price of a group's first term, its second, and so on.

        The k-th of M multiplies the ways to choose by (M - k + 1) / k, so a whole group
        costs nothing but its degree.
        """
        ways = np.maximum(self.pool.rivals[group] - place + 1, 1) / place
        return np.log(ways * np.maximum(self.pool.degree[group], 1))

    def _row(self, index: int) -> Float[np.ndarray, " rows"]:
        matrix = self.matrix
        if isinstance(matrix, np.ndarray):
            return matrix[index]
        own = slice(*matrix.indptr[index : index + 2])
        return np.bincount(matrix.indices[own], matrix.data[own], len(self.y))

    @np.errstate(
        divide="ignore", invalid="ignore", over="ignore"
    )  # In spent candidates.
    def _forward(self, start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms in the order chosen, and their QR factors, with Q in rows."""
        matrix, pool, dense = (
            self.matrix,
            self.pool,
            isinstance(self.matrix, np.ndarray),
        )
        entries = (matrix if dense else matrix.data).reshape(len(pool.rows), -1)
        whole = _squares(entries)
        most = min(self.count - 1, len(whole), MOST_TERMS, MOST_ENTRIES // len(self.y))
        q, r = np.empty((most, len(self.y))), np.zeros((most, most))
        first = matrix[:start] if dense else matrix[:start].toarray()
        q.T[:, :start], r[:start, :start] = np.linalg.qr(first.T)
        shares = matrix @ q[:start].T
        left, spent = whole - _squares(shares), _SPENT * whole
        residual = self.y - (q[:start] @ self.y) @ q[:start]
        square, overlap = float(residual @ residual), matrix @ residual

        indices, left[:start] = list(range(start)), 0
        taken = np.bincount(pool.group[:start], minlength=len(pool.rivals))
        price = self._price(slice(None), taken + 1)
        overrun = len(left) if len(left) <= min(most, _FEW) else _OVERRUN
        score, least, best = 0.0, 0.0, start - 1
        for k in range(start, most):
            if square <= self.floor or k > best + max(overrun, (best - start) // 2):
                break
            after = np.maximum(square - overlap * overlap / left, _SPENT * square)
            after *= np.exp(_CHARGE / (self.count - k) * price)[pool.group]
            after[left <= spent] = np.inf
            if after[index := int(after.argmin())] == np.inf:
                break
            new, chosen = self._row(index), q[:k]
            # Twice is enough to keep them orthogonal to rounding, and once if half is new.
            for _ in range(1 if left[index] > whole[index] / 2 else 2):
                shares = chosen @ new
                new = new - shares @ chosen
                r[:k, k] += shares
            r[k, k] = length = math.sqrt(new @ new)
            q[k] = new = new / length
            step, along, before = new @ residual, matrix @ new, square
            residual -= step * new
            overlap -= step * along
            left -= along * along
            left[index], square, group = (
                0,
                float(residual @ residual),
                pool.group[index],
            )
            indices.append(index)
            change = math.log(max(square, self.floor) / before)
            score += (self.count - k - 1) * change + _CHARGE * price[group] + 1
            taken[group] += 1
            price[group] = self._price(group, taken[group] + 1)
            if score < least:
                least, best = score, k
        k = len(indices)
        return np.array(indices), q[:k], r[:k, :k]

    def _scores(
        self, indices: np.ndarray, q: np.ndarray, r: np.ndarray
    ) -> Float[np.ndarray, " k"]:
        """The score of the first term, of the first two, and so on."""
        y, terms = self.y, np.arange(1, len(q) + 1)
        if self.count < len(y):
            q, y = q[:, self.known], y[self.known]
        residuals = y - np.cumsum((q @ y)[:, None] * q, axis=0)
        spare = 1 - np.cumsum(q * q, axis=0)
        # A row that some term depends on, as a mesh's only run does, cannot be left out.
        free = spare > FULL_LEVERAGE
        errors = residuals / np.where(free, spare, np.inf)
        continuum = self.pool.rows[indices, -1] == 0
        trace = np.cumsum(continuum @ _inverse(r) ** 2)
        square = np.maximum(_squares(errors), self.floor) / free.sum(axis=1)
        logarithm = np.log(square * correction(self.count, terms, trace))
        group = self.pool.group[indices]
        prices = self._price(group, np.tril(group[:, None] == group).sum(axis=1))
        # Each step counts by the equations that it leaves spare to test it. Otherwise luck
        # in the last few, which can fit almost anything, would outweigh all before.
        steps = (self.count - terms) * np.diff(logarithm, prepend=0) + _CHARGE * prices
        spare = self.count - terms
        exact = (_squares(residuals) <= self.floor) & (spare > 1)
        tested = (np.cumsum(prices) <= _MOST_PRICE * spare) | exact
        return np.where(tested, np.cumsum(steps) / self.count, np.inf)

    def _backward(
        self, indices: np.ndarray, q: np.ndarray, r: np.ndarray
    ) -> tuple[Bool[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """Which terms are still worth their price, and how much of the output each explains."""
        root, projection = _inverse(r), q @ self.y
        coefficients, covariance = root @ projection, root @ root.T
        square = max(np.sum((self.y - projection @ q) ** 2), self.floor)
        keep, optional = np.ones(len(q), bool), np.arange(len(q)) >= self.leading
        group = self.pool.group[indices]
        while True:
            prices = self._price(group, np.maximum(np.bincount(group, keep)[group], 1))
            explained = coefficients**2 / np.where(keep, covariance.diagonal(), 1)
            gain = (self.count - keep.sum()) * np.log1p(explained / square)
            # Leaving out charges a term about as much as a price of one.
            worth = np.where(keep & optional, gain - _CHARGE * (prices + 1), np.inf)
            if worth[worst := int(worth.argmin())] > 0:
                return keep, explained
            column = covariance[worst] / covariance[worst, worst]
            coefficients = coefficients - coefficients[worst] * column
            covariance = covariance - np.outer(covariance[worst], column)
            keep[worst], square = False, square + explained[worst]


def _squares(rows: Float[np.ndarray, "k n"]) -> Float[np.ndarray, " k"]:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def _inverse(r: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    from scipy.linalg import lapack

    return np.asarray(lapack.dtrtri(r)[0])
