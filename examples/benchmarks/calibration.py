"""Do the intervals of `assess` and `run_study` hold the true probability?

Each study is assessed once from a table of a common sort, and solved once by `run_study`.
Systems have several requirements, random limits or two sizes. `assess_output` is scored on
the table of every study.
"""

import concurrent.futures
import json
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from families import apart, development
from families.cases import draw_case
from families.systems import apart as systems_apart
from families.systems import development as systems
from families.systems.system import draw_system
from families.truth import Statistics, statistics
from timing import parser, start

import jaxuq as uq

FAMILIES = {
    "development": development.FAMILIES,
    "apart": apart.FAMILIES,
    "systems": systems.FAMILIES,
    "systems-apart": systems_apart.FAMILIES,
}
# The studies of each family, unless --repeats says otherwise.
REPEATS = {"development": 14, "apart": 14, "systems": 10, "systems-apart": 10}
VERBS = ("assess", "run_study", "assess_output")
QUANTILES = (0.05, 0.99)
STATISTICS = ("mean", "std", *(f"{q:.0%} quantile" for q in QUANTILES))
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
_MOST_SLOPED_BUDGET = 80
# Of a difference, in standard deviations of the input.
_STEP = 1e-4


class Score(NamedTuple):
    """One answer to one study. `design` is a sort of table, "run_study", or a statistic."""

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


def table(sort: str, sizes: Any, inputs: uq.Inputs, key: jax.Array) -> uq.Design:
    count = 6 * len(inputs) + 12
    if sort == "Box-Behnken":
        return uq.designs.box_behnken(inputs, mesh_sizes=sizes)
    if sort == "Latin hypercube":
        return uq.designs.latin_hypercube(inputs, count, mesh_sizes=sizes, key=key)
    x = uq.designs.latin_hypercube(inputs, count - 3, key=key).x
    return uq.Design(np.vstack([x, [inputs.mean] * 3]), [sizes[1]] * len(x) + [*sizes])


class Trial(NamedTuple):
    """One study of either sort.

    Attributes:
        question: The arguments that `assess` and `run_study` share.
        each: The true probability of each requirement, if there are several.
    """

    family: str
    kind: str
    solve: Callable[..., Any]
    inputs: uq.Inputs
    seen: uq.Inputs
    mesh_sizes: Any
    question: dict[str, Any]
    truth: float
    each: list[float]
    statistics: Callable[[], Statistics]


def single(family: Any, seed: int) -> Trial:
    problem, sizes, limit, truth, _ = draw_case(family, seed)
    inputs = inputs_of(problem.inputs)
    return Trial(
        *(family.name, family.kind, problem.solve, inputs, inputs, sizes),
        {problem.side: limit, "order": problem.order},
        *(truth, [], lambda: statistics(problem.exact, problem.inputs, QUANTILES)),
    )


def system(family: Any, seed: int) -> Trial:
    model, sizes, order, levels, each, truth = draw_system(family, seed)
    question: dict[str, Any] = {"above": levels, "order": order}
    if model.strengths or any(len(one.outputs) > 1 for one in model.demands):
        question = {
            "limit_state": lambda x, y: levels - model.usage(x, y, jnp),
            "order": order,
        }
    kind = "two sizes" if len(each) == 1 else "several" if len(sizes) == 1 else "both"
    inputs, seen = inputs_of(model.inputs + model.strengths), inputs_of(model.inputs)
    return Trial(
        *(family.__name__, kind, model.solve, inputs, seen, sizes, question, truth),
        each if len(each) > 1 else [],
        lambda: statistics(
            lambda x: model.model(x.T, None)[0], model.inputs, QUANTILES
        ),
    )


def with_gradient(solve: Callable[..., Any], inputs: uq.Inputs) -> Callable[..., Any]:
    """The solver with central differences, which stand in for an adjoint."""
    steps = _STEP * np.asarray(inputs.std)

    def both(x: np.ndarray, h: Any) -> tuple[Any, np.ndarray]:
        rises = [np.subtract(solve(x + e, h), solve(x - e, h)) for e in np.diag(steps)]
        return solve(x, h), np.transpose(rises) / (2 * steps)

    return both


def study(
    group: str, number: int, seed: int, verbs: list[str], sloped: bool
) -> list[Score]:
    jax.config.update("jax_enable_x64", True)
    trial = (system if "systems" in group else single)(FAMILIES[group][number], seed)
    key, seen, sizes, scores = jax.random.key(seed), trial.seen, trial.mesh_sizes, []

    def score(
        design: str, truth: float, found: Any, trusted: bool, added: int = 0
    ) -> None:
        figures = map(float, (truth, found.value, *found.interval))
        about = (trial.family, trial.kind, seed, len(seen), design)
        scores.append(Score(*about, *figures, trusted, len(runs), added))

    def score_all(design: str, result: uq.Assessment, added: int = 0) -> None:
        score(design, trial.truth, result, result.trusted, added)
        for truth, one in zip(trial.each, result.requirements, strict=False):
            score(f"{design}, each", truth, one, one.trusted)

    solve, gradient = (
        (with_gradient(trial.solve, seen), "returned")
        if sloped
        else (trial.solve, False)
    )
    first_design = uq.designs.space_filling(
        seen, mesh_sizes=sizes, key=key, gradient=sloped
    )
    sort = TABLES[
        0 if "systems" in group or sloped else (seed // 2 + number) % len(TABLES)
    ]
    if sort == "Box-Behnken" and len(seen) > _MOST_CLASSICAL:
        sort = "Latin hypercube"
    runs = uq.evaluate(
        solve,
        first_design if sort == TABLES[0] else table(sort, sizes, seen, key),
        gradient=gradient,
    )
    if "assess" in verbs:
        score_all(sort, uq.assess(runs, trial.inputs, key=key, **trial.question))
    if "assess_output" in verbs:
        output = uq.assess_output(
            runs.output(0), seen, order=trial.question["order"], key=key
        )
        found = [output.mean, output.std, *map(output.quantile, QUANTILES)]
        for name, truth, one in zip(STATISTICS, trial.statistics(), found, strict=True):
            score(name, truth, one, output.trusted)
    if "run_study" in verbs:
        budget = 3 * len(table("Box-Behnken", sizes, seen, key))
        with warnings.catch_warnings(action="ignore", category=uq.JaxuqWarning):
            result = uq.run_study(
                solve,
                trial.inputs,
                gradient=gradient,
                mesh_sizes=sizes,
                max_runs=min(
                    max(budget, _LEAST_BUDGET),
                    _MOST_SLOPED_BUDGET if sloped else _MOST_BUDGET,
                ),
                limit_inputs=trial.inputs.names[len(seen) :],
                key=key,
                **trial.question,
            )
        runs = result.runs
        score_all("run_study", result, len(runs) - len(first_design))
    return scores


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
    row("  each requirement", lambda s: s.design == "run_study, each")
    row("assess, each requirement", lambda s: s.design == f"{TABLES[0]}, each")
    row("all probabilities", lambda s: s.design not in STATISTICS)
    spreads = {(s.family, s.seed): s.truth for s in scores if s.design == "std"}
    if spreads:
        print(
            f"\n{'assess_output':<24}{'answers':>8}{'held':>8}{'trusted':>9}{'which held':>12}"
            f"{'width/std':>11}"
        )
    for name in STATISTICS if spreads else ():
        chosen = [s for s in scores if s.design == name]
        trusted = [s.held for s in chosen if s.trusted]
        widths = [(s.upper - s.lower) / spreads[s.family, s.seed] for s in chosen]
        print(
            f"  {name:<22}{len(chosen):>8}{np.mean([s.held for s in chosen]):>8.1%}"
            f"{len(trusted) / len(chosen):>9.1%}{sum(trusted):>7}/{len(trusted):<4}"
            f"{np.median(widths):>11.3f}"
        )


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--families", nargs="+", choices=FAMILIES, default=list(FAMILIES)
    )
    options.add_argument("--seed", type=int, default=100, help="of the first study")
    options.add_argument("--repeats", type=int, help="studies of each family")
    options.add_argument("--verbs", nargs="+", choices=VERBS, default=list(VERBS))
    options.add_argument("--gradient", action="store_true", help="give runs gradients")
    options.add_argument("--jobs", type=int, default=2)
    options.add_argument(
        "--scores", help="a file to which each answer is added, as JSON"
    )
    arguments = options.parse_args()
    start(arguments.device)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(arguments.jobs, context) as pool:
        for group in arguments.families:
            numbers = range(1 if arguments.quick else len(FAMILIES[group]))
            repeats = 1 if arguments.quick else arguments.repeats or REPEATS[group]
            futures = [
                pool.submit(
                    study,
                    group,
                    n,
                    arguments.seed + i,
                    arguments.verbs,
                    arguments.gradient,
                )
                for i in range(repeats)
                for n in numbers
            ]
            scores = []
            for future in futures:
                scores += (found := future.result())
                if arguments.scores:
                    with open(arguments.scores, "a") as file:
                        file.writelines(json.dumps(s._asdict()) + "\n" for s in found)
            report(group, scores)


if __name__ == "__main__":
    main()
