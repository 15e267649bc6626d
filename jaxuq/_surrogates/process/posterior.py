"""One output of a `GaussianProcess`, conditioned on the runs.

Everything here is in coded inputs u, scaled mesh size t and standardised output. Given
the mesh error m at the knots, the rest of the model is an ordinary Gaussian process.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._convergence.hypotheses import Hypotheses
from ..._inputs.special import normal_tails
from ..._sampling.monte_carlo import normal_scores
from . import kernel
from .kernel import KNOTS, Hyperparameters
from .mesh_error import DRAWS, mesh_error
from .training import standardise, train


class Beliefs(NamedTuple):
    """A method's settings as arrays, so that a new order needs no new compilation."""

    hypotheses: Hypotheses
    order: Any
    may_log: Any
    anchor: Any  # In coded inputs.


class Learned(NamedTuple):
    """What the fit finds. The rest of a `Posterior` follows from this and the runs."""

    hyper: Hyperparameters
    logarithmic: Array
    anchor: Array
    mesh_error: Array
    mesh_draws: Array
    order: Array


def _mesh_root(learned: Learned) -> Array:
    """A square root of the covariance of a normal with the 95% reach of m."""
    offsets = learned.mesh_draws - learned.mesh_error
    size = jnp.abs(offsets[:, 0]) + 1e-150
    reach = jnp.quantile(size, 0.95)
    offsets *= jnp.minimum(reach / size, 1)[:, None]
    spread = jnp.sqrt(jnp.sum(jnp.minimum(size, reach) ** 2))
    return jnp.linalg.qr(
        lax.stop_gradient(offsets * (reach / 1.96 / spread)), mode="r"
    ).T


class Posterior(eqx.Module):
    """The conditioned process. `t` is None if the runs have no mesh sizes to use."""

    learned: Learned
    u: Array
    t: Array | None
    real: Array  # False for the rows that only pad the runs to a standard number.
    knots: Array
    centre: Array
    scale: Array
    sign: Array
    whiten: Array  # The inverse Cholesky factor of the runs' covariance, given m.
    white: Array  # The whitened outputs.
    white_basis: Array  # The whitened effect of m on each run.
    mesh_root: Array  # A square root of the covariance of m.

    @classmethod
    def of(
        cls, u: Array, t: Array | None, real: Array, y: Array, learned: Learned
    ) -> Self:
        """Condition on the runs."""
        v, centre, scale = standardise(y, real, learned.logarithmic)
        knots = (
            jnp.ones(KNOTS) if t is None else kernel.place_knots(lax.stop_gradient(t))
        )
        bare = cls(
            learned,
            u,
            t,
            real,
            knots,
            centre,
            scale,
            jnp.sign(y[0]),
            v,
            v,
            v,
            _mesh_root(learned),
        )
        sizes = jnp.zeros(len(u)) if t is None else t
        matrix = bare.prior(u, t, u, t) + jnp.diag(kernel.noise(learned.hyper, sizes))
        whiten = kernel.whitening(kernel.isolate(matrix, real)) * real
        arrays = (whiten, whiten @ v, whiten @ bare.basis(t, len(u)))
        return eqx.tree_at(lambda p: (p.whiten, p.white, p.white_basis), bare, arrays)

    @classmethod
    def learn(
        cls, u: Array, t: Array | None, real: Array, y: Array, beliefs: Beliefs
    ) -> Self:
        """Fit the hyperparameters, then the mesh error."""
        hyper, logarithmic = train(
            *lax.stop_gradient((u, t, y, real)),
            beliefs.anchor,
            beliefs.order,
            beliefs.may_log,
        )
        none = jnp.zeros(KNOTS), jnp.zeros((DRAWS, KNOTS)), jnp.array(0.0)
        self = cls.of(u, t, real, y, Learned(hyper, logarithmic, beliefs.anchor, *none))
        if t is None:
            return self
        basis = lax.stop_gradient(self.white_basis)
        found = mesh_error(
            beliefs.hypotheses, self.knots, basis, self.white, jnp.exp(hyper.mesh)
        )
        learned = Learned(hyper, logarithmic, beliefs.anchor, *found)
        return eqx.tree_at(
            lambda p: (p.learned, p.mesh_root), self, (learned, _mesh_root(learned))
        )

    def prior(self, a: Array, s: Array | None, b: Array, t: Array | None) -> Array:
        """The covariance given m at the knots. None stands for the continuum."""
        hyper = self.learned.hyper
        matrix = kernel.continuum(hyper, a, b)
        if self.t is None or s is None or t is None:
            return matrix
        through = kernel.interpolation(hyper, self.knots, s)
        between = kernel.mesh_shape(hyper, s, t) - through @ kernel.mesh_shape(
            hyper, self.knots, t
        )
        return (
            matrix
            + kernel.coupling(hyper, self.learned.anchor, a, s, b, t)
            + jnp.exp(2 * hyper.mesh) * between
        )

    def basis(self, t: Array | None, count: int) -> Array:
        """The weights of m at the knots in m(t) - m(finest mesh)."""
        if self.t is None:
            return jnp.zeros((count, KNOTS), self.white.dtype)
        finest = jnp.broadcast_to(
            jnp.eye(1, KNOTS, dtype=self.white.dtype), (count, KNOTS)
        )
        if t is None:
            return -finest
        return kernel.interpolation(self.learned.hyper, self.knots, t) - finest

    @property
    def weights(self) -> Array:
        """The weight of each run's covariance in the mean."""
        return (self.white - self.white_basis @ self.learned.mesh_error) @ self.whiten

    def mean(self, u: Array, t: Array | None) -> Array:
        """The central prediction at k points."""
        mesh = self.basis(t, len(u)) @ self.learned.mesh_error
        return self.prior(u, t, self.u, self.t) @ self.weights + mesh

    def project(self, u: Array, t: Array | None) -> tuple[Array, Array]:
        """The whitened covariance with the runs, and the prediction's slope in m."""
        cross = self.prior(u, t, self.u, self.t) @ self.whiten.T
        return cross, self.basis(t, len(u)) - cross @ self.white_basis

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each run's error and standard deviation when left out, with m held fixed."""
        precision = jnp.sum(self.whiten**2, axis=0) + ~self.real
        return self.weights / precision, precision**-0.5

    @property
    def inflation(self) -> Array:
        """The factor on the spread given m, for leave-one-out errors that outrun it."""
        errors, stds = self.leave_one_out()
        return jnp.sqrt(jnp.maximum(jnp.mean((errors / stds) ** 2, where=self.real), 1))

    @property
    def freedom(self) -> Array:
        """Degrees of freedom for the spread, since its hyperparameters are uncertain."""
        return jnp.minimum(3 + self.real.sum() / 12, 12.0)

    @property
    def widening(self) -> Array:
        """The factor that takes the spread given m to a normal of the same 95% reach."""
        return self.inflation * (1 + 1.6 / self.freedom)

    def std(self, u: Array, t: Array | None) -> Array:
        """The spread at k points, such that 1.96 of it is a 95% half-width."""
        cross, slope = self.project(u, t)
        own = jax.vmap(lambda a, s: self.prior(a, s, a, s)[0, 0])(
            u[:, None], None if t is None else t[:, None]
        )
        given = jnp.maximum(own - jnp.sum(cross**2, axis=1), 1e-15 * own)
        return jnp.sqrt(
            self.widening**2 * given + jnp.sum((slope @ self.mesh_root) ** 2, 1)
        )

    def paths(self, support: Array, t: Array | None, count: int, key: Array) -> "Paths":
        """Random departures from the mean on one mesh, exact at the support points."""
        scores = normal_scores(key, len(support) + 2, count)
        cross, _ = self.project(support, t)
        values, axes = jnp.linalg.eigh(
            self.prior(support, t, support, t) - cross @ cross.T
        )
        # Smaller eigenvalues are the rounding error of that subtraction.
        resolved = values > 1e-13 * len(support)
        root = jnp.where(resolved, jnp.where(resolved, values, 1) ** -0.5, 0)
        # Wilson and Hilferty's cube turns a normal into a chi-square over its freedom.
        spread = 2 / (9 * self.freedom)
        heavy = jnp.maximum(1 - spread + scores[-1] * jnp.sqrt(spread), 0.1) ** -1.5
        at_support = (axes * root) @ (scores[:-2] * heavy * self.inflation)
        # An odd stride from a random start visits every draw of m once in each round.
        start = (normal_tails(scores[-2, 0])[0] * DRAWS).astype(int)
        rows = (start + 317 * jnp.arange(count)) % DRAWS
        mesh = (self.learned.mesh_draws[rows] - self.learned.mesh_error).T
        at_runs = -self.whiten.T @ (cross.T @ at_support + self.white_basis @ mesh)
        return Paths(support, at_support, at_runs, mesh)

    def departure(
        self, paths: "Paths", u: Array, t: Array | None, own: Array | None
    ) -> Array:
        """The paths at k points, of shape (k, count). `own` is the support's t."""
        return (
            self.prior(u, t, paths.support, own) @ paths.at_support
            + self.prior(u, t, self.u, self.t) @ paths.at_runs
            + self.basis(t, len(u)) @ paths.mesh
        )

    def output(self, v: Array) -> Array:
        """A standardised value in the units of y."""
        v = self.centre + self.scale * v
        logarithmic = self.learned.logarithmic
        return jnp.where(
            logarithmic, self.sign * jnp.exp(jnp.where(logarithmic, v, 0)), v
        )

    def slope(self, v: Array) -> Array:
        """The size of the derivative of `output`."""
        return self.scale * jnp.where(
            self.learned.logarithmic, jnp.abs(self.output(v)), 1
        )


class Paths(NamedTuple):
    """Posterior draws less the mean, as weights on covariances. The last axis is draws."""

    support: Array
    at_support: Array
    at_runs: Array
    mesh: Array
