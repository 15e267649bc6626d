"""One output of a `GaussianProcess`, conditioned on the runs.

Everything here is in coded inputs u, scaled mesh sizes t and standardised output. Given
the mesh error m at the knots, the rest of the model is an ordinary Gaussian process. A
mesh size of None stands for the continuum.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._convergence.hypotheses import Hypotheses
from ..._errors import is_traced
from ..._numerics.arrays import constant, namespace
from . import kernel, prediction
from .factor import whitened, whitening
from .kernel import Hyperparameters, Matrix, Points, Scalar, Sizes
from .mesh_error import KNOTS, MeshError, infer_mesh_error, interpolation, place_knots
from .scales import Warp, standardise
from .slopes import among_slopes, with_slopes

Values = Float[Any, " _"]

# The spread is Student's, since its hyperparameters are uncertain. Its degrees of freedom
# start at 3, and rise by one for every 12 runs up to 12. Tuned on the smooth families.
_LEAST_FREEDOM, _RUNS_PER_FREEDOM, _MOST_FREEDOM = 3, 12, 12
# Derived: Student's 97.5% point over the normal's is close to 1 + 1.6 / freedom.
_STUDENT_EXCESS = 1.6
# NumPy is quickest on blocks of a covariance matrix that stay in the processor's cache.
_BLOCK, _LEAST_ROWS = 2**15, 32


def _in_blocks(
    rows_of: Callable[[Points, Sizes | None], Matrix],
    u: Points,
    t: Sizes | None,
    width: int,
    traced: bool,
) -> Matrix:
    """A matrix with a row for each point, which NumPy fills a few rows at a time."""
    count = max(_BLOCK // width, _LEAST_ROWS)
    if traced or len(u) <= count or is_traced(u, t):
        return rows_of(u, t)
    matrix = np.empty((len(u), width))
    for start in range(0, len(u), count):
        rows = slice(start, start + count)
        matrix[rows] = rows_of(u[rows], t if t is None else t[rows])
    return matrix


class Learned(NamedTuple):
    """What the fit finds. The rest of a `Posterior` follows from this and the runs."""

    hyper: Hyperparameters
    warp: Warp
    anchor: Float[Any, " d"]
    mesh_error: MeshError


class Projection(NamedTuple):
    """Points, their whitened covariance with the runs, and their prediction's slope in m."""

    u: Float[Any, "k d"]
    t: Float[Any, "k sizes"] | None
    cross: Float[Any, "k observed"]
    slope: Float[Any, "k knots"]


class Posterior(NamedTuple):
    """The conditioned process. `t` is None if the runs have no mesh sizes to use.

    Each run gives one observation, its value; or with gradients, its value and d slopes.
    """

    learned: Learned
    u: Float[Any, "n d"]
    t: Float[Any, "n sizes"] | None
    knots: Float[Any, "sizes knots"]
    centre: Scalar
    scale: Scalar
    sign: Scalar
    # The inverse Cholesky factor of the observations' covariance, given m.
    whiten: Float[Any, "observed observed"] = None
    # The whitened outputs, and the whitened effect of m on each run.
    white: Float[Any, " observed"] = None
    white_basis: Float[Any, "observed knots"] = None
    # The weight of each observation's covariance in the mean.
    weights: Float[Any, " observed"] = None
    # A square root of the covariance of m.
    mesh_root: Float[Any, "knots knots"] = None
    # Which slopes are known, if the runs have gradients.
    sloped: Bool[Any, "n d"] = None
    # The mean at h = 0, ready to be sampled.
    continuum: prediction.Continuum | None = None

    @classmethod
    def of(
        cls,
        u: Float[Any, "n d"],
        t: Float[Any, "n sizes"] | None,
        y: Float[Any, " n"],
        gradient: Float[Any, "n d"] | None,
        learned: Learned,
        priors: Sequence[Hypotheses] = (),
    ) -> "Posterior":
        """Condition on the runs. With a prior for each size's error, infer that too.

        The gradient is that of y by u, and is not finite where it is not known.
        """
        xp = namespace(u, t, y, learned, gradient)
        v, centre, scale = standardise(learned.warp(y))
        knots = np.ones((1, KNOTS))
        if t is not None:
            knots = xp.stack([place_knots(size) for size in constant(t).T])
        self = cls(learned, u, t, knots, centre, scale, xp.sign(y[0]))
        matrix = self.prior(u, t, u, t) + xp.diag(self.noise(u, t))
        basis = self.basis(t, len(u))
        if gradient is not None:
            self = self._replace(sloped=xp.isfinite(gradient))
            rate = xp.where(learned.warp.logarithmic, self.sign, 1) / scale
            slopes = xp.where(self.sloped, gradient, 0) * rate
            v = xp.hstack(
                [v[:, None], slopes / learned.warp.stretch(y)[:, None]]
            ).ravel()
            matrix = self._with_slope_rows(matrix)
            basis = xp.kron(basis, np.eye(1 + u.shape[1], 1))
        whiten = whitening(matrix)
        white, basis = whiten @ v, whiten @ basis
        if t is not None and priors:
            found = infer_mesh_error(
                priors, learned.hyper, knots, constant(basis), white
            )
            learned = learned._replace(mesh_error=found)
        self = self._replace(
            learned=learned,
            whiten=whiten,
            white=white,
            white_basis=basis,
            weights=(white - basis @ learned.mesh_error.centre) @ whiten,
            mesh_root=learned.mesh_error.root(),
        )
        offset = (self.basis(None, 1) @ learned.mesh_error.centre)[0]
        continuum = prediction.Continuum.of(learned.hyper, u, *self._by_run(), offset)
        return self._replace(continuum=continuum)

    def _by_run(self) -> tuple[Float[Any, " n"], Float[Any, "n d"] | None]:
        """The weights of the runs' values, and of their slopes if they have any."""
        if self.sloped is None:
            return self.weights, None
        weights = self.weights.reshape(len(self.u), -1)
        return weights[:, 0], weights[:, 1:] * self.sloped

    def _with_slope_rows(self, values: Matrix) -> Matrix:
        """The observations' covariance. A slope that is not known is independent of the rest."""
        (hyper, _, anchor, _), (n, d) = self.learned, self.u.shape
        xp, known = namespace(self, values), self.sloped.ravel()
        mixed = with_slopes(hyper, anchor, self.u, self.t, self.u, self.t)
        mixed = mixed.reshape(n, -1) * known
        among = among_slopes(hyper, anchor, self.u, self.t).reshape(n * d, -1)
        noise = xp.diag(xp.where(known, xp.exp(2 * hyper.slope_noise), 1))
        matrix = xp.block(
            [[values, mixed], [mixed.T, among * known * known[:, None] + noise]]
        )
        by_run = np.c_[np.arange(n), n + np.arange(n * d).reshape(n, d)].ravel()
        return matrix[by_run][:, by_run]

    def with_runs(self, u: Points, t: Sizes | None) -> Float[Any, "k observed"]:
        """The prior covariance between the values at some points and the observations."""
        hyper, _, anchor, _ = self.learned

        def block(u: Points, t: Sizes | None) -> Matrix:
            values = self._prior(u, t, self.u, self.t)
            if self.sloped is None:
                return values
            slopes = with_slopes(hyper, anchor, u, t, self.u, self.t) * self.sloped
            both = namespace(values).concatenate([values[..., None], slopes], axis=2)
            return both.reshape(len(u), -1)

        return _in_blocks(block, u, t, self.white.size, is_traced(hyper, self.u))

    def prior(self, a: Points, s: Sizes | None, b: Points, t: Sizes | None) -> Matrix:
        """The covariance given m at the knots."""
        traced = is_traced(self.learned.hyper, b, t)
        return _in_blocks(lambda a, s: self._prior(a, s, b, t), a, s, len(b), traced)

    def _prior(self, a: Points, s: Sizes | None, b: Points, t: Sizes | None) -> Matrix:
        hyper = self.learned.hyper
        matrix = kernel.continuum(hyper, a, b)
        if self.t is None or s is None or t is None:
            return matrix
        matrix += kernel.coupling(hyper, self.learned.anchor, a, s, b, t)
        return matrix + self.mesh_prior(s, t)

    def mesh_prior(self, s: Sizes, t: Sizes) -> Matrix:
        """The part of `prior` that depends on the mesh sizes alone."""
        hyper = self.learned.hyper
        matrix = kernel.products(hyper, s, t)
        for j, knots in enumerate(self.knots):
            own, first, second = hyper.of_size(j), s[:, j], t[:, j]
            through = interpolation(own, knots, first)
            between = kernel.mesh_shape(own, first, second)
            between -= through @ kernel.mesh_shape(own, knots, second)
            matrix += namespace(own).exp(2 * own.mesh) * between
        return matrix

    def _prior_variance(self, u: Points, t: Sizes | None) -> Values:
        hyper, xp = self.learned.hyper, namespace(self.learned.hyper, u, t)
        variance = kernel.continuum_variance(hyper, u)
        if self.t is None or t is None:
            return variance
        for j, knots in enumerate(self.knots):
            own, size = hyper.of_size(j), t[:, j]
            through = interpolation(own, knots, size)
            between = kernel.power(size, 2 * xp.exp(own.order))
            between *= 1 + xp.exp(2 * own.drift)
            between -= (through * kernel.mesh_shape(own, size, knots)).sum(axis=1)
            variance += kernel.coupling_variance(own, self.learned.anchor, u, size)
            variance += xp.exp(2 * own.mesh) * between
        return variance + kernel.products_variance(hyper, t)

    def noise(self, u: Points, t: Sizes | None) -> Values:
        """The variance of a run's own error at each point."""
        return kernel.noise(
            self.learned.hyper, np.zeros((len(u), 1)) if t is None else t
        )

    def basis(self, t: Sizes | None, count: int) -> Float[Any, "k knots"]:
        """The weights of m at the knots in m(t) - m(finest mesh)."""
        finest = np.tile(np.eye(1, KNOTS), (count, len(self.knots)))
        if self.t is None:
            return 0 * finest
        if t is None:
            return -finest
        hyper = self.learned.hyper
        each = [
            interpolation(hyper.of_size(j), knots, t[:, j])
            for j, knots in enumerate(self.knots)
        ]
        return namespace(each).hstack(each) - finest

    def mean(self, u: Points, t: Sizes | None) -> Values:
        """The central prediction."""
        mesh = self.basis(t, len(u)) @ self.learned.mesh_error.centre
        return self.with_runs(u, t) @ self.weights + mesh

    def fused_mean(
        self, u: Float[Any, " d"], t: Float[Any, "1 sizes"] | None
    ) -> Scalar:
        """`mean` at one traced point, in a form that `vmap` makes fast."""
        assert self.continuum is not None
        if t is None:
            return self.continuum(u)
        (hyper, _, anchor, error), weights = self.learned, self._by_run()
        mesh = (self.basis(t, 1) - self.basis(None, 1)) @ error.centre
        mesh += self.mesh_prior(t, self.t) @ weights[0]
        varying = prediction.coupling(hyper, anchor, u, t, self.u, self.t, *weights)
        return self.continuum(u) + mesh[0] + varying

    def project(self, u: Points, t: Sizes | None) -> Projection:
        """What the mean, the variances and the covariances of some points are made of."""
        cross = whitened(self.with_runs(u, t), self.whiten)
        return Projection(u, t, cross, self.basis(t, len(u)) - cross @ self.white_basis)

    def projected_mean(self, at: Projection) -> Values:
        """`mean`, for points whose projection is at hand."""
        return at.cross @ self.white + at.slope @ self.learned.mesh_error.centre

    def surface_variance(self, at: Projection) -> Values:
        """The variance given m."""
        own = self._prior_variance(at.u, at.t)
        left = own - (at.cross * at.cross).sum(axis=1)
        return namespace(left).maximum(left, np.finfo(float).eps * own)

    def surface_covariance(self, a: Projection, b: Projection) -> Matrix:
        """The covariance given m."""
        return self.prior(a.u, a.t, b.u, b.t) - a.cross @ b.cross.T

    def mesh_variance(self, at: Projection) -> Values:
        """The variance that the doubt about m adds."""
        return ((at.slope @ self.mesh_root) ** 2).sum(axis=1)

    def leave_one_out(self) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
        """Each run's error and standard deviation when left out, with m held fixed."""
        if self.sloped is not None:
            errors, stds = self.left_out(np.arange(len(self.u))[:, None])
            return errors[:, 0], stds[:, 0]
        precision = (self.whiten**2).sum(axis=0)
        return self.weights / precision, precision**-0.5

    def left_out(self, groups: Int[np.ndarray, "g size"]) -> tuple[Matrix, Matrix]:
        """The same for the runs of each group, when they are all left out with their slopes."""
        xp, each = namespace(self), len(self.white) // len(self.u)
        rows = (each * groups[..., None] + np.arange(each)).reshape(len(groups), -1)
        root = xp.linalg.inv(xp.linalg.qr(self.whiten.T[rows].mT, mode="r"))
        errors = (root[:, ::each] @ (root.mT @ self.weights[rows][..., None]))[..., 0]
        return errors, xp.linalg.norm(root[:, ::each], axis=2)

    @property
    def inflation(self) -> Scalar:
        """The factor on the spread given m, for leave-one-out errors that outrun it."""
        errors, stds = self.leave_one_out()
        return namespace(errors).maximum(((errors / stds) ** 2).mean(), 1) ** 0.5

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the spread."""
        return min(_LEAST_FREEDOM + len(self.u) / _RUNS_PER_FREEDOM, _MOST_FREEDOM)

    @property
    def student_factor(self) -> float:
        """The factor that takes Student's spread to a normal of the same 95% reach."""
        return 1 + _STUDENT_EXCESS / self.freedom

    def std(self, u: Points, t: Sizes | None) -> Values:
        """The spread, such that 1.96 of it is a 95% half-width."""
        at, factor = self.project(u, t), self.inflation * self.student_factor
        return (factor**2 * self.surface_variance(at) + self.mesh_variance(at)) ** 0.5

    def output(self, v: Any) -> Any:
        """A standardised value in the units of y."""
        return self.learned.warp.inverse(self.centre + self.scale * v, self.sign)

    def slope(self, v: Any) -> Any:
        """The size of the derivative of `output`."""
        return self.scale * self.learned.warp.stretch(self.output(v))
