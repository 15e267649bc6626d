"""A fitted `GaussianProcess`, its diagnostics, and random surfaces drawn from it."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._errors import Numbers, as_count, is_traced, require
from ..._numerics.arrays import namespace
from ..._runs.meshes import size_count
from ..._runs.runs import Runs
from ..._sampling.bits import require_key
from ..coding import code
from ..surrogate import FitMethod, Surrogate
from .kernel import Points, Sizes
from .paths import Paths, random_paths
from .posterior import Posterior
from .regimes import Regimes
from .scales import InputScale
from .stored import stored_arrays

# NumPy answers a concrete call of up to so many points times observations times (inputs + 4),
# in about 50 ms. Compiling takes ten times as long. An output counts as no less than the second.
_MOST_UNCOMPILED, _LEAST_FOR_AN_OUTPUT = 2**24, 2**19


class ProcessDiagnostics(eqx.Module):
    """How well a Gaussian process fits. With m outputs, arrays end in an axis of length m.

    Attributes:
        loo_residuals, loo_error: Each run's error when left out, and their rms.
        inflation: The factor by which `std` was widened to match those errors.
        order: The posterior median of the order of convergence, or NaN with one mesh.
            If h has k columns, it starts with an axis of length k.
        lengths: The length scale of each input, as a multiple of half its range in the runs.
        noise: The scatter of a run on the finest mesh, in the units of y.
        logarithmic: Whether the process is for log |y|.
    """

    loo_residuals: Float[Array, " n *m"]
    loo_error: Float[Array, "*m"]
    inflation: Float[Array, "*m"]
    order: Float[Array, "..."]
    lengths: Float[Array, " d *m"]
    noise: Float[Array, "*m"]
    logarithmic: Bool[Array, "*m"]

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        shown = {
            k: np.asarray(v) for k, v in vars(self).items() if k != "loo_residuals"
        }
        with np.printoptions(precision=3):
            return "\n".join(
                f"{name}: {np.array2string(v)}" for name, v in shown.items()
            )


def coded_inputs(x: Points, lower: Any, upper: Any, scale: InputScale | None) -> Points:
    """Inputs on the process's scale, where the box runs from -1 to 1."""
    if scale is None:
        return code(x, lower, upper)
    return code(scale(x), scale(lower[None]), scale(upper[None]))


class ProcessSurface(Surrogate):
    """A fitted `GaussianProcess`. Calling it gives the central prediction."""

    method: FitMethod = eqx.field(static=True)
    runs: Runs = eqx.field(repr=False)
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    mesh_scale: Float[Array, " sizes"]
    posteriors: Posterior = eqx.field(repr=False)  # With a leading axis of outputs.
    input_scale: InputScale | None = eqx.field(repr=False, default=None)
    regimes: Regimes | None = eqx.field(repr=False, default=None)
    # The columns of h that the runs refine. The process does not see the others.
    refined: tuple[int, ...] = eqx.field(static=True, repr=False, default=(0,))

    def _each(self, function: Callable[[Posterior], Any]) -> Any:
        """Apply a function to each output's process, with the outputs last."""
        if self.runs.y.ndim == 1:
            return function(self.posterior)
        if is_traced(self):
            # Under `vmap`, each process would take both sides of its branches.
            found = jax.lax.map(function, self.posteriors)
            return jax.tree.map(lambda each: jnp.moveaxis(each, 0, -1), found)
        found = [function(self._process(i)) for i in range(self.runs.y.shape[1])]
        return jax.tree.map(lambda *each: namespace(each).stack(each, axis=-1), *found)

    def _process(self, output: int) -> Posterior:
        return jax.tree.map(lambda leaf: leaf[output], self.posteriors)

    @property
    def posterior(self) -> Posterior:
        """The process of the first output."""
        return self._process(0)

    def coded(self, x: Array, h: Array | None) -> tuple[Points, Sizes | None]:
        """Points of shape (k, d) or (d,) and mesh sizes, as the process takes them."""
        require(
            self.posteriors.white.dtype == jnp.result_type(float) == np.float64,
            "A GaussianProcess loses its digits in float32. Sample it in float64, with "
            'jax.config.update("jax_enable_x64", True) and no dtype.',
        )
        t = self._scaled(h)
        x = x.reshape(-1, x.shape[-1])
        u = coded_inputs(x, self.lower, self.upper, self.input_scale)
        if self.regimes is None:
            return u, t
        return self.regimes.labelled(u, t), t

    def _scaled(self, h: Any) -> Sizes | None:
        """The mesh of one point or of each, as the process takes them."""
        if h is None or not self.refined:
            return None
        return h.reshape(-1, size_count(self.runs))[:, self.refined] / self.mesh_scale

    def predict(self, x: Float[Array, " d"], h: Array | None) -> Float[Array, "*m"]:
        u, t = self.coded(x, h)
        if is_traced(self, u, t):
            return self._each(lambda p: p.output(p.fused_mean(u[0], t)))
        return self._at(x, lambda p: p.output(p.mean(u, t)))

    def _spread(self, x: Float[Array, " d"], h: Array | None) -> Float[Array, "*m"]:
        u, t = self.coded(x, h)
        return self._at(x, lambda p: p.slope(p.mean(u, t)) * p.std(u, t))

    def _at(self, x: Array, function: Callable[[Posterior], Any]) -> Array:
        """Each output's values, which `function` lists, in the shape of the points."""
        return self._each(function).reshape(x.shape[:-1] + self.runs.y.shape[1:])

    def _broadcast(  # type: ignore[override]
        self, function: Callable[..., Array], x: Array, h: Array | None
    ) -> Array:
        """Small concrete work needs no compiling, since both functions take NumPy batches."""
        sizes = self._size_shape
        meshes = () if h is None else h.shape[: h.ndim - len(sizes)]
        batch = np.broadcast_shapes(x.shape[:-1], meshes)
        outputs, observed = self.posteriors.white.shape[-2:]
        each = math.prod(batch) * observed * (x.shape[-1] + 4)
        work = outputs * max(each, _LEAST_FOR_AN_OUTPUT)
        if is_traced(self, x, h) or work > _MOST_UNCOMPILED or 0 in batch:
            return super()._broadcast(function, x, h)
        points = np.broadcast_to(np.asarray(x), batch + x.shape[-1:])
        on = None if h is None else np.broadcast_to(np.asarray(h), batch + sizes)
        with np.errstate(all="ignore"):
            return jax.device_put(function(jax.tree.map(np.asarray, self), points, on))

    def std(self, x: Numbers, h: Numbers = 0.0) -> Array:
        """The predictive spread, from the mesh and the surface together.

        The posterior has heavy tails, so this is not its standard deviation but that of
        a normal with the same 95% reach. Shapes are as for calling the surrogate.
        """
        return self._apply(ProcessSurface._spread, x, h)

    def draw(self, count: int | None = None, *, key: Array) -> "Draw":
        """A random continuum surface from the posterior, as a model.

        With `count`, the model returns that many draws along its last axis; the outputs
        must then be scalar. Draws are exact at 512 points spread over twice the box, and
        interpolated between them, so with many inputs they are a little too smooth.
        """
        require_key(key)
        require(
            count is None or self.runs.y.ndim == 1,
            "count needs a scalar output. For several outputs, vmap over keys instead.",
        )
        number = 1 if count is None else as_count(count, "count", most=10_000)
        return Draw(self, random_paths(self.posteriors, number, key), count is not None)

    @property
    def diagnostics(self) -> ProcessDiagnostics:
        """Leave-one-out errors and the fitted hyperparameters."""
        if is_traced(self):
            return _diagnose(self)
        return jax.device_put(_diagnose(jax.tree.map(np.asarray, self)))

    def arrays(self) -> dict[str, Array]:
        sloped = self.runs.gradient is not None
        return stored_arrays(
            self.posteriors.learned, self.input_scale, self.regimes, sloped
        )


def _diagnose(surface: ProcessSurface) -> ProcessDiagnostics:
    xp = namespace(surface)

    def one(p: Posterior) -> ProcessDiagnostics:
        slope = p.slope(p.mean(p.u, p.t))
        errors = p.leave_one_out()[0] * slope
        orders = dict(zip(surface.refined, p.learned.mesh_error.order, strict=False))
        order = xp.array(
            [orders.get(j, np.nan) for j in range(size_count(surface.runs))]
        )
        return ProcessDiagnostics(
            errors,
            xp.sqrt(xp.mean(errors**2)),
            p.inflation,
            order.reshape(() if surface.runs.h is None else surface.runs.h.shape[1:]),
            xp.exp(p.learned.hyper.lengths[: len(surface.lower)]),
            xp.sqrt(p.noise(p.u, p.t).min()) * slope.mean(),
            p.learned.warp.logarithmic,
        )

    return surface._each(one)


class Draw(eqx.Module):
    """Continuum surfaces drawn from a `GaussianProcess`: a model of one point."""

    surface: ProcessSurface
    paths: Paths
    many: bool = eqx.field(static=True)

    @eqx.filter_jit
    def __call__(self, x: Numbers) -> Array:
        u = self.surface.coded(jnp.asarray(x), None)[0]

        def one(p: Posterior, paths: Paths) -> Array:
            return p.output(p.mean(u, None)[:, None] + paths.departure(p, u))

        values = jax.vmap(one, out_axes=-1)(self.surface.posteriors, self.paths)
        last = values.shape[1:2] if self.many else self.surface.runs.y.shape[1:]
        return values.reshape(np.shape(x)[:-1] + last)

    def outside(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        return self.surface.outside(x)
