"""The speed of `assess`, rare-event methods, gradients and Sobol indices, against peers."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import openturns as ot
from SALib.analyze import sobol as analyse
from SALib.sample import sobol as saltelli
from sampling import Quadratic
from timing import against, parser, race, start

import jaxuq as uq

sys.path.append(str(Path(__file__).parents[1]))
from bars import ALVIN, exact_bar, exact_probability, graded_bar

ACCURACY = 1e-3


def line(name: str, ours: float, theirs: float, judged: str = "") -> None:
    print(
        f"{name:<52}{1e3 * ours:10.2f}{1e3 * theirs:10.2f}{judged or f'{theirs / ours:7.2f}x'}",
        flush=True,
    )


def assessment(samples: int) -> None:
    runs = uq.evaluate(
        graded_bar, uq.designs.box_behnken(ALVIN, mesh_sizes=(0.1, 0.05, 0.025))
    )
    ours, peer = race(
        partial(uq.assess, runs, ALVIN, below=16_000, order=2, key=jax.random.key(0)),
        partial(Quadratic(3).openturns, samples),
    )
    line(
        f"assess (cold {ours.cold:.0f} s) vs OpenTURNS, {samples:.0e} samples",
        ours.warm,
        peer.warm,
        against(peer.warm / ours.warm, 1),
    )


def openturns_methods(limit: float, accuracy: float) -> dict[str, Callable[[], float]]:
    """Each sampler runs until its own 95% interval is within the accuracy."""
    normal = ot.Normal(np.asarray(ALVIN.mean), np.asarray(ALVIN.std))
    function = ot.SymbolicFunction(["E", "r", "L"], ["1.25 * sqrt(E / r) / L"])
    output = ot.CompositeRandomVector(function, ot.RandomVector(normal))
    event = ot.ThresholdEvent(output, ot.Less(), limit)

    def approximate(kind: type) -> ot.AnalyticalResult:
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(normal.getMean())
        algorithm = kind(solver, event)
        algorithm.run()
        return algorithm.getResult()

    def simulate(algorithm: ot.EventSimulation, block: int) -> float:
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(10**7)
        algorithm.setMaximumCoefficientOfVariation(accuracy / 1.96)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate()

    def lines() -> float:
        direction = approximate(ot.FORM).getStandardSpaceDesignPoint()
        return simulate(
            ot.LineSampling(
                event, direction, ot.MediumSafe(ot.Brent(1e-9, 1e-9, 1e-9))
            ),
            16,
        )

    return {
        "FORM": lambda: approximate(ot.FORM).getEventProbability(),
        "SORM": lambda: approximate(ot.SORM).getEventProbabilityHohenbichler(),
        "line sampling": lines,
        "importance sampling": lambda: simulate(
            ot.PostAnalyticalImportanceSampling(approximate(ot.FORM)), 8192
        ),
        "controlled importance sampling": lambda: simulate(
            ot.PostAnalyticalControlledImportanceSampling(approximate(ot.FORM)), 8192
        ),
    }


def bar_probability(limit: float, accuracy: float) -> None:
    truth, key = exact_probability(ALVIN, limit), jax.random.key(0)

    def estimate(method: uq.LineSampling, key: jax.Array) -> uq.Estimate:
        return uq.failure_probability(
            exact_bar, ALVIN, below=limit, method=method, key=key
        )

    for n in 2 ** np.arange(4, 14):
        method = uq.LineSampling(n, starts=1)
        lower, upper = estimate(method, key).interval
        if upper - lower <= 2 * accuracy * truth:
            break
    compiled = jax.jit(lambda key: estimate(method, key).value)
    ours, plain = race(
        partial(compiled, key), partial(estimate, method, key), repeats=20
    )
    print(
        f"\nP(f3 < {limit:g}) to {accuracy:.1%}: LineSampling({n}) "
        f"is off by {ours.result / truth - 1:.3%}, and takes {1e3 * plain.warm:.2f} ms outside jit"
    )
    for name, function in openturns_methods(limit, accuracy).items():
        (peer,) = race(function, repeats=1 if "importance" in name else 10)
        error = peer.result / truth - 1
        judged = (
            against(peer.warm / ours.warm, 20)
            if abs(error) <= accuracy
            else "  too far off"
        )
        line(f"  vs OpenTURNS {name}, off by {error:.3%}", ours.warm, peer.warm, judged)


def gradient() -> None:
    def probability(inputs: uq.Inputs, method: uq.LineSampling | None) -> jax.Array:
        return uq.failure_probability(
            exact_bar, inputs, below=16_000, method=method, key=jax.random.key(0)
        ).value

    print()
    for name, method in (
        ("LineSampling(1024)", uq.LineSampling(1024)),
        ("method=None", None),
    ):
        function = partial(probability, method=method)
        both, value = race(
            *(
                partial(jax.jit(f), ALVIN)
                for f in (jax.value_and_grad(function), function)
            ),
            repeats=20,
        )
        line(
            f"value and gradient vs value, {name}",
            both.warm,
            value.warm,
            against(both.warm / value.warm, 3, at_most=True),
        )


def indices(n: int) -> None:
    def ishigami(x: jax.Array, xp: object = jnp) -> jax.Array:
        return xp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * xp.sin(x[1]) ** 2

    inputs = uq.Inputs({name: uq.Uniform(-np.pi, np.pi) for name in "abc"})
    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[-np.pi, np.pi]] * 3}

    def salib() -> np.ndarray:
        x = saltelli.sample(problem, n, calc_second_order=False, seed=0)
        return analyse.analyze(
            problem, ishigami(x.T, np), calc_second_order=False, seed=1
        )["ST"]

    ours, peer = race(
        lambda: (
            uq.sobol_indices(
                ishigami, inputs, method=uq.Sobol(n), key=jax.random.key(0)
            ).total
        ),
        salib,
        repeats=2,
    )
    np.testing.assert_allclose(ours.result, peer.result, atol=0.1)
    line(
        f"Sobol indices of Ishigami, n = {n}, vs SALib",
        ours.warm,
        peer.warm,
        against(peer.warm / ours.warm, 10),
    )


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    start(arguments.device)
    print(f"{'ms, warm':<52}{'jaxuq':>10}{'peer':>10}")
    assessment(10**5 if arguments.quick else 10**7)
    indices(2**12 if arguments.quick else 2**16)
    for threshold in (16_000, 15_400):
        bar_probability(threshold, 10 * ACCURACY if arguments.quick else ACCURACY)
    gradient()
