"""A Gaussian process over inputs and mesh size."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from threadpoolctl import ThreadpoolController

from ..._convergence.hypotheses import PRIOR, Hypotheses, hypotheses
from ..._convergence.orders import Orders, OrdersLike, as_orders, order_of_each
from ..._errors import is_traced, known, listing, require, require_float64
from ..._numerics.arrays import constant
from ..._runs.meshes import refined_sizes, size_count
from ..._runs.runs import Runs
from ..._runs.sizes import require_separable
from ..coding import code
from ..saved import SavedFit
from ..surrogate import FitMethod
from .kernel import BY_INPUT, BY_SIZE, SCALARS, Hyperparameters
from .mesh_error import MeshError
from .posterior import Learned, Posterior
from .regimes import Regimes, classify, sort_runs
from .scales import InputScale, Warp, standardise
from .stored import FILE_VERSION, read_arrays
from .surface import ProcessSurface, coded_inputs
from .training import View, train

MOST_RUNS = 2000
MOST_INPUTS = 50
# Below this many runs, BLAS spends longer waking its threads than they save.
_MOST_SERIAL_RUNS = 500


class Frame(NamedTuple):
    """How a process sees its inputs, if not as they are."""

    scale: InputScale | None = None
    regimes: Regimes | None = None


class Candidate(NamedTuple):
    """A fitted process, and minus its log posterior density."""

    loss: float
    ridged: bool
    surface: ProcessSurface


class GaussianProcess(FitMethod):
    """A Gaussian process whose mesh error vanishes at h = 0, with a predictive spread.

    The runs may be scattered and unbalanced, and may have no mesh sizes. The mesh error
    is weighed as in `extrapolate`. The process is for y or for log |y|, whichever is the
    more probable, and has terms for kinks, peaks and jumps. Prefer it to `Richardson` and
    `Rational` when you need to know how far to trust the surface, or when the response
    is not close to a quadratic.

    It takes at most 2000 runs and 50 inputs, and samples in float64 only. The
    hyperparameters are found on the host, and a gradient through the fit holds them fixed.

    Args:
        order: The solver's formal order of convergence, if it is known. With several
            mesh sizes, one for each, and None for any that is unknown.
        logarithm: False rules out log |y|. Do so if the output could change sign, since
            a surface for the logarithm never does.
    """

    order: Orders = eqx.field(static=True)
    logarithm: bool = eqx.field(static=True)

    _file_version: ClassVar[int] = FILE_VERSION

    def __init__(self, order: OrdersLike = None, *, logarithm: bool = True) -> None:
        self.order, self.logarithm = as_orders(order), bool(logarithm)

    def fit(self, runs: Runs) -> ProcessSurface:
        require_suitable(runs)
        d, (orders, priors) = runs.x.shape[1], _expected(self, runs)

        def condition(u: Any, t: Any, y: Any) -> Posterior:
            if is_traced(u, t, y):
                count = len(SCALARS) + len(BY_SIZE) * len(orders) + len(BY_INPUT) * d
                blank = Hyperparameters.unpacked(np.zeros(count), len(orders))
                hyper, warp = jax.pure_callback(
                    functools.partial(_learn, self, orders),
                    jax.eval_shape(lambda: (blank, Warp())),
                    *constant((u, t, y)),
                    vmap_method="sequential",
                )
            else:
                hyper, warp = _learn(self, orders, u, t, y)
            learned = Learned(hyper, warp, np.zeros(d), MeshError.zero(len(orders)))
            return Posterior.of(u, t, y, learned, priors)

        return _surface(self, runs, Frame(), condition)

    def restore(self, runs: Runs, saved: SavedFit) -> ProcessSurface:
        require_float64("Loading a GaussianProcess")
        require(len(runs) <= MOST_RUNS, f"it has more than {MOST_RUNS} runs.")
        sizes = max(len(refined_sizes(runs)), 1)
        learned, scale, regimes = read_arrays(
            saved, len(runs), runs.x.shape[1], runs.y[0].size, sizes
        )
        return _surface(self, runs, Frame(scale, regimes), Posterior.of, learned)


def _expected(
    method: GaussianProcess, runs: Runs
) -> tuple[Float[np.ndarray, " sizes"], list[Hypotheses]]:
    """The likeliest order of each size that the runs refine, and the prior of its error."""
    stated = order_of_each(method.order, size_count(runs))
    orders = [stated[j] for j in refined_sizes(runs) or (0,)]
    return np.array([p or PRIOR.order for p in orders]), [*map(hypotheses, orders)]


def _scaled_sizes(runs: Runs) -> tuple[Any, Float[Any, " sizes"]]:
    """The refined sizes over their coarsest, or None if there are none; and that scale."""
    if runs.h is None or not (refined := refined_sizes(runs)):
        return None, np.ones(1)
    h = runs.h.reshape(len(runs), -1)[:, refined]
    return h / (scale := constant(h.max(axis=0))), scale


def _warps(method: GaussianProcess, y: np.ndarray) -> list[Warp]:
    one_sign = (y > 0).all() or (y < 0).all()
    return [Warp(), Warp(np.True_)] if method.logarithm and one_sign else [Warp()]


def _learn(
    method: GaussianProcess, orders: np.ndarray, *data: Any
) -> tuple[Hyperparameters, Warp]:
    u, t, y = jax.tree.map(np.asarray, data)
    views = [View(u, np.zeros(u.shape[1]), warp) for warp in _warps(method, y)]
    with serial_blas(0):
        best = train(views, t, y, orders)[0]
    return best.hyper, views[best.view].warp


def fit_candidates(
    method: GaussianProcess,
    runs: Runs,
    scales: Sequence[InputScale | None],
    more_warps: Sequence[Warp],
    anchor: Float[np.ndarray, " d"],
    most_loss: float,
    jumps: bool,
) -> list[Candidate]:
    """Rival processes for one output, best first.

    Each takes one input scale and one warp, has one regime or, with `jumps`, two, and has
    a ridge or none. It is within `most_loss` of the best that is alike in the last. The mesh
    error is weighed most carefully at the inputs `anchor`.
    """
    x, y, t = np.asarray(runs.x), np.asarray(runs.y), _scaled_sizes(runs)[0]
    orders, priors = _expected(method, runs)
    views: list[View] = []
    frames: list[Frame] = []
    for scale in scales:
        u = coded_inputs(np.vstack([x, anchor]), x.min(0), x.max(0), scale)
        u, coded = u[:-1], np.clip(u[-1], -1, 1)
        for warp in [*_warps(method, y), *more_warps]:
            views.append(View(u, coded, warp))
            frames.append(Frame(scale))
        for warp in _warps(method, y) if jumps else ():
            if (labels := sort_runs(u, t, standardise(warp(y))[0])) is not None:
                regimes, loss = classify(u, t, labels, orders)
                if not regimes.divides(u, t):
                    continue
                views.append(
                    View(
                        np.c_[u, labels],
                        regimes.labelled(coded[None], None)[0],
                        warp,
                        loss,
                    )
                )
                frames.append(Frame(scale, regimes))
    optima = train(views, t, y, orders)
    found = []
    for loss, index, ridged, hyper in optima:
        if loss <= min(o.loss for o in optima if o.ridged == ridged) + most_loss:
            view = views[index]
            learned = Learned(
                hyper, view.warp, view.anchor, MeshError.zero(len(orders))
            )
            condition = functools.partial(Posterior.of, learned=learned, priors=priors)
            found.append(
                Candidate(
                    loss, ridged, _surface(method, runs, frames[index], condition)
                )
            )
    return found


def _surface(
    method: GaussianProcess,
    runs: Runs,
    frame: Frame,
    condition: Callable[..., Posterior],
    *more: Any,
) -> ProcessSurface:
    """Call `condition(u, t, y, *more)` for each output, which leads the axes of `more`."""
    lower, upper = constant((runs.x.min(0), runs.x.max(0)))
    u = coded_inputs(runs.x, lower, upper, frame.scale)
    if frame.regimes is not None:
        u = np.c_[u, frame.regimes.labels]
    t, mesh_scale = _scaled_sizes(runs)
    each = (runs.y.reshape(len(runs), -1).T, *more)
    if is_traced(runs):
        posteriors = jax.lax.map(lambda one: condition(u, t, *one), each)
    else:
        rows = range(len(each[0]))
        ones = [jax.tree.map(lambda leaf, i=i: leaf[i], each) for i in rows]
        found = [condition(u, t, *one) for one in ones]
        posteriors = jax.tree.map(lambda *leaves: np.stack(leaves), *found)
    return ProcessSurface(
        method, runs, lower, upper, mesh_scale, posteriors, *frame, refined_sizes(runs)
    )


def require_suitable(runs: Runs) -> None:
    """Refuse too many runs, too few, or inputs that never vary on their own."""
    n, d = runs.x.shape
    require(
        n <= MOST_RUNS and d <= MOST_INPUTS and n * n * runs.y[0].size <= 10**8,
        f"GaussianProcess takes at most {MOST_RUNS} runs and {MOST_INPUTS} inputs, and "
        f"1e8 for runs squared times outputs; got {n} runs of {d} inputs. Use fewer, "
        "or Richardson.",
    )
    require_separable(runs)
    least = d + 2 + len(refined_sizes(runs))
    require(n >= least, f"{d} inputs need at least {least} runs, got {n}. Add runs.")
    if (x := known(runs.x)) is None:
        return
    columns = code(x, x.min(0), x.max(0))
    _, singular, right = np.linalg.svd(columns - columns.mean(0), full_matrices=False)
    names = np.array(runs.names or [f"x{i}" for i in range(d)])
    require(
        singular[-1] > 1e-7 * singular[0],
        "The design is rank-deficient: the runs cannot show the effect of "
        f"{listing(names[np.abs(right[-1]) > 0.01])}. Vary the inputs independently.",
    )


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas(runs: int) -> Any:
    """A context with one BLAS thread, unless there are enough runs to need more."""
    return _thread_pools().limit(
        limits=1 if runs <= _MOST_SERIAL_RUNS else None, user_api="blas"
    )
