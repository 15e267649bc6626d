"""Do the bands hold? Give a method meshes 3 to 5 of NASA's series, and look at mesh 1.

It also chooses the prior's constants, and scores that choice on flow cases that were
left out of it. The data are from NASA's Turbulence Modeling Resource.
"""

import itertools
import json
from pathlib import Path

import jax
import numpy as np
from timing import parser, start

import jaxuq as uq
from jaxuq._convergence.extrapolate import posterior
from jaxuq._convergence.hypotheses import PRIOR, Prior, hypotheses

# The rule: the narrowest bands that hold this share of the series that they are tuned on.
TUNED_COVERAGE = 0.97


def main() -> None:
    options = parser(__doc__)
    default = Path(__file__).parents[3] / "shared/data/nasa-tmr/series.jsonl"
    options.add_argument("--series", type=Path, default=default)
    arguments = options.parse_args()
    if not arguments.series.is_file():
        raise SystemExit(
            f"Skipped: there is no {arguments.series}. Name it with --series."
        )
    start(arguments.device)
    series = [json.loads(line) for line in arguments.series.read_text().splitlines()]
    y = np.array([each["y"][:5] for each in series]).T
    h = 2.0 ** np.arange(5)
    assert np.allclose(
        [np.divide(each["h"][:5], each["h"][0]) for each in series], h, rtol=1e-3
    )
    cases = np.array([each["file"].split("/")[0] for each in series])

    def score(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.array(
            [(lower <= y[0]) & (y[0] <= upper), (upper - lower) / 2 / abs(y[0] - y[2])]
        )

    def report(name: str, scores: np.ndarray) -> None:
        print(
            f"{name:<58} holds {scores[0].mean():6.1%}, width {np.median(scores[1]):.2f}"
        )

    report("extrapolate", score(*uq.extrapolate(h[2:], y[2:], at=1.0).interval))
    report(
        "extrapolate, order=2",
        score(*uq.extrapolate(h[2:], y[2:], at=1.0, order=2).interval),
    )

    grid = itertools.product(
        (1.2, 1.3, 1.4, 1.5, 1.6), (0.35, 0.5, 0.7), (0.2, 0.3, 0.4)
    )
    priors = [Prior(*constants) for constants in grid][:: 10 if arguments.quick else 1]

    @jax.jit
    def bands(probability: np.ndarray) -> tuple[jax.Array, ...]:
        prior = hypotheses(None)._replace(probability=probability)
        return posterior(h[2:], y[2:], h[0], prior, 0.95)[0][::2]

    scores = np.array([score(*bands(hypotheses(None, p).probability)) for p in priors])

    def choose(used: np.ndarray) -> int:
        short = np.maximum(TUNED_COVERAGE - scores[:, 0, used].mean(axis=1), 0)
        return int(np.argmin(np.median(scores[:, 1, used], axis=1) + 1e6 * short))

    # The two wakes are one airfoil in two domains, so they are also left out together.
    for label, groups in (("case", cases), ("geometry", cases.astype("U4"))):
        held_out = np.zeros_like(scores[0])
        for group in sorted(set(groups)):
            held_out[:, groups == group] = scores[choose(groups != group)][
                :, groups == group
            ]
            report(
                f"  without {cases[groups == group][0]}", held_out[:, groups == group]
            )
        report(f"constants chosen without each series' own {label}", held_out)
    print(f"Chosen on all: {priors[choose(cases == cases)][:3]}. In use: {PRIOR[:3]}.")


if __name__ == "__main__":
    main()
