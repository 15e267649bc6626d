"""The ways in which a mesh error may behave, and their prior probabilities.

With t = h / `reference_size`, each hypothesis says that the error is

    σ [φ(t) (a (1 - κ t^(2 - p)) + ρ w(t)) + τ t^(1/4) ε(t)],
    φ(t) = t^p (1 + γ) / (1 + γ t^p),

where a is standard normal, w is a Gaussian process of about unit variance, and ε is
standard normal and new on every mesh.

- γ = 0 is a power law, and any other γ is a rational form.
- The departure w is the rest of a power series, a slow drift in log h, or remeshing
  noise. All three fade with the leading term.
- κ > 0 sets a second-order term against a slower one, so the values turn back.
- τ > 0 is scatter that outlasts the leading term, as from an unfinished iteration.

"Tuned" below means with all of NASA's series in view, unless it says otherwise. "Chosen"
means a judgement that was not fitted to data. `examples/benchmarks/nasa.py` scores both.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from .._numerics.arrays import namespace

SERIES, DRIFT, NOISE = range(3)

# Chosen, not tuned: the orders run from below a crack's 1/2 to above a quadratic
# element's 4, 13% apart. Forms with large departures cannot tell such close orders apart.
_ORDERS = np.geomspace(0.35, 6, 24)
_COARSE_ORDERS = _ORDERS[1::2]
# Chosen: the share spread evenly over those orders, so that data can reach any of them.
_ANY_ORDER = 0.03
# Chosen: how often a scheme has each whole order.
_WHOLE_ORDERS = {1.0: 0.3, 2.0: 0.5, 3.0: 0.05, 4.0: 0.15}
# Tuned: the variance of each later term of a series, by the powers of t that it
# adds. Symmetric schemes have only the even ones.
_SERIES_VARIANCES = {1: 0.15, 2: 1.0, 3: 0.15, 4: 0.3, 6: 0.1}
# Chosen: the t beyond which a series says no more, as it would diverge.
_SERIES_RADIUS = 2
# Tuned: a mesh at t > 1 strays on its own, by a variance of 0.1 (t^5 - 1)^2 times
# the departure's, up to t = 4. So it casts no doubt on the finer ones.
_STRAY_VARIANCE, _STRAY_POWER, _STRAY_LIMIT = 0.1, 5, 4
# Numerical: the variance that keeps a covariance positive definite, and the distance in
# log t within which two sizes share their noise.
_NUGGET, _COINCIDENT = 1e-5, 1e-9
# Tuned: scatter hardly fades from mesh to mesh, but is gone in the continuum.
_SCATTER_ORDER = 0.25
# Chosen: the opposing term has the formal order of most schemes.
_OPPOSING_ORDER = 2.0
# Tuned: the order of the slow term that it opposes, with its share, and the t at
# which the values turn back. Drift covers a turn on coarser meshes than these.
_SLOW_ORDERS = {0.5: 0.15, 1.0: 0.85}
_TURNING_POINTS = np.geomspace(0.2, 0.5, 12)
# Chosen: meshes that lie close together are judged as if they spanned this ratio.
_LEAST_SPAN = 4


class Prior(NamedTuple):
    """The constants of the prior. `examples/benchmarks/nasa.py` tunes the first four."""

    order: float = 1.5  # The median of a log-normal order.
    rough: float = 0.05  # The probability of a departure as large as the leading term.
    scattered: float = 0.15  # That of scatter which outlasts the leading term.
    turning: float = 0.02  # That of two terms of opposite sign.
    order_spread: float = (
        0.35  # Tuned: the standard deviation of the order's logarithm.
    )
    whole: float = (
        0.05  # Chosen: the probability that an unstated order is 1, 2, 3 or 4.
    )
    # About even odds that a stated order is true and asymptotic. Tuned with _ASYMPTOTIC.
    stated: float = 0.51


PRIOR = Prior()


class Hypotheses(NamedTuple):
    """One entry for each hypothesis: p, γ, the kind of w, ρ, κ, τ and its probability."""

    order: Float[np.ndarray, " k"]
    bend: Float[np.ndarray, " k"]
    kind: Float[np.ndarray, " k"]
    departure: Float[np.ndarray, " k"]
    opposing: Float[np.ndarray, " k"]
    scatter: Float[np.ndarray, " k"]
    probability: Float[np.ndarray, " k"]

    def covariance(self, t: Float[Array, " n"]) -> Float[Array, "k n n"]:
        """The error's covariance over σ², under each hypothesis. t may be zero."""
        xp = namespace(self, t)

        def outer(v: Float[Array, "k n"]) -> Float[Array, "k n n"]:
            v = xp.where(t > 0, v, 0)
            return v[:, :, None] * v[:, None, :]

        order, bend = self.order[:, None], self.bend[:, None]
        kind, departure = self.kind[:, None, None], self.departure[:, None, None]
        positive = xp.where(t > 0, t, 1)
        power = positive**order
        # Beyond t = 1 a rational form could meet its pole.
        shape = power * (1 + bend) / (1 + bend * xp.minimum(power, 1))
        leading = shape - self.opposing[:, None] * positive**_OPPOSING_ORDER
        gap = xp.abs(xp.log(positive[:, None] / positive))
        same = gap < _COINCIDENT
        within = xp.minimum(positive, _SERIES_RADIUS)
        series = sum(
            variance * xp.outer(within, within) ** later
            for later, variance in _SERIES_VARIANCES.items()
        ) / sum(_SERIES_VARIANCES.values())
        drift = (1 + gap) * xp.exp(-gap)  # Matérn 3/2 in log t.
        rest = xp.where(kind == SERIES, series, xp.where(kind == DRIFT, drift, same))
        stray = xp.clip(positive, 1, _STRAY_LIMIT) ** _STRAY_POWER - 1
        rest += (_NUGGET + _STRAY_VARIANCE * stray**2) * same
        scatter = self.scatter[:, None] * positive**_SCATTER_ORDER
        return (
            outer(leading)
            + outer(departure[:, 0] * shape) * rest
            + outer(scatter) * same
        )


class _Form(NamedTuple):
    """A hypothesis without its order."""

    bend: float = 0.0
    kind: int = DRIFT
    departure: float = 0.1
    opposing: float = 0.0
    scatter: float = 0.0


def _group(share: float, forms: Iterable[_Form]) -> dict[_Form, float]:
    """Forms that split a share of their family evenly."""
    forms = list(forms)
    return dict.fromkeys(forms, share / len(forms))


def _departures(share: float, kind: int, *sizes: float) -> dict[_Form, float]:
    return _group(share, (_Form(kind=kind, departure=size) for size in sizes))


# The asymptotic range of a known order. Data that depart further from that order leave
# these hypotheses with no weight, and so gain nothing from it. Tuned, so that a
# bar on 10, 20 and 40 elements confirms order 2 and a power law of order 1.5 does not.
_ASYMPTOTIC = (
    _departures(0.74, SERIES, 0.002, 0.01, 0.025, 0.05)
    | _departures(0.06, SERIES, 0.1)
    | _group(0.1, (_Form(bend, SERIES, 0.01) for bend in (-0.04, 0.04)))
    | _departures(0.05, DRIFT, 0.01, 0.03)
    | _departures(0.05, NOISE, 0.003, 0.01)
)
# The sizes and shares within these three families are tuned.
_SMOOTH = (
    _departures(0.35, SERIES, 0.25)
    | _departures(0.15, SERIES, 0.05, 1.0)
    | _group(0.25, (_Form(bend, SERIES, 0.25) for bend in (-0.6, 2.0, 6.0)))
    | _departures(0.15, DRIFT, 0.1, 0.3)
    | _departures(0.1, NOISE, 0.05, 0.25)
)
_ROUGH = (
    _departures(0.25, SERIES, 3.0, 10.0)
    | _departures(0.6, DRIFT, 1.0, 4.0)
    | _departures(0.15, NOISE, 1.5)
)
_SCATTERED = _group(1.0, (_Form(scatter=size) for size in (0.1, 0.4, 1.5)))


def _turning(order: float) -> dict[_Form, float]:
    """Derived: t^p - κ t² has its extremum at t* if κ = p t*^(p - 2) / 2."""
    sizes = order / _OPPOSING_ORDER * _TURNING_POINTS ** (order - _OPPOSING_ORDER)
    return _group(1.0, (_Form(opposing=size) for size in sizes))


def _log_normal(orders: Float[np.ndarray, " p"], prior: Prior) -> dict[float, float]:
    """The probability of each order, on a grid that is even in log p."""
    density = np.exp(-0.5 * (np.log(orders / prior.order) / prior.order_spread) ** 2)
    density = (1 - _ANY_ORDER) * density / density.sum() + _ANY_ORDER / len(orders)
    return dict(zip(orders, density, strict=True))


def reference_size(h: Float[Array, " n"]) -> Float[Array, ""]:
    """Where departures are measured, for rising h: the third finest mesh, or near it."""
    xp = namespace(h)
    return xp.minimum(h[-1], xp.maximum(h[min(2, len(h) - 1)], _LEAST_SPAN * h[0]))


@functools.cache
def hypotheses(stated: float | None, prior: Prior = PRIOR) -> Hypotheses:
    """Every hypothesis. A stated order gets much of the probability, but never all."""
    smooth = 1 - prior.rough - prior.scattered - prior.turning - prior.whole
    coarse = _log_normal(_COARSE_ORDERS, prior)
    families = [
        (smooth, _log_normal(_ORDERS, prior), _SMOOTH),
        (prior.rough, coarse, _ROUGH),
        (prior.scattered, coarse, _SCATTERED),
        *(
            (prior.turning, {p: share}, _turning(p))
            for p, share in _SLOW_ORDERS.items()
        ),
        (prior.whole, _WHOLE_ORDERS, _ASYMPTOTIC),
    ]
    if stated is not None:
        families = [
            (share * (1 - prior.stated), orders, forms)
            for share, orders, forms in families
        ]
        families.append((prior.stated, {stated: 1.0}, _ASYMPTOTIC))
    rows = [
        (order, *form, share * of_order * of_form)
        for share, orders, forms in families
        for order, of_order in orders.items()
        for form, of_form in forms.items()
    ]
    return Hypotheses(*np.array(rows).T)
