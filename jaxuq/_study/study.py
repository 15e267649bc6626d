"""What a study file says."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import require
from .._inputs.inputs import Inputs
from .._surrogates.process.gaussian_process import MOST_INPUTS
from .limits import Limits
from .messages import blaming
from .schema import Document, Solver
from .sizes import Size
from .variables import Interval, Variable, correlation_matrix


@dataclasses.dataclass(frozen=True)
class Study:
    """A study, as `load_study` has checked it.

    Attributes:
        solver_names: The inputs that the solver sees. Only limits use the others.
        units: The unit of each input and output that has one.
        picture: The report's picture, as an address that holds it.
    """

    path: Path
    text: str
    document: Document
    variables: dict[str, Variable]
    constants: dict[str, float | str]
    sizes: list[Size]
    requirements: list[Limits]
    solver_names: list[str]
    units: dict[str, str]
    picture: str | None

    @property
    def home(self) -> Path:
        return self.path.resolve().parent

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.document.analysis.seed)

    @property
    def solver(self) -> Solver:
        return self.document.solver or Solver()

    @property
    def names(self) -> list[str]:
        return list(self.variables)

    @property
    def size_names(self) -> list[str]:
        """The names that the sizes take as placeholders and as columns."""
        names = (n for size in self.sizes for n in (size.measure.label, size.name))
        return list(dict.fromkeys(names))

    @property
    def limit_names(self) -> set[str]:
        """The inputs and constants that some limit uses."""
        limits = (limit for each in self.requirements for limit in each.sides.values())
        return {name for limit in limits for name in limit.names}

    @property
    def measured(self) -> dict[str, str]:
        """The output that each key such as mesh.measured names."""
        given = {f"{size.key}.measured": size.section.measured for size in self.sizes}
        return {key: output for key, output in given.items() if output}

    @property
    def derivatives(self) -> dict[str, str]:
        """The output that each key such as gradients.mises.E names."""
        return {
            f"gradients.{output}.{name}": derivative
            for output, slopes in self.document.gradients.items()
            for name, derivative in slopes.items()
        }

    @property
    def has_gradients(self) -> bool:
        """Whether each run gives every derivative of every output to assess."""
        given = (
            self.document.gradients.get(name, {}) for name in self.outputs or ["y"]
        )
        return all(slopes.keys() == set(self.solver_names) for slopes in given)

    @property
    def aids(self) -> list[str]:
        """The outputs that only serve the analysis of the others."""
        return [*self.measured.values(), *self.derivatives.values()]

    @property
    def named_outputs(self) -> dict[str, str]:
        """The output that each key outside `[solver]` names."""
        limited = {f"{each.key}.output": each.output for each in self.requirements}
        return limited | self.measured | self.derivatives

    @property
    def outputs(self) -> list[str]:
        """The outputs to assess: those with a limit, or if there are none, all of them."""
        if self.requirements:
            return list(dict.fromkeys(each.output for each in self.requirements))
        return [name for name in self.solver.output_names if name not in self.aids]

    @property
    def columns(self) -> list[str]:
        """The outputs that each run must give. A study that names none has "y"."""
        return list(dict.fromkeys([*(self.outputs or ["y"]), *self.aids]))

    def label(self, name: str) -> str:
        """An input's or an output's name, with its unit."""
        return f"{name} [{self.units[name]}]" if name in self.units else name

    def inputs(self, names: Sequence[str] | None = None) -> Inputs:
        """The joint distribution of these inputs, or of all."""
        whole = self._inputs
        if names is None or list(names) == self.names:
            return whole
        laws, rows = {n: whole[n] for n in names}, [self.names.index(n) for n in names]
        if whole.correlation is None:
            return Inputs(laws)
        return Inputs(laws, _unless_identity(whole.correlation[np.ix_(rows, rows)]))

    @functools.cached_property
    def _inputs(self) -> Inputs:
        laws: dict[str, Any] = {name: each.law for name, each in self.variables.items()}
        with blaming(self.path):
            for name, law in laws.items():
                require(
                    not isinstance(law, Interval),
                    f"inputs.{name} is an interval, which has no probability. Use "
                    "jaxuq bounds, or give it a distribution.",
                )
            require(
                len(laws) <= MOST_INPUTS,
                f"inputs has {len(laws)} entries, and the limit is {MOST_INPUTS}.",
            )
            matrix = correlation_matrix(self.names, self.document.correlation)
            return Inputs(
                laws, _unless_identity(matrix), self.document.correlation_kind
            )


def _unless_identity(matrix: Any) -> Any:
    return matrix if np.count_nonzero(matrix) > len(matrix) else None
