"""Designs that pick the most informative runs from a set of candidates."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from .._errors import as_count, require
from .._inputs.inputs import Inputs, require_inputs
from .._numerics.monomials import count_monomials, monomial_values
from ._classical import box_behnken_levels
from ._design import Design, MeshSizes, decode, per_size, refuse_rows
from ._meshes import mesh_star, on_meshes

MOST_CANDIDATES = 10_000
_MOST_TERMS = 600


def effective_independence(
    inputs: Inputs,
    n: int | None = None,
    *,
    mesh_sizes: MeshSizes | None = None,
    candidates: Design | ArrayLike | None = None,
    degree: int = 2,
    order: float | Sequence[float] = 2,
    spread: float = 2.0,
) -> Design:
    """Kammer's effective independence: drop the candidate of least leverage until n stay.

    Each step keeps the determinant of the information matrix as large as it can be.

    Args:
        inputs: The inputs. Candidates must lie in their support.
        n: The number of runs. The default is one and a half times the number of terms.
        mesh_sizes: Every candidate is offered on each of these meshes. For a mapping of
            several sizes, they are the meshes of `space_filling`.
        candidates: Points of shape (k, d), or a `Design`; at most 10,000 with their
            meshes. The default is the three-level grid up to six inputs, and above
            that the Box-Behnken and axial points.
        degree, order: The surface to design for, as in `Richardson`, with one term in h
            for each mesh after the first.
        spread: How many standard deviations the default candidates reach from the mean.
    """
    return _select(_eliminate, inputs, n, mesh_sizes, candidates, degree, order, spread)


def subset_selection(
    inputs: Inputs,
    n: int | None = None,
    *,
    mesh_sizes: MeshSizes | None = None,
    candidates: Design | ArrayLike | None = None,
    degree: int = 2,
    order: float | Sequence[float] = 2,
    spread: float = 2.0,
) -> Design:
    """Pick one run for each term by pivoted QR, then add those that are worst predicted.

    It adds runs, whereas `effective_independence` removes candidates, so it is quicker when
    there are many of those. The two take the same arguments.
    """
    return _select(_pivot, inputs, n, mesh_sizes, candidates, degree, order, spread)


def _first_greatest(scores: np.ndarray) -> int:
    # Symmetric candidates tie, and rounding must not let the units break the tie.
    return int(np.argmax(scores >= scores.max() - 1e-9))


def _eliminate(
    basis: Float[np.ndarray, "candidates terms"], n: int
) -> Int[np.ndarray, " n"]:
    inverse, leverage = np.eye(basis.shape[1]), np.sum(basis**2, axis=1)
    for _ in range(len(basis) - n):
        worst = _first_greatest(-leverage)
        direction = inverse @ basis[worst] / np.sqrt(1 - leverage[worst])
        inverse += np.outer(direction, direction)
        leverage += (basis @ direction) ** 2
        leverage[worst] = np.inf
    return np.flatnonzero(np.isfinite(leverage))


def _pivot(
    basis: Float[np.ndarray, "candidates terms"], n: int
) -> Int[np.ndarray, " n"]:
    chosen, rest = [], basis.copy()
    for _ in range(basis.shape[1]):
        chosen.append(_first_greatest(np.sum(rest**2, axis=1)))
        direction = rest[chosen[-1]] / np.linalg.norm(rest[chosen[-1]])
        rest -= np.outer(rest @ direction, direction)
    inverse = np.linalg.inv(basis[chosen].T @ basis[chosen])
    variance = np.sum(basis @ inverse * basis, axis=1)
    while len(chosen) < n:
        variance[chosen] = -np.inf
        chosen.append(best := _first_greatest(variance))
        direction = inverse @ basis[best] / np.sqrt(1 + variance[best])
        inverse -= np.outer(direction, direction)
        variance -= (basis @ direction) ** 2
    return np.sort(chosen)


def _candidates(
    inputs: Inputs,
    candidates: Design | ArrayLike | None,
    mesh_sizes: MeshSizes | None,
    degree: int,
    spread: float,
) -> Design:
    d = len(inputs)
    if candidates is None:
        levels = np.linspace(-1, 1, max(degree + 1, 3))
        if len(levels) ** d <= 1300:
            coded = np.array(list(itertools.product(levels, repeat=d)))
        else:
            coded = np.vstack([box_behnken_levels(d), np.eye(d), -np.eye(d)])
        candidates = decode(inputs, coded, spread)
    design = candidates if isinstance(candidates, Design) else Design(candidates)
    x, h = np.asarray(design.x), design.h
    require(x.shape[1] == d, f"candidates must have shape (k, {d}), got {x.shape}.")
    lower, upper = np.array([each.support for each in inputs.distributions]).T
    refuse_rows(
        (x < lower) | (x > upper), "Candidate {} is outside the inputs' support."
    )
    if mesh_sizes is None:
        return design
    require(h is None, "The candidates have mesh sizes already; leave out mesh_sizes.")
    star = mesh_star(mesh_sizes)
    meshes = np.vstack([*star.coarser, star.middle, *star.finer, star.pairs])
    return on_meshes([(x, mesh) for mesh in meshes], inputs, star.sizes)


def _select(
    choose: Callable[[np.ndarray, int], np.ndarray],
    inputs: Inputs,
    n: int | None,
    mesh_sizes: MeshSizes | None,
    candidates: Design | ArrayLike | None,
    degree: int,
    order: float | Sequence[float],
    spread: float,
) -> Design:
    require_inputs(inputs)
    degree, orders = as_count(degree, "degree"), per_size(order, "order")
    require(
        count_monomials(len(inputs), degree) <= _MOST_TERMS,
        f"Degree {degree} in {len(inputs)} inputs is over the limit of {_MOST_TERMS} "
        "terms for choosing among candidates. Use box_behnken or latin_hypercube.",
    )
    offered = _candidates(inputs, candidates, mesh_sizes, degree, spread)
    x, h = np.asarray(offered.x), None if offered.h is None else np.asarray(offered.h)
    require(
        len(x) <= MOST_CANDIDATES,
        f"{len(x):,} candidates are over the limit of {MOST_CANDIDATES:,}. Thin them.",
    )
    coded = (x - np.asarray(inputs.mean)) / np.asarray(inputs.std)
    columns = [monomial_values(coded, degree)]
    if h is not None:
        sizes = h.reshape(len(h), -1)
        require(
            np.size(orders) in (1, sizes.shape[1]),
            f"order must be one number, or one for each size; got {order!r}.",
        )
        for power in ((sizes / sizes.max(axis=0)) ** np.array(orders)).T:
            for k in range(1, len(set(power))):
                columns.append(
                    monomial_values(coded, int(k == 1)) * power[:, None] ** k
                )
    matrix = np.hstack(columns)
    terms = matrix.shape[1]
    basis = scipy.linalg.orth(matrix, rcond=1e-10)
    require(
        basis.shape[1] == terms,
        f"The candidates are rank-deficient: they determine {basis.shape[1]} of "
        f"{terms} terms. Add candidates at more levels, or lower degree.",
    )
    n = min(-(-3 * terms // 2), len(x)) if n is None else as_count(n, "n")
    require(
        terms <= n <= len(x),
        f"n must lie between the {terms} terms and the {len(x)} candidates, got {n}.",
    )
    rows = choose(basis, n)
    h = None if h is None else h[rows]
    return Design(x[rows], h, names=inputs.names, size_names=offered.size_names)
