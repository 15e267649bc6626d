"""The `[inputs]` and `[correlation]` of a study, as distributions and intervals."""

import inspect
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._inputs import closed_form
from .._inputs.distribution import Distribution
from .._inputs.gamma_beta import Beta, Gamma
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
    "interval": _between,
}


class Variable(NamedTuple):
    """One input, and how the study described it."""

    law: Distribution | Interval
    kind: str
    parameters: dict[str, float]
    unit: str | None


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
            f"std = 0.1 }}, got {entry!r}. Put a constant in the solver instead."
        )
    given = dict(entry)
    unit, kind = given.pop("unit", None), _kind(key, given)
    if not isinstance(unit, str | None):
        raise ValueError(f"{key}.unit must be text in quotes, got {unit!r}.")
    centred = kind == "interval" and given.keys() & {"nominal", "radius"}
    build: Any = _around if centred else KINDS[kind]
    parameters = inspect.signature(build).parameters
    for word, value in given.items():
        if word not in parameters:
            hint = nearest(word, [*parameters, "unit"])
            raise ValueError(f"{key}.{word} is not a key of {kind!r}. {hint}")
        if type(value) not in (int, float):
            raise ValueError(
                f"{key}.{word} must be a number, without quotes, got {value!r}."
            )
    for word, parameter in parameters.items():
        if word not in given and parameter.default is parameter.empty:
            raise ValueError(f"{key}.{word} is missing.")
    try:
        return Variable(build(**given), kind, given, unit)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{key}: {error}") from None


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
) -> np.ndarray | None:
    """The matrix for entries such as `E.rho = 0.3`, or None if all are zero."""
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
    return matrix if np.count_nonzero(matrix) > len(names) else None
