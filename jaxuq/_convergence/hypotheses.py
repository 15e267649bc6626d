"""The ways in which a mesh error may behave, and their prior probabilities.

With t = h / (coarsest h), each hypothesis says that the error is

    σ φ(t) (a + ρ w(t)),        φ(t) = t^p (1 + γ) / (1 + γ t^p),

where a is standard normal and w is a Gaussian process of unit variance. γ = 0 is a power
law, and any other γ is a rational form. The departure w is one of three kinds: the rest
of a power series, a slow drift in log h, or noise that is new on every mesh.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

SERIES, DRIFT, NOISE = range(3)
_ORDERS = np.geomspace(0.35, 6, 24)
_WHOLE_ORDERS = {1.0: 0.3, 2.0: 0.5, 3.0: 0.05, 4.0: 0.15}
_BENDS = (-0.6, 1.0, 4.0)


class Prior(NamedTuple):
    """The constants of the prior. `examples/benchmarks/nasa.py` chooses the first three."""

    order: float = 1.5  # The median of a log-normal order.
    order_spread: float = 0.5
    rough: float = 0.3  # The probability of a departure as large as the leading term.
    whole: float = 0.1  # The probability that an unstated order is 1, 2, 3 or 4.
    stated: float = 0.6  # The probability that a stated order is the true one.


class Hypotheses(NamedTuple):
    """One entry for each hypothesis."""

    order: np.ndarray
    bend: np.ndarray
    kind: np.ndarray
    departure: np.ndarray
    probability: np.ndarray

    def covariance(self, t: Array) -> Array:
        """The error's covariance over σ², of shape (hypotheses, n, n). t may be zero."""
        order, bend, kind, departure = (v[:, None, None] for v in self[:4])
        positive = jnp.where(t > 0, t, 1)
        power = positive ** order[:, 0]
        # Beyond the coarsest mesh a rational form could meet its pole.
        shape = power * (1 + bend[:, 0]) / (1 + bend[:, 0] * jnp.minimum(power, 1))
        shape = jnp.where(t > 0, shape, 0)
        gap = jnp.abs(jnp.log(positive[:, None] / positive))
        s = jnp.outer(positive, positive)
        # Later terms of a series rise by one power or by two, each a little smaller.
        series = (0.15 * s + s**2 + 0.15 * s**3 + 0.3 * s**4 + 0.1 * s**6) / 1.7
        drift = (1 + gap) * jnp.exp(-gap)
        rest = jnp.where(kind == SERIES, series, jnp.where(kind == DRIFT, drift, gap < 1e-9))
        # A trace of noise keeps the matrix positive definite on many meshes.
        rest += 1e-5 * (gap < 1e-9)
        return shape[:, :, None] * shape[:, None, :] * (1 + departure**2 * rest)


def _forms(rough: float, exact: bool) -> list[tuple[float, int, float, float]]:
    """The bend, kind, departure and probability of each form at one order.

    Only an exact order can be told from its neighbours by a very small departure.
    """
    small = (0.002, 0.01, 0.05, 0.25) if exact else (0.05, 0.25)
    groups = [
        ((1 - rough) * 0.45, [(0.0, SERIES, size) for size in (*small, 1.0)]),
        ((1 - rough) * 0.20, [(bend, SERIES, 0.25) for bend in _BENDS]),
        ((1 - rough) * 0.20, [(0.0, DRIFT, size) for size in (0.1, 0.3)]),
        ((1 - rough) * 0.15, [(0.0, NOISE, size) for size in (0.05, 0.25)]),
        (rough * 0.3, [(0.0, SERIES, size) for size in (3.0, 10.0)]),
        (rough * 0.5, [(0.0, DRIFT, size) for size in (1.0, 4.0)]),
        (rough * 0.2, [(0.0, NOISE, 1.5)]),
    ]
    return [(*form, share / len(forms)) for share, forms in groups for form in forms]


@functools.cache
def hypotheses(stated: float | None, prior: Prior = Prior()) -> Hypotheses:  # noqa: B008
    """Every hypothesis. A stated order gets much of the probability, but never all."""
    density = np.exp(-0.5 * (np.log(_ORDERS / prior.order) / prior.order_spread) ** 2)
    unstated = 1.0 if stated is None else 1 - prior.stated
    free = unstated * (1 - prior.whole) * density / density.sum()
    orders = [(p, share, False) for p, share in zip(_ORDERS, free, strict=True)]
    orders += [(p, unstated * prior.whole * w, True) for p, w in _WHOLE_ORDERS.items()]
    if stated is not None:
        orders.append((stated, prior.stated, True))
    rows = [
        (order, *form, share * chance)
        for order, share, exact in orders
        for *form, chance in _forms(prior.rough, exact)
    ]
    return Hypotheses(*np.array(rows).T)
