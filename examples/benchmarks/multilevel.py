"""Multilevel against one mesh on Darcy flow, and its intervals against exact answers.

Times are CPU seconds of a call that is already compiled. A peer's time is scaled as 1 / error²
to `Multilevel`'s total error. For the probability, the peers are told each mesh's bias for
free, use the mesh on which that error is cheapest, and run at about the size that it needs.
"""

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from multilevel_problems import APART, AWKWARD, AWKWARD_APART, DEVELOPMENT, Problem
from scipy.stats import norm
from timing import against, parser, race, start

import jaxuq as uq

sys.path.append(str(Path(__file__).parents[1]))
import darcy

KEY = jax.random.key(0)


class Run(NamedTuple):
    """Root mean square half-width and mean seconds of warm calls; the first's; the results."""

    half_width: float
    seconds: float
    cold: float
    results: list[Any]


def timed(call: Callable[..., Any], repeats: int) -> Run:
    """Compile the call, and then run it with several keys."""
    begun = time.process_time()
    compiled = jax.jit(lambda key: call(key=key)).lower(KEY).compile()
    ready = time.process_time()
    results = [compiled(key) for key in jax.random.split(KEY, repeats)]
    halves = [np.diff(result.interval) / 2 for result in results]
    seconds = (time.process_time() - ready) / repeats
    return Run(np.sqrt(np.mean(np.square(halves))), seconds, ready - begun, results)


def describe(title: str, own: Run) -> None:
    print(f"{title}: {own.results[0]}\n{own.results[0].levels}")
    print(
        f"  Multilevel: {own.seconds:.2f} s for ±{own.half_width:.2g}, after "
        f"{own.cold:.0f} s of compiling"
    )


def compare(name: str, peer: Run, own: Run, bias: float, target: float) -> None:
    scaled = peer.seconds * (peer.half_width / (own.half_width - bias)) ** 2
    print(
        f"  {name}: {peer.seconds:.1f} s for ±{peer.half_width:.2g}, scaled to "
        f"{scaled:,.0f} s {against(scaled / own.seconds, target)}",
        flush=True,
    )


def cheapest_mesh(solver: Callable, inputs: uq.Inputs, own: Run) -> tuple[float, float]:
    """The mesh on which sampling reaches a probability's total error soonest; its bias."""
    value = np.mean([result.value for result in own.results])
    shifts = np.mean([result.levels.mesh_error for result in own.results], axis=0)
    biases = np.abs(norm.cdf(norm.ppf(value) + shifts) - value)
    x, times = inputs.sample(uq.Sobol(128), key=KEY), {}
    for h, bias in zip(own.results[0].levels.h, biases, strict=True):
        if bias < own.half_width:
            (solves,) = race(partial(jax.jit(jax.vmap(partial(solver, h=h))), x))
            times[h, bias] = solves.warm / (own.half_width - bias) ** 2
    print(f"  Each mesh's bias: {', '.join(f'{b / value:.2%}' for b in biases)}")
    return min(times, key=times.get, default=(h, 0.0))


def speed(quick: bool, parts: Sequence[str]) -> None:
    sizes = darcy.MESH_SIZES[: 3 if quick else None]
    inputs = darcy.rock()
    solver = darcy.solver_for(inputs)

    def mean(model: Any, method: Any, repeats: int) -> Run:
        return timed(partial(uq.propagate, model, inputs, method=method), repeats)

    def probability(model: Any, method: Any, repeats: int) -> Run:
        options = {"above": darcy.LIMIT, "method": method}
        return timed(partial(uq.failure_probability, model, inputs, **options), repeats)

    if "mean" in parts:
        describe("Mean outflow", own := mean(solver, darcy.multilevel(sizes, 0.001), 3))
        peer = mean(partial(solver, h=sizes[-1]), uq.MonteCarlo(512), 1)
        compare("MonteCarlo(512) on the finest mesh", peer, own, 0, 20)
    if "probability" in parts:
        own = probability(solver, darcy.multilevel(sizes, 0.02), 2 if quick else 8)
        describe("Probability", own)
        h, bias = cheapest_mesh(solver, inputs, own)
        # One search for the design point is enough here, and spares the peers a fixed cost.
        for method, n, repeats in (
            (uq.ImportanceSampling, 2**16, 3),
            (uq.LineSampling, 2**11, 1),
        ):
            n //= 32 if quick else 1
            peer = probability(partial(solver, h=h), method(n, starts=1), repeats)
            compare(f"{method.__name__}({n}) at h = 1/{1 / h:g}", peer, own, bias, 10)
    print()


def coverage(problem: Problem, seeds: int) -> str:
    verb = uq.failure_probability if problem.limits else uq.propagate
    options = {"method": problem.method, **(problem.limits or {})}
    with warnings.catch_warnings(action="ignore", category=uq.JaxuqWarning):
        results = [
            verb(problem.solver, problem.inputs, **options, key=jax.random.key(seed))
            for seed in range(seeds)
        ]
    lower, upper = np.array([result.interval for result in results]).T
    holds = (lower <= problem.truth) & (problem.truth <= upper)
    held = np.sum(
        holds & np.isfinite([each.levels.mesh_half_width for each in results])
    )
    met = np.array([result.converged for result in results])
    width = np.median(upper - lower) / 2 / problem.truth
    return (
        f"  {problem.name:28}{problem.truth:10.4g}{held:6}{met.sum():11}"
        f"{np.sum(met & ~holds):11}{width:12.2%}  "
        f"{'met' if held >= 0.93 * seeds else 'MISSED'}"
    )


def main() -> None:
    options = parser(__doc__)
    sets = {"apart": APART + AWKWARD_APART, "development": DEVELOPMENT + AWKWARD}
    parts = ["mean", "probability", *sets]
    options.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = options.parse_args()
    start(chosen.device)
    speed(chosen.quick, chosen.only)
    seeds = 10 if chosen.quick else 100
    for title in (title for title in sets if title in chosen.only):
        print(f"95% intervals of {seeds} seeds, of which 93% should hold")
        print(f"{title:30}     truth  held  converged  yet wrong  half-width")
        for problem in sets[title][: 1 if chosen.quick else None]:
            print(coverage(problem, seeds), flush=True)


if __name__ == "__main__":
    main()
