"""Polynomials that are orthonormal for the joint distribution of the inputs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._errors import is_traced, listing, require
from ..._inputs.inputs import Inputs
from ..._inputs.special import log
from ..._numerics.arrays import namespace
from ..._runs.runs import Runs
from ...designs._design import refuse_rows
from ..saved import SavedFit
from .marginal import KNOTS, MOST_DEGREE, Coordinate, marginal, tabulated_score


class ChaosBasis(eqx.Module):
    """Independent variables u, one for each input, and each one's orthonormal polynomials.

    A variable is the input's standardised `Coordinate`. Those of correlated inputs are
    normal scores, times the symmetric inverse root of their correlation. Of all the ways
    to make them independent, that leaves each closest to its own input.

    Attributes:
        coordinates, most_degrees, centre, scale, a, b: As in `Marginal`, for each input.
        correlated, discrete: The positions of such inputs.
        tables: One for each input whose coordinate is a `SCORE`.
        whitening: The inverse root, over the correlated inputs.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    coordinates: tuple[int, ...] = eqx.field(static=True)
    most_degrees: tuple[int, ...] = eqx.field(static=True)
    correlated: tuple[int, ...] = eqx.field(static=True)
    discrete: tuple[int, ...] = eqx.field(static=True)
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    a: Float[Array, "d degrees"]
    b: Float[Array, "d degrees"]
    tables: tuple[Float[Array, "3 knots"], ...]
    whitening: Float[Array, "correlated correlated"] | None

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        require(
            not is_traced(inputs),
            "PolynomialChaos needs inputs whose parameters are not traced. For derivatives "
            "by them, fit with fixed inputs and differentiate propagate(surface, inputs).",
        )
        d = len(inputs)
        matrix = (
            np.eye(d) if inputs.correlation is None else np.asarray(inputs.correlation)
        )
        tied = np.count_nonzero(matrix, axis=1) > 1
        with jax.ensure_compile_time_eval():
            laws = list(inputs.distributions)
            each = list(map(marginal, laws, inputs.names, tied))
        values, vectors = np.linalg.eigh(matrix[np.ix_(tied, tied)])
        coordinates, centre, scale, a, b, most_degrees, tables = zip(*each, strict=True)
        arrays: Any = map(np.array, (centre, scale, a, b))
        return cls(
            inputs.names,
            tuple(map(int, coordinates)),
            most_degrees,
            tuple(np.flatnonzero(tied).tolist()),
            tuple(i for i, law in enumerate(laws) if law.discrete),
            *arrays,
            tables=tuple(table for table in tables if table is not None),
            whitening=vectors / np.sqrt(values) @ vectors.T if tied.any() else None,
        )  # type: ignore[misc]

    def settings(self) -> dict[str, Any]:
        """The fields, for a file."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """The inverse of `settings`, which checks every entry."""
        names, saved = tuple(map(str, settings["names"])), SavedFit(0, settings)
        d = len(names)

        def whole(name: str, length: int | None, below: int) -> tuple[int, ...]:
            array = saved.read(name, (length,), int)
            require((array >= 0) & (array < below), f"{name} is out of range.")
            return tuple(array.tolist())

        coordinates = whole("coordinates", d, len(Coordinate))
        correlated = whole("correlated", None, d)
        tables, c = coordinates.count(Coordinate.SCORE), len(correlated)
        return cls(
            names,
            coordinates,
            whole("most_degrees", d, MOST_DEGREE + 1),
            correlated,
            whole("discrete", None, d),
            saved.read("centre", (d,)),
            saved.read("scale", (d,)),
            saved.read("a", (d, MOST_DEGREE)),
            saved.read("b", (d, MOST_DEGREE)),
            tuple(saved.read("tables", (tables, 3, KNOTS))) if tables else (),
            saved.read("whitening", (c, c)) if c else None,
        )

    def require_suits(self, runs: Runs) -> None:
        """Refuse runs of other inputs than these."""
        names = runs.names or self.names
        require(
            runs.x.shape[1] == len(self.names)
            and (names == self.names or set(names) != set(self.names)),
            f"PolynomialChaos has the inputs {listing(self.names)}, but the runs have "
            f"{listing(runs.names or [runs.x.shape[1]])}. Give it the solver's inputs in "
            "the runs' order, as inputs.select(runs.names) does.",
        )
        for i in np.flatnonzero(np.equal(self.coordinates, Coordinate.LOGARITHM)):
            name = self.names[i].replace("{", "{{").replace("}", "}}")
            refuse_rows(
                runs.x[:, i] <= 0,
                f"{name} is not positive in {{}}, though its distribution is. Leave that "
                "out, or correct the distribution.",
            )

    def _standardised(self, i: int, x: Any) -> tuple[Any, Any]:
        """One input's standardised coordinate, and its slope in the input."""
        value, slope = x, 1 + 0 * x
        if self.coordinates[i] == Coordinate.LOGARITHM:
            value, slope = (log if is_traced(x) else np.log)(x), 1 / x
        elif self.coordinates[i] == Coordinate.SCORE:
            table = self.tables[self.coordinates[:i].count(Coordinate.SCORE)]
            value, slope = tabulated_score(table, x)
        return (value - self.centre[i]) * (1 / self.scale[i]), slope / self.scale[i]

    def variables(self, x: Float[Any, " d *batch"]) -> list[Any]:
        """Each independent variable. XLA drops those of a list that are not used."""
        standardised = self._standardised  # Equinox is slow to bind a method.
        u = [standardised(i, x[i])[0] for i in range(len(self.names))]
        if self.whitening is not None:
            scores = namespace(self, x).stack([u[i] for i in self.correlated])
            mixed = _product(self.whitening, scores)
            for row, i in enumerate(self.correlated):
                u[i] = mixed[row]
        return u

    def slopes(
        self, x: Float[Any, "d n"], gradient: Float[Any, "d n m"]
    ) -> tuple[Float[Any, "d n m"], Any]:
        """Gradients by the variables, and where they are known. They are 0 elsewhere."""
        xp = namespace(self, x, gradient)
        rates = xp.stack([self._standardised(i, row)[1] for i, row in enumerate(x)])
        # The polynomials of a discrete input mean nothing between its values.
        continuous = ~np.isin(np.arange(len(x)), self.discrete)[:, None]
        given = xp.isfinite(gradient) & ((rates > 0) & continuous)[..., None]
        slopes = xp.where(given, gradient, 0) / xp.where(rates > 0, rates, 1)[..., None]
        if self.whitening is not None:
            rows = np.array(self.correlated)
            tied = np.isin(np.arange(len(x)), rows)[:, None, None]
            place = np.maximum(np.cumsum(tied) - 1, 0)
            mixed = xp.tensordot(xp.linalg.inv(self.whitening), slopes[rows], 1)
            given = xp.where(tied, given[rows].all(axis=0), given)
            slopes = xp.where(tied, mixed[place], slopes) * given
        return slopes, given

    def polynomials(self, i: Any, u: Any, degree: int) -> list[Any]:
        """ψ[0] to ψ[degree] of variable i, or of a column of variables."""
        found = [1 + 0 * u]
        for k in range(degree):
            new = (u - self.a[i, k]) * found[k] if k else u - self.a[i, 0]
            new = new - self.b[i, k - 1] * found[k - 1] if k else new
            found.append(new * (1 / self.b[i, k]))
        return found

    def derivatives(self, i: Any, u: Any, polynomials: list[Any]) -> list[Any]:
        """The slope in u of each of those."""
        found = [0 * u]
        for k, value in enumerate(polynomials[:-1]):
            new = value + (u - self.a[i, k]) * found[k]
            new = new - self.b[i, k - 1] * found[k - 1] if k else new
            found.append(new / self.b[i, k])
        return found


def _product(matrix: Any, vectors: Any) -> Any:
    if is_traced(matrix, vectors):
        return jax.numpy.matmul(matrix, vectors, precision="highest")
    return matrix @ vectors
