"""A user's limit state, evaluated on many NumPy points with one compilation."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.optimize import brentq

from .._errors import require
from .requirements import MOST_REQUIREMENTS, LimitFunction
from .space import Scores, Space, sobol_scores

# Every call is padded to blocks of this many points, so that no shape compiles again.
_BLOCK = 2**12
# What the function depends on is probed at so many points, with the inputs out to this many
# times their usual scores, and the outputs out to this many times the runs' range. That
# lets each branch of a min or a max govern somewhere. Chosen by judgement.
_PROBES, _WIDER, _FURTHER = 256, 2.5, 10.0


@eqx.filter_jit
def _block(function: LimitFunction, x: np.ndarray, y: np.ndarray) -> Array:
    return jax.vmap(lambda x, y: jnp.ravel(jnp.asarray(function(x, y))))(x, y)


def count_entries(function: LimitFunction, inputs: int, shape: tuple[int, ...]) -> int:
    """The number of requirements that the function gives, for outputs of this shape."""
    try:
        found = jax.eval_shape(
            lambda x, y: jnp.asarray(function(x, y)), np.zeros(inputs), np.zeros(shape)
        )
    except Exception as error:
        outputs = f"y of shape {shape}" if shape else "a scalar y"
        raise ValueError(
            f"limit_state(x, y) must be a JAX function, written with jax.numpy, of x of "
            f"shape ({inputs},) and {outputs}. It raised {type(error).__name__}: "
            f"{str(error).partition(chr(10))[0]}"
        ) from error
    require(
        found.ndim <= 1 and 0 < found.size <= MOST_REQUIREMENTS,
        f"limit_state must return a scalar, or a vector of at most {MOST_REQUIREMENTS} "
        f"margins; got shape {found.shape}.",
    )
    require(
        found.dtype.kind == "f",
        f"limit_state must return margins that fail below zero, such as limit - y; got "
        f"{found.dtype}.",
    )
    return found.size


@dataclasses.dataclass(frozen=True)
class BoundLimit:
    """One entry of a limit state, over the scores of all the inputs.

    Attributes:
        names: The inputs, in the order that the function takes them.
        y: The outputs of the runs that were solved.
    """

    function: LimitFunction
    entry: int
    names: tuple[str, ...]
    space: Space
    y: Float[np.ndarray, " n *m"]

    @property
    def rows(self) -> Float[np.ndarray, "n m"]:
        return self.y.reshape(len(self.y), -1)

    def __call__(
        self, z: Scores, outputs: dict[int, Float[np.ndarray, " k *draws"]]
    ) -> Float[np.ndarray, " k *draws"]:
        """The margin. The outputs that are not given are at their medians."""
        x, shape = self.space.ordered(z, self.names), next(iter(outputs.values())).shape
        count = int(np.prod(shape))
        y = np.tile(np.median(self.rows, axis=0), (count + -count % _BLOCK, 1))
        for column, values in outputs.items():
            y[:count, column] = values.ravel()
        point = np.minimum(np.arange(len(y)) // (count // len(z)), len(z) - 1)
        blocks = [
            _block(self.function, x[rows], each.reshape(-1, *self.y.shape[1:]))
            for rows, each in zip(
                point.reshape(-1, _BLOCK),
                y.reshape(-1, _BLOCK, y.shape[1]),
                strict=True,
            )
        ]
        return np.concatenate(blocks)[:count, self.entry].reshape(shape)

    def uses(self) -> tuple[Bool[np.ndarray, " m"], set[str]]:
        """Which outputs move the margin, and which of the inputs that the solver lacks."""
        rng, rows, whole = np.random.default_rng(0), self.rows, self.space.whole
        reach = np.geomspace(1 / _FURTHER, _FURTHER, _PROBES)[:, None] * self._spans
        z = _WIDER * sobol_scores(_PROBES, whole.dimension, rng)
        y = np.median(rows, axis=0) + reach * rng.uniform(-1, 1, reach.shape)
        base = self(z, dict(enumerate(y.T)))

        def moves(z: Scores, y: np.ndarray) -> bool:
            found = self(z, dict(enumerate(y.T)))
            # Holding the other inputs still through their scores leaves rounding errors.
            return not np.allclose(found, base, rtol=1e-9, atol=0, equal_nan=True)

        def shuffled(values: np.ndarray, column: int) -> np.ndarray:
            return np.where(np.arange(values.shape[1]) == column, values[::-1], values)

        own = z @ whole.root.T
        lacking = range(self.space.dimension, whole.dimension)
        apart = {i: np.linalg.solve(whole.root, shuffled(own, i).T).T for i in lacking}
        return (
            np.array([moves(z, shuffled(y, i)) for i in range(rows.shape[1])]),
            {whole.names[i] for i, each in apart.items() if moves(each, y)},
        )

    def crossings(self, output: int) -> list[float]:
        """The values of one output that give no margin, with all else at its median."""
        steps = np.sinh(np.linspace(-1, 1, _PROBES) * np.arcsinh(_FURTHER**2))
        grid = np.median(self.rows[:, output]) + self._spans[output] * steps
        origin = np.zeros((1, self.space.whole.dimension))

        def margin(values: np.ndarray | float) -> np.ndarray:
            return self(origin, {output: np.reshape(values, (1, -1))})[0]

        signs = np.sign(margin(grid))
        return [
            brentq(lambda value: margin(value)[0], grid[i], grid[i + 1], disp=False)
            for i in np.flatnonzero(signs[:-1] * signs[1:] < 0)[:2]
        ]

    def spread(self, z: Scores) -> float:
        """The standard deviation of the margin over the runs, which have these scores."""
        rng, d = np.random.default_rng(0), self.space.dimension
        scores = sobol_scores(_BLOCK, self.space.whole.dimension, rng)
        run = np.arange(_BLOCK) % len(z)
        scores[:, :d] = z[run]
        margins = self(scores, dict(enumerate(self.rows[run].T)))
        finite = margins[np.isfinite(margins)]
        require(
            2 * len(finite) > _BLOCK,
            "The limit is NaN or infinite at most of the runs. Check its arithmetic.",
        )
        return finite.std() or np.abs(finite).max() or 1.0

    @property
    def _spans(self) -> Float[np.ndarray, " m"]:
        spans = np.ptp(self.rows, axis=0)
        return np.where(spans > 0, spans, np.abs(self.rows[0]) + 1e-100)
