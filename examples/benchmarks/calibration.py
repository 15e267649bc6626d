"""Do the intervals of `assess` and `run_study` hold the true probability?

Each study is assessed once from a table of a common sort, and solved once by `run_study`.
"""

import concurrent.futures
import json
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from families import apart, development
from families.cases import Case, draw_case
from timing import parser, start

import jaxuq as uq

FAMILIES = {"development": development.FAMILIES, "apart": apart.FAMILIES}
TABLES = ("space-filling", "Box-Behnken", "Latin hypercube", "nominal meshes only")
_DISTRIBUTIONS = {
    "normal": uq.Normal,
    "lognormal": uq.LogNormal,
    "gumbel": uq.Gumbel,
    "uniform": uq.Uniform,
    "weibull": uq.Weibull,
}
# With more inputs, Box-Behnken takes hundreds of runs, and a Latin hypercube stands in.
_MOST_CLASSICAL = 7
# run_study may take three times as many runs as Box-Behnken, but within these limits.
_LEAST_BUDGET, _MOST_BUDGET = 60, 250


class Score(NamedTuple):
    """One answer to one study. `design` is a sort of table, or "run_study"."""

    family: str
    kind: str
    seed: int
    inputs: int
    design: str
    truth: float
    value: float
    lower: float
    upper: float
    trusted: bool
    runs: int
    added: int

    @property
    def held(self) -> bool:
        return self.lower <= self.truth <= self.upper

    @property
    def error_factor(self) -> float:
        return max(self.value / self.truth, self.truth / max(self.value, 1e-300))


def inputs_of(specifications: list[dict[str, Any]]) -> uq.Inputs:
    laws = [dict(each) for each in specifications]
    return uq.Inputs(
        {f"x{i}": _DISTRIBUTIONS[law.pop("dist")](**law) for i, law in enumerate(laws)}
    )


def table(sort: str, case: Case, inputs: uq.Inputs, key: jax.Array) -> uq.Design:
    sizes, count = case.mesh_sizes, 6 * len(inputs) + 12
    if sort == "space-filling":
        return uq.designs.space_filling(inputs, mesh_sizes=sizes, key=key)
    if sort == "Box-Behnken":
        return uq.designs.box_behnken(inputs, mesh_sizes=sizes)
    if sort == "Latin hypercube":
        return uq.designs.latin_hypercube(inputs, count, mesh_sizes=sizes, key=key)
    x = uq.designs.latin_hypercube(inputs, count - 3, key=key).x
    return uq.Design(np.vstack([x, [inputs.mean] * 3]), [sizes[1]] * len(x) + [*sizes])


def study(group: str, number: int, seed: int) -> list[Score]:
    jax.config.update("jax_enable_x64", True)
    family, key = FAMILIES[group][number], jax.random.key(seed)
    case = draw_case(family, seed)
    problem, sizes, inputs = (
        case.problem,
        case.mesh_sizes,
        inputs_of(case.problem.inputs),
    )
    question = {problem.side: case.limit, "order": problem.order, "key": key}

    def score(design: str, result: uq.Assessment, first: int) -> Score:
        figures = map(float, (case.probability, result.value, *result.interval))
        runs = len(result.runs)
        about = (family.name, family.kind, seed, len(inputs), design)
        return Score(*about, *figures, result.trusted, runs, runs - first)

    sort = TABLES[(seed // 2 + number) % len(TABLES)]
    if sort == "Box-Behnken" and len(inputs) > _MOST_CLASSICAL:
        sort = "Latin hypercube"
    runs = uq.evaluate(problem.solve, table(sort, case, inputs, key))
    assessed = score(sort, uq.assess(runs, inputs, **question), len(runs))
    budget = 3 * len(table("Box-Behnken", case, inputs, key))
    budget = min(max(budget, _LEAST_BUDGET), _MOST_BUDGET)
    with warnings.catch_warnings(action="ignore", category=uq.JaxuqWarning):
        result = uq.run_study(
            problem.solve, inputs, mesh_sizes=sizes, max_runs=budget, **question
        )
    return [
        assessed,
        score("run_study", result, len(table(TABLES[0], case, inputs, key))),
    ]


def report(group: str, scores: list[Score]) -> None:
    def row(name: str, wanted: Callable[[Score], bool]) -> None:
        if not (chosen := [s for s in scores if wanted(s)]):
            return
        trusted = [s for s in chosen if s.trusted]
        factors = np.quantile(
            [s.error_factor for s in chosen], [0.5, 0.9], method="higher"
        )
        print(
            f"{name:<24}{len(chosen):>8}{np.mean([s.held for s in chosen]):>8.1%}"
            f"{len(trusted) / len(chosen):>9.1%}{sum(s.held for s in trusted):>7}/{len(trusted):<4}"
            f"{sum(s.truth > 3 * s.upper for s in chosen):>9}"
            f"{factors[0]:>10.3g}{factors[1]:>10.3g}{np.median([s.added for s in chosen]):>7g}"
        )

    print(
        f"\n{group:<24}{'answers':>8}{'held':>8}{'trusted':>9}{'which held':>12}{'3x low':>9}"
        f"{'error 50%':>10}{'90%':>10}{'added':>7}"
    )
    row("assess", lambda s: s.design in TABLES)
    for sort in TABLES:
        row(f"  {sort}", lambda s, sort=sort: s.design == sort)
    row("  P of 1e-3 or more", lambda s: s.design in TABLES and s.truth >= 1e-3)
    row("run_study", lambda s: s.design == "run_study")
    for kind in dict.fromkeys(s.kind for s in scores):
        row(
            f"  {kind}", lambda s, kind=kind: s.design == "run_study" and s.kind == kind
        )
    row("all", lambda s: True)


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--families", nargs="+", choices=FAMILIES, default=list(FAMILIES)
    )
    options.add_argument("--seed", type=int, default=100, help="of the first study")
    options.add_argument(
        "--repeats", type=int, default=14, help="studies of each family"
    )
    options.add_argument("--jobs", type=int, default=2)
    options.add_argument(
        "--scores", help="a file to which each answer is added, as JSON"
    )
    arguments = options.parse_args()
    start(arguments.device)
    seeds = range(
        arguments.seed, arguments.seed + (1 if arguments.quick else arguments.repeats)
    )
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(arguments.jobs, context) as pool:
        for group in arguments.families:
            numbers = range(1 if arguments.quick else len(FAMILIES[group]))
            futures = [
                pool.submit(study, group, n, seed) for seed in seeds for n in numbers
            ]
            scores = []
            for future in futures:
                scores += future.result()
                if arguments.scores:
                    with open(arguments.scores, "a") as file:
                        file.writelines(
                            json.dumps(s._asdict()) + "\n" for s in scores[-2:]
                        )
            report(group, scores)


if __name__ == "__main__":
    main()
