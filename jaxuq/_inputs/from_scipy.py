"""SciPy's distributions as jaxuq's own."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import require
from .distribution import Distribution
from .listed import Discrete
from .tabulation import HostLaw, tabulate

MOST_ENTRIES = 200
MOST_COUNTS = 2**21
# A count's list of values ends where this little is left: 9.3 standard deviations. At
# `MOST_COUNTS` it may end with the second left: 8 standard deviations.
_NEGLIGIBLE, _TOLERABLE = 1e-20, 5e-16


def is_scipy(law: Any) -> bool:
    """Whether it is a distribution of `scipy.stats`, which is too slow to import."""
    modules = (base.__module__ for base in type(law).__mro__)
    return hasattr(law, "support") and any(m.startswith("scipy.stats") for m in modules)


def from_scipy(law: Any) -> Distribution | np.ndarray:
    """The distribution, or an array of them if its parameters are arrays."""
    from scipy import stats

    if isinstance(law, stats.rv_continuous | stats.rv_discrete):
        require(
            not law.numargs,
            f"Give scipy.stats.{law.name} its parameters: {law.name}({law.shapes}).",
        )
        law = law()
    # Far out in a tail, SciPy warns of overflows that `tabulate` expects.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        shape = np.shape(law.median())
        require(
            np.prod(shape) <= MOST_ENTRIES,
            f"A SciPy distribution may have at most {MOST_ENTRIES} entries, since each "
            f"needs a table; got shape {shape}. jaxuq's own take larger arrays.",
        )
        convert = _frozen if hasattr(law, "dist") else _random_variable
        entries = np.empty(shape, object)
        for index in np.ndindex(shape):
            entries[index] = convert(law, shape, index)
    return entries[()]


def _frozen(law: Any, shape: tuple[int, ...], index: tuple[int, ...]) -> Distribution:
    """One entry of a frozen `rv_continuous` or `rv_discrete`."""
    from scipy import stats

    family = law.dist
    args = [np.broadcast_to(each, shape)[index] for each in law.args]
    words = {
        name: np.broadcast_to(each, shape)[index] for name, each in law.kwds.items()
    }
    if isinstance(family, stats.rv_discrete):
        # A shifted count might round to no whole number, so shift it afterwards.
        loc = args.pop() if len(args) > family.numargs else words.pop("loc", 0)
        if hasattr(family, "xk"):
            return Discrete(family.xk + loc, family.pk)
        law = family(*args, **words)
        return _counts(family.name, law.pmf, law.support(), law.median(), loc)
    law = family(*args, **words) if shape else law
    # With only a density, SciPy takes seconds for a tail and minutes for a moment.
    has_tails = type(family)._cdf is not stats.rv_continuous._cdf
    return tabulate(
        HostLaw(
            family.name,
            law.support(),
            law.ppf([0.25, 0.5, 0.75]),
            law.pdf,
            (lambda x: (law.cdf(x), law.sf(x))) if has_tails else None,
            (lambda: (law.mean(), law.std())) if has_tails else None,
        )
    )


def _random_variable(
    law: Any, shape: tuple[int, ...], index: tuple[int, ...]
) -> Distribution:
    """One entry of an object such as `scipy.stats.Normal()`."""

    def pick(value: Any) -> Any:
        return np.broadcast_to(value, shape)[index]

    def each(method: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda x: method(np.reshape(x, (-1, *[1] * len(shape))))[:, *index]

    family = type(law).__name__
    support = pick(law.support()[0]), pick(law.support()[1])
    if any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__):
        return _counts(family, each(law.pmf), support, pick(law.median()), 0)
    return tabulate(
        HostLaw(
            family,
            support,
            each(law.icdf)([0.25, 0.5, 0.75]),
            each(law.pdf),
            lambda x: (each(law.cdf)(x), each(law.ccdf)(x)),
            lambda: (pick(law.mean()), pick(law.standard_deviation())),
        )
    )


def _counts(
    family: str,
    mass: Callable[[np.ndarray], np.ndarray],
    support: tuple[float, float],
    median: float,
    loc: float,
) -> Discrete:
    """A distribution on whole numbers, listed until next to nothing is left."""
    require(np.isfinite(median), f"The parameters of {family} are invalid.")
    reach = 32
    while True:
        values = np.arange(
            max(median - reach, support[0]), min(median + reach, support[1]) + 1.0
        )
        masses = np.nan_to_num(mass(values))
        # A tail that falls at least as a square holds less than its last mass times reach.
        left = reach * masses[[0, -1]] @ (values[[0, -1]] != support)
        whole = abs(masses.sum() - 1) < 1e-6
        last = len(values) >= MOST_COUNTS
        if whole and left < (_TOLERABLE if last else _NEGLIGIBLE):
            occurs = masses > 0
            return Discrete(values[occurs] + loc, masses[occurs] / masses.sum())
        require(
            not last and (values[[0, -1]] != support).any(),
            f"{family} does not fit in a list of {MOST_COUNTS:,} values whose "
            "probabilities sum to 1. Cut its tail off, or use a continuous distribution.",
        )
        reach *= 2
