"""NumPyro's distributions as jaxuq's own, still differentiable in their parameters."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Scalar

from .._errors import known, require
from .closed_form import Exponential, Gumbel, LogNormal, Normal, Uniform, Weibull
from .coordinate import Coordinate, OnCoordinate
from .distribution import Distribution, Values
from .gamma_beta import Beta, Gamma
from .inverted import InvertedDistribution
from .listed import Discrete
from .log_uniform import LogUniform
from .student import StudentT
from .truncated import TruncatedNormal

MOST_ENTRIES = 200


def _lognormal(law: Any) -> LogNormal:
    mean = jnp.exp(law.loc + law.scale**2 / 2)
    return LogNormal(mean, mean * jnp.sqrt(jnp.expm1(law.scale**2)))


# Those that jaxuq has too. NumPyro's own quantile for several needs TensorFlow Probability.
_TWINS: dict[str, Callable[[Any], Distribution]] = {
    "Beta": lambda d: Beta(d.concentration1, d.concentration0),
    "Cauchy": lambda d: StudentT(1, d.loc, d.scale),
    "Chi2": lambda d: Gamma(d.df / 2, 2),
    "Exponential": lambda d: Exponential(d.rate),
    "Gamma": lambda d: Gamma(d.concentration, 1 / d.rate),
    "Gumbel": lambda d: Gumbel(d.mean, d.scale * (math.pi / math.sqrt(6))),
    "HalfNormal": lambda d: TruncatedNormal(0, d.scale, 0, np.inf),
    "LogNormal": _lognormal,
    "LogUniform": lambda d: LogUniform(d.low, d.high),
    "Normal": lambda d: Normal(d.loc, d.scale),
    "StudentT": lambda d: StudentT(d.df, d.loc, d.scale),
    "Uniform": lambda d: Uniform(d.low, d.high),
    "Weibull": lambda d: Weibull(d.concentration, d.scale),
}

# A double-exponential rule for the integral of a falling function from 0 to infinity.
_STEPS = np.arange(-3.5, 4.5, 1 / 6)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_LOG_WEIGHTS = np.log(_NODES * (1 + np.exp(-_STEPS)) / 6)


def is_numpyro(law: Any) -> bool:
    """Whether it is a NumPyro distribution, without importing NumPyro."""
    bases = ((base.__module__, base.__name__) for base in type(law).__mro__)
    return any(m.startswith("numpyro.") and name == "Distribution" for m, name in bases)


def from_numpyro(law: Any) -> Distribution | np.ndarray:
    """The distribution, or an array of them if it has a shape."""
    shape = tuple(law.shape())
    while _family(law) in ("Independent", "ExpandedDistribution"):
        law = law.base_dist
    if twin := _twin(law):
        return jax.tree.map(lambda x: x + np.zeros(shape), twin)
    require(
        not law.event_shape,
        f"NumPyro's {type(law).__name__} is multivariate. Give its marginals as an array, "
        "such as Normal(means, stds), and its correlation to Inputs.",
    )
    require(
        math.prod(shape) <= MOST_ENTRIES,
        f"NumPyro's {type(law).__name__} may have at most {MOST_ENTRIES} entries, got "
        f"shape {shape}.",
    )
    entries = np.empty(law.batch_shape, object)
    # What is concrete stays so under jit, which shows which bounds are finite.
    with jax.ensure_compile_time_eval():
        for index in np.ndindex(entries.shape):
            entries[index] = (_listed if law.support.is_discrete else Wrapped)(
                law, index
            )
    return np.broadcast_to(entries, shape)[()]


def _family(law: Any) -> str | None:
    """The name of one of NumPyro's own classes. A user's subclass may mean anything."""
    return type(law).__name__ if type(law).__module__.startswith("numpyro.") else None


def _twin(law: Any) -> Distribution | None:
    family = _family(law) or ""
    if family.endswith("TruncatedDistribution") and _family(law.base_dist) == "Normal":
        bounds = getattr(law, "low", -np.inf), getattr(law, "high", np.inf)
        return TruncatedNormal(law.base_dist.loc, law.base_dist.scale, *bounds)
    return _TWINS[family](law) if family in _TWINS else None


def _listed(law: Any, index: tuple[int, ...]) -> Discrete:
    require(
        law.has_enumerate_support,
        f"NumPyro's {type(law).__name__} has no quantile function. Use SciPy's.",
    )
    values = law.enumerate_support()
    return Discrete(values[:, *index], jnp.exp(law.log_prob(values))[:, *index])


class Wrapped(OnCoordinate, InvertedDistribution):
    """One entry of a continuous NumPyro distribution that has `cdf` and `icdf`.

    Those cannot tell a probability near 1 from 1. So a far tail is integrated from the
    density instead, and `icdf` only starts the search for a quantile.
    """

    law: Any
    index: tuple[int, ...]
    coordinate: Coordinate

    _elementwise: ClassVar[bool] = False

    def __init__(self, law: Any, index: tuple[int, ...]) -> None:
        self.law, self.index = law, index
        try:
            first, median, third = self._call("icdf", jnp.array([0.25, 0.5, 0.75]))
            self._call("cdf", median)
        except (NotImplementedError, ImportError) as error:
            raise ValueError(
                f"NumPyro's {type(law).__name__} has no quantile function here. Use "
                "SciPy's distribution, or write it as a jaxuq.Distribution."
            ) from error
        require(
            first < third,
            f"The parameters of NumPyro's {type(law).__name__} are invalid.",
        )
        # No result depends on the coordinate's centre and scale.
        centre, scale = lax.stop_gradient((median, third - first))
        lower, upper = self._bounds()
        self.coordinate = Coordinate(lower, upper, centre, scale)

    def _bounds(self) -> list[Array | None]:
        stated = [
            None
            if end is None
            else jnp.broadcast_to(end, self.law.batch_shape)[self.index]
            for end in _stated_bounds(self.law)
        ]
        if not hasattr(self.law, "transforms"):
            return stated
        # A transformed distribution's `support` may omit bounds, but its quantile has them.
        ends = self._call("icdf", jnp.array([0.0, 1.0]))
        if (finite := known(jnp.isfinite(ends))) is not None:
            return [ends[i] if finite[i] else stated[i] for i in range(2)]
        base = _stated_bounds(self.law.base_dist)
        require(
            sum(end is None for end in stated) <= sum(end is None for end in base),
            "Under jit, the bounds of a transformed NumPyro distribution must be in its "
            "support. Give each transform its domain, or transform it in the model.",
        )
        return stated

    def _call(self, method: str, x: Array) -> Array:
        columns = jnp.expand_dims(x, range(-len(self.index), 0))
        return getattr(self.law, method)(columns)[..., *self.index]

    @property
    def mean(self) -> Scalar:
        return self._moment("mean")

    @property
    def std(self) -> Scalar:
        return jnp.sqrt(self._moment("variance"))

    def _moment(self, name: str) -> Scalar:
        try:
            moment = getattr(self.law, name)
            return jnp.broadcast_to(moment, self.law.batch_shape)[self.index]
        except NotImplementedError:
            z = np.linspace(-9, 9, 721)
            x, weights = self.from_normal(z), np.exp(-z * z / 2)
            terms = x if name == "mean" else (x - self.mean) ** 2
            moment = jnp.average(terms, weights=weights)
            # Where the sum has not died away by its ends, there is no such moment.
            sizes = jnp.abs(terms) * weights
            return jnp.where(sizes[0] + sizes[-1] < 1e-4 * sizes.max(), moment, jnp.inf)

    def density(self, x: Values) -> Values:
        return jnp.exp(self._call("log_prob", x))

    def _coordinate(self, x: Values) -> Values:
        return self.coordinate.of(x)

    def _value(self, v: Values) -> Values:
        return self.coordinate.value(v)

    def _log_weight(self, v: Values) -> Values:
        # Beyond this the tail is nothing, and its logarithm would overflow.
        limit = math.log(jnp.finfo(v.dtype).max) / 2.2
        held = jnp.clip(v, -limit, limit)
        log_density = self._call("log_prob", self._inside(held))
        log_weight = log_density + jnp.log(self.coordinate.slope(held))
        return jnp.where(v == held, log_weight, -jnp.inf)

    def _inside(self, v: Values) -> Values:
        """x(v), kept from rounding onto a bound, where the density may be undefined."""
        x = self._value(v)
        ends = lax.stop_gradient(jnp.asarray(self.support, x.dtype))
        return x + lax.stop_gradient(jnp.clip(x, *jnp.nextafter(ends, ends[::-1])) - x)

    def _log_tails(self, v: Values) -> tuple[Values, Values]:
        low, outwards = v < 0, jnp.where(v < 0, -1.0, 1.0)
        p = self._call("cdf", self._inside(v))
        tail = jnp.where(low, p, 1 - p)
        far = ~(tail > _least_trusted(v))
        fall = lax.stop_gradient(
            -jax.jvp(self._log_weight, (v,), (outwards.astype(v.dtype),))[1]
        )
        width = 1 / jnp.where(far & (fall > 0.01), fall, 1)
        nodes = v[..., None] + (outwards * width)[..., None] * _NODES.astype(v.dtype)
        terms = self._log_weight(nodes) + _LOG_WEIGHTS.astype(v.dtype)
        integral = jax.nn.logsumexp(terms, axis=-1) + jnp.log(width)
        own = jnp.where(far, integral, jnp.log(jnp.where(far, 0.5, tail)))
        other = jnp.log1p(-jnp.exp(own))
        return jnp.where(low, own, other), jnp.where(low, other, own)

    def _search(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        least = _least_trusted(p)
        start = self._coordinate(self._call("icdf", jnp.clip(p, least, 1 - least)))
        start = jnp.where(jnp.isfinite(start), start, 0)
        # A step from there can overshoot into a doubly exponential tail, but not by much.
        reach = 2 + jnp.abs(start) * jnp.log(jnp.minimum(p, q)) / math.log(least)
        return start, -reach - jnp.abs(start), reach + jnp.abs(start)

    def __repr__(self) -> str:
        return f"Wrapped(numpyro.distributions.{type(self.law).__name__})"


def _stated_bounds(law: Any) -> list[Array | None]:
    ends = (
        getattr(law.support, name, np.inf) for name in ("lower_bound", "upper_bound")
    )
    return [
        None if known(jnp.isinf(end).all()) else jnp.asarray(end, float) for end in ends
    ]


def _least_trusted(like: Array) -> float:
    """The tail at which `1 - cdf` has lost a third of its digits."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3)
