"""The surrogate that `PolynomialChaos` fits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._errors import known, listing, require, require_float64, warn
from ..._numerics.arrays import constant, namespace
from ..._runs.agreement import gradient_problems
from ..._runs.runs import Runs, require_usable
from ..surrogate import FitMethod, Surrogate
from .basis import ChaosBasis
from .diagnostics import PROBLEMS, ChaosDiagnostics, Status, judge, norm
from .equations import Equations, solve
from .indices import first_variances, total_variances
from .mesh_factors import MeshFactors
from .terms import Factors, Rows, Term, as_degrees, as_terms, expansion


class ChaosMethod(FitMethod):
    """What a surface needs of `PolynomialChaos`."""

    basis: eqx.AbstractVar[ChaosBasis]


class Selection(NamedTuple):
    """The terms that a search chose. It is static, so that a refit can be traced.

    Attributes:
        terms: Those of any output, lowest degree first.
        chosen: For each output, the places of its own in a table of terms by mesh factors.
    """

    terms: tuple[Term, ...]
    mesh: MeshFactors
    chosen: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, each: Sequence[Rows], mesh: MeshFactors) -> Self:
        rows = np.vstack(each).astype(int)
        keys = np.c_[rows[:, :-1].sum(axis=1), -rows[:, :-1]]
        keys, term = np.unique(keys, axis=0, return_inverse=True)
        places = term.ravel() * len(mesh.powers) + rows[:, -1]
        parts = np.split(places, np.cumsum([len(own) for own in each])[:-1])
        chosen = tuple(tuple(sorted(part.tolist())) for part in parts)
        return cls(as_terms(-keys[:, 1:]), mesh, chosen)

    @property
    def kept(self) -> Bool[np.ndarray, "m terms factors"]:
        """`chosen` as a mask."""
        kept = np.zeros(
            (len(self.chosen), len(self.terms), len(self.mesh.powers)), bool
        )
        for mask, places in zip(kept, self.chosen, strict=True):
            mask.flat[list(places)] = True
        return kept

    def fitted(self, basis: ChaosBasis, runs: Runs) -> tuple[Any, dict[str, Any]]:
        """The coefficient of each term and power of h, and the arrays of the diagnostics."""
        degrees, kept = as_degrees(self.terms, len(basis.names)), self.kept
        equations = Equations.of(basis, self.mesh, runs, max(degrees.max(), 1))
        xp, counts = namespace(equations), kept.sum(axis=(1, 2))
        used = np.arange(counts.max()) < counts[:, None]
        term, factor = np.zeros((2, *used.shape), int)
        term[used], factor[used] = np.nonzero(kept)[1:]
        every = Factors.of(np.c_[degrees, np.zeros(len(degrees), int)])
        own = Factors(every.variables[term], every.degrees[term], factor)
        solution = solve(equations, own, used)
        place = np.maximum(np.cumsum(kept.reshape(len(kept), -1), axis=1) - 1, 0)
        table = xp.take_along_axis(solution.coefficients, place, axis=1)
        orthonormal = (table.reshape(kept.shape) * kept).transpose(1, 2, 0)
        table = equations.mixing.T @ orthonormal
        evidence = judge(
            self.mesh, *constant((equations, solution, orthonormal, table))
        )
        if runs.y.ndim == 1:
            return jax.tree.map(lambda each: each[..., 0], (table, evidence))  # type: ignore[no-any-return]
        return table, evidence


class ChaosSurface(Surrogate):
    """y = Σ c Ψ(x) + Σ c' Ψ(x) h^q, where the Ψ are orthonormal for the inputs.

    The first sum is the continuum, so its coefficients give that one's moments and Sobol
    indices with no sampling. With m outputs, the coefficients and `status` end in an
    axis of length m.

    Attributes:
        runs: The runs that it was fitted to.
        lower: The least value of each input in the runs.
        upper: The greatest value of each input in the runs.
        mesh_scale: The coarsest of each size, which h is divided by.
        coefficients: One for each row of `terms`. The first is the mean.
        mesh_coefficients: One for each term and each row of `mesh_powers`.
        status: 0, or a sum of flags that `diagnostics.problems` puts in words.
    """

    method: ChaosMethod = eqx.field(repr=False)
    runs: Runs = eqx.field(repr=False)
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    mesh_scale: Float[Array, "*sizes"]
    coefficients: Float[Array, " terms *m"]
    mesh_coefficients: Float[Array, "terms powers *m"]
    status: Int[Array, "*m"]
    _selection: Selection = eqx.field(static=True, repr=False)

    @classmethod
    def fitted(cls, method: ChaosMethod, runs: Runs, selection: Selection) -> Self:
        """The least-squares fit of chosen terms, with a warning for each problem."""
        table, evidence = selection.fitted(method.basis, runs)
        if (status := known(evidence["status"])) is not None:
            for problem in Status(int(np.bitwise_or.reduce(status, axis=None))):
                outputs = np.flatnonzero(status & problem)
                warn(f"Output {listing(outputs)}: " * status.ndim + PROBLEMS[problem])
        box = runs.x.min(axis=0), runs.x.max(axis=0)
        scale: Any = np.ones(()) if runs.h is None else runs.h.max(axis=0)
        arrays = table[:, 0], table[:, 1:], evidence["status"]
        return cls(method, runs, *box, scale, *arrays, selection)

    def refit(self, runs: Runs) -> Self:
        """The same terms, fitted to other runs of the same inputs, outputs and meshes.

        Nothing is chosen, so unlike `fit` this works under `jit` and `vmap`.

        Args:
            runs: More runs than there are terms, counting each derivative as one.

        Returns:
            A new surrogate, which is differentiable in the runs.
        """
        require_float64("Fitting a surrogate")
        require_usable(runs)
        shapes = [
            (r.x.shape[1:], r.y.shape[1:], None if r.h is None else r.h.shape[1:])
            for r in (runs, self.runs)
        ]
        require(
            shapes[0] == shapes[1],
            "refit needs runs with the same inputs, outputs and mesh sizes as the first.",
        )
        self.method.basis.require_suits(runs)
        self._selection.mesh.require_suits(runs)
        each = 1 if runs.gradient is None else 1 + runs.x.shape[1]
        terms = max(map(len, self._selection.chosen))
        require(
            len(runs) * each > terms,
            f"{len(runs)} runs are too few for the {terms} terms that were chosen.",
        )
        for problem in gradient_problems(runs):
            warn(problem)
        return self.fitted(self.method, runs, self._selection)

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.runs.names or self.method.basis.names

    @property
    def terms(self) -> Int[np.ndarray, "terms d"]:
        """The degree of each term in each input, lowest first."""
        return as_degrees(self._selection.terms, len(self.method.basis.names))

    @property
    def degree(self) -> int:
        """The greatest total degree of any term."""
        return int(self.terms.sum(axis=1).max())

    @property
    def mesh_powers(self) -> Float[np.ndarray, "powers sizes"]:
        """The power of each size, in each of the factors that multiply the mesh terms."""
        return np.array(self._selection.mesh.powers)[1:]

    @property
    def _columns(self) -> Float[Array, "terms m"]:
        require(
            self.lower.ndim == 1 and self.coefficients.ndim == self.runs.y.ndim,
            "This is a batch of surrogates from vmap. Take its statistics inside the vmap.",
        )
        return self.coefficients.reshape(len(self.coefficients), -1)

    @property
    def mean(self) -> Float[Array, "*m"]:
        """The mean of the continuum."""
        return self._columns[0].reshape(self.runs.y.shape[1:])[()]

    @property
    def std(self) -> Float[Array, "*m"]:
        """The standard deviation of the continuum."""
        return norm(self._columns[1:], 0).reshape(self.runs.y.shape[1:])[()]

    @property
    def sobol_first(self) -> Float[Array, "*m d"]:
        """The share of the continuum's variance that knowing each input would remove.

        For a correlated input this includes what it tells of the others.
        """
        return self._shares(first_variances)

    @property
    def sobol_total(self) -> Float[Array, "*m d"]:
        """The share that would remain if all the inputs but that one were known.

        For a correlated input this may be below its first-order index.
        """
        return self._shares(total_variances)

    def _shares(self, variances: Callable[..., Any]) -> Any:
        """They are NaN for an output that does not vary."""
        std = norm(self._columns[1:], 0)
        unit = self._columns / namespace(std).where(std > 0, std, np.nan)
        shares = variances(self.method.basis, self._selection.terms, unit)
        return shares.T.reshape(*self.runs.y.shape[1:], -1)

    @property
    def diagnostics(self) -> ChaosDiagnostics:
        """The terms and the leave-one-out errors, computed on each access."""
        names = self.input_names
        return ChaosDiagnostics(
            terms=tuple(
                "*".join(f"P{k}({names[i]})" for i, k in term) or "1"
                for term in self._selection.terms
            ),
            coefficients=self.coefficients,
            gradient_problems=gradient_problems(self.runs),
            **self._selection.fitted(self.method.basis, self.runs)[1],
        )

    def arrays(self) -> dict[str, Any]:
        arrays = super().arrays()
        selection: Any = arrays.pop("_selection")
        powers, leading = map(np.array, selection.mesh)
        kept = selection.kept.astype(int)
        return arrays | dict(
            terms=self.terms, powers=powers, leading=leading, kept=kept
        )

    def predict(
        self, x: Float[Array, " d"], h: Float[Array, "*sizes"] | None
    ) -> Float[Array, "*m"]:
        terms, mesh, _ = self._selection
        coefficients = jnp.asarray(self.coefficients)
        if h is not None and len(mesh.powers) > 1:
            factors = mesh.at(jnp.atleast_1d(h / self.mesh_scale))
            for j, factor in enumerate(factors[1:]):
                coefficients = coefficients + factor * self.mesh_coefficients[:, j]
        return expansion(self.method.basis, terms, coefficients, x)
