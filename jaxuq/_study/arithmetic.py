"""A limit such as "0.9 * fy", which is parsed and never executed."""

import ast
import dataclasses
import operator
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._errors import require
from .._tables.spelling import nearest

# This also bounds the depth of the tree, far below what Python's stack allows.
MOST_CHARACTERS = 300
_ALLOWED = "A limit is arithmetic only: numbers, inputs, constants, + - * / ** and parentheses."
_NUMBER = r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
# The group is atomic, so that the e of 1e5 does not start a unit.
_WITH_UNIT = re.compile(rf"\s*(?P<number>-?(?>{_NUMBER}))\s*(?P<word>[^\W\d]\w*)\S*\s*")
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})"
    r"|(?P<call>[^\W\d][\w.]*)\s*\(|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\*\*|/(?!/)|[-+*^()])|(?P<other>//|\.\w+|[<>=!]+|\S)"
)
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}

# A number, an input's name, or an operator followed by its operands.
Tree = float | str | tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Expression:
    """Arithmetic on inputs, in which each constant is already a number.

    Attributes:
        text: As the study has it.
        names: The inputs and constants that it uses.
        inputs: The inputs among those.
    """

    text: str
    tree: Tree
    names: frozenset[str] = frozenset()
    inputs: frozenset[str] = frozenset()

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Its value, for NumPy or JAX arrays of the inputs. A fault gives NaN or infinity."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values)


def _evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if isinstance(tree, tuple):
        return tree[0](*(_evaluate(operand, values) for operand in tree[1:]))
    return values[tree] if isinstance(tree, str) else np.float64(tree)


def parse(
    text: str, inputs: Collection[str], constants: Mapping[str, float | str]
) -> Expression:
    """Read arithmetic, and refuse by name whatever else the text holds."""
    require(
        len(text) <= MOST_CHARACTERS,
        f"it has {len(text)} characters, and the limit is {MOST_CHARACTERS}.",
    )
    # Python's parser sees only signs and stand-ins, so an input may be named "yield".
    words, names = [], set()
    leaves: dict[str, float | str] = {}
    if (quantity := _WITH_UNIT.fullmatch(text)) and not (
        quantity["word"] in inputs or quantity["word"] in constants
    ):
        raise ValueError(
            f"{quantity['word']!r} is neither an input nor a constant. If it is a unit, "
            f"give the limit as {quantity['number']}, and the unit under the key unit."
        )
    for token in _TOKEN.finditer(text):
        if token["sign"]:
            words.append(token["sign"].replace("^", "**"))
            continue
        words.append(f"v{len(leaves)}")
        leaves[words[-1]] = _leaf(token, inputs, constants)
        names |= {token["name"]} - {None}
    try:
        tree = _tree(ast.parse(" ".join(words), mode="eval").body, leaves)
    except SyntaxError:
        raise ValueError(
            f"{text!r} lacks an operator, an operand or a parenthesis. {_ALLOWED}"
        ) from None
    return Expression(
        " ".join(text.split()), tree, frozenset(names), frozenset(names & set(inputs))
    )


def _leaf(
    token: re.Match[str], inputs: Collection[str], constants: Mapping[str, float | str]
) -> float | str:
    if token["number"]:
        return float(token["number"])
    if called := token["call"]:
        hints = {"sqrt": " Write a square root as ** 0.5."}
        hints |= dict.fromkeys(("min", "max"), " Give each limit its own [[failure]].")
        raise ValueError(
            f"the call of {called!r} is not allowed. {_ALLOWED}{hints.get(called, '')}"
        )
    require(not token["other"], f"{token[0]!r} is not allowed. {_ALLOWED}")
    if (name := token["name"]) in inputs:
        return name
    require(
        name in constants,
        f"{name!r} is neither an input nor a constant. "
        + nearest(name, [*inputs, *constants]),
    )
    require(
        not isinstance(constants[name], str),
        f"the constant {name!r} is text. Give it as a number, without quotes.",
    )
    return float(constants[name])


def _tree(node: ast.expr, leaves: Mapping[str, float | str]) -> Tree:
    match node:
        case ast.Name(name):
            return leaves[name]
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)], _tree(operand, leaves)
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)], _tree(left, leaves), _tree(right, leaves)
    raise SyntaxError  # Such as "()" and "2 (a)".
