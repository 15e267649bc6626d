"""Models that are awkward for JAX or for floating point, each with exact answers.

Every output is a rising function of one standard normal score, `direction @ z`, where z
holds the inputs' scores. So its quantiles, its probabilities, their derivatives and its
design point are known in closed form, from `Awkward.output`, which uses NumPy alone.

    @pytest.mark.parametrize("case", AWKWARD, ids=str)
    def test_...(case):
        with case.precision():
            uq.failure_probability(case.model, INPUTS, above=case.output(3.0), ...)

That probability is Φ(-3), and its derivative by the limit is `-case.density(3.0)`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, stats

import jaxuq as uq

MEANS, STDS = np.array([4.0, 1.0]), np.array([0.5, 0.1])
DIRECTION = np.array([0.8, -0.6])
WEIGHTS = DIRECTION / STDS


def inputs(shift=0.0):
    """Two normal inputs. A shift of their means raises the score by as much."""
    a, b = MEANS + shift * (DIRECTION * STDS)
    return uq.Inputs({"a": uq.Normal(a, STDS[0]), "b": uq.Normal(b, STDS[1])})


INPUTS = inputs()


def score(x):
    """The standard normal variable on which every model depends."""
    (a, b), (mean_a, mean_b) = WEIGHTS.tolist(), MEANS.tolist()
    return a * (x[0] - mean_a) + b * (x[1] - mean_b)


@dataclasses.dataclass(frozen=True)
class Awkward:
    """A model of `INPUTS`, and its exact output as a function of the score.

    Attributes:
        modes: The modes of autodiff that it has, among "forward" and "reverse".
        on_host: Whether JAX cannot trace it.
        costly: Whether a point takes microseconds or more, so that n should be small.
    """

    name: str
    model: Callable
    output: Callable
    modes: tuple[str, ...] = ("forward", "reverse")
    float32: bool = False
    on_host: bool = False
    costly: bool = False

    def __str__(self):
        return self.name

    def precision(self):
        """The context to run it in."""
        return jax.enable_x64(not self.float32)

    def slope(self, s):
        """The output's derivative by the score."""
        return (self.output(s + 1e-5) - self.output(s - 1e-5)) / 2e-5

    def density(self, s):
        """The density of the output, where the score is s."""
        return stats.norm.pdf(s) / self.slope(s)

    def quantile(self, q):
        return self.output(stats.norm.ppf(q))

    def expect(self, function, beyond=-9.0):
        """The mean of a function of the score, given that the score is above `beyond`."""
        s = np.linspace(beyond, 9, 20_001)
        total = integrate.simpson(function(s) * stats.norm.pdf(s), x=s)
        return total / stats.norm.sf(beyond)

    def superquantile(self, q):
        return self.expect(self.output, stats.norm.ppf(q))

    @property
    def mean(self):
        return self.expect(self.output)

    @property
    def std(self):
        return math.sqrt(self.expect(lambda s: (self.output(s) - self.mean) ** 2))

    @property
    def sobol_first(self):
        """Each input's first-order index. With two inputs, total = 1 - first[::-1]."""
        z = np.linspace(-8, 8, 801)
        weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
        y = (
            self.output(DIRECTION[0] * z[:, None] + DIRECTION[1] * z) - self.mean
        ) / self.std
        return np.array([weights @ (y @ weights) ** 2, weights @ (weights @ y) ** 2])


KINKS, RISES = np.array([-20.0, -1.2, 0.4, 1.9]), np.array([0.5, 0.7, -0.4, 1.1])


def relu_network():
    """An `eqx.nn.MLP` with a kink at each of `KINKS`."""
    network = eqx.nn.MLP(2, "scalar", len(KINKS), 1, key=jax.random.key(0))
    parameters = [
        np.tile(WEIGHTS, (len(KINKS), 1)),
        -WEIGHTS @ MEANS - KINKS,
        RISES[None],
        np.zeros(1),
    ]
    return eqx.tree_at(
        lambda n: [p for layer in n.layers for p in (layer.weight, layer.bias)],
        network,
        parameters,
    )


def root(s):
    return np.sqrt(12 + s)


def heron(x):
    """`root`, by an iteration that runs until it has converged."""
    square = 12 + score(x)
    tolerance = 8 * jnp.finfo(square.dtype).eps * square
    return jax.lax.while_loop(
        lambda r: jnp.abs(r * r - square) > tolerance,
        lambda r: (r + square / r) / 2,
        square,
    )


@jax.custom_vjp
def _sqrt(square):
    return jnp.sqrt(square)


_sqrt.defvjp(lambda square: (_sqrt(square),) * 2, lambda r, bar: (bar / (2 * r),))


def growth(s):
    return np.exp(s / 4)


def ode(adjoint, x):
    """`growth`, from y' = y s / 4."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: rate * y),
        diffrax.Tsit5(),
        0.0,
        1.0,
        0.125,
        jnp.ones(()),
        score(x) / 4,
        adjoint=adjoint,
        max_steps=16,
    ).ys[0]


def steady_state(x):
    """`growth`, as the rest point of y' = exp(s / 4) - y."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, level: level - y),
        diffrax.Euler(),
        0.0,
        40.0,
        0.8,
        jnp.ones(()),
        jnp.exp(score(x) / 4),
        adjoint=diffrax.ImplicitAdjoint(),
        max_steps=64,
    ).ys[0]


def dense_solve(size, x):
    """`growth`, from a dense system of this size whose rows each sum to its inverse."""
    coupling = jnp.eye(size) - 1 / size
    matrix = jnp.exp(-score(x) / 4) * jnp.eye(size) + x[0] * coupling
    return jnp.linalg.solve(matrix, jnp.ones(size)).mean()


def black_box(x):
    """`root`, from SciPy."""
    return optimize.brentq(lambda r: r * r - 12 - score(x), 0, 10, xtol=1e-14)


def scaled(factor, float32):
    return Awkward(
        f"times {factor:g}" + " in float32" * float32,
        lambda x: factor * jnp.exp(score(x) / 4),
        lambda s: factor * growth(s),
        float32=float32,
    )


def solved(adjoint, *modes):
    name = f"Diffrax {type(adjoint).__name__}"
    return Awkward(name, functools.partial(ode, adjoint), growth, modes, costly=True)


AWKWARD = [
    Awkward(
        "ReLU network",
        relu_network(),
        lambda s: np.maximum(np.asarray(s)[..., None] - KINKS, 0) @ RISES,
    ),
    Awkward("while_loop", heron, root, ("forward",)),
    Awkward("custom_vjp", lambda x: _sqrt(12 + score(x)), root, ("reverse",)),
    solved(diffrax.RecursiveCheckpointAdjoint(), "reverse"),
    solved(diffrax.ForwardMode(), "forward"),
    solved(diffrax.DirectAdjoint(), "forward", "reverse"),
    solved(diffrax.BacksolveAdjoint(), "reverse"),
    Awkward("Diffrax ImplicitAdjoint", steady_state, growth, costly=True),
    Awkward("dense solve", functools.partial(dense_solve, 12), growth, costly=True),
    Awkward("NumPy black box", black_box, root, (), on_host=True, costly=True),
    scaled(1e25, False),
    scaled(1e-25, False),
    scaled(1, True),
    scaled(1e25, True),
    scaled(1e-25, True),
]
BY_NAME = {case.name: case for case in AWKWARD}
