"""Polynomial chaos against OpenTURNS's LARS, and what observed gradients save.

Run `python examples/benchmarks/chaos.py [part ...]`. The parts `peer` and `apart` need
OpenTURNS. Every error is the root mean square over fresh points, divided by the output's
standard deviation, and is the median over the designs. Times are CPU times.

The search was tuned on the three functions of `peer`, and on the two of `gradients`. Those
of `apart` were written afterwards. The first two of them were profiled for speed.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import qmc
from timing import against, parser, start

import jaxuq as uq
from jaxuq._runs.agreement import gradient_complaint

sys.path.append(str(Path(__file__).parents[1]))
from bars import uniform_bar


class Problem(NamedTuple):
    """A function of uniform inputs, and the runs and total degree that both libraries get."""

    function: Callable[[np.ndarray], np.ndarray]
    lower: list[float]
    upper: list[float]
    runs: int = 0
    degree: int = 0

    @property
    def inputs(self) -> uq.Inputs:
        ends = zip(self.lower, self.upper, strict=True)
        return uq.Inputs({f"x{i}": uq.Uniform(*each) for i, each in enumerate(ends)})

    def draw(self, n: int, seed: int, gradient: bool = False) -> uq.Runs:
        """A Latin hypercube. Gradients come from a complex step, which is exact."""
        d = len(self.lower)
        x = qmc.scale(qmc.LatinHypercube(d, rng=seed).random(n), self.lower, self.upper)
        if not gradient:
            return uq.Runs(x, self.function(x.T))
        slopes = [self.function((x + 1e-30j * e).T).imag / 1e-30 for e in np.eye(d)]
        return uq.Runs(x, self.function(x.T), gradient=np.transpose(slopes))

    def error(self, predict: Callable[[np.ndarray], np.ndarray]) -> float:
        fresh = self.draw(2000, 999)
        misfit = np.ravel(predict(fresh.x)) - fresh.y
        return float(np.sqrt(np.mean(misfit**2)) / np.std(fresh.y))


def ishigami(x):
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


def borehole(x):
    well, reach, upper, head, lower, foot, length, conductivity = x
    ratio = np.log(reach / well)
    loss = 2 * length * upper / (ratio * well**2 * conductivity)
    return 2 * np.pi * upper * (head - foot) / (ratio * (1 + loss + upper / lower))


def sparse(x):
    """Every input matters a little on its own, and four pairs interact."""
    k = np.arange(1, len(x) + 1) / len(x)
    pairs = x[0] * x[1] ** 2 + x[1] * x[3] - x[2] * x[4] + x[19] * x[23] ** 2
    return k @ (x**3 - 5 * x) + np.log(k @ (x**2 + x**4) / 3) + x[20] + pairs


def circuit(x):
    """The midpoint voltage of a push-pull amplifier."""
    b1, b2, feedback, c1, c2, gain = x
    load = gain * (c2 + 9)
    bias = (12 * b2 / (b1 + b2) + 0.74) * load
    return (bias + 11.35 * feedback + 0.74 * feedback * load / c1) / (load + feedback)


def oscillator(x):
    """The peak displacement of a spring and mass under a pulse."""
    mass, first, second, force, duration = x
    return (
        2
        * force
        / (first + second)
        * np.sin(np.sqrt((first + second) / mass) * duration / 2)
    )


def friedman(x):
    """Five of its inputs matter."""
    return (
        10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    )


def corner_peak(x):
    return (1 + (1 / np.arange(1, len(x) + 1) ** 2) @ x / 4) ** -(len(x) + 1.0)


def springs(x):
    """The stiffness of unequal springs in series."""
    return 1 / (np.arange(1, len(x) + 1) ** -0.5 @ (1 / x))


def decaying(x):
    weights = 1 / np.arange(1, len(x) + 1)
    return np.exp(0.6 * weights @ x / np.linalg.norm(weights))


def even(x):
    """Every input matters alike, and every pair interacts: it is not sparse."""
    return np.exp(0.5 * x.sum(axis=0) / np.sqrt(len(x)))


PEER = [
    Problem(ishigami, [-np.pi] * 3, [np.pi] * 3, 200, 12),
    Problem(
        borehole,
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
        200,
        4,
    ),
    Problem(sparse, [1] * 30, [2] * 30, 300, 3),
]
APART = [
    Problem(circuit, [50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300], 100, 5),
    Problem(oscillator, [0.7, 0.7, 0.05, 0.5, 0.5], [1.3, 1.3, 0.15, 1.5, 1.5], 80, 5),
    Problem(friedman, [0] * 10, [1] * 10, 120, 5),
    Problem(corner_peak, [0] * 8, [1] * 8, 150, 4),
    Problem(springs, [0.5] * 15, [1.5] * 15, 150, 3),
]


def timed(function, *arguments, repeats=1):
    """The least CPU time of some calls, and the result."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.process_time() - began)
    return min(times), result


def lars(problem: Problem, runs: uq.Runs):
    import openturns as ot

    laws = [
        ot.Uniform(*ends) for ends in zip(problem.lower, problem.upper, strict=True)
    ]
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * len(laws))
    size = basis.getEnumerateFunction().getBasisSizeFromTotalDegree(problem.degree)
    search = ot.LeastSquaresMetaModelSelectionFactory(
        ot.LARS(), ot.CorrectedLeaveOneOut()
    )
    algorithm = ot.FunctionalChaosAlgorithm(
        runs.x,
        runs.y[:, None],
        ot.JointDistribution(laws),
        ot.FixedStrategy(basis, size),
        ot.LeastSquaresStrategy(search),
    )
    algorithm.run()
    return algorithm.getResult().getMetaModel()


def compare(problems: list[Problem], designs: int) -> None:
    import openturns as ot

    for problem in problems:
        rows = []
        # OpenTURNS takes most of a minute for each design of 30 inputs.
        for seed in range(designs if len(problem.lower) < 30 else 1):
            runs = problem.draw(problem.runs, seed)
            method = uq.PolynomialChaos(problem.inputs, problem.degree)
            their_time, theirs = timed(lars, problem, runs)
            our_time, ours = timed(uq.fit, method, runs, repeats=2)
            free_time, free = timed(uq.fit, uq.PolynomialChaos(problem.inputs), runs)
            errors = [problem.error(each) for each in (theirs, ours, free)]
            optimism = errors[2] / free.diagnostics.relative_error
            rows.append(
                [*errors, optimism, their_time / our_time, their_time / free_time]
            )
        their, our, free, optimism, speed, free_speed = np.median(rows, axis=0)
        x = problem.draw(20_000, 0).x
        evaluation = (
            timed(theirs, ot.Sample(x))[0]
            / timed(ours, jax.device_put(x), repeats=4)[0]
        )
        print(
            f"{problem.function.__name__}: {len(problem.lower)} inputs, {problem.runs} runs, "
            f"degree {problem.degree}\n"
            f"  error       {our:.2g} against {their:.2g}{against(our / their, 1, at_most=True)}\n"
            f"  warm fit   {against(speed, 3)}\n"
            f"  evaluation {against(evaluation, 10)}\n"
            f"  degree=None: error {free:.2g}, which is {optimism:.2f} times its estimate; "
            f"fit {free_speed:.2f}x",
            flush=True,
        )


def bar(designs: int) -> None:
    """The third frequency is sqrt(E / rho) / L times a constant, so its indices are exact."""
    spreads, powers = np.array([0.1, 0.05, 0.03]), np.array([0.5, -0.5, -1])
    means = np.array([1e7, 2.59e-4, 16])
    laws = map(uq.LogNormal, means, means * spreads)
    inputs = uq.Inputs(dict(zip(("E", "rho", "L"), laws, strict=True)))
    shares = (1 + spreads**2) ** powers**2 - 1
    variance = np.prod(1 + shares) - 1
    first, total = shares / variance, shares / (1 + shares) * (1 + variance) / variance
    mean = 1.25 * np.prod(
        means**powers * (1 + spreads**2) ** (powers * (powers - 1) / 2)
    )
    exact, rows = np.array([mean, mean * variance**0.5]), []
    for seed in range(designs):
        design = uq.designs.latin_hypercube(
            inputs, 45, mesh_sizes=(1 / 8, 1 / 16, 1 / 32), key=jax.random.key(seed)
        )
        runs = uq.evaluate(uniform_bar, design, batch=True)
        for each in (runs, runs.select(runs.h == 1 / 32)):
            chaos = uq.fit(uq.PolynomialChaos(inputs), each)
            indices = np.abs(
                [chaos.sobol_first - first, chaos.sobol_total - total]
            ).max()
            rows.append([*np.abs([chaos.mean, chaos.std] / exact - 1), indices])
    for label, errors in (
        ("45 runs on 8, 16 and 32 elements", rows[::2]),
        ("the 15 on 32 alone", rows[1::2]),
    ):
        print(
            "{}: worst error of the mean {:.1e}, std {:.1e}, Sobol indices {:.1e}".format(
                label, *np.max(errors, axis=0)
            )
        )


def gradients(designs: int, dimensions: list[int]) -> None:
    """Each method's error with n runs, and with a quarter of them and their gradients."""
    print("function   inputs  method           runs  without  quarter, with")
    for d in dimensions:
        terms = (d + 1) * (d + 2) // 2
        for function, ends in (
            (decaying, (-1, 1)),
            (even, (-1, 1)),
            (springs, (0.5, 1.5)),
        ):
            problem = Problem(function, [ends[0]] * d, [ends[1]] * d)
            methods = [
                (uq.Polynomial(2), 4 * (3 * terms // 8) if d < 50 else 4 * 350),
                (uq.PolynomialChaos(problem.inputs, 4), 8 * d if d < 50 else 4 * d),
                (uq.GaussianProcess(), 4 * d if d < 50 else 2 * d),
            ]
            # The process takes logarithms, and then fits the other two to rounding.
            for method, n in methods[: 3 if function is springs else 2]:
                errors = [
                    [
                        problem.error(
                            uq.fit(method, problem.draw(count, seed, count < n))
                        )
                        for count in (n, n // 4)
                    ]
                    for seed in range(designs)
                ]
                without, with_ = np.median(errors, axis=0)
                print(
                    f"{function.__name__:10} {d:6}  {type(method).__name__:15} {n:5} "
                    f"{without:8.2g} {with_:8.2g}{against(with_ / without, 1, at_most=True)}",
                    flush=True,
                )


def draw_rough(n: int, seed: int) -> uq.Runs:
    """A kink, a wave or a steep rise along a random direction, with exact gradients."""
    rng = np.random.default_rng(seed)
    d = rng.choice([1, 2, 5, 20])
    x, (across, trend) = rng.normal(size=(n, d)), rng.normal(size=(2, d)) / np.sqrt(d)
    rate = rng.uniform(1, 6)
    t = rate * (x @ across - rng.uniform(0, 2))
    y, slope = [
        (abs(t), np.sign(t)),
        (np.sin(t), np.cos(t)),
        (np.exp(t / 2), np.exp(t / 2) / 2),
    ][seed % 3]
    return uq.Runs(x, y + x @ trend, gradient=np.outer(rate * slope, across) + trend)


def agreement(designs: int) -> None:
    """How often the check of gradients against values complains."""

    def one(gradient, factor):
        return np.r_[factor * gradient[:1], gradient[1:]]

    spoilers = {
        "honest": lambda g: g,
        "wrong sign": np.negative,
        "units of the output": lambda g: 1e3 * g,
        "units of one input": lambda g: one(g.T, 1e3).T,
        "inputs reversed": lambda g: g[:, ::-1],
        "two inputs swapped": lambda g: np.c_[g[:, 1::-1], g[:, 2:]],
        "one run's sign": functools.partial(one, factor=-1),
        "one run's units": functools.partial(one, factor=1e3),
    }
    print(f"{'share with a complaint':24}8 runs  20 runs  60 runs")
    tables = [
        [p.draw(n, seed, True) for p in PEER + APART for seed in range(5 * designs)]
        for n in (8, 20, 60)
    ]
    rough = [[draw_rough(n, seed) for seed in range(50 * designs)] for n in (8, 20, 60)]
    rows = [("honest, but rough", spoilers["honest"], rough)]
    rows += [(name, spoil, tables) for name, spoil in spoilers.items()]
    for name, spoil, sets in rows:
        shares = [
            np.mean(
                [
                    bool(gradient_complaint(r.replace(gradient=spoil(r.gradient))))
                    for r in each
                ]
            )
            for each in sets
        ]
        print(f"{name:21}" + "".join(f"{share:9.1%}" for share in shares))


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "parts", nargs="*", help="peer, apart, bar, gradients, agreement"
    )
    options.add_argument("--designs", type=int, default=3)
    options.add_argument("--inputs", type=int, nargs="+", default=[10, 20, 50])
    arguments = options.parse_args()
    start(arguments.device)
    warnings.simplefilter("ignore", uq.JaxuqWarning)
    designs = 1 if arguments.quick else arguments.designs
    parts = {
        "peer": lambda: compare(PEER, designs),
        "apart": lambda: compare(APART, designs),
        "bar": lambda: bar(designs),
        "gradients": lambda: gradients(designs, arguments.inputs),
        "agreement": lambda: agreement(designs),
    }
    for name in arguments.parts or (["bar", "agreement"] if arguments.quick else parts):
        if name not in parts:
            options.error(f"there is no part {name!r}")
        parts[name]()
        print()


if __name__ == "__main__":
    main()
