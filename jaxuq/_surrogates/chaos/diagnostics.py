"""Evidence on the quality of a polynomial chaos expansion."""

import enum
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..._display import show_fields
from ..._errors import is_traced
from ..._numerics.arrays import constant, namespace
from .equations import Equations, Solution
from .mesh_factors import MeshFactors
from .search import ROUNDING

# A fit is not sparse if its error is this share of the output's standard deviation. Chosen
# by judgement: it leaves 4% of the variance unplaced, and each Sobol index as unsure.
_MOST_ERROR = 0.2
# Derived: runs of order 1 on meshes that halve, fitted as order 2, make the later terms in
# h 0.46 of the first on the coarsest mesh. Kammer calls 0.1 small.
_MOST_LATER = 0.25
# Those terms count only if one of them is this many standard errors from zero.
_STANDARD_ERRORS = 4.0
# Runs whose standard deviation in some input is below this share of the input's own do not
# cover it. Chance does that to ten random runs once in four thousand times.
_LEAST_SPREAD, _RUNS_TO_SPREAD = 0.33, 10
# A table shows this many terms.
_MOST_SHOWN = 12


class Status(enum.IntFlag):
    """What went wrong in a fit. The numbers are stored in files, and never change."""

    OK = 0
    NOT_SPARSE = 1
    NOT_ASYMPTOTIC = 2
    NARROW_RUNS = 4


PROBLEMS = {
    Status.NOT_SPARSE: "The response is not sparse enough for these runs: the error of "
    f"leaving one out is over {_MOST_ERROR:.0%} of its standard deviation, so the moments "
    "and Sobol indices cannot be relied on. Add runs or gradients, allow a higher degree, "
    "or for a kink or a jump use GaussianProcess.",
    Status.NOT_ASYMPTOTIC: "The mesh error does not follow h^order: the order is wrong, "
    "or the meshes are too coarse. Check it with verify_order, or add a finer mesh.",
    Status.NARROW_RUNS: "The runs cover too little of some input's distribution, so the "
    "moments and Sobol indices are extrapolated. Draw the runs from the same inputs.",
}


class ChaosDiagnostics(eqx.Module):
    """How well an expansion fits. With m outputs, arrays end in an axis of length m.

    Attributes:
        terms: The name of each term, such as "P2(E)*P1(L)", where P2 is the orthonormal
            polynomial of degree 2.
        coefficients: One for each term, in the continuum.
        residuals: The output minus the fit, at each run.
        rmse: The root mean square of `residuals`.
        loo_residuals: Each run's residual when it and its gradient are left out of a fit of
            the same terms. It is NaN for a run that the fit cannot do without.
        loo_error: The root mean square of `loo_residuals`.
        relative_error: `loo_error`, corrected for few runs, over the output's standard
            deviation. The runs also chose the terms, so the true error is usually larger.
        mesh_error: The root mean square of the fitted error of the coarsest mesh. It is
            None if no size was refined, and then the expansion keeps its mesh's bias.
        status: 0, or a sum of flags that `problems` puts in words.
        gradient_problems: Where the runs' gradients are missing, or disagree with their
            values. `problems` includes these.
    """

    terms: tuple[str, ...] = eqx.field(static=True)
    coefficients: Float[Array, " terms *m"]
    residuals: Float[Array, " n *m"]
    rmse: Float[Array, "*m"]
    loo_residuals: Float[Array, " n *m"]
    loo_error: Float[Array, "*m"]
    relative_error: Float[Array, "*m"]
    mesh_error: Float[Array, "*m"] | None
    status: Int[Array, "*m"]
    gradient_problems: tuple[str, ...] = eqx.field(static=True)

    __repr__ = show_fields

    @property
    def problems(self) -> tuple[str, ...]:
        """What went wrong with any output, in words."""
        found = Status(int(np.bitwise_or.reduce(np.asarray(self.status), axis=None)))
        return (*(PROBLEMS[problem] for problem in found), *self.gradient_problems)

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return repr(self)
        order = np.argsort(-np.abs(self.coefficients[1:]), kind="stable") + 1
        shown = [0, *order[: _MOST_SHOWN - 1]]
        width = max(len("term"), *(len(self.terms[i]) for i in shown))
        lines = [f"{'term':<{width}} {'coefficient':>13}"]
        lines += [
            f"{self.terms[i]:<{width}} {self.coefficients[i]:>13.7g}" for i in shown
        ]
        if rest := len(self.terms) - len(shown):
            lines.append(f"and {rest} smaller terms")
        lines.append(
            f"rms residual {self.rmse:.3g}, leave-one-out {self.loo_error:.3g}, "
            f"relative error {self.relative_error:.3g}"
        )
        lines.append(
            "No mesh size was refined, so any mesh error remains."
            if self.mesh_error is None
            else f"rms error of the coarsest mesh {self.mesh_error:.3g}"
        )
        return "\n".join([*lines, *self.problems])


def norm(values: Any, axis: int) -> Any:
    """The root of a sum of squares that neither overflow nor underflow."""
    xp = namespace(values)
    size = constant(xp.abs(values).max(axis=axis, keepdims=True, initial=0))
    squares = ((values / xp.where(size > 0, size, 1)) ** 2).sum(axis=axis)
    return size.squeeze(axis) * xp.sqrt(xp.where(squares > 0, squares, 1))


def judge(
    mesh: MeshFactors,
    equations: Equations,
    solution: Solution,
    orthonormal: Float[Any, "terms factors m"],
    coefficients: Float[Any, "terms factors m"],
) -> dict[str, Any]:
    """The arrays of `ChaosDiagnostics` that a fit gives, each ending in an axis of outputs.

    The two tables of coefficients are for orthonormal mesh factors, and for powers of h.
    """
    xp, n = namespace(solution), solution.residuals.shape[1]
    checked = xp.isfinite(solution.loo_residuals)
    count = checked.sum(axis=1)
    loo = norm(xp.where(checked, solution.loo_residuals, 0), 1)
    loo = loo / xp.sqrt(xp.where(count > 0, count, np.nan))
    rounding = 100 * ROUNDING * xp.abs(equations.y).max(axis=1)
    error = loo * xp.sqrt(solution.correction)
    spread = xp.maximum(
        xp.hypot(norm(coefficients[1:, 0], 0), error), rounding / _MOST_ERROR**2
    )
    relative = error / xp.where(spread == 0, 1, spread)
    first = norm(coefficients[:, 1 : mesh.leading].sum(axis=1), 0)
    later = norm(coefficients[:, mesh.leading :].sum(axis=1), 0)
    chance = _STANDARD_ERRORS * error / np.sqrt(n) + rounding
    seen = xp.abs(orthonormal[:, mesh.leading :]).max(axis=(0, 1), initial=0) > chance
    # With gradients a few runs may do, and those may lie close in some input by chance.
    covered = equations.values[1].std(axis=1).min() > _LEAST_SPREAD
    excused = equations.slopes is not None and n < _RUNS_TO_SPREAD
    flags = {
        Status.NOT_SPARSE: ~(relative <= _MOST_ERROR),
        Status.NOT_ASYMPTOTIC: (later > _MOST_LATER * first) & seen,
        Status.NARROW_RUNS: ~(covered | excused),
    }
    status = sum(flag.value * found for flag, found in flags.items())
    bias = norm(coefficients[:, 1:].sum(axis=1), 0)
    return dict(
        residuals=solution.residuals.T,
        rmse=norm(solution.residuals, 1) / np.sqrt(n),
        loo_residuals=solution.loo_residuals.T,
        loo_error=loo,
        relative_error=relative,
        mesh_error=bias if len(mesh.powers) > 1 else None,
        status=xp.asarray(status, np.int32),
    )
