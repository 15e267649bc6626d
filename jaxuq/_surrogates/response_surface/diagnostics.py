"""Evidence on the quality of a response surface."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._display import show_fields
from ..._errors import is_traced, known
from ..._numerics.linear import factor, left_out
from ..._runs.agreement import gradient_problems
from ..._runs.runs import Runs
from ..._runs.sizes import size_labels
from ..coding import code
from .basis import Basis
from .equations import Equations, Scaling, equations, gaps_differ
from .regression import Solution, Status, jacobian, predictions, t_test
from .triples import Triple, central_triple

PROBLEMS = {
    Status.RANK_DEFICIENT: "The design is rank-deficient, so the coefficients are NaN.",
    Status.POLE: "The fit failed: its denominator has a pole between h = 0 and the "
    "coarsest mesh. Use finer meshes, a smaller denominator, or Richardson.",
    Status.NOT_CONVERGED: "Levenberg-Marquardt did not converge. Use fewer terms in h, "
    "or Richardson.",
    Status.MIXED_MESHES: "The runs are on several meshes, but Polynomial ignores h and "
    "averages their biases. Use Richardson or Rational, or runs.select one mesh.",
    Status.ILL_CONDITIONED: "The design is nearly rank-deficient, so small errors in the "
    "runs grow a millionfold. Spread the runs, or use fewer terms.",
    Status.BAD_RUNS: "The runs hold NaN, infinity or h <= 0, so the coefficients are NaN.",
}

# The paper gives no limits. It accepts ratios 3% apart and rejects them at 24%, and
# these were chosen by judgement between the two.
_SMALL_R1 = 0.1
_SAME_RATIO = 0.1
_CAVEAT = (
    " This check can pass on a wrong answer, since a fit with two terms in h matches "
    "three meshes by construction."
)
_UNCHECKED = "Not checked: that takes an output that changes over three meshes."
_VERDICTS = (
    "Indeterminate: the meshes are outside the asymptotic range, or the order is wrong.",
    "First order: the leading term in h explains the runs, as in the asymptotic range.",
    "Second order: two terms in h explain the runs, but the second is not small, so the "
    "meshes are coarse." + _CAVEAT,
)


class SurfaceDiagnostics(eqx.Module):
    """How well a response surface fits. With m outputs, arrays end in an axis of length m.

    A solver has no random noise, so the t-tests compare each term with the lack of fit.
    With k sizes, each is checked separately, so the fields from `r1` to `consistent_order`
    start with an axis of length k.

    Attributes:
        terms: The name of each term.
        coefficients, std_errors, t_values, p_values, kept: One for each term.
        residuals: The output minus the fit, at each run.
        rmse: Their root mean square.
        loo_residuals: The same with each run, and its gradient, left out of the fit; to
            first order for a rational surface. It is NaN for a run that the fit cannot do without.
        loo_error: Their root mean square, an estimate of the error between runs.
        r1: The later terms in h divided by the first, on the coarsest mesh (Kammer eq. 20).
        r2: (y1 - y2) / (y2 - y3) from the runs on the three finest meshes, coarsest
            first (eq. 25). It is NaN with fewer meshes, or if x or h is traced.
        r2_hat, r2_hat_first: The same from the surface, and from its first term in h.
        consistent_order: 1 or 2 where the paper's check passes at that order, else 0.
        close_to_linear: Whether Levenberg-Marquardt moved the linearised fit by less
            than one standard error.
        status: 0, or a sum of flags that `problems` puts in words.
        sizes: The name of each size, if the runs have an axis of them.
        gradient_problems: Where the runs' gradients are missing, or disagree with their
            values. `problems` includes these.
    """

    terms: tuple[str, ...] = eqx.field(static=True)
    coefficients: Float[Array, " terms *m"]
    std_errors: Float[Array, " terms *m"]
    t_values: Float[Array, " terms *m"]
    p_values: Float[Array, " terms *m"]
    kept: Bool[Array, " terms *m"]
    residuals: Float[Array, " n *m"]
    rmse: Float[Array, "*m"]
    loo_residuals: Float[Array, " n *m"]
    loo_error: Float[Array, "*m"]
    r1: Float[Array, "..."]
    r2: Float[Array, "..."]
    r2_hat: Float[Array, "..."]
    r2_hat_first: Float[Array, "..."]
    consistent_order: Int[Array, "..."]
    close_to_linear: Bool[Array, "*m"]
    status: Int[Array, "*m"]
    sizes: tuple[str, ...] = eqx.field(static=True, default=())
    gradient_problems: tuple[str, ...] = eqx.field(static=True, default=())

    __repr__ = show_fields

    @property
    def pole(self) -> Bool[Array, "*m"]:
        """Whether the denominator reaches zero between h = 0 and the coarsest mesh."""
        return self.status & Status.POLE.value > 0

    @property
    def problems(self) -> tuple[str, ...]:
        """What went wrong in any output, with the fix."""
        found = Status(int(np.bitwise_or.reduce(np.asarray(self.status), axis=None)))
        return (*(PROBLEMS[problem] for problem in found), *self.gradient_problems)

    @property
    def verdict(self) -> str:
        """The paper's reading of r1 and r2, on a line for each size and output.

        Passing is necessary for trust in the extrapolation, but not sufficient.
        """
        fields = np.broadcast_arrays(self.status, self.r2_hat, self.consistent_order)
        lines = [
            " ".join(PROBLEMS[problem] for problem in Status(int(status)))
            or (_UNCHECKED if np.isnan(r) else _VERDICTS[k])
            for status, r, k in zip(*map(np.ravel, fields), strict=True)
        ]
        return "\n".join(self._by_size(lines))

    def _by_size(self, lines: list[str]) -> list[str]:
        """Start each size's lines with its name."""
        if not self.sizes:
            return lines
        names = np.repeat(self.sizes, len(lines) // len(self.sizes))
        return [f"{name}: {line}" for name, line in zip(names, lines, strict=True)]

    def __str__(self) -> str:
        if is_traced(self) or self.status.ndim > 1:
            return repr(self)
        if self.status.ndim:
            each = (
                jax.tree.map(lambda x, i=i: x[..., i], self)
                for i in range(len(self.status))
            )
            return "\n\n".join(f"Output {i}\n{one}" for i, one in enumerate(each))
        width = max(map(len, (*self.terms, "term")))
        lines = [f"{'term':<{width}} {'coefficient':>13} {'t':>10} {'p':>9}"]
        columns = map(
            np.asarray, (self.coefficients, self.t_values, self.p_values, self.kept)
        )
        for name, value, t, p, kept in zip(self.terms, *columns, strict=True):
            cells = (
                f"{value:>13.7g} {t:>10.3g} {p:>9.2g}" if kept else f"{'pruned':>13}"
            )
            lines.append(f"{name:<{width}} {cells}")
        lines.append(
            f"rms residual {self.rmse:.3g}, leave-one-out {self.loo_error:.3g}"
        )
        ratios = [
            f"r1 {r1:.3g}, r2 {r2:.4g}, fitted r2 {fitted:.4g}"
            for r1, r2, fitted in np.broadcast(self.r1, self.r2, self.r2_hat)
        ]
        return "\n".join(
            [*lines, *self._by_size(ratios), self.verdict, *self.gradient_problems]
        )


def diagnose(
    basis: Basis, runs: Runs, scaling: Scaling, solution: Solution
) -> SurfaceDiagnostics:
    """Every diagnostic of a fit."""
    triples: list[Triple | None] = [None] * scaling.mesh_scale.size
    if basis.mesh_terms:
        x, h = known(runs.x), known(runs.h)
        if x is not None and h is not None:
            coded, h = code(x, x.min(0), x.max(0)), h.reshape(len(h), -1)
            triples = [
                central_triple(coded, h, j, basis.degree) for j in range(len(triples))
            ]
    return _diagnose(
        basis,
        runs,
        scaling,
        solution,
        triples,
        gaps_differ(runs),
        gradient_problems(runs),
    )


@eqx.filter_jit
def _diagnose(
    basis: Basis,
    runs: Runs,
    scaling: Scaling,
    solution: Solution,
    triples: list[Triple | None],
    apart: bool,
    problems: tuple[str, ...],
) -> SurfaceDiagnostics:
    system = equations(basis, runs, scaling, apart)
    scale = scaling.mesh_scale

    def one_output(own: Equations, coefficients: Array, kept: Array) -> dict[str, Any]:
        above, below, y = own.masked()
        misfit, size = y - predictions(coefficients, above, below), jnp.abs(y).max()
        factored = factor(jacobian(coefficients, above, below), kept)
        errors, t, p = t_test(
            factored, coefficients, misfit, kept, size, own.known.sum()
        )
        loo = left_out(factored.q, misfit, len(runs))
        y, residuals = y[: len(runs)], misfit[: len(runs)]
        checks = [
            _mesh_checks(basis, scale.ravel(), coefficients, y, size, triple)
            for size, triple in enumerate(triples)
        ]
        return dict(
            std_errors=errors,
            t_values=t,
            p_values=p,
            residuals=residuals,
            rmse=jnp.sqrt(jnp.mean(residuals**2)),
            loo_residuals=loo,
            loo_error=jnp.sqrt(jnp.nanmean(loo**2)),
            **jax.tree.map(lambda *each: jnp.stack(each).reshape(scale.shape), *checks),
        )

    return SurfaceDiagnostics(
        terms=basis.names(runs.names, size_labels(runs)),
        sizes=size_labels(runs) if scale.ndim else (),
        coefficients=solution.coefficients,
        kept=solution.kept,
        close_to_linear=solution.close_to_linear,
        status=solution.status,
        gradient_problems=problems,
        **system.each_output(one_output, solution.coefficients, solution.kept),
    )


def _mesh_checks(
    basis: Basis,
    mesh_scale: Float[Array, " k"],
    coefficients: Float[Array, " terms"],
    y: Float[Array, " n"],
    size: int,
    triple: Triple | None,
) -> dict[str, Array]:
    powers = np.array(basis.powers(size))
    lowest = powers[powers > 0].min(initial=np.inf)
    first = jnp.where(powers <= lowest, coefficients, 0)
    x = jnp.zeros(basis.dimension) if triple is None else jnp.asarray(triple.x)
    r1 = r2 = r2_hat = r2_hat_first = jnp.array(jnp.nan)

    if basis.mesh_terms > 1:
        limit = basis.value(coefficients, x, None)
        coarsest = jnp.eye(len(mesh_scale))[size]
        leading = basis.value(first, x, coarsest) - limit
        r1 = (basis.value(coefficients, x, coarsest) - limit) / leading - 1

    def ratio(values: Array) -> Array:
        return (values[2] - values[1]) / (values[1] - values[0])

    if triple is not None:
        on_meshes = jax.vmap(basis.value, (None, None, 0))
        r2 = ratio(triple.weights @ y)
        r2_hat = ratio(on_meshes(coefficients, x, triple.h / mesh_scale))
        r2_hat_first = ratio(on_meshes(first, x, triple.h / mesh_scale))

    def matches(estimate: Array) -> Array:
        return jnp.abs(estimate - r2) <= _SAME_RATIO * jnp.abs(r2)

    large = jnp.abs(r1) > _SMALL_R1
    order = jnp.where(large, 2 * matches(r2_hat), 1 * matches(r2_hat_first))
    return dict(
        r1=r1,
        r2=r2,
        r2_hat=r2_hat,
        r2_hat_first=r2_hat_first,
        consistent_order=jnp.where(r2 > 0, order, 0),
    )
