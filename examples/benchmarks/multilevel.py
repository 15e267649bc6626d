"""Multilevel against one mesh on Darcy flow, and its intervals against exact answers.

Times are CPU seconds of a call that is already compiled. A method on the finest mesh would
take hours to reach the same error, so it is run briefly and its time is scaled as 1 / error².
It is not charged for its mesh error, which `Multilevel`'s interval includes.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from multilevel_problems import APART, DEVELOPMENT, Problem
from timing import against, parser, start

import jaxuq as uq

sys.path.append(str(Path(__file__).parents[1]))
import darcy

KEY = jax.random.key(0)


class Run(NamedTuple):
    """Root mean square half-width and mean seconds of warm calls; the first's; a result."""

    half_width: float
    seconds: float
    cold: float
    result: Any


def timed(call: Callable[..., Any], repeats: int) -> Run:
    """Compile the call, and then run it with several keys."""
    begun = time.process_time()
    compiled = jax.jit(lambda key: call(key=key)).lower(KEY).compile()
    ready = time.process_time()
    results = [compiled(key) for key in jax.random.split(KEY, repeats)]
    halves = [np.diff(result.interval) / 2 for result in results]
    seconds = (time.process_time() - ready) / repeats
    return Run(np.sqrt(np.mean(np.square(halves))), seconds, ready - begun, results[0])


def compare(title: str, own: Run, peers: dict[str, Run], target: float) -> None:
    print(f"{title}: {own.result}\n{own.result.levels}")
    print(f"  Multilevel: {own.seconds:.2f} s, after {own.cold:.0f} s of compiling")
    for name, peer in peers.items():
        scaled = peer.seconds * (peer.half_width / own.half_width) ** 2
        print(
            f"  {name}: {peer.seconds:.1f} s for ±{peer.half_width:.2g}, scaled to "
            f"{scaled:,.0f} s {against(scaled / own.seconds, target)}"
        )
    print(flush=True)


def speed(quick: bool) -> None:
    sizes = darcy.MESH_SIZES[: 3 if quick else None]
    inputs = darcy.rock()
    solver = darcy.solver_for(inputs)
    finest = partial(solver, h=sizes[-1])

    def mean(model: Any, method: Any, repeats: int = 1) -> Run:
        return timed(partial(uq.propagate, model, inputs, method=method), repeats)

    def probability(model: Any, method: Any, repeats: int = 1) -> Run:
        options = {"above": darcy.LIMIT, "method": method}
        return timed(partial(uq.failure_probability, model, inputs, **options), repeats)

    compare(
        "Mean outflow",
        mean(solver, uq.Multilevel(sizes, rtol=0.001, order=2), 3),
        {"MonteCarlo(512)": mean(finest, uq.MonteCarlo(512))},
        20,
    )
    # One search for the design point is enough here, and spares the peers a fixed cost.
    compare(
        "Probability",
        probability(solver, uq.Multilevel(sizes, rtol=0.02, order=2), 3),
        {
            "LineSampling(64)": probability(finest, uq.LineSampling(64, starts=1)),
            "ImportanceSampling(2048)": probability(
                finest, uq.ImportanceSampling(2048, starts=1)
            ),
        },
        10,
    )


def coverage(problem: Problem, seeds: int) -> str:
    verb = uq.failure_probability if problem.limits else uq.propagate
    options = {"method": problem.method, **(problem.limits or {})}
    with warnings.catch_warnings(action="ignore", category=uq.JaxuqWarning):
        results = [
            verb(problem.solver, problem.inputs, **options, key=jax.random.key(seed))
            for seed in range(seeds)
        ]
    lower, upper = np.array([result.interval for result in results]).T
    bounded = np.isfinite([result.levels.mesh_half_width for result in results])
    held = np.sum((lower <= problem.truth) & (problem.truth <= upper) & bounded)
    met = sum(bool(result.converged) for result in results)
    width = np.median(upper - lower) / 2 / problem.truth
    return (
        f"  {problem.name:28}{problem.truth:10.4g}{held:6}{met:11}{np.sum(~bounded):11}"
        f"{width:12.2%}  {'met' if held >= 0.93 * seeds else 'MISSED'}"
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", choices=["speed", "coverage"])
    chosen = options.parse_args()
    start(chosen.device)
    if chosen.only != "coverage":
        speed(chosen.quick)
    if chosen.only != "speed":
        seeds = 10 if chosen.quick else 100
        print(f"95% intervals of {seeds} seeds, of which 93% should hold")
        for title, problems in (("Development", DEVELOPMENT), ("Set apart", APART)):
            print(f"{title:30}     truth  held  converged  unbounded  half-width")
            for problem in problems[: 1 if chosen.quick else None]:
                print(coverage(problem, seeds), flush=True)


if __name__ == "__main__":
    main()
