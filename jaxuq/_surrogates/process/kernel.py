"""The prior of `GaussianProcess`, over coded inputs u and scaled mesh sizes t.

    y = c + f(u) + Σ [m(t) + g(u, t)] + products + noise

f is the continuum surface. Each discretisation size has its own m, the error at an anchor
point, and its own g, the way that this error changes with the inputs. g is zero at the
anchor, and m and g at t = 0. The products are of the errors of two sizes.
Every function takes NumPy arrays or JAX tracers, and returns the same kind.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._numerics.arrays import namespace

Scalar = Float[Any, ""]
Points = Float[Any, "_ d"]
# One discretisation size at each point, and all of them.
Size = Float[Any, " _"]
Sizes = Float[Any, "_ sizes"]
Matrix = Float[Any, "_ _"]

# The variance of c. Derived: five standard deviations of the outputs is a flat prior.
CONSTANT = 25.0
# A log amplitude that switches a term off: its variance underflows to zero.
ABSENT = -400.0
# Added to a squared distance, to keep the derivative of its root finite at a run.
ROUNDED_CUSP = 1e-6
# g drifts from its power law at least this much, since few designs can show that it
# does not. Tuned on the smooth families of the calibration benchmark.
COUPLING_DRIFT = 0.3
# A mesh error with this variance makes half of an interaction's variance count as mesh
# error. Tuned on the same families.
NOTABLE_MESH_VARIANCE = 0.01
# Remeshing noise fades with the order of convergence, but no faster than this.
FASTEST_FADING = 2.0


class Hyperparameters(NamedTuple):
    """Logarithms of amplitudes, in units of the outputs' spread, and of lengths.

    `direction` alone is no logarithm. Its norm is the ridge's inverse length.
    """

    linear: Scalar
    interaction: Scalar
    smooth: Scalar
    additive: Scalar
    kinks: Scalar
    jumps: Scalar
    ridge: Scalar
    noise: Scalar
    slope_noise: Scalar
    product: Scalar
    additive_length: Scalar
    rough_length: Scalar
    coupling_length: Scalar
    coupling: Float[Any, " sizes"]
    mesh: Float[Any, " sizes"]
    remeshing: Float[Any, " sizes"]
    order: Float[Any, " sizes"]
    drift: Float[Any, " sizes"]
    lengths: Float[Any, " d"]
    direction: Float[Any, " d"]

    @classmethod
    def unpacked(cls, flat: np.ndarray, sizes: int) -> "Hyperparameters":
        """The inverse of `np.hstack`."""
        end = len(SCALARS) + len(BY_SIZE) * sizes
        by_size = flat[len(SCALARS) : end].reshape(-1, sizes)
        return cls._make([*flat[: len(SCALARS)], *by_size, *flat[end:].reshape(2, -1)])

    def of_size(self, j: int) -> "Hyperparameters":
        """Those of one discretisation size, as the functions of a `Size` take them."""
        return self._replace(**{name: getattr(self, name)[j] for name in BY_SIZE})


BY_SIZE = ("coupling", "mesh", "remeshing", "order", "drift")
BY_INPUT = ("lengths", "direction")
SCALARS = Hyperparameters._fields[: -len(BY_SIZE + BY_INPUT)]


def variogram(square: Any) -> Any:
    """1 - (1 + r²/4)^-2 at a squared distance, in a form that keeps its digits near 0.

    The Taylor terms of a function with this kernel fall geometrically, as those of roots
    and quotients do.
    """
    shifted = square + 4
    return square * (shifted + 4) / (shifted * shifted)


def variogram_slope(square: Any) -> Any:
    """The derivative of `variogram`."""
    shifted = square + 4
    return 32 / (shifted * shifted * shifted)


def matern32(distance: Any) -> Any:
    """The correlation of a function that has one derivative."""
    return (1 + distance) * namespace(distance).exp(-distance)


def inner(a: Points, b: Points) -> Matrix:
    """Every inner product, with all its digits on a GPU too."""
    xp = namespace(a, b)
    return a @ b.T if xp is np else xp.matmul(a, b.T, precision="highest")


class Distances(NamedTuple):
    """Squared distances of two sets of points: from the origin, and between them."""

    first: Float[Any, "_ 1"]
    second: Float[Any, " _"]
    between: Matrix

    @classmethod
    def of(cls, a: Points, b: Points) -> "Distances":
        first, second = (a * a).sum(1)[:, None], (b * b).sum(1)
        return cls(first, second, abs(first + second - 2 * inner(a, b)))

    def anchored(self, function: Any = variogram) -> Matrix:
        """The covariance of F(a) - F(0) and F(b) - F(0), for F with this variogram."""
        return function(self.first) + function(self.second) - function(self.between)


def unit_slope(lengths: Any, dimension: int) -> Scalar:
    """The factor that keeps an anchored term's size as its lengths grow."""
    return 1 + 1 / (lengths**-2 * np.ones(dimension, np.float32)).sum()


def additive(a: Points, b: Points, length: Scalar) -> Matrix:
    """The covariance of a sum of smooth functions of one input each."""
    a, b = a.T / length, b.T / length
    total = variogram(a * a).sum(0)[:, None] + variogram(b * b).sum(0)
    for first, second in zip(a, b, strict=True):
        total -= variogram((first[:, None] - second) ** 2)
    return total * ((1 + length**2) / len(a))


def pair_scale(dimension: int) -> float:
    """The factor that makes `pairs` about as large as one input's square."""
    return 1 / (2 * max(dimension - 1, 1))


def pairs(a: Points, b: Points) -> Matrix:
    """The covariance of a sum of products of two different inputs."""
    return (inner(a, b) ** 2 - inner(a * a, b * b)) * pair_scale(a.shape[1])


def continuum(hyper: Hyperparameters, a: Points, b: Points) -> Matrix:
    """The covariance of c + f between two sets of points.

    Three levels of an input cannot show its cubic term. The additive part keeps a prior
    for that term when the mixed terms, which they can show, turn out to be zero. Runs
    along the axes cannot show an interaction, so that has a prior of its own too.

    Yield, contact and resonance depend on one combination of the inputs, such as load
    over strength. The ridge is a rough function of that combination alone.
    """
    xp, d = namespace(hyper, a, b), a.shape[1]
    lengths = xp.exp(hyper.lengths)
    distances = Distances.of(a / lengths, b / lengths)
    rough = xp.sqrt(distances.between + ROUNDED_CUSP) * xp.exp(-hyper.rough_length)
    kinks, jumps = xp.exp(2 * hyper.kinks), xp.exp(2 * hyper.jumps)
    along = (a * hyper.direction).sum(1)[:, None] - (b * hyper.direction).sum(1)
    return (
        CONSTANT
        + xp.exp(2 * hyper.linear) / d * inner(a, b)
        + xp.exp(2 * hyper.interaction) * pairs(a, b)
        + xp.exp(2 * hyper.smooth) * unit_slope(lengths, d) * distances.anchored()
        + xp.exp(2 * hyper.additive) * additive(a, b, xp.exp(hyper.additive_length))
        + (kinks * rough + (kinks + jumps)) * xp.exp(-rough)
        + xp.exp(2 * hyper.ridge) * matern32(abs(along))
    )


def continuum_variance(hyper: Hyperparameters, u: Points) -> Float[Any, " _"]:
    """The diagonal of `continuum(hyper, u, u)`."""
    xp, d = namespace(hyper, u), u.shape[1]
    lengths, length = xp.exp(hyper.lengths), xp.exp(hyper.additive_length)
    square, cusp = u * u, ROUNDED_CUSP**0.5 * xp.exp(-hyper.rough_length)
    smooth = 2 * variogram((square / lengths**2).sum(1)) * unit_slope(lengths, d)
    each = 2 * variogram(square / length**2).mean(1) * (1 + length**2)
    return (
        CONSTANT
        + xp.exp(2 * hyper.linear) * square.mean(1)
        + xp.exp(2 * hyper.interaction) * _pairs_variance(u)
        + xp.exp(2 * hyper.smooth) * smooth
        + xp.exp(2 * hyper.additive) * each
        + xp.exp(2 * hyper.kinks) * matern32(cusp)
        + xp.exp(2 * hyper.jumps - cusp)
        + xp.exp(2 * hyper.ridge)
    )


def _pairs_variance(u: Points) -> Float[Any, " _"]:
    square = u * u
    return (square.sum(1) ** 2 - (square**2).sum(1)) * pair_scale(u.shape[1])


def log_size(t: Size) -> Size:
    """log t, with 0 for the continuum, where every mesh term vanishes anyway."""
    xp = namespace(t)
    return xp.log(xp.where(t > 0, t, 1))


def power(t: Size, order: Scalar) -> Size:
    """t to a power, with a finite derivative at t = 0."""
    xp = namespace(t, order)
    return xp.where(t > 0, xp.exp(order * log_size(t)), 0)


def drifting(s: Size, t: Size, size: Scalar) -> Matrix:
    """The covariance of a constant plus a process of this size that drifts in log t."""
    return 1 + size**2 * matern32(abs(log_size(s)[:, None] - log_size(t)))


def mesh_shape(
    hyper: Hyperparameters, s: Size, t: Size, least_drift: float = 0.0
) -> Matrix:
    """The covariance between mesh sizes of an error of unit amplitude."""
    xp = namespace(hyper, s, t)
    order, size = xp.exp(hyper.order), xp.exp(hyper.drift) + least_drift
    return power(s, order)[:, None] * power(t, order) * drifting(s, t, size)


def meshed_interaction(hyper: Hyperparameters) -> Scalar:
    """The variance of the part of an interaction that is mesh error.

    Many designs vary two inputs together on one mesh only. So a share of an interaction
    may be mesh error, in proportion to the mesh error that is seen elsewhere.
    """
    xp = namespace(hyper)
    seen = xp.exp(2 * hyper.mesh) + xp.exp(2 * hyper.coupling)
    return xp.exp(2 * hyper.interaction) * seen / (seen + NOTABLE_MESH_VARIANCE)


def coupling_amplitudes(
    hyper: Hyperparameters, s: Sizes, t: Sizes, dimension: int
) -> tuple[Matrix, Matrix]:
    """The factors on the two parts of g, smooth and `pairs`, summed over the sizes."""
    xp, smooth, meshed = namespace(hyper), 0, 0
    for j in range(t.shape[1]):
        one = hyper.of_size(j)
        shape = mesh_shape(one, s[:, j], t[:, j], COUPLING_DRIFT)
        smooth += xp.exp(2 * one.coupling) * shape
        meshed += meshed_interaction(one) * shape
    return smooth * unit_slope(xp.exp(hyper.coupling_length), dimension), meshed


def coupling(
    hyper: Hyperparameters,
    anchor: Float[Any, " d"],
    a: Points,
    s: Sizes,
    b: Points,
    t: Sizes,
) -> Matrix:
    """The covariance of the sum of every size's g."""
    length = namespace(hyper).exp(hyper.coupling_length)
    smooth, meshed = coupling_amplitudes(hyper, s, t, a.shape[1])
    across = Distances.of((a - anchor) / length, (b - anchor) / length).anchored()
    return smooth * across + meshed * pairs(a, b)


def coupling_variance(
    hyper: Hyperparameters, anchor: Float[Any, " d"], u: Points, t: Size
) -> Float[Any, " _"]:
    """One size's part of the diagonal of `coupling(hyper, anchor, u, t, u, t)`."""
    xp = namespace(hyper, anchor, u, t)
    length = xp.exp(hyper.coupling_length)
    across = 2 * variogram((((u - anchor) / length) ** 2).sum(1))
    across *= xp.exp(2 * hyper.coupling) * unit_slope(length, u.shape[1])
    across += meshed_interaction(hyper) * _pairs_variance(u)
    drift = xp.exp(hyper.drift) + COUPLING_DRIFT
    return across * power(t, 2 * xp.exp(hyper.order)) * (1 + drift**2)


def product_variance(hyper: Hyperparameters, i: int, j: int) -> Scalar:
    """The variance of the product of two sizes' errors, which never outgrows the lesser."""
    xp = namespace(hyper)
    first, second = xp.exp(2 * hyper.mesh[i]), xp.exp(2 * hyper.mesh[j])
    return xp.exp(2 * hyper.product) * first * second / (1 + first + second)


def size_pairs(sizes: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(sizes), 2))


def products(hyper: Hyperparameters, s: Sizes, t: Sizes) -> Matrix | int:
    """The covariance of the products, which may drift from their power law by their own size.

    Runs that change one size at a time see little of them, and real schemes mix their sizes.
    """
    orders, total = namespace(hyper).exp(hyper.order), 0
    for i, j in size_pairs(len(orders)):
        term, drift = product_variance(hyper, i, j), 1
        for k in (i, j):
            term = term * power(s[:, k], orders[k])[:, None] * power(t[:, k], orders[k])
            drift = drift * (drifting(s[:, k], t[:, k], 1.0) - 1)
        total += term * (1 + drift)
    return total


def products_variance(hyper: Hyperparameters, t: Sizes) -> Float[Any, " _"] | int:
    """The diagonal of `products(hyper, t, t)`."""
    squares = power(t, 2 * namespace(hyper).exp(hyper.order))
    return sum(
        2 * product_variance(hyper, i, j) * squares[:, i] * squares[:, j]
        for i, j in size_pairs(len(hyper.order))
    )


def noise(hyper: Hyperparameters, t: Sizes) -> Float[Any, " _"]:
    """The variance of each run's own error, from solver tolerance and from remeshing."""
    xp = namespace(hyper, t)
    fading = power(t, xp.minimum(xp.exp(hyper.order), FASTEST_FADING))
    return xp.exp(2 * hyper.noise) + ((xp.exp(hyper.remeshing) * fading) ** 2).sum(1)
