"""The `[inputs]`, `[correlation]` and `[constants]` of a study."""

import inspect
import math
import re
import reprlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import listing, require, warn
from .._inputs import closed_form
from .._inputs.distribution import Distribution
from .._inputs.gamma_beta import Beta, Gamma
from .._inputs.listed import Discrete, Empirical
from .._inputs.log_uniform import LogUniform
from .._inputs.student import StudentT
from .._inputs.truncated import TruncatedNormal
from .._tables.spelling import nearest


class Interval(NamedTuple):
    """An input that is known only to lie within nominal ± radius."""

    nominal: float
    radius: float


def _between(lower: float, upper: float) -> Interval:
    if not -math.inf < lower < upper < math.inf:
        raise ValueError(f"lower must be below upper, got {lower:g} and {upper:g}.")
    return Interval((lower + upper) / 2, (upper - lower) / 2)


def _around(nominal: float, radius: float) -> Interval:
    if not (math.isfinite(nominal) and 0 < radius < math.inf):
        raise ValueError(f"nominal must be finite and radius positive, got {radius:g}.")
    return Interval(nominal, radius)


KINDS: dict[str, Callable[..., Distribution | Interval]] = {
    "normal": closed_form.Normal,
    "lognormal": closed_form.LogNormal,
    "gumbel": closed_form.Gumbel,
    "uniform": closed_form.Uniform,
    "truncated_normal": TruncatedNormal,
    "exponential": closed_form.Exponential,
    "weibull": closed_form.Weibull,
    "triangular": closed_form.Triangular,
    "gamma": Gamma,
    "beta": Beta,
    "student_t": StudentT,
    "log_uniform": LogUniform,
    "discrete": Discrete,
    "empirical": Empirical,
    "interval": _between,
}
# The parameters that are lists. Any other is one number, so that an input is one too.
_LISTS = ("values", "probabilities", "samples")


class Variable(NamedTuple):
    """One input, and how the study described it."""

    law: Distribution | Interval
    kind: str
    parameters: dict[str, Any]
    unit: str | None

    @property
    def description(self) -> str:
        """Such as "normal, mean 10, std 1"."""
        words = [self.kind]
        for key, value in self.parameters.items():
            numbers = listing(f"{each:.10g}" for each in np.ravel(value).astype(float))
            words.append(f"{key} [{numbers}]" if np.ndim(value) else f"{key} {numbers}")
        return ", ".join(words)


def variable(name: str, entry: Any) -> Variable:
    """The input that one entry of `[inputs]` describes."""
    key = f"inputs.{name}"
    if not name.strip() or not name.isprintable():
        raise ValueError(
            f"inputs has the name {name!r}, which is blank or unprintable."
        )
    if not isinstance(entry, dict):
        raise ValueError(
            f'{key} must be a table such as {{ distribution = "normal", mean = 1.0, '
            f"std = 0.1 }}, got {entry!r}. A fixed value belongs under [constants]."
        )
    given = dict(entry)
    unit, kind = given.pop("unit", None), _kind(key, given)
    if not isinstance(unit, str | None):
        raise ValueError(f"{key}.unit must be text in quotes, got {unit!r}.")
    centred = kind == "interval" and given.keys() & {"nominal", "radius"}
    build: Any = _around if centred else KINDS[kind]
    parameters = inspect.signature(build).parameters
    keys = [*parameters, *["cov"] * ("std" in parameters)]
    for word, value in given.items():
        if word not in keys:
            hint = nearest(word, [*keys, "unit"])
            raise ValueError(f"{key}.{word} is not a key of {kind!r}. {hint}")
        numbers = value if isinstance(value, list) else [value]
        require(
            isinstance(value, list) == (word in _LISTS)
            and all(type(each) in (int, float) for each in numbers),
            f"{key}.{word} must be {'a list of numbers' if word in _LISTS else 'a number'}"
            f", without quotes, got {reprlib.repr(value)}.",
        )
    arguments = _with_std(key, given)
    for word, parameter in parameters.items():
        if word not in arguments and parameter.default is parameter.empty:
            raise ValueError(f"{key}.{word} is missing.")
    try:
        return Variable(build(**arguments), kind, given, unit)
    except (ValueError, OverflowError) as error:
        # Its message starts with the name of a Python class.
        cause = re.sub(rf"^{build.__name__}(\(.*?\))?: ", "", str(error))
        raise ValueError(f"{key}: {cause}") from None


def _with_std(key: str, given: dict[str, Any]) -> dict[str, Any]:
    """The parameters, with std in place of a coefficient of variation."""
    if "cov" not in given or "mean" not in given:
        return given
    arguments = dict(given)
    cov, mean = arguments.pop("cov"), given["mean"]
    require("std" not in given, f"{key} has both std and cov. Give one.")
    require(0 < cov < math.inf, f"{key}.cov must be positive, got {cov}.")
    require(mean != 0, f"{key}.cov is std / mean, so with mean 0 give std instead.")
    if cov >= 1:
        warn(f"{key}.cov = {cov} means a std of {cov:.0%} of the mean. 5% is 0.05.")
    return arguments | {"std": cov * abs(mean)}


def constant(name: str, value: Any) -> float | str:
    """One entry of `[constants]`. A whole number stays one, for a solver's deck."""
    require(
        type(value) is str or (type(value) in (int, float) and abs(value) < 1e308),
        f"constants.{name} must be a finite number, or text in quotes, got {value!r}.",
    )
    return value


def _kind(key: str, given: dict[str, Any]) -> str:
    """Remove and return the name of the distribution."""
    if "distribution" not in given:
        if given.keys() in ({"lower", "upper"}, {"nominal", "radius"}):
            return "interval"
        for word in given:
            hint = nearest(
                word, ["distribution", "lower", "upper", "nominal", "radius"]
            )
            if hint.startswith("Did you mean 'distribution'"):
                raise ValueError(f"{key}.{word} is not a known key. {hint}")
        raise ValueError(
            f'{key}.distribution is missing. Name one, such as "normal"; or give lower '
            "and upper alone for an interval."
        )
    written = str(given.pop("distribution"))
    for kind in KINDS:
        if kind.replace("_", "") == re.sub(r"[\s_-]", "", written.casefold()):
            return kind
    raise ValueError(
        f"{key}.distribution cannot be {written!r}. {nearest(written, KINDS)}"
    )


def correlation_matrix(
    names: list[str], pairs: Mapping[str, Mapping[str, float]]
) -> np.ndarray:
    """The matrix for entries such as `E.rho = 0.3`."""
    matrix, seen = np.eye(len(names)), set()
    for first, others in pairs.items():
        for second, value in others.items():
            key = f"correlation.{first}.{second}"
            for name in (first, second):
                if name not in names:
                    raise ValueError(
                        f"{key}: {name!r} is not an input. {nearest(name, names)}"
                    )
            if first == second or (second, first) in seen:
                raise ValueError(f"{key}: give each pair of different inputs once.")
            seen.add((first, second))
            i, j = names.index(first), names.index(second)
            matrix[i, j] = matrix[j, i] = value
    return matrix
