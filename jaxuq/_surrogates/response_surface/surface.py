"""The response surface behind `Polynomial`, `Richardson` and `Rational`."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..._errors import as_confidence, known, listing, require, warn
from ..._numerics.linear import MOST_CONDITION, dependence
from ..._runs.meshes import SAME_MESH, meshes
from ..._runs.runs import Runs
from ..._runs.sizes import require_separable, size_labels
from ..coding import code
from ..saved import SavedFit
from ..surrogate import FitMethod, Surrogate
from .basis import Basis
from .diagnostics import PROBLEMS, SurfaceDiagnostics, diagnose
from .equations import Equations, Scaling, equations, gaps_differ
from .regression import Solution, Status, flag, linearised, solve

MOST_TERMS = 3000
MOST_ENTRIES = 10**8
# A condition number above this is warned of. Chosen by judgement.
_WORRYING_CONDITION = 1e6


class SurfaceMethod(FitMethod):
    """A least-squares fit of a fixed set of terms."""

    uses_gradients: ClassVar[bool] = True
    prune: eqx.AbstractVar[bool]
    significance: eqx.AbstractVar[float]

    @abc.abstractmethod
    def basis(self, dimension: int) -> Basis:
        """The terms, for this number of inputs."""

    def _set_pruning(self, prune: bool, significance: float) -> None:
        require(isinstance(prune, bool), f"prune must be True or False, got {prune!r}.")
        self.prune = prune
        self.significance = as_confidence(significance, "significance")

    def fit(self, runs: Runs) -> "ResponseSurface":
        basis = self.basis(runs.x.shape[1])
        _require_enough(self, basis, runs)
        # Keep the caller's runs, which may be concrete where jit's copy would be traced.
        scaling, solution = _fit_arrays(self, runs, gaps_differ(runs))
        surface = ResponseSurface(self, runs, *scaling, *solution)
        if (status := known(surface.status)) is not None:
            found = Status(int(np.bitwise_or.reduce(status, axis=None)))
            if Status.RANK_DEFICIENT in found:
                raise ValueError(_explain_rank(surface))
            for problem in found:
                outputs = np.flatnonzero(status & problem)
                warn(f"Output {listing(outputs)}: " * status.ndim + PROBLEMS[problem])
        return surface

    def restore(self, runs: Runs, saved: SavedFit) -> "ResponseSurface":
        inputs, outputs = runs.x.shape[1:], runs.y.shape[1:]
        basis = self.basis(*inputs)
        _require_an_order_each(self, basis, runs)
        terms = (basis.size, *outputs)
        surface = ResponseSurface(
            self,
            runs,
            saved.read("lower", inputs),
            saved.read("upper", inputs),
            saved.read("mesh_scale", () if runs.h is None else runs.h.shape[1:]),
            saved.read("coefficients", terms),
            saved.read("kept", terms, bool),
            saved.read("close_to_linear", outputs, bool),
            saved.read("status", outputs, np.int32),
        )
        require(
            (surface.lower <= surface.upper).all() and (surface.mesh_scale > 0).all(),
            "the box is reversed, or mesh_scale is not positive.",
        )
        require(surface.status & ~sum(Status) == 0, "status holds an unknown flag.")
        return surface


class ResponseSurface(Surrogate):
    """A polynomial in the inputs, times or over a power series in the mesh size.

    Inputs are coded to run from -1 at `lower` to 1 at `upper`, and h is divided by
    `mesh_scale`, so the coefficients do not depend on their units. With m outputs, the
    last four attributes end in an axis of length m.

    Attributes:
        mesh_scale: The coarsest mesh size, or the coarsest of each size.
        coefficients: One for each of `diagnostics.terms`. The first is β0, the continuum
            value at the middle of the box.
        kept: False for a term that pruning dropped.
        close_to_linear, status: As in `diagnostics`.
    """

    method: SurfaceMethod = eqx.field(static=True)
    runs: Runs = eqx.field(repr=False)
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    mesh_scale: Float[Array, "*sizes"]
    coefficients: Float[Array, " terms *m"]
    kept: Bool[Array, " terms *m"]
    close_to_linear: Bool[Array, "*m"]
    status: Int[Array, "*m"]

    @property
    def basis(self) -> Basis:
        return self.method.basis(self.lower.shape[-1])

    @property
    def diagnostics(self) -> SurfaceDiagnostics:
        """t-tests, leave-one-out errors and mesh checks, computed on each access."""
        solution = Solution(
            self.coefficients, self.kept, self.close_to_linear, self.status
        )
        return diagnose(self.basis, self.runs, self._scaling, solution)

    @property
    def _scaling(self) -> Scaling:
        return Scaling(self.lower, self.upper, self.mesh_scale)

    def predict(
        self, x: Float[Array, " d"], h: Float[Array, "*sizes"] | None
    ) -> Float[Array, "*m"]:
        size = None if h is None else jnp.atleast_1d(h / self.mesh_scale)
        return self.basis.value(
            self.coefficients, code(x, self.lower, self.upper), size
        )


@eqx.filter_jit
def _fit_arrays(
    method: SurfaceMethod, runs: Runs, apart: bool
) -> tuple[Scaling, Solution]:
    runs = jax.tree.map(lambda leaf: leaf.astype(float), runs)
    basis = method.basis(runs.x.shape[1])
    h = jnp.ones(1) if runs.h is None else runs.h
    scaling = Scaling(runs.x.min(0), runs.x.max(0), h.max(0))
    system = equations(basis, runs, scaling, apart)
    significance = method.significance if method.prune else None
    refine = getattr(method, "refine", True)
    mixed = (basis.mesh_terms == 0) & (h < scaling.mesh_scale * (1 - SAME_MESH)).any()
    # At each point, the continuum and the denominator must be told apart by h alone.
    below = system.below[: len(runs)]
    spread = dependence(jnp.hstack([jnp.ones((len(runs), 1)), below])).condition

    def one_output(own: Equations) -> Solution:
        solution = solve(basis, own, significance, refine)
        condition = dependence(own.masked()[0]).condition
        singular = ~(jnp.maximum(condition, spread) < MOST_CONDITION)
        bad = ~(jnp.isfinite(own.y).all() & jnp.isfinite(runs.x).all() & (h > 0).all())
        status = (
            solution.status
            | flag(singular, Status.RANK_DEFICIENT)
            | flag(condition > _WORRYING_CONDITION, Status.ILL_CONDITIONED)
            | flag(mixed, Status.MIXED_MESHES)
            | flag(bad, Status.BAD_RUNS)
        )
        unusable = status & (Status.RANK_DEFICIENT | Status.BAD_RUNS).value > 0
        spoilt = lax.stop_gradient(jnp.where(unusable, jnp.nan, 0))
        return solution._replace(
            coefficients=solution.coefficients + spoilt, status=status
        )

    return scaling, system.each_output(one_output)


def _require_enough(method: SurfaceMethod, basis: Basis, runs: Runs) -> None:
    name = type(method).__name__
    # Nonlinear or pruned outputs each have a matrix of their own.
    apart = basis.denominator or method.prune or gaps_differ(runs)
    copies = runs.y[0].size if apart else 1
    each = 1 if runs.gradient is None else 1 + basis.dimension
    require(
        basis.size <= MOST_TERMS
        and basis.size * len(runs) * each * copies <= MOST_ENTRIES,
        f"{name} has {basis.size:,} terms for {len(runs):,} runs. The limits are "
        f"{MOST_TERMS:,} terms, and {MOST_ENTRIES:.0e} for terms times runs (times "
        "inputs + 1, with gradients; times outputs, if rational or pruned). Lower "
        "degree, or fit fewer outputs at once.",
    )
    if basis.mesh_terms:
        require(
            runs.h is not None,
            f"{name} needs the mesh size h of each run. Give the design mesh_sizes, or "
            "use Polynomial for runs on one mesh.",
        )
        _require_an_order_each(method, basis, runs)
        _require_meshes(name, basis.mesh_terms, runs)
        require_separable(runs)
    least = -(-(basis.size + method.prune) // each)
    if runs.gradient is not None and basis.degree > 1:
        # Curvature shows only along the steps between runs, which must span the inputs.
        least = max(least, basis.dimension + 1)
    require(
        len(runs) >= least,
        f"{name} has {basis.size} terms here, so it needs at least "
        f"{least} runs{' with gradients' * (each > 1)}, but got {len(runs)}. Add runs, or "
        "lower degree.",
    )


def _require_an_order_each(method: SurfaceMethod, basis: Basis, runs: Runs) -> None:
    """One order is not spread over several sizes, whose orders seldom agree."""
    sizes, orders = size_labels(runs), len({0, *(b.size for b in basis.numerator)})
    require(
        not basis.mesh_terms or orders == len(sizes),
        f"{type(method).__name__} has {orders} order(s), but the runs have {len(sizes)} "
        f"size(s): {listing(sizes)}. Use Richardson with one order for each size, such "
        "as order=(2, 1) for two. verify_order(runs).order observes them.",
    )


def _require_meshes(name: str, terms: int, runs: Runs) -> None:
    if (h := known(runs.h)) is None:
        return
    for label, column in zip(size_labels(runs), h.reshape(len(h), -1).T, strict=True):
        count = len(meshes(column)[0])
        fix = f"Add a mesh, or use fewer terms in {label}."
        if h.size > len(h):
            way = (
                "use fewer terms"
                if count > 1
                else "leave it out of h and keep its bias"
            )
            fix = f"Add runs that change {label}, or {way}."
        require(
            count > terms,
            f"{name} with {terms} term(s) in {label} needs runs on at least {terms + 1} "
            f"meshes, but they are on {count}. {fix}",
        )


def _explain_rank(surface: ResponseSurface) -> str:
    worst = int(np.argmax(np.ravel(surface.status) & Status.RANK_DEFICIENT))
    runs = surface.runs.output(worst)
    above, below, y = equations(surface.basis, runs, surface._scaling, False).masked()
    matrix, fix = (
        above,
        "Vary the inputs independently, over more levels, or lower degree"
        + (" or coupling." if surface.basis.numerator else "."),
    )
    if dependence(above).condition < MOST_CONDITION:
        matrix = linearised(above, below, y)
        fix = "Add a mesh, or use fewer terms in h."
    weights = known(jnp.abs(dependence(matrix).weakest))
    terms = surface.basis.names(surface.runs.names, size_labels(surface.runs))
    names = np.array(terms[: matrix.shape[1]])
    culprits = names if weights is None else names[weights > 0.01 * weights.max()]
    return (
        "The design is rank-deficient: these runs cannot determine the term(s) "
        f"{listing(culprits)}. {fix}"
    )
