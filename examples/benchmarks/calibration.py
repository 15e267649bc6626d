"""Does the interval of `assess` hold the true probability? Random studies of 25 runs."""

from typing import NamedTuple

import jax
import numpy as np
from equations import EQUATIONS, Equation
from scipy.special import ndtri
from scipy.stats import qmc
from timing import parser, start

import jaxuq as uq


class Score(NamedTuple):
    equation: str
    setting: str
    held: bool
    ratio: float
    trusted: bool
    bias: float


def study(equation: Equation, scores: np.ndarray, rng: np.random.Generator) -> Score:
    """Draw the inputs' spread, the meshes, the design and the threshold, then assess."""
    variation = np.exp(rng.uniform(np.log(0.01), np.log(0.15))) * rng.uniform(0.5, 1, 3)
    means = np.array(equation.means)
    inputs = uq.Inputs(
        {
            f"x{i}": uq.LogNormal(m, m * v)
            for i, (m, v) in enumerate(zip(means, variation, strict=True))
        }
    )
    sigma = np.sqrt(np.log1p(variation**2))[:, None]
    y = equation.exact(means[:, None] * np.exp(sigma * scores - sigma**2 / 2))
    truth = np.exp(rng.uniform(np.log(2e-3), np.log(0.1)))
    limit = (
        {"below": np.quantile(y, truth)}
        if rng.random() < 0.5
        else {"above": np.quantile(y, 1 - truth)}
    )

    coarsest = rng.choice(equation.coarsest)
    steps = (1, 2, 4) if rng.random() < 0.75 or coarsest == 1 else (1, 1.5, 2.25)
    sizes = 1 / np.round(coarsest * np.array(steps))
    key, scattered = jax.random.key(rng.integers(2**31)), rng.random() < 0.25
    if scattered:
        design = uq.designs.latin_hypercube(inputs, 25, mesh_sizes=sizes, key=key)
    else:
        design = uq.designs.box_behnken(
            inputs, mesh_sizes=sizes, spread=rng.choice([2, 2.5])
        )
    runs = uq.evaluate(lambda x, h: equation.solve(x, round(1 / h), rng), design)
    order = equation.order if rng.random() < 0.6 else None
    result = uq.assess(runs, inputs, order=order, key=key, **limit)
    lower, upper = map(float, result.interval)
    bias = equation.solve(means, round(1 / sizes[-1]), rng) - equation.exact(means)
    setting = ("Latin hypercube" if scattered else "Box-Behnken") + (
        ", order stated" if order else ""
    )
    ratio = upper / lower if lower else np.inf
    return Score(
        equation.name,
        setting,
        lower <= truth <= upper,
        ratio,
        result.trusted,
        abs(bias) / y.std(),
    )


def report(name: str, scores: list[Score]) -> None:
    if scores:
        held, trusted = np.mean([(s.held, s.trusted) for s in scores], axis=0)
        ratio = np.quantile([s.ratio for s in scores], 0.5, method="higher")
        print(
            f"{name:<34}{len(scores):>8}{held:>8.1%}{ratio:>14.3g}{trusted:>9.0%}",
            flush=True,
        )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seed", type=int, default=1)
    options.add_argument(
        "--repeats", type=int, default=16, help="studies of each equation"
    )
    arguments = options.parse_args()
    start(arguments.device)
    normal = ndtri(qmc.Sobol(3, rng=0).random_base2(20).T + 2.0**-31)
    print(f"{'':<34}{'studies':>8}{'held':>8}{'upper/lower':>14}{'trusted':>9}")
    scores: list[Score] = []
    for number, equation in enumerate(EQUATIONS):
        repeats = range(1 if arguments.quick else arguments.repeats)
        own = [
            study(equation, normal, np.random.default_rng([arguments.seed, number, i]))
            for i in repeats
        ]
        report(equation.name, own)
        scores += own
    print()
    for setting in sorted({s.setting for s in scores}):
        report(setting, [s for s in scores if s.setting == setting])
    report("fine-mesh bias under 0.1 std", [s for s in scores if s.bias < 0.1])
    report("fine-mesh bias over 0.1 std", [s for s in scores if s.bias >= 0.1])
    report("verdict: trust", [s for s in scores if s.trusted])
    report("all", scores)


if __name__ == "__main__":
    main()
