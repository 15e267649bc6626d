"""A Gaussian process over inputs and mesh size."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from ..._convergence.orders import Orders, OrdersLike, as_orders
from ..._errors import is_traced, known, listing, require, require_float64
from ..._numerics.arrays import constant
from ..._numerics.resources import tuned_numpy
from ..._progress import working
from ..._runs.meshes import refined_sizes
from ..._runs.runs import Runs
from ..._runs.sizes import require_separable
from ..coding import code
from ..saved import SavedFit
from ..surrogate import FitMethod
from .conditioning import Frame, conditioned, expected_orders, plain_warps
from .kernel import BY_INPUT, BY_SIZE, SCALARS, Hyperparameters
from .mesh_error import MeshError
from .posterior import Learned, Posterior
from .scales import Warp
from .stored import FILE_VERSION, read_arrays
from .surface import ProcessSurface
from .training import View, train

MOST_RUNS = 2000
MOST_INPUTS = 50
# With gradients, the most for runs times (inputs + 1). The cost grows as its cube.
MOST_OBSERVED = 3000


class GaussianProcess(FitMethod):
    """A Gaussian process whose mesh error vanishes at h = 0, with a predictive spread.

    The runs may be scattered and unbalanced, and may have no mesh sizes. The mesh error
    is weighed as in `extrapolate`. The process is for y or for log |y|, whichever is the
    more probable, and has terms for kinks, peaks and jumps. Prefer it to `Richardson` and
    `Rational` when you need to know how far to trust the surface, or when the response
    is not close to a quadratic.

    It uses the runs' gradients, each as the slope on its own mesh, and learns how exact they
    are. It takes at most 2000 runs and 50 inputs, and with gradients, 3000 for runs times
    (inputs + 1). It samples in float64 only. The hyperparameters
    are found on the host, and a gradient through the fit holds them fixed.

    Args:
        order: The solver's formal order of convergence, if it is known. With several
            mesh sizes, one for each, and None for any that is unknown.
        logarithm: False rules out log |y|. Do so if the output could change sign, since
            a surface for the logarithm never does.
    """

    order: Orders = eqx.field(static=True)
    logarithm: bool = eqx.field(static=True)

    uses_gradients: ClassVar[bool] = True
    _file_version: ClassVar[int] = FILE_VERSION

    def __init__(self, order: OrdersLike = None, *, logarithm: bool = True) -> None:
        self.order, self.logarithm = as_orders(order), bool(logarithm)

    def fit(self, runs: Runs) -> ProcessSurface:
        require_suitable(runs)
        d, (orders, priors) = runs.x.shape[1], expected_orders(self.order, runs)

        def condition(u: Any, t: Any, y: Any, gradient: Any) -> Posterior:
            if is_traced(u, t, y, gradient):
                count = len(SCALARS) + len(BY_SIZE) * len(orders) + len(BY_INPUT) * d
                blank = Hyperparameters.unpacked(np.zeros(count), len(orders))
                hyper, warp = jax.pure_callback(
                    functools.partial(_learn, self, orders),
                    jax.eval_shape(lambda: (blank, Warp())),
                    *constant((u, t, y, gradient)),
                    vmap_method="sequential",
                )
            else:
                hyper, warp = _learn(self, orders, u, t, y, gradient)
            learned = Learned(hyper, warp, np.zeros(d), MeshError.zero(len(orders)))
            return Posterior.of(u, t, y, gradient, learned, priors)

        with working("Fitting"), tuned_numpy(observations(runs)):
            return conditioned(self, runs, Frame(), condition)

    def restore(self, runs: Runs, saved: SavedFit) -> ProcessSurface:
        require_float64("Loading a GaussianProcess")
        most = most_runs(runs.x.shape[1], sloped := runs.gradient is not None)
        require(len(runs) <= most, f"it has more than {most} runs.")
        sizes = max(len(refined_sizes(runs)), 1)
        learned, scale, regimes = read_arrays(
            saved, len(runs), runs.x.shape[1], runs.y[0].size, sizes, sloped
        )
        return conditioned(self, runs, Frame(scale, regimes), Posterior.of, learned)


def _learn(
    method: GaussianProcess, orders: np.ndarray, *data: Any
) -> tuple[Hyperparameters, Warp]:
    u, t, y, gradient = jax.tree.map(np.asarray, data)
    views = [
        View(u, np.zeros(u.shape[1]), warp) for warp in plain_warps(method.logarithm, y)
    ]
    best = train(views, t, y, orders, gradient)[0]
    return best.hyper, views[best.view].warp


def most_runs(inputs: int, gradient: bool) -> int:
    """The most runs that a process takes."""
    return min(MOST_OBSERVED // (inputs + 1), MOST_RUNS) if gradient else MOST_RUNS


def observations(runs: Runs) -> int:
    """The size of the matrix that a process of these runs factors."""
    return len(runs) * (1 if runs.gradient is None else 1 + runs.x.shape[1])


def require_suitable(runs: Runs) -> None:
    """Refuse too many runs, too few, or inputs that never vary on their own."""
    n, d = runs.x.shape
    require(
        runs.gradient is None or n <= most_runs(d, True),
        f"With gradients, GaussianProcess takes at most {MOST_OBSERVED} for runs times "
        f"(inputs + 1), which is {most_runs(d, True)} runs of {d} inputs; got {n}. Use fewer, "
        "or runs.replace(gradient=None), or PolynomialChaos.",
    )
    require(
        n <= MOST_RUNS
        and d <= MOST_INPUTS
        and observations(runs) ** 2 * runs.y[0].size <= 10**8,
        f"GaussianProcess takes at most {MOST_RUNS} runs and {MOST_INPUTS} inputs, and "
        f"1e8 for runs squared times outputs; got {n} runs of {d} inputs. Use fewer, "
        "or Richardson.",
    )
    require_separable(runs)
    # The inputs whose effect the values alone must show.
    blind: Any = np.ones(d, bool)
    if runs.gradient is not None:
        gradient = known(runs.gradient)
        seen = np.isfinite(
            np.zeros(runs.gradient.shape) if gradient is None else gradient
        )
        blind = ~seen.reshape(n, -1, d).any(axis=0).all(axis=0)
    least = max(blind.sum(), 1) + 2 + len(refined_sizes(runs))
    require(n >= least, f"{d} inputs need at least {least} runs, got {n}. Add runs.")
    if (x := known(runs.x)) is None:
        return
    blind |= np.ptp(x, axis=0) == 0
    if not blind.any():
        return
    columns = code(x, x.min(0), x.max(0))[:, blind]
    _, singular, right = np.linalg.svd(columns - columns.mean(0), full_matrices=False)
    names = np.array(runs.names or [f"x{i}" for i in range(d)])[blind]
    require(
        singular[-1] > 1e-7 * singular[0],
        "The design is rank-deficient: the runs cannot show the effect of "
        f"{listing(names[np.abs(right[-1]) > 0.01])}. Vary the inputs independently.",
    )
