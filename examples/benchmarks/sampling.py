"""Sampling speed and memory, against Numba, NumPy, SciPy and OpenTURNS in the same run."""

import os
import resource
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import jax
import numpy as np
import scipy.linalg
from scipy.special import ndtri
from scipy.stats import qmc
from timing import against, parser, race, start

import jaxuq as uq

THRESHOLD = -1.0


@cache
def numba_failures() -> Callable[..., int]:
    """A compiled count for three inputs, which keeps each point in registers."""
    import numba

    @numba.njit(nogil=True, fastmath=True)
    def failures(rng: np.random.Generator, n: int, b: tuple, a: tuple) -> int:
        hits = 0
        for _ in range(n):
            x, y, z = (
                rng.standard_normal(),
                rng.standard_normal(),
                rng.standard_normal(),
            )
            value = x * (b[0] + a[0] * x + a[1] * y + a[2] * z)
            value += y * (b[1] + a[3] * y + a[4] * z) + z * (b[2] + a[5] * z)
            hits += value < THRESHOLD
        return hits

    return failures


class Quadratic:
    """y = b·z + z·A·z in standard normal z, as jaxuq fits it and as the peers code it.

    jaxuq also maps z to the inputs' units and counts the points outside the fitted box.
    The peers are spared both.
    """

    def __init__(self, d: int) -> None:
        rng = np.random.default_rng(0)
        self.d = d
        self.linear = rng.normal(size=d) / d**0.5
        self.square = np.triu(rng.normal(size=(d, d))) / (4 * d)
        self.inputs = uq.Inputs({f"x{i}": uq.Normal(10.0, 2.0) for i in range(d)})
        design = uq.designs.box_behnken(self.inputs)
        runs = uq.Runs(design.x, self.numpy((design.x.T - 10) / 2))
        self.surface = uq.fit(uq.Polynomial(), runs)

    def numpy(self, z: np.ndarray) -> np.ndarray:
        inner = self.square @ z
        inner += self.linear[:, None]
        return np.einsum("in,in->n", z, inner)

    def jaxuq(self, method: uq.MonteCarlo | uq.LatinHypercube | uq.Sobol) -> jax.Array:
        return uq.failure_probability(
            self.surface,
            self.inputs,
            below=THRESHOLD,
            method=method,
            key=jax.random.key(0),
        ).value

    def chunked(self, draw: Callable[[int], np.ndarray], n: int) -> float:
        """The failure probability from cache-sized chunks of shape (d, chunk)."""
        chunk = min(2**14 if self.d < 10 else 2**11, n)
        hits = (
            np.count_nonzero(self.numpy(draw(chunk)) < THRESHOLD)
            for _ in range(n // chunk)
        )
        return sum(hits) / n

    def numpy_monte_carlo(self, n: int) -> float:
        rng = np.random.default_rng(0)
        return self.chunked(lambda chunk: rng.standard_normal((self.d, chunk)), n)

    def numba_monte_carlo(self, n: int) -> float:
        """On every core, with a generator for each."""
        failures, threads = numba_failures(), os.cpu_count() or 1
        terms = tuple(self.linear), tuple(self.square[np.triu_indices(3)])
        with ThreadPoolExecutor(threads) as pool:
            hits = pool.map(
                lambda rng: failures(rng, n // threads, *terms),
                np.random.default_rng(0).spawn(threads),
            )
            return sum(hits) / (n // threads * threads)

    def scipy(self, engine: type[qmc.QMCEngine], n: int) -> float:
        # A hypercube for each chunk is SciPy's quickest way, as it shuffles in cache.
        points = engine(self.d, rng=0)
        return self.chunked(lambda chunk: ndtri(points.random(chunk).T), n)

    def openturns(self, n: int) -> float:
        import openturns as ot

        formula = "+".join(
            f"z{i}*({self.linear[i]}"
            + "".join(f"+({self.square[i, j]})*z{j}" for j in range(i, self.d))
            + ")"
            for i in range(self.d)
        )
        function = ot.SymbolicFunction([f"z{i}" for i in range(self.d)], [formula])
        normal, chunk = ot.Normal(self.d), min(2**14, n)
        samples = (function(normal.getSample(chunk)) for _ in range(n // chunk))
        return float(np.mean([y.computeEmpiricalCDF([THRESHOLD]) for y in samples]))


def compare(
    name: str,
    ours: Callable[[int], float],
    peer: Callable[[int], float],
    sizes: tuple[int, int],
    target: float,
) -> None:
    """Print the time a sample of both, once they agree on the answer."""
    first, second = race(partial(ours, sizes[0]), partial(peer, sizes[1]))
    p = float(first.result)
    if abs(p - second.result) > 5 * np.sqrt(p * (1 - p) * sum(1 / n for n in sizes)):
        raise SystemExit(f"{name}: jaxuq gives {p} but the peer {second.result}.")
    mine, theirs = first.warm / sizes[0], second.warm / sizes[1]
    print(
        f"{name:<42}{mine * 1e9:8.1f}{theirs * 1e9:9.0f}{first.cold:7.1f}"
        f"{against(theirs / mine, target)}"
    )


def surfaces(d: int, n: int) -> None:
    problem = Quadratic(d)
    rows = [
        (uq.MonteCarlo, "NumPy", problem.numpy_monte_carlo, 2),
        (uq.MonteCarlo, "OpenTURNS", problem.openturns, 5),
        (uq.LatinHypercube, "SciPy", partial(problem.scipy, qmc.LatinHypercube), 5),
        (uq.Sobol, "SciPy", partial(problem.scipy, qmc.Sobol), 5),
    ]
    if d == 3:
        halved = partial(uq.MonteCarlo, hash_bits=32)
        rows[:0] = [
            (each, "Numba", problem.numba_monte_carlo, 1.5)
            for each in (uq.MonteCarlo, halved)
        ]
    for method, peer_name, peer, target in rows:
        jax.clear_caches()
        label = getattr(method, "__name__", "With hash_bits=32")
        name = f"{label}, {d} inputs, vs {peer_name}"
        sizes = (4 * n, 4 * n) if peer_name == "Numba" else (n, n // 4)
        try:
            compare(name, lambda n, m=method: problem.jaxuq(m(n)), peer, sizes, target)
        except ImportError:
            print(f'{name:<42}skipped: pip install ".[benchmark]"')


def bar(n: int) -> None:
    lengths, density, limit = np.repeat([1.25, 1, 0.75, 0.5, 0.25], 4), 2.59e-4, 16_400
    inputs = uq.Inputs({f"E{i}": uq.Normal(1e7, 5e5) for i in range(20)})
    model = partial(uq.models.bar_frequency, density=density, element_lengths=lengths)

    def ours(n: int) -> jax.Array:
        return uq.failure_probability(
            model, inputs, below=limit, method=uq.MonteCarlo(n), key=jax.random.key(0)
        ).value

    def assemble(own: np.ndarray, shared: np.ndarray) -> np.ndarray:
        matrix = np.zeros((20, 20))  # eigh reads the lower triangle only.
        matrix.flat[::21] = own
        matrix.flat[:-21:21] += own[1:]
        matrix.flat[20::21] = shared[1:]
        return matrix

    def peer(n: int) -> float:
        mass = assemble(density * lengths / 3, density * lengths / 6)
        springs = np.random.default_rng(0).normal(1e7, 5e5, (n, 20)) / lengths
        values = [
            scipy.linalg.eigh(
                assemble(k, -k),
                mass,
                eigvals_only=True,
                subset_by_index=(2, 2),
                check_finite=False,
            )[0]
            for k in springs
        ]
        return float(np.mean(np.sqrt(values) / (2 * np.pi) < limit))

    compare(
        "20-element bar, vs a SciPy eigh loop", ours, peer, (n, max(n // 256, 64)), 150
    )


def scaling(device: str, sizes: tuple[int, ...]) -> None:
    """Each size runs in a new process, so that its peak memory is its own."""
    print(f"\n{'samples':>14}{'peak MB':>9}{'ns a sample':>13}")
    rows = []
    for n in sizes:
        command = [sys.executable, __file__, "--device", device, "--measure", str(n)]
        output = subprocess.run(command, capture_output=True, text=True, check=True)
        rows.append([float(word) for word in output.stdout.split()[-2:]])
        print(f"{n:>14,}{rows[-1][0]:>9.0f}{rows[-1][1]:>13.1f}")
    memory, time = np.divide(rows[-1], rows[0])
    print(f"Peak memory, largest over smallest  {against(memory, 1.1, at_most=True)}")
    print(f"Time a sample, largest over smallest{against(time, 1.25, at_most=True)}")


def measure(n: int) -> None:
    (timing,) = race(partial(Quadratic(3).jaxuq, uq.MonteCarlo(n)), repeats=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if sys.platform == "linux":
        # There, ru_maxrss starts from the peak of the parent process.
        with open("/proc/self/status") as status:
            peak = 1024 * next(
                int(s.split()[1]) for s in status if s.startswith("VmHWM")
            )
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    print((peak + on_device) / 1e6, timing.warm / n * 1e9)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--measure", type=int, help="only memory and time, at this n")
    arguments = options.parse_args()
    start(arguments.device)
    if arguments.measure:
        measure(arguments.measure)
    else:
        n = 2**14 if arguments.quick else 2**24
        print(
            f"{'ns a sample, warm':<42}{'jaxuq':>8}{'peer':>9}{'cold s':>7}{'ratio':>8}"
        )
        surfaces(3, n)
        surfaces(30, n // 8)
        bar(n // 8)
        scaling(
            arguments.device,
            (10**4, 10**5) if arguments.quick else (10**7, 10**8, 10**9),
        )
