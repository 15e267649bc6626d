"""The solver runs that `run_study` takes on the reliability problems, beside plain AK-MCS.

AK-MCS (Echard, Gayton and Lemaire 2011) fits ordinary kriging to 12 points, and then runs
the point of a Monte Carlo population whose sign is least sure, until U = |mean| / std is 2
or more at every point. It gives no interval, and cannot see below one in its population.
"""

import warnings
from pathlib import Path

import jax
import numpy as np
from reliability_problems import DEFAULT, Problem, read_problems
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits
from timing import parser, start

import jaxuq as uq

_MOST_INPUTS, _BUDGET, _FIRST = 10, 150, 12


class Kriging:
    """A constant mean and a squared-exponential kernel, by maximum likelihood."""

    def __init__(self, z: np.ndarray, y: np.ndarray, log_lengths: np.ndarray) -> None:
        self.z, self.y = z, y
        bounds = [(-2, 5)] * z.shape[1]
        self.log_lengths = optimize.minimize(
            self._condition, log_lengths, bounds=bounds, options={"maxiter": 10}
        ).x
        self._condition(self.log_lengths)

    def _condition(self, log_lengths: np.ndarray) -> float:
        self.lengths = np.exp(log_lengths)
        factor = linalg.cholesky(
            self._kernel(self.z) + 1e-8 * np.eye(len(self.z)), lower=True
        )
        self.whiten = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
        self.ones, white = self.whiten.sum(axis=1), self.whiten @ self.y
        self.mean = self.ones @ white / (self.ones @ self.ones)
        self.white = white - self.mean * self.ones
        self.variance = np.mean(self.white**2)
        return len(factor) * np.log(self.variance) / 2 + np.log(factor.diagonal()).sum()

    def _kernel(self, z: np.ndarray) -> np.ndarray:
        return np.exp(
            -cdist(z / self.lengths, self.z / self.lengths, "sqeuclidean") / 2
        )

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cross = self._kernel(z) @ self.whiten.T
        share = (
            1
            - (cross**2).sum(axis=1)
            + (1 - cross @ self.ones) ** 2 / (self.ones @ self.ones)
        )
        return self.mean + cross @ self.white, np.sqrt(
            self.variance * np.maximum(share, 1e-12)
        )


def ak_mcs(problem: Problem, population: int, seed: int) -> tuple[float, int]:
    """The probability, and the number of runs."""
    z = np.random.default_rng(seed).normal(size=(population, len(problem.inputs)))
    y = np.asarray(jax.vmap(problem.model)(problem.inputs.from_normal(z)))
    rows, log_lengths = list(range(_FIRST)), np.ones(z.shape[1])
    while True:
        model = Kriging(z[rows], y[rows], log_lengths)
        mean, std = np.hstack(
            [model(block) for block in np.array_split(z, population // 1024)]
        )
        sureness, log_lengths = np.abs(mean) / std, model.log_lengths
        sureness[rows] = np.inf
        if sureness.min() >= 2 or len(rows) >= _BUDGET:
            return np.mean(mean < 0), len(rows)
        rows.append(int(np.argmin(sureness)))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--problems", type=Path, default=DEFAULT)
    options.add_argument("--seed", type=int, default=1)
    arguments = options.parse_args()
    start(arguments.device)
    if not arguments.problems.is_file():
        raise SystemExit(
            f"There is no {arguments.problems}. Name the file with --problems."
        )
    problems = [
        p for p in read_problems(arguments.problems) if len(p.inputs) <= _MOST_INPUTS
    ]
    print(
        f"{'':<28}{'truth':>9}{'runs':>6}{'ratio':>7}{'trusted':>9}{'held':>6}{'AK-MCS':>8}{'ratio':>7}"
    )
    rows = []
    for problem in problems[-1:] if arguments.quick else problems:
        key, truth = jax.random.key(arguments.seed), problem.probability
        with warnings.catch_warnings(action="ignore", category=uq.JaxuqWarning):
            ours = uq.run_study(
                jax.jit(problem.model),
                problem.inputs,
                below=0,
                max_runs=_BUDGET,
                key=key,
            )
        with threadpool_limits(1, "blas"):
            value, runs = ak_mcs(
                problem, 2**12 if arguments.quick else 2**17, arguments.seed
            )
        held = bool(ours.interval[0] <= truth <= ours.interval[1])
        rows.append(
            (len(ours.runs), ours.trusted and held, runs, 0.5 <= value / truth <= 2)
        )
        print(
            f"{problem.name:<28}{truth:>9.2g}{len(ours.runs):>6}{ours.value / truth:>7.2f}"
            f"{ours.trusted!s:>9}{held!s:>6}{runs:>8}{value / truth:>7.2f}",
            flush=True,
        )
    runs, right, their_runs, close = np.array(rows).T
    print(
        f"\nrun_study: {right.sum()} of {len(rows)} trusted and right; "
        f"median {np.median(runs):g} runs"
    )
    print(
        f"AK-MCS: {close.sum()} within a factor of 2; median {np.median(their_runs):g} runs"
    )


if __name__ == "__main__":
    main()
