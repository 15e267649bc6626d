"""Reference probabilities, by importance sampling from a mixture in normal scores.

Unit Gaussians are fitted to the failures by the cross-entropy method. Wide Gaussians at
the origin stay in the mixture: they find failure regions that the body of the
distribution gives no sign of, and they bound every weight. In many dimensions their
failures weigh too little to attract a centre, so Markov chains carry them to the probable
part of each region, and further centres are fitted there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from .marginals import Marginal, to_inputs

Response = Callable[[np.ndarray], np.ndarray]  # Scores (k, d) to outputs (k,).
Statistics = list[float]  # The mean, the standard deviation, and some quantiles.

WIDTHS = np.array([1.0, 1.6, 2.5])  # The widest puts a 1e-6 plane at 1.9 deviations.
WIDE_SHARE = 0.3
CHAIN_SHARE = 0.4
CENTRES = 10  # Several for each of up to four failure regions.
ROUNDS = 3
BATCH = 30_000
CHAINS, STEPS, CORRELATION = 400, 200, 0.9  # Tuned on four modes in 20 dimensions.
RELATIVE_ERROR = 0.019
MOST_BATCHES = 2000  # A thin band of failures takes hundreds.


class Mixture(NamedTuple):
    """Isotropic Gaussians: centres of shape (m, d), and m widths and shares."""

    centres: np.ndarray
    widths: np.ndarray
    shares: np.ndarray


class Tail(NamedTuple):
    """The probability that the response is below `limit`, and its standard error over it."""

    limit: float
    probability: float
    relative_error: float


def lower_tail(
    response: Response,
    dimension: int,
    target: float,
    rng: np.random.Generator,
    limit: float | None = None,
) -> Tail:
    """Find a limit near the `target` quantile, then its probability from new samples.

    With a `limit`, the probability is for that, and `target` only guides the search.
    """
    given = limit
    wide = Mixture(
        np.zeros((len(WIDTHS), dimension)),
        WIDTHS,
        np.full(len(WIDTHS), 1 / len(WIDTHS)),
    )
    mixture = wide
    scouts, _ = _draw(wide, rng)
    for _ in range(ROUNDS):
        z, weights = _draw(mixture, rng)
        y = response(z)
        limit = _quantile(y, weights / BATCH, target)
        centres, shares = _fit(z[y < limit], weights[y < limit], rng)
        mixture = _blend(wide, centres, shares, 1 - WIDE_SHARE)
    limit = limit if given is None else given
    starts = np.vstack([scouts[response(scouts) < limit], z[y < limit][-1:]])
    states = _walk(response, limit, rng.choice(starts, CHAINS), rng)
    mixture = _blend(mixture, *_fit(states, np.ones(len(states)), rng), CHAIN_SHARE)
    total = squares = 0.0
    for batches in range(1, MOST_BATCHES + 1):
        z, weights = _draw(mixture, rng)
        failed = weights[response(z) < limit]
        total, squares = total + failed.sum(), squares + failed @ failed
        count = batches * BATCH
        error = np.sqrt(squares / total**2 - 1 / count) if total else np.inf
        if batches > 1 and error <= RELATIVE_ERROR:
            return Tail(limit, float(total / count), float(error))
    raise RuntimeError(
        f"The relative error is still {error:.2g} after {count} samples."
    )


def statistics(
    exact: Response, inputs: list[Marginal], levels: tuple[float, ...]
) -> Statistics:
    """Those of a function of the inputs, from 64 times the points that `assess_output` takes."""
    points = qmc.Sobol(len(inputs), rng=np.random.default_rng(0))
    blocks = (ndtri(points.random(2**15) + 2.0**-31) for _ in range(16))
    y = np.concatenate([exact(to_inputs(inputs, z)) for z in blocks])
    return [y.mean(), y.std(), *np.quantile(y, levels)]


def _blend(
    mixture: Mixture, centres: np.ndarray, shares: np.ndarray, share: float
) -> Mixture:
    """Give a share of the mixture to unit Gaussians."""
    return Mixture(
        np.vstack([mixture.centres, centres]),
        np.append(mixture.widths, np.ones(len(centres))),
        np.append((1 - share) * mixture.shares, share * shares),
    )


def _walk(
    response: Response, limit: float, z: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Later states of preconditioned Crank-Nicolson chains that stay among the failures."""
    states = []
    for _ in range(STEPS):
        moved = CORRELATION * z + np.sqrt(1 - CORRELATION**2) * rng.standard_normal(
            z.shape
        )
        z = np.where(response(moved)[:, None] < limit, moved, z)
        states.append(z)
    return np.vstack(states[STEPS // 2 :: 10])


def _squared_distances(z: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Of shape (m, k)."""
    lengths = np.einsum("kd,kd->k", z, z)
    return (centres**2).sum(axis=1)[:, None] - 2 * centres @ z.T + lengths


def _draw(mixture: Mixture, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the ratio of the standard normal density to the mixture's at each."""
    centres, widths, shares = mixture
    dimension = centres.shape[1]
    counts = rng.multinomial(BATCH, shares)
    z = rng.standard_normal((BATCH, dimension)) * widths.repeat(counts)[:, None]
    z += centres.repeat(counts, axis=0)
    kernels = np.exp(_squared_distances(z, centres) / (-2 * widths[:, None] ** 2))
    density = shares / widths**dimension @ kernels
    return z, np.exp(-np.einsum("kd,kd->k", z, z) / 2) / density


def _quantile(y: np.ndarray, masses: np.ndarray, target: float) -> float:
    """A limit between two distinct outputs, so that it never lies on a plateau."""
    values, index = np.unique(y, return_inverse=True)
    below = np.cumsum(np.bincount(index, masses))[: np.isfinite(values).sum() - 1]
    if not len(below):
        raise ValueError("The response is constant, so it has no tail.")
    nearest = np.argmin(np.abs(np.log(np.maximum(below, 1e-300) / target)))
    middle = (values[nearest] + values[nearest + 1]) / 2
    return float(middle if middle > values[nearest] else values[nearest + 1])


def _fit(
    z: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Centres and shares of unit Gaussians, by expectation-maximisation."""
    # In many dimensions a few weights would otherwise decide the fit.
    weights = np.minimum(weights, np.sort(weights)[-min(len(z), 50)])
    weights = weights / weights.sum()
    # As k-means++, with a higher power so that a minor region gets a centre.
    centres = z[[rng.choice(len(z), p=weights)]]
    while len(centres) < CENTRES:
        odds = weights * (_squared_distances(z, centres).min(axis=0) ** 2 + 1e-12)
        centres = np.vstack([centres, z[rng.choice(len(z), p=odds / odds.sum())]])
    for _ in range(4):
        distances = _squared_distances(z, centres)
        members = np.exp((distances.min(axis=0) - distances) / 2)
        members *= weights / members.sum(axis=0)
        masses = members.sum(axis=1)
        centres = members @ z / masses[:, None]
    # The root gives minor regions more than their share of the samples.
    return centres, np.sqrt(masses) / np.sqrt(masses).sum()
