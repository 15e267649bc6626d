"""The ways in which a mesh error may behave, and their prior probabilities.

With t = h / `reference_size`, each hypothesis says that the error is

    σ φ(t) (a + ρ w(t)),        φ(t) = t^p (1 + γ) / (1 + γ t^p),

where a is standard normal and w is a Gaussian process of unit variance. γ = 0 is a power
law, and any other γ is a rational form. The departure w is one of three kinds: the rest
of a power series, a slow drift in log h, or noise that is new on every mesh.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from .._numerics.arrays import namespace

SERIES, DRIFT, NOISE = range(3)
_ORDERS = np.geomspace(0.35, 6, 24)
_WHOLE_ORDERS = {1.0: 0.3, 2.0: 0.5, 3.0: 0.05, 4.0: 0.15}
_BENDS = (-0.6, 1.0, 4.0)


class Prior(NamedTuple):
    """The constants of the prior. `examples/benchmarks/nasa.py` chooses the first three."""

    order: float = 1.4  # The median of a log-normal order.
    order_spread: float = 0.35
    rough: float = 0.3  # The probability of a departure as large as the leading term.
    whole: float = 0.05  # The probability that an unstated order is 1, 2, 3 or 4.
    stated: float = 0.5  # The probability that a stated order is true and asymptotic.


PRIOR = Prior()


class Hypotheses(NamedTuple):
    """One entry for each hypothesis."""

    order: np.ndarray
    bend: np.ndarray
    kind: np.ndarray
    departure: np.ndarray
    probability: np.ndarray

    def covariance(self, t: Array) -> Array:
        """The error's covariance over σ², of shape (hypotheses, n, n). t may be zero."""
        xp = namespace(self, t)
        order, bend, kind, departure = (v[:, None, None] for v in self[:4])
        positive = xp.where(t > 0, t, 1)
        power = positive ** order[:, 0]
        # Beyond t = 1 a rational form could meet its pole.
        shape = power * (1 + bend[:, 0]) / (1 + bend[:, 0] * xp.minimum(power, 1))
        shape = xp.where(t > 0, shape, 0)
        gap = xp.abs(xp.log(positive[:, None] / positive))
        s = xp.outer(xp.minimum(positive, 2), xp.minimum(positive, 2))
        # Later terms of a series rise by one power or by two, each a little smaller.
        series = (0.15 * s + s**2 + 0.15 * s**3 + 0.3 * s**4 + 0.1 * s**6) / 1.7
        drift = (1 + gap) * xp.exp(-gap)
        rest = xp.where(
            kind == SERIES, series, xp.where(kind == DRIFT, drift, gap < 1e-9)
        )
        # Coarser meshes may stray far, without casting doubt on the finer ones. A trace
        # of noise on the others keeps the matrix positive definite.
        rest += (1e-5 + 0.1 * (xp.clip(positive, 1, 4) ** 5 - 1) ** 2) * (gap < 1e-9)
        return shape[:, :, None] * shape[:, None, :] * (1 + departure**2 * rest)


# Groups of forms, each a (bend, kind, departure). A group's share is split evenly.
Groups = list[tuple[float, list[tuple[float, int, float]]]]


def _sized(kind: int, *sizes: float) -> list[tuple[float, int, float]]:
    return [(0.0, kind, size) for size in sizes]


# The asymptotic range of a known order. Data that depart further from that order leave
# these hypotheses with no weight, and so gain nothing from it.
_ASYMPTOTIC: Groups = [
    (0.8, _sized(SERIES, 0.002, 0.01, 0.025, 0.05, 0.1)),
    (0.1, [(bend, SERIES, 0.01) for bend in (-0.04, 0.04)]),
    (0.05, _sized(DRIFT, 0.01, 0.03)),
    (0.05, _sized(NOISE, 0.003, 0.01)),
]
_SMOOTH: Groups = [
    (0.35, _sized(SERIES, 0.05, 0.25, 1.0)),
    (0.1, [(bend, SERIES, 0.25) for bend in _BENDS]),
    (0.45, _sized(DRIFT, 0.1, 0.3)),
    (0.1, _sized(NOISE, 0.05, 0.25)),
]
_ROUGH: Groups = [
    (0.25, _sized(SERIES, 3.0, 10.0)),
    (0.6, _sized(DRIFT, 1.0, 4.0)),
    (0.15, _sized(NOISE, 1.5)),
]


def reference_size(h: Array) -> Array:
    """Where departures are measured, for rising h: the third finest mesh, or near it."""
    xp = namespace(h)
    return xp.minimum(h[-1], xp.maximum(h[min(2, len(h) - 1)], 4 * h[0]))


@functools.cache
def hypotheses(stated: float | None, prior: Prior = PRIOR) -> Hypotheses:
    """Every hypothesis. A stated order gets much of the probability, but never all."""
    density = np.exp(-0.5 * (np.log(_ORDERS / prior.order) / prior.order_spread) ** 2)
    density = 0.97 * density / density.sum() + 0.03 / len(_ORDERS)
    unstated = 1.0 if stated is None else 1 - prior.stated
    families = [
        (order, unstated * (1 - prior.whole) * chance * share, groups)
        for order, chance in zip(_ORDERS, density, strict=True)
        for share, groups in ((1 - prior.rough, _SMOOTH), (prior.rough, _ROUGH))
    ]
    for order, chance in _WHOLE_ORDERS.items():
        families.append((order, unstated * prior.whole * chance, _ASYMPTOTIC))
    if stated is not None:
        families.append((stated, prior.stated, _ASYMPTOTIC))
    rows = [
        (order, *form, chance * share / len(forms))
        for order, chance, groups in families
        for share, forms in groups
        for form in forms
    ]
    return Hypotheses(*np.array(rows).T)
