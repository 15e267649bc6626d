"""Sparse polynomial chaos."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np

from ..._errors import as_count, known, require
from ..._inputs.inputs import Inputs, require_inputs
from ..._numerics.resources import tuned_numpy
from ..._runs.meshes import size_count
from ..._runs.runs import Runs
from ...designs._design import per_size
from ..saved import SavedFit
from .basis import ChaosBasis
from .diagnostics import Status
from .equations import Equations
from .marginal import MOST_DEGREE
from .mesh_factors import MeshFactors
from .selection import select
from .surface import ChaosMethod, ChaosSurface, Selection
from .terms import as_terms

MOST_INPUTS = 500
# The number of equations: the runs, times inputs + 1 if they have gradients.
MOST_EQUATIONS = 100_000
MOST_RUNS_TIMES_INPUTS = 10**6
# With fewer equations than this, BLAS threads only wait on each other. Chosen by judgement.
_MOST_ON_ONE_THREAD = 1000


class PolynomialChaos(ChaosMethod):
    """A sparse sum of polynomials that are orthonormal for the inputs, with mesh terms.

    It chooses its terms and its degree from the runs, by corrected leave-one-out error, so
    it needs far fewer runs than a full polynomial if few terms matter. The surrogate has
    the continuum's `.mean`, `.std`, `.sobol_first` and `.sobol_total`. If the runs have
    gradients it fits those too. Prefer `GaussianProcess` for a kink, a jump, or an
    interval on a rare failure. See docs/chaos.md.

    The choice of terms needs the runs' values, so `fit` works under `grad` but not under
    `jit` or `vmap`. There, use `surrogate.refit(runs)`, which keeps the terms.

    Args:
        inputs: The distribution of the solver's inputs, of which there may be 500. The
            runs should be drawn from it, as `designs.latin_hypercube` draws them.
        degree: The greatest total degree to try. The default and the limit is 20.
        order: The solver's order of convergence, or one for each size. It is unused if
            the runs are on one mesh, and then the surrogate keeps that mesh's bias.

    Example:
        >>> inputs = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Uniform(-1, 1)})
        >>> design = uq.designs.space_filling(
        ...     inputs, mesh_sizes=(0.4, 0.2, 0.1), key=jax.random.key(0)
        ... )
        >>> runs = uq.evaluate(lambda x, h: 2 + x[0] + 3 * x[1] + 5 * h**2, design)
        >>> chaos = uq.fit(uq.PolynomialChaos(inputs), runs)
        >>> print(f"{chaos.mean:.3f} {chaos.std:.3f}", chaos.sobol_first.round(3))
        2.000 2.000 [0.25 0.75]
    """

    uses_gradients: ClassVar[bool] = True
    _file_version: ClassVar[int] = 3

    basis: ChaosBasis = eqx.field(repr=False)
    degree: int | None = eqx.field(static=True)
    order: float | tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        inputs: Inputs | ChaosBasis,
        degree: int | None = None,
        order: float | Sequence[float] = 2,
    ) -> None:
        self.degree = (
            None if degree is None else as_count(degree, "degree", 1, MOST_DEGREE)
        )
        self.order = per_size(order, "order")
        if not isinstance(inputs, ChaosBasis):
            require_inputs(inputs)
            require(
                len(inputs) <= MOST_INPUTS,
                f"PolynomialChaos takes at most {MOST_INPUTS} inputs, got {len(inputs)}.",
            )
            inputs = ChaosBasis.of(inputs)
        self.basis = inputs

    def fit(self, runs: Runs) -> ChaosSurface:
        self.basis.require_suits(runs)
        _require_within_limits(runs)
        leaves, tree = jax.tree.flatten((self.basis, runs))
        values = list(map(known, leaves))
        require(
            all(value is not None for value in values),
            "PolynomialChaos chooses its terms from the runs' values, which jit and vmap "
            "hide. Fit once outside them, and call surrogate.refit(runs) inside.",
        )
        basis, concrete = jax.tree.unflatten(tree, values)
        mesh = MeshFactors.of(concrete, self.order)
        equations = Equations.of(basis, mesh, concrete, self.degree or MOST_DEGREE)
        require(
            len(runs) > mesh.leading
            and equations.known.sum(axis=1).min() > mesh.leading + 1,
            f"PolynomialChaos needs more runs than {len(runs)}, so that it can leave one "
            "out. Start with three for each input, or a few with gradients.",
        )
        with tuned_numpy(equations.y.shape[1], _MOST_ON_ONE_THREAD):
            each = [
                select(equations, output, basis.most_degrees, mesh.leading)
                for output in range(len(equations.y))
            ]
            return ChaosSurface.fitted(self, runs, Selection.of(each, mesh))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"basis": self.basis.settings()}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        basis = ChaosBasis.from_settings(settings["basis"])
        return cls(basis, settings["degree"], settings["order"])

    def restore(self, runs: Runs, saved: SavedFit) -> ChaosSurface:
        self.basis.require_suits(runs)
        inputs, outputs = runs.x.shape[1:], runs.y.shape[1:]
        degrees = saved.read("terms", (None, *inputs), int)
        powers = saved.read("powers", (None, size_count(runs)))
        kept = saved.read("kept", (runs.y[0].size, len(degrees), len(powers)), bool)
        status, leading = (
            saved.read("status", outputs, np.int32),
            saved.read("leading", (), int),
        )
        require(
            ((degrees >= 0) & (degrees <= self.basis.most_degrees)).all()
            and not degrees[0].any()
            and len(np.unique(degrees, axis=0)) == len(degrees)
            and 0 < leading <= len(powers)
            and kept[:, 0, :leading].all(),
            "the terms are out of range, repeated, or lack the constant.",
        )
        require(status & ~sum(Status) == 0, "status holds an unknown flag.")
        mesh = MeshFactors(tuple(map(tuple, powers.tolist())), int(leading))
        chosen = tuple(tuple(np.flatnonzero(mask).tolist()) for mask in kept)
        return ChaosSurface(
            self,
            runs,
            saved.read("lower", inputs),
            saved.read("upper", inputs),
            saved.read("mesh_scale", () if runs.h is None else runs.h.shape[1:]),
            saved.read("coefficients", (len(degrees), *outputs)),
            saved.read("mesh_coefficients", (len(degrees), len(powers) - 1, *outputs))
            if len(powers) > 1
            else np.zeros((len(degrees), 0, *outputs)),  # type: ignore[arg-type]
            status,
            Selection(as_terms(degrees), mesh, chosen),
        )


def _require_within_limits(runs: Runs) -> None:
    n, d = runs.x.shape
    equations = n if runs.gradient is None else n * (d + 1)
    require(
        equations <= MOST_EQUATIONS and n * d <= MOST_RUNS_TIMES_INPUTS,
        f"{n:,} runs of {d} inputs are too many for PolynomialChaos. Its limits are "
        f"{MOST_EQUATIONS:,} runs, {MOST_RUNS_TIMES_INPUTS:,} for runs times inputs, and "
        f"with gradients {MOST_EQUATIONS:,} for runs times (inputs + 1). Select fewer runs.",
    )
