"""Do the bands hold? Give a method meshes 3 to 5 of NASA's series, and look at mesh 1.

It also tries other meshes, chooses the prior's constants, and scores that choice on flow
cases that were left out of it. The data are from NASA's Turbulence Modeling Resource.
"""

import itertools
import json
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from timing import parser, start

import jaxuq as uq
from jaxuq._convergence.extrapolate import posterior
from jaxuq._convergence.hypotheses import PRIOR, Prior, hypotheses

# The rule: the fewest misses, each flow case counting alike, within this median width.
WIDEST = 2.25
# A near miss and a near hit each count as about half, so that one series decides little.
SHARPNESS = 8
# The values tried for the order's median, and for the rough, scattered and turning shares.
GRID = (
    (1.4, 1.5, 1.6, 1.7),
    (0.05, 0.1, 0.2),
    (0.05, 0.1, 0.15, 0.2),
    (0.01, 0.02, 0.04),
)
# The meshes given to predict mesh 1, the finest. The constants are chosen on the first.
MESHES = (
    (3, 4, 5),
    (2, 3, 4),
    (2, 3, 5),
    (2, 4, 5),
    (2, 3, 4, 5),
    (4, 5, 6),
    (3, 4, 5, 6),
)


class Trial(NamedTuple):
    """The sizes and values given, with a column for each series, and mesh 1's values."""

    h: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    cases: np.ndarray


def trial(series: list[dict], meshes: tuple[int, ...]) -> Trial:
    """Those meshes of every series that has them. Mesh 1 has size 1."""
    series = [each for each in series if len(each["y"]) >= max(meshes)]
    rows = np.array([1, *meshes]) - 1
    y = np.array([np.take(each["y"], rows) for each in series]).T
    for each in series:
        assert np.allclose(np.divide(each["h"][1:], each["h"][:-1]), 2, rtol=0.02)
    cases = [each.get("case") or each["file"].split("/")[0] for each in series]
    return Trial(2.0 ** rows[1:], y[1:], y[0], np.array(cases))


def score(
    given: Trial, lower: jax.Array, value: jax.Array, upper: jax.Array
) -> np.ndarray:
    """Rows: the error over the band's reach on that side, and the relative half-width."""
    error = given.truth - value
    reach = np.where(error > 0, upper - value, value - lower)
    return np.array(
        [abs(error) / reach, (upper - lower) / 2 / abs(given.truth - given.y[0])]
    )


def report(name: str, scores: np.ndarray, cases: np.ndarray) -> None:
    holds = scores[0] <= 1
    worst, case = min((holds[cases == c].mean(), c) for c in set(cases))
    print(
        f"{name:<36} {len(holds):3} series, holds {holds.mean():6.1%}, width "
        f"{np.median(scores[1]):.2f}"
        + f"; {worst:.1%} on {case}"
        * (len(set(cases)) > 1)
    )


def as_shipped(series: list[dict], meshes: tuple[int, ...]) -> None:
    if all(len(each["y"]) < max(meshes) for each in series):
        return
    given = trial(series, meshes)
    for order in (None, 2):
        result = uq.extrapolate(given.h, given.y, at=1.0, order=order)
        scores = score(given, result.interval[0], result.value, result.interval[1])
        report(f"meshes {meshes}, order={order}", scores, given.cases)
        if meshes == MESHES[0] and order is None:
            for behaviour in np.unique(result.behaviour):
                these = result.behaviour == behaviour
                report(f"  {behaviour}", scores[:, these], given.cases[these])


def leave_out(given: Trial, priors: list[Prior]) -> None:
    """Score each flow case under the constants that the other cases choose."""

    @jax.jit
    def bands(probability: np.ndarray) -> tuple[jax.Array, ...]:
        prior = hypotheses(None)._replace(probability=probability)
        return posterior(given.h, given.y, np.float64(1), prior, 0.95)[:3]

    scores = np.array(
        [score(given, *bands(hypotheses(None, p).probability)) for p in priors]
    )
    misses = 1 - 1 / (1 + scores[:, 0] ** SHARPNESS)
    cases = given.cases

    def choose(used: np.ndarray) -> int:
        each = [misses[:, cases == case].mean(axis=1) for case in set(cases[used])]
        excess = np.maximum(np.median(scores[:, 1, used], axis=1) - WIDEST, 0)
        return int(np.argmin(np.mean(each, axis=0) + 1e6 * excess))

    # The two wakes are one airfoil, and the two bumps one shape, so each pair is also left
    # out together.
    for label, groups in (("case", cases), ("geometry", cases.astype("U4"))):
        print(f"\nConstants chosen without each series' own {label}:")
        held_out = np.zeros_like(scores[0])
        for group in set(groups):
            these = groups == group
            held_out[:, these] = scores[choose(~these)][:, these]
        for case in sorted(set(cases)):
            report(f"  {case}", held_out[:, cases == case], cases[cases == case])
        report("  all", held_out, cases)
    print(
        f"\nChosen on all: {priors[choose(cases == cases)][:4]}. In use: {PRIOR[:4]}."
    )


def main() -> None:
    options = parser(__doc__)
    folder = Path(__file__).parents[3] / "shared/data/nasa-tmr"
    default = [folder / "series.jsonl", folder / "more-series.jsonl"]
    options.add_argument("--series", type=Path, nargs="+", default=default)
    arguments = options.parse_args()
    for path in arguments.series:
        if not path.is_file():
            raise SystemExit(f"Skipped: there is no {path}. Name it with --series.")
    start(arguments.device)
    series = [
        json.loads(line)
        for path in arguments.series
        for line in path.read_text().splitlines()
    ]
    for meshes in MESHES[: 1 if arguments.quick else None]:
        as_shipped(series, meshes)
    priors = [Prior(*constants) for constants in itertools.product(*GRID)]
    leave_out(trial(series, MESHES[0]), priors[:: 30 if arguments.quick else 1])


if __name__ == "__main__":
    # A series whose given value equals mesh 1's has an infinite relative width.
    with np.errstate(divide="ignore"):
        main()
