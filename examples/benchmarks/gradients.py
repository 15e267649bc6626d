"""The default gradient of a failure probability, against differences of probabilities.

Each problem is differentiated by its threshold, and by a factor on the inputs' departures
from their means. The reference is a central difference of log P over about ±15%, from two
long runs of `Adaptive`, which use no derivative of the model. The standard problems
of up to 10 inputs, called small, are run in standard normal space with 10 inputs each.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from reliability_problems import DEFAULT, Problem, normals, read_problems
from timing import parser, start

import jaxuq as uq

REFERENCE = uq.Adaptive(rtol=0.004, max_calls=2**22)
CHANGE = 0.15
SHARED = 10
# Inputs, width, depth and activation.
NETWORKS = {
    "relu": (4, 16, 2, jax.nn.relu),
    "deep": (10, 24, 3, jax.nn.relu),
    "sine": (6, 16, 2, lambda x: jnp.sin(3 * x)),
}


class Errors(NamedTuple):
    """Of each gradient: its relative error, and that of the two estimates by their own account."""

    real: np.ndarray
    stated: np.ndarray
    reference: np.ndarray

    @property
    def good(self) -> np.ndarray:
        return np.abs(self.real) <= np.maximum(0.05, 3 * self.stated)


class Exceeds(eqx.Module):
    """The margin of a network below a limit."""

    network: eqx.nn.MLP
    limit: jax.Array

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.limit - self.network(x)


class Varied(eqx.Module):
    """A margin with a threshold p[0], and its inputs spread by the factor 1 + p[1]."""

    model: Any
    mean: jax.Array
    p: jax.Array

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.model(x + self.p[1] * (x - self.mean)) - self.p[0]


def networks(kind: str, seeds: range) -> Iterator[Problem]:
    """Random networks, which fail above their 99% and 99.99% quantiles in turn."""
    d, width, depth, activation = NETWORKS[kind]
    z = np.random.default_rng(0).normal(size=(200_000, d))
    for seed in seeds:
        key, tail = jax.random.key(seed), (1e-4, 1e-2)[seed % 2]
        network = eqx.nn.MLP(d, "scalar", width, depth, activation, key=key)
        limit = jnp.asarray(np.quantile(jax.vmap(network)(z), 1 - tail))
        yield Problem(f"{kind} {seed}", Exceeds(network, limit), normals(d), tail)


def sharing(problems: list[Problem]) -> list[Problem]:
    """The problems as one model of the scores of 10 inputs, which compiles once."""

    def chosen(number: jax.Array, z: jax.Array) -> jax.Array:
        margins = (p.model(p.inputs.from_normal(z[: len(p.inputs)])) for p in problems)
        return jax.lax.select_n(number, *margins)

    return [
        each._replace(model=Partial(chosen, np.int32(number)), inputs=normals(SHARED))
        for number, each in enumerate(problems)
    ]


def measure(problem: Problem, keys: int) -> Errors:
    def estimate(p: Any, method: Any, seed: int) -> uq.Estimate:
        model = Varied(problem.model, problem.inputs.mean, jnp.asarray(p))
        return uq.failure_probability(
            model, problem.inputs, below=0.0, method=method, key=jax.random.key(seed)
        )

    def replicates(seed: int, p: jax.Array) -> jax.Array:
        return estimate(p, None, seed).gradient_replicates

    rows = np.array(
        [jax.jacfwd(partial(replicates, s))(np.zeros(2)) for s in range(keys)]
    )
    slopes, errors = rows.mean(1), rows.std(1, ddof=1) / 4
    steps = CHANGE * problem.probability / np.nanmedian(slopes, axis=0)
    truths, doubts = [], []
    for step in np.diag(steps):
        up, down = (estimate(sign * step, REFERENCE, 100 + sign) for sign in (1, -1))
        rise = np.log(up.value / down.value)
        truths.append(np.sqrt(up.value * down.value) * rise / (2 * step.sum()))
        doubts.append(
            np.hypot(up.std_error / up.value, down.std_error / down.value) / rise
        )
    return Errors(
        slopes / truths - 1, errors / np.abs(truths), np.tile(doubts, (keys, 1))
    )


def show(name: str, errors: Errors) -> None:
    real, stated, reference = errors
    print(
        f"{name:<27}{np.nanmax(np.abs(real)):>8.1%}{np.nanmean(real):>8.1%}"
        f"{np.nanmax(stated):>8.1%}{reference.max():>11.1%}"
        f"{np.sum(np.abs(real) <= 3 * np.hypot(stated, reference)):>8}"
        f"{np.isnan(real).sum():>5}{errors.good.sum():>6} of {real.size}",
        flush=True,
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--problems", type=Path, default=DEFAULT)
    options.add_argument("--keys", type=int, default=3)
    options.add_argument("--networks", type=int, default=4, help="of each kind")
    options.add_argument("--first-network", type=int, default=100, help="its seed")
    options.add_argument(
        "--only", nargs="*", help="kinds of network, small, RP54 or RP63"
    )
    arguments = options.parse_args()
    start(arguments.device)
    warnings.filterwarnings("ignore", "The tolerance was not met")
    seeds = range(arguments.first_network, arguments.first_network + arguments.networks)
    groups = {kind: networks(kind, seeds) for kind in NETWORKS}
    if arguments.problems.is_file():
        problems = read_problems(arguments.problems)
        small = [each for each in problems if len(each.inputs) <= SHARED]
        groups["small"] = sharing(small)
        groups |= {p.name: [p] for p in problems if len(p.inputs) > SHARED}
    else:
        print(
            f"There is no {arguments.problems}, so the standard problems are skipped."
        )
    print(
        f"{'':<27}   worst    mean  stated  reference  3 s.e.  NaN  within 5% or 3 s.e."
    )
    found = []
    for name in arguments.only or list(groups)[: 1 if arguments.quick else None]:
        for problem in groups[name]:
            found.append(measure(problem, 1 if arguments.quick else arguments.keys))
            show(problem.name, found[-1])
        jax.clear_caches()
    show("all", Errors(*map(np.concatenate, zip(*found, strict=True))))


if __name__ == "__main__":
    main()
