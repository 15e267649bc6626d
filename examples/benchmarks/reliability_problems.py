"""Limit states with known probabilities."""

import ast
import functools
import json
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from scipy import integrate, stats

import jaxuq as uq

DEFAULT = Path(__file__).parents[3] / "shared/data/reliability-problems.jsonl"
_DISTRIBUTIONS = {
    "normal": uq.Normal,
    "lognormal": uq.LogNormal,
    "gumbel_max": uq.Gumbel,
    "uniform": uq.Uniform,
    "exponential": uq.Exponential,
}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_NAMES = {
    "pi": jnp.pi,
    "sqrt": jnp.sqrt,
    "sin": jnp.sin,
    "abs": jnp.abs,
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
}


class Problem(NamedTuple):
    """A model that fails below zero."""

    name: str
    model: Callable[[jax.Array], jax.Array]
    inputs: uq.Inputs
    probability: float


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_value(left, names), _value(right, names))
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_value(operand, names))
        case ast.Call(function, arguments):
            return _value(function, names)(*(_value(each, names) for each in arguments))
        case ast.Name(name):
            return names[name]
    return ast.literal_eval(node)


def _problem(row: dict[str, Any]) -> Problem:
    inputs = uq.Inputs(
        {
            each.pop("name"): _DISTRIBUTIONS[each.pop("dist")](**each)
            for each in row["inputs"]
        }
    )
    tree = ast.parse(row["fails_if_negative"].replace("^", "**"), mode="eval").body

    def model(x: jax.Array) -> jax.Array:
        return _value(tree, {**_NAMES, **dict(zip(inputs.names, x, strict=True))})

    return Problem(row["name"], model, inputs, row["pf"])


def read_problems(path: Path = DEFAULT) -> list[Problem]:
    """Every problem of the file."""
    return [_problem(json.loads(line)) for line in path.read_text().splitlines()]


def normals(d: int) -> uq.Inputs:
    """So many independent standard normal inputs."""
    return uq.Inputs({f"z{i}": uq.Normal(0, 1) for i in range(d)})


def awkward_problems() -> list[Problem]:
    """Shapes that defeat a single design point, each with an exact probability."""
    tail = stats.norm.sf

    product = integrate.quad(lambda a: 4 * stats.norm.pdf(a) * tail(12.5 / a), 0.1, 12)[
        0
    ]
    rows = [
        ("outside a circle", 2, lambda z: 30 - z @ z, stats.chi2.sf(30, 2)),
        ("outside a sphere", 20, lambda z: 65 - z @ z, stats.chi2.sf(65, 20)),
        ("four corners", 2, lambda z: 12.5 - jnp.abs(z[0] * z[1]), product),
        ("twenty faces", 10, lambda z: 5 - jnp.abs(z).max(), 20 * tail(5)),
        ("parallel system", 5, lambda z: 1.7 - z.min(), tail(1.7) ** 5),
        (
            "island",
            2,
            lambda z: (z[0] - 4) ** 2 + z[1] ** 2 - 0.04,
            stats.ncx2.cdf(0.04, 2, 16),
        ),
        (
            "thin slab",
            3,
            lambda z: jnp.abs(z.sum() / 3**0.5 - 4.5) - 0.02,
            tail(4.48) - tail(4.52),
        ),
        (
            "hidden branch",
            4,
            lambda z: jnp.minimum(6 - z[0], 1e3 * (4.7 - z[1])),
            tail(6) + tail(4.7),
        ),
        (
            "pass or fail",
            3,
            lambda z: jnp.where(z[0] + z[1] > 7, -1.0, 1.0),
            tail(7 / 2**0.5),
        ),
        ("far plane", 200, lambda z: 7 - z.sum() / 200**0.5, tail(7)),
    ]
    return [Problem(name, model, normals(d), truth) for name, d, model, truth in rows]
