"""How a result shows its numbers, as a notebook needs."""

import dataclasses
import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ._errors import is_traced

_WIDTH = 88
# An array of more numbers than this shows only its ends.
_MOST_SHOWN = 24


def show_fields(result: Any, *properties: str) -> str:
    """The `repr` of a module, dataclass or named tuple, with values in place of shapes.

    Assign it in the class: `__repr__ = show_fields`. It leaves out fields that are None,
    private or declared with `repr=False`. The named `properties` follow the fields,
    unless the result is traced.
    """
    if dataclasses.is_dataclass(result):
        names = [field.name for field in dataclasses.fields(result) if field.repr]
    else:
        names = list(result._fields)
    if not is_traced(result):
        names += properties
    values = {name: getattr(result, name) for name in names if name[0] != "_"}
    items = [_item(name, value) for name, value in values.items() if value is not None]
    line = f"{type(result).__name__}({', '.join(items)})"
    if len(line) <= _WIDTH and "\n" not in line:
        return line
    body = textwrap.indent(",\n".join(items), "  ")
    return f"{type(result).__name__}(\n{body}\n)"


def _item(name: str, value: Any) -> str:
    return f"{name}={_text(value)}".replace("\n", "\n" + " " * (len(name) + 1))


def _text(value: Any) -> str:
    if type(value) is tuple:
        parts = [_text(each) for each in value]
        joint = ",\n" if any("\n" in part for part in parts) else ", "
        return "(" + joint.join(parts).replace("\n", "\n ") + ")"
    if type(value) is dict:
        return "{" + ", ".join(f"{k!r}: {_text(v)}" for k, v in value.items()) + "}"
    if isinstance(value, jax.core.Tracer):
        return eqx.tree_pformat(value)
    if isinstance(value, float | np.generic | np.ndarray | jax.Array):
        return np.array2string(
            np.asarray(value),
            separator=", ",
            threshold=_MOST_SHOWN,
            formatter={"float_kind": "{:.6g}".format},
        )
    return repr(value)
