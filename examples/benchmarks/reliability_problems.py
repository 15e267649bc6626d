"""Limit states with known probabilities, read from a file in JSON lines."""

import ast
import functools
import json
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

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
