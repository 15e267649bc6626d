"""`Adaptive` on standard reliability problems, with no settings for any of them.

The problems are those of OpenTURNS's otbenchmark.
"""

from pathlib import Path

import jax
import numpy as np
from reliability_problems import DEFAULT, awkward_problems, read_problems
from timing import parser, start

import jaxuq as uq


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--problems", type=Path, default=DEFAULT)
    options.add_argument("--seeds", type=int, default=20)
    options.add_argument("--only", nargs="*", help="names of problems")
    arguments = options.parse_args()
    start(arguments.device)
    problems = awkward_problems()
    if arguments.problems.is_file():
        problems = read_problems(arguments.problems) + problems
    else:
        print(
            f"There is no {arguments.problems}, so the standard problems are skipped."
        )
    problems = [
        each for each in problems if not arguments.only or each.name in arguments.only
    ]
    method, seeds = (
        uq.Adaptive(rtol=0.02, max_calls=5_000_000),
        2 if arguments.quick else arguments.seeds,
    )
    print(
        f"{'problem':<27}{'probability':>12}  worst error   held  converged      calls"
    )
    for name, model, inputs, truth in problems[:: 10 if arguments.quick else 1]:
        results = [
            uq.failure_probability(
                model, inputs, below=0.0, method=method, key=jax.random.key(seed)
            )
            for seed in range(seeds)
        ]
        worst = max(abs(float(each.value) / truth - 1) for each in results)
        held = sum(
            bool(each.interval[0] <= truth <= each.interval[1]) for each in results
        )
        converged = sum(bool(each.converged) for each in results)
        calls = np.median([each.model_calls for each in results])
        print(
            f"{name:<27}{truth:>12.3g}{worst:>13.1%}{held:>7}{converged:>11}{calls:>11,.0f}",
            flush=True,
        )
        jax.clear_caches()


if __name__ == "__main__":
    main()
