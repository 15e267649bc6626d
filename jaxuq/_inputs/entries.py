"""How named scalars, arrays and fields are laid out along x."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .closed_form import Normal
from .distribution import Distribution
from .field import RandomField
from .from_numpyro import from_numpyro, is_numpyro
from .from_scipy import from_scipy, is_scipy

Shape = tuple[int, ...]
# A tuple holds the entries of an array whose distributions are not one object.
Variable = Distribution | RandomField | tuple[Distribution, ...]


class Slot(NamedTuple):
    """A named variable, and the entries of x that it fills."""

    name: str
    variable: Variable
    shape: Shape
    rows: range

    @property
    def names(self) -> list[str]:
        """The name of each entry, such as "u[0,2]"."""
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, i))}]" for i in np.ndindex(self.shape)]

    @property
    def laws(self) -> tuple[Distribution, ...]:
        """The distributions of its entries in order. Each may cover several."""
        if isinstance(self.variable, RandomField):
            return (Normal(np.zeros(self.shape), 1.0),)
        return self.variable if isinstance(self.variable, tuple) else (self.variable,)

    def value(self, x: Float[Array, "*batch d"]) -> Any:
        """What the variable is at these points."""
        own = x[..., self.rows.start : self.rows.stop].reshape(
            x.shape[:-1] + self.shape
        )
        if isinstance(self.variable, RandomField):
            return eqx.Partial(self.variable, own)
        return own[()]


class Entries(eqx.Module, Sequence[Distribution]):
    """The distribution of each entry of x, with arrays and fields kept whole."""

    names: tuple[str, ...] = eqx.field(static=True)
    variables: tuple[Variable, ...]
    shapes: tuple[Shape, ...] = eqx.field(static=True)

    @property
    def slots(self) -> Iterator[Slot]:
        start = 0
        for each in zip(self.names, self.variables, self.shapes, strict=True):
            stop = start + math.prod(each[2])
            yield Slot(*each, range(start, stop))
            start = stop

    def __len__(self) -> int:
        return sum(map(math.prod, self.shapes))

    def __iter__(self) -> Iterator[Distribution]:
        for slot in self.slots:
            for law in slot.laws:
                yield from (_entry(law, i) for i in np.ndindex(law.batch_shape))

    def __getitem__(self, row: Any) -> Any:
        if isinstance(row, slice):
            return tuple(self)[row]
        row = range(len(self))[row]
        slot = next(slot for slot in self.slots if row in slot.rows)
        if isinstance(slot.variable, tuple):
            return slot.variable[row - slot.rows.start]
        index = np.unravel_index(row - slot.rows.start, slot.shape)
        return _entry(slot.laws[0], index)


def _entry(law: Distribution, index: tuple[Any, ...]) -> Distribution:
    return jax.tree.map(lambda x: x[*index, ...], law) if index else law


def as_variable(name: str, given: Any) -> tuple[Variable, Shape]:
    """What the user gave for one input, in jaxuq's own terms, and its shape."""
    try:
        own = _converted(given)
    except ValueError as error:
        raise ValueError(f"Input {name!r}: {error}") from error.__cause__
    if isinstance(own, np.ndarray):
        return tuple(own.flat), own.shape
    return own, (own.terms,) if isinstance(own, RandomField) else own.batch_shape


def _converted(given: Any) -> Distribution | RandomField | np.ndarray:
    if isinstance(given, Distribution | RandomField):
        return given
    if is_scipy(given):
        return from_scipy(given)
    if is_numpyro(given):
        return from_numpyro(given)
    if isinstance(given, list | tuple | np.ndarray) and np.size(given):
        members = np.array(given, object)
        for index in np.ndindex(members.shape):
            members[index] = each = _converted(members[index])
            if not isinstance(each, Distribution) or each.batch_shape:
                raise ValueError("each distribution in a list must be of one number.")
        return members
    advice = (
        "Give a joint distribution as its marginals, and its correlation to Inputs."
        if hasattr(given, "rvs")
        else "Put a constant in the model instead."
    )
    raise ValueError(
        "it must be a jaxuq distribution such as Normal, a RandomField, or a univariate "
        f"distribution of SciPy or NumPyro; got {given!r}. {advice}"
    )
