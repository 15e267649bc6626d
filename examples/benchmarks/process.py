"""The Gaussian process: sampling it, fitting it, and how `assess` grows with the runs.

The peers' process has one squared-exponential kernel, with a length for each input. That of
jaxuq has seven terms, and a mesh error.
"""

import math
import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numba
import numpy as np
import openturns as ot
from threadpoolctl import threadpool_limits
from timing import against, parser, race, start

import jaxuq as uq

MEAN, STD, MESH_SIZES = 1.0, 0.1, (0.1, 0.05, 0.025)
# Runs and inputs.
CASES = ((25, 3), (200, 8))
# The entries of a chunk's covariance, at which NumPy is quickest.
CHUNK = 2**16


def response(x: np.ndarray, h: np.ndarray | float) -> np.ndarray:
    stiffness = np.sqrt(x @ np.linspace(1, 0.3, x.shape[1])) / x[:, 0]
    return stiffness * (1 + np.sin(x[:, 1] * x[:, 2])) * (1 + h**2 * x[:, 1])


def scattered(count: int, d: int, seed: int = 0) -> np.ndarray:
    return MEAN + 3 * STD * np.random.default_rng(seed).uniform(-1, 1, (count, d))


def problem(count: int, d: int) -> tuple[uq.Inputs, uq.Runs, float]:
    """The inputs, runs on three meshes, and a limit below which few outputs fall."""
    x, h = scattered(count, d), np.resize(MESH_SIZES, count)
    inputs = uq.Inputs({f"x{i}": uq.Normal(MEAN, STD) for i in range(d)})
    limit = np.quantile(response(scattered(1000, d, 1), 0), 0.1)
    return inputs, uq.Runs(x, response(x, h), h), limit


@numba.njit(nogil=True, fastmath=True)
def count_in_numba(rng, n, centres, weights, inverse_length, limit):
    (d, runs), hits = centres.shape, 0
    squares = np.empty(runs)
    for _ in range(n):
        squares[:] = 0
        for i in range(d):
            z = rng.standard_normal() * inverse_length
            for j in range(runs):
                squares[j] += (z - centres[i, j]) ** 2
        total = 0.0
        for j in range(runs):
            total += weights[j] * math.exp(-squares[j])
        hits += total < limit
    return hits


class Kriging:
    """The continuum through the same points, with the kernel exp(-|z / length - centre|²)."""

    def __init__(self, x: np.ndarray, limit: float) -> None:
        self.inverse_length = 0.15 / x.shape[1] ** 0.5
        self.centres = (x - MEAN) / STD * self.inverse_length
        matrix = np.exp(-((self.centres[:, None] - self.centres) ** 2).sum(axis=2))
        y = response(x, 0)
        self.weights = np.linalg.solve(matrix + 1e-10 * np.eye(len(x)), y - y.mean())
        self.limit = limit - y.mean()

    def numpy(self, n: int) -> float:
        """One matrix product and one exponential for each chunk, on one core."""
        (runs, d), rng, hits = self.centres.shape, np.random.default_rng(0), 0
        doubled = 2 * self.inverse_length * self.centres.T
        weights = self.weights * np.exp(-(self.centres**2).sum(axis=1))
        chunk = min(CHUNK >> runs.bit_length(), n)
        with threadpool_limits(1):
            for _ in range(n // chunk):
                z = rng.standard_normal((chunk, d))
                matrix = z @ doubled
                own = np.exp(-(self.inverse_length**2) * np.einsum("ij,ij->i", z, z))
                y = own * (np.exp(matrix, out=matrix) @ weights)
                hits += np.count_nonzero(y < self.limit)
        return hits / n

    def numba(self, n: int) -> float:
        """A thread and a generator for each core."""
        generators = np.random.default_rng(0).spawn(os.cpu_count() or 1)
        each = n // len(generators)
        rest = (
            each,
            self.centres.T.copy(),
            self.weights,
            self.inverse_length,
            self.limit,
        )
        with ThreadPoolExecutor(len(generators)) as pool:
            hits = sum(pool.map(lambda rng: count_in_numba(rng, *rest), generators))
        return hits / (each * len(generators))


def sampling(count: int, d: int, n: int) -> None:
    inputs, runs, limit = problem(count, d)
    surface, peer = uq.fit(uq.GaussianProcess(2), runs), Kriging(runs.x, limit)
    options = {"below": limit, "method": uq.MonteCarlo(n), "key": jax.random.key(0)}
    ours, *peers = race(
        lambda: uq.failure_probability(surface, inputs, **options).value,
        partial(peer.numba, n),
        partial(peer.numpy, n),
    )
    print(
        f"Sampling {count} runs of {d} inputs: {1e9 * ours.warm / n:.1f} ns, "
        f"cold {ours.cold:.1f} s, P = {ours.result:.4f}"
    )
    names = "Numba, every core", "NumPy, one core"
    for name, theirs, floor in zip(names, peers, (1, 2), strict=True):
        print(
            f"  {name:20}{1e9 * theirs.warm / n:7.1f} ns, P = {theirs.result:.4f}"
            f"{against(theirs.warm / ours.warm, floor)}"
        )


def openturns_fit(x: np.ndarray, y: np.ndarray) -> ot.Function:
    kernel = ot.SquaredExponential(np.ptp(x, axis=0), [1.0])
    trend = ot.ConstantBasisFactory(x.shape[1]).build()
    fitter = ot.GaussianProcessFitter(x, y[:, None], kernel, trend)
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return regression.getResult().getMetaModel()


def fitting(count: int, d: int) -> None:
    """OpenTURNS takes h as one more input. The error is that of the continuum."""
    _, runs, _ = problem(count, d)
    ours, theirs = race(
        partial(uq.fit, uq.GaussianProcess(2), runs),
        partial(openturns_fit, np.c_[runs.x, runs.h], runs.y),
    )
    x = scattered(500, d, 2)
    found = ours.result(x), np.ravel(theirs.result(np.c_[x, np.zeros(len(x))]))
    errors = [np.sqrt(np.mean((y - response(x, 0)) ** 2)) for y in found]
    ratio = theirs.warm / ours.warm
    print(
        f"Fitting {count} runs of {d} inputs: {ours.warm:.3f} s, rms error {errors[0]:.1e}\n"
        f"  {'OpenTURNS':20}{theirs.warm:7.3f} s, rms error {errors[1]:.1e}"
        f"{against(ratio, 1) if count >= 200 else f'{ratio:7.2f}x'}"
    )


def growth(counts: tuple[int, ...], d: int = 4) -> None:
    """Beside the algebra that no fit can avoid: one matrix, factored and inverted."""
    print(
        f"\nassess, {d} inputs{'s':>8}{'peak MB':>10}{'matrix MB':>11}{'its inverse, s':>16}"
    )
    for count in counts:
        inputs, runs, limit = problem(count, d)
        options = {"below": limit, "order": 2, "key": jax.random.key(0)}
        matrix = np.eye(count) + 1
        ours, algebra = race(
            partial(uq.assess, runs, inputs, **options),
            partial(np.linalg.inv, matrix),
            repeats=2,
        )
        tracemalloc.start()
        uq.assess(runs, inputs, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{count:>11} runs{ours.warm:8.2f}{peak / 1e6:10.0f}{matrix.nbytes / 1e6:11.2f}"
            f"{algebra.warm:16.4f}"
        )


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    start(options.device)
    ot.Log.Show(ot.Log.NONE)
    for count, d in CASES[: 1 if options.quick else None]:
        sampling(count, d, 2**12 if options.quick else 2**27 >> count.bit_length())
        fitting(count, d)
    growth((25,) if options.quick else (25, 250, 2000))
