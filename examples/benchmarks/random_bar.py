"""How many runs does `run_study` take on a bar with 20 random moduli, given its gradients?"""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from families.marginals import to_inputs
from families.truth import lower_tail
from timing import parser, start

import jaxuq as uq

PIECES, SCATTER, MODE = 20, 0.1, 3
MESH_SIZES = (1 / 20, 1 / 40, 1 / 80)
PROBABILITIES = (1e-2, 1e-3, 1e-4)
MOST_RUNS = 30


def solver(moduli: jax.Array, h: float) -> jax.Array:
    elements = round(1 / h)
    each = jnp.repeat(moduli, elements // PIECES)
    return uq.models.bar_frequency(each, 1.0, jnp.full(elements, 1 / elements), MODE)


def continuum(moduli: np.ndarray) -> np.ndarray:
    """The frequency at which a wave's phase is (mode - 1/2) π at the free end."""
    speeds, wanted = np.sqrt(moduli).T, (MODE - 0.5) * np.pi

    def phase(omega: np.ndarray) -> np.ndarray:
        angle = omega / (PIECES * speeds[0])
        for before, speed in itertools.pairwise(speeds):
            turns = np.pi * np.round(angle / np.pi)
            angle = turns + np.arctan(speed / before * np.tan(angle))
            angle += omega / (PIECES * speed)
        return angle

    old, new = np.zeros(len(moduli)), wanted / (1 / speeds).mean(axis=0)
    was = old
    for _ in range(4):  # Secant steps.
        now = phase(new)
        old, was, new = (
            new,
            now,
            new + (wanted - now) * (new - old) / (now - was + 1e-300),
        )
    return new / (2 * np.pi)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--keys", type=int, default=4, help="for each probability")
    options.add_argument("--seed", type=int, default=100, help="of the first key")
    arguments = options.parse_args()
    start(arguments.device)
    laws = [{"dist": "lognormal", "mean": 1.0, "std": SCATTER}] * PIECES
    inputs = uq.Inputs({f"E{i}": uq.LogNormal(1.0, SCATTER) for i in range(PIECES)})
    warnings.simplefilter("ignore", uq.JaxuqWarning)
    print(f"{'truth':>10}{'value':>10}{'lower':>10}{'upper':>10}  runs  trusted  holds")
    for target in PROBABILITIES[: 1 if arguments.quick else None]:
        limit, truth, _ = lower_tail(
            lambda z: continuum(to_inputs(laws, z)),
            PIECES,
            target,
            np.random.default_rng(0),
        )
        for seed in range(1 if arguments.quick else arguments.keys):
            answer = uq.run_study(
                solver,
                inputs,
                mesh_sizes=MESH_SIZES,
                below=limit,
                order=2,
                gradient=True,
                max_runs=2 * MOST_RUNS,
                key=jax.random.key(arguments.seed + seed),
            )
            lower, upper = answer.interval
            print(
                f"{truth:10.3g}{answer.value:10.3g}{lower:10.3g}{upper:10.3g}"
                f"{len(answer.runs):6}{answer.trusted!s:>9}{bool(lower <= truth <= upper)!s:>7}",
                flush=True,
            )


if __name__ == "__main__":
    main()
