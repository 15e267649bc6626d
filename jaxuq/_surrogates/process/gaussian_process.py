"""A Gaussian process over inputs and mesh size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._convergence.extrapolate import as_order
from ..._convergence.hypotheses import PRIOR, hypotheses
from ..._errors import as_count, is_traced, known, listing, require, require_float64
from ..._inputs.special import normal_tails
from ..._runs.runs import Runs
from ..._sampling.bits import require_key
from ..._sampling.sobol import Sobol
from ..coding import code
from ..saved import SavedFit
from ..surrogate import FitMethod, Surrogate
from .kernel import KNOTS, Hyperparameters, noise
from .mesh_error import DRAWS
from .posterior import Beliefs, Learned, Paths, Posterior

MOST_RUNS = 2000
MOST_INPUTS = 50
# Sizes within this ratio of each other differ too little to show a mesh error.
ONE_MESH = 1.05
_SUPPORT = 512


class GaussianProcess(FitMethod):
    """A Gaussian process whose mesh error vanishes at h = 0, with a predictive spread.

    The runs may be scattered and unbalanced, and may have no mesh sizes. The mesh error
    is weighed as in `extrapolate`. The process is for y or for log |y|, whichever is the
    more probable. Prefer it to `Richardson` and `Rational` when you need to know how far
    to trust the surface, or when the response is not close to a quadratic.

    It takes at most 2000 runs and 50 inputs, and samples in float64 only. A gradient
    through the fit holds the hyperparameters fixed.

    Args:
        order: The solver's formal order of convergence, if it is known.
        logarithm: False rules out log |y|. Do so if the output could change sign, since
            a surface for the logarithm never does.
    """

    order: float | None = eqx.field(static=True)
    logarithm: bool = eqx.field(static=True)

    def __init__(self, order: float | None = None, *, logarithm: bool = True) -> None:
        self.order, self.logarithm = as_order(order), bool(logarithm)

    def fit(self, runs: Runs, anchor: np.ndarray | None = None) -> "ProcessSurface":
        """The mesh error is weighed most carefully at `anchor`, in coded inputs."""
        n, d = runs.x.shape
        require(
            n <= MOST_RUNS and d <= MOST_INPUTS and n * n * runs.y[0].size <= 10**8,
            f"GaussianProcess takes at most {MOST_RUNS} runs and {MOST_INPUTS} inputs, and "
            f"1e8 for runs squared times outputs; got {n} runs of {d} inputs. Use fewer, "
            "or Richardson.",
        )
        least = d + 2 + has_meshes(runs)
        require(
            n >= least, f"{d} inputs need at least {least} runs, got {n}. Add runs."
        )
        _require_variation(runs)
        order = np.array(self.order or PRIOR.order)
        anchor = np.zeros(d) if anchor is None else anchor
        beliefs = Beliefs(
            hypotheses(self.order), order, np.array(self.logarithm), anchor
        )
        return ProcessSurface(self, runs, *_learn(_in_use(runs), beliefs))

    def restore(self, runs: Runs, saved: SavedFit) -> "ProcessSurface":
        require_float64("Loading a GaussianProcess")
        m, d = runs.y[0].size, runs.x.shape[1]
        require(len(runs) <= MOST_RUNS, f"it has more than {MOST_RUNS} runs.")
        names = Hyperparameters._fields
        learned = Learned(
            Hyperparameters(
                *(
                    saved.read(f"log_{k}", (m, d) if k == "lengths" else (m,))
                    for k in names
                )
            ),
            saved.read("logarithmic", (m,), bool),
            saved.read("anchor", (m, d)),
            saved.read("mesh_error", (m, KNOTS)),
            saved.read("mesh_draws", (m, DRAWS, KNOTS)),
            saved.read("order", (m,)),
        )
        return ProcessSurface(self, runs, *_condition(_in_use(runs), learned))


def has_meshes(runs: Runs) -> bool:
    """Whether the runs are on several meshes. Traced sizes are taken to be."""
    h = None if runs.h is None else known(runs.h)
    return runs.h is not None and (h is None or bool(h.max() > ONE_MESH * h.min()))


def _in_use(runs: Runs) -> tuple[Any, ...]:
    """x, h and y, padded with copies of the first run, and which rows are real.

    A few standard sizes spare a growing study from compiling again after every batch.
    """
    size = min(
        size
        for k in range(5, 12)
        for size in (2**k, 3 * 2 ** (k - 1))
        if size >= len(runs)
    )
    real = np.arange(size) < len(runs)
    arrays = runs.x, runs.h if has_meshes(runs) else None, runs.y.reshape(len(runs), -1)
    return *jax.tree.map(lambda each: each[np.arange(size) * real], arrays), real


def _require_variation(runs: Runs) -> None:
    if (x := known(runs.x)) is None:
        return
    columns = code(x, x.min(0), x.max(0))
    _, singular, right = np.linalg.svd(columns - columns.mean(0), full_matrices=False)
    names = np.array(runs.names or [f"x{i}" for i in range(x.shape[1])])
    require(
        singular[-1] > 1e-7 * singular[0],
        "The design is rank-deficient: the runs cannot show the effect of "
        f"{listing(names[np.abs(right[-1]) > 0.01])}. Vary the inputs independently.",
    )


def _frame(data: tuple[Any, ...], build: Callable[..., Posterior], *more: Any) -> tuple:
    x, h, y = jax.tree.map(lambda leaf: leaf.astype(float), data[:3])
    lower, upper = jax.lax.stop_gradient((x.min(0), x.max(0)))
    scale = jnp.ones(()) if h is None else jax.lax.stop_gradient(h.max())
    u, t = code(x, lower, upper), None if h is None else h / scale
    return (
        lower,
        upper,
        scale,
        jax.lax.map(lambda a: build(u, t, data[3], *a), (y.T, *more)),
    )


@eqx.filter_jit
def _learn(data: tuple[Any, ...], beliefs: Beliefs) -> tuple:
    return _frame(data, partial(Posterior.learn, beliefs=beliefs))


@eqx.filter_jit
def _condition(data: tuple[Any, ...], learned: Learned) -> tuple:
    return _frame(data, Posterior.of, learned)


class ProcessDiagnostics(eqx.Module):
    """How well a Gaussian process fits. With m outputs, arrays end in an axis of length m.

    Attributes:
        loo_residuals, loo_error: Each run's error when left out, and their rms.
        inflation: How far those errors outran the spread, which was widened to match.
        order: The posterior median of the order of convergence, or NaN with one mesh.
        lengths: The length scale of each input, in half-widths of the box.
        noise: The scatter of a run on the finest mesh, in the units of y.
        logarithmic: Whether the process is for log |y|.
    """

    loo_residuals: Array
    loo_error: Array
    inflation: Array
    order: Array
    lengths: Array
    noise: Array
    logarithmic: Array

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


class ProcessSurface(Surrogate):
    """A fitted `GaussianProcess`. Calling it gives the central prediction."""

    method: GaussianProcess = eqx.field(static=True)
    runs: Runs = eqx.field(repr=False)
    lower: Array
    upper: Array
    mesh_scale: Array
    posteriors: Posterior = eqx.field(repr=False)  # With a leading axis of outputs.

    def _each(self, function: Callable[[Posterior], Any]) -> Any:
        """Apply a function to each output's process, with the outputs last."""
        if self.runs.y.ndim == 2:
            return jax.vmap(function, out_axes=-1)(self.posteriors)
        return function(self.posterior)

    @property
    def posterior(self) -> Posterior:
        """The process of the first output."""
        return jax.tree.map(lambda leaf: leaf[0], self.posteriors)

    def coded(self, x: Array, h: Array | None) -> tuple[Array, Array | None]:
        """Points of shape (k, d) or (d,) and mesh sizes, as the process takes them."""
        require(
            self.posteriors.white.dtype == jnp.result_type(float) == np.float64,
            "A GaussianProcess loses its digits in float32. Sample it in float64, with "
            'jax.config.update("jax_enable_x64", True) and no dtype.',
        )
        t = None if h is None else jnp.atleast_1d(h / self.mesh_scale)
        return jnp.atleast_2d(code(x, self.lower, self.upper)), t

    def predict(self, x: Array, h: Array | None) -> Array:
        return self._each(lambda p: p.output(p.mean(*self.coded(x, h)))[0])

    def _spread(self, x: Array, h: Array | None) -> Array:
        at = self.coded(x, h)
        return self._each(lambda p: (p.slope(p.mean(*at)) * p.std(*at))[0])

    def std(self, x: ArrayLike, h: ArrayLike = 0.0) -> Array:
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
        return Draw(self, _paths(self.posteriors, number, key), count is not None)

    @property
    def diagnostics(self) -> ProcessDiagnostics:
        """Leave-one-out errors and the fitted hyperparameters."""
        return _diagnose(self)

    def arrays(self) -> dict[str, Array]:
        arrays = self.posteriors.learned._asdict()
        hyper = arrays.pop("hyper")._asdict()
        return {**{f"log_{name}": value for name, value in hyper.items()}, **arrays}


@eqx.filter_jit
def _paths(posteriors: Posterior, count: int, key: Array) -> Paths:
    place, key = jax.random.split(key)
    scores = Sobol(_SUPPORT).scores(posteriors.u.shape[-1], key=place)
    # Half the points fill the box, and half reach as far again beyond it.
    reach = jnp.where(jnp.arange(_SUPPORT) < _SUPPORT // 2, 1.1, 2)[:, None]
    support = reach * (2 * normal_tails(scores)[0] - 1)
    keys = jax.random.split(key, len(posteriors.u))
    return jax.vmap(lambda p, key: p.paths(support, None, count, key))(posteriors, keys)


@eqx.filter_jit
def _diagnose(surface: ProcessSurface) -> ProcessDiagnostics:
    def one(p: Posterior) -> ProcessDiagnostics:
        n, hyper = len(surface.runs), p.learned.hyper
        fitted = p.mean(p.u, p.t)[:n]
        errors = p.leave_one_out()[0][:n] * p.slope(fitted)
        finest = jnp.zeros(()) if p.t is None else p.t.min()
        return ProcessDiagnostics(
            errors,
            jnp.sqrt(jnp.mean(errors**2)),
            p.inflation,
            jnp.where(p.t is None, jnp.nan, p.learned.order),
            jnp.exp(hyper.lengths),
            jnp.sqrt(noise(hyper, finest)) * p.slope(fitted).mean(),
            p.learned.logarithmic,
        )

    return surface._each(one)


class Draw(eqx.Module):
    """Continuum surfaces drawn from a `GaussianProcess`: a model of one point."""

    surface: ProcessSurface
    paths: Paths
    many: bool = eqx.field(static=True)

    @eqx.filter_jit
    def __call__(self, x: ArrayLike) -> Array:
        u = self.surface.coded(jnp.asarray(x), None)[0]

        def one(p: Posterior, paths: Paths) -> Array:
            return p.output(
                p.mean(u, None)[:, None] + p.departure(paths, u, None, None)
            )

        values = jax.vmap(one, out_axes=-1)(self.surface.posteriors, self.paths)
        last = values.shape[1:2] if self.many else self.surface.runs.y.shape[1:]
        return values.reshape(np.shape(x)[:-1] + last)

    def outside(self, x: Array) -> Array:
        return self.surface.outside(x)
