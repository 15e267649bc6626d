"""Peak memory of each method on two costly models, with chunks chosen by default.

Each case runs in a process of its own. Memory stops growing once a chunk is full, so the
methods get few points, and one that outlasts --seconds of CPU is stopped. POSIX only.
"""

import os
import resource
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import parser, start

import jaxuq as uq

MOST_MB = 2000
INPUTS = uq.Inputs({name: uq.Normal(0, 1) for name in "ab"})
LIMIT = 1.5


def dense_solve(size: int) -> Callable[[jax.Array], jax.Array]:
    """exp((a + b) / 4), as the solution of a dense system."""

    def model(x: jax.Array) -> jax.Array:
        coupling = jnp.exp(x[0] / 4) * (jnp.eye(size) - 1 / size)
        matrix = jnp.exp(-x.sum() / 4) * jnp.eye(size) + coupling
        return jnp.linalg.solve(matrix, jnp.ones(size)).mean()

    return model


def save_process(runs: int, file: str) -> None:
    """Fit the same function, and save it: the fit is not what is measured."""
    x = np.random.default_rng(0).uniform(-5, 5, (runs, 2))
    method = uq.GaussianProcess(logarithm=False)
    uq.save(file, uq.fit(method, uq.Runs(x, np.exp(x.sum(1) / 4))))


def cases(n: int) -> dict[str, Callable[[Any], jax.Array]]:
    """Each call as a function of the model, with samplers of n points."""
    key = jax.random.key(0)

    def tail(model: Any, factor: float = 1.0) -> jax.Array:
        method = uq.MonteCarlo(n)
        result = uq.propagate(
            lambda x: model(factor * x), INPUTS, method=method, key=key
        )
        return result.superquantile(0.9)

    def probability(method: Any) -> Callable[[Any], jax.Array]:
        options = {"above": LIMIT, "method": method, "key": key}
        return lambda model: uq.failure_probability(model, INPUTS, **options).value

    methods = [
        uq.MonteCarlo(n),
        uq.LatinHypercube(n, replicates=2),
        uq.Sobol(n, replicates=2),
        uq.Form(),
        uq.LineSampling(n // 32),
        uq.ImportanceSampling(n),
        uq.SubsetSimulation(n),
        uq.Adaptive(0.2, max(4 * n, 5000)),
    ]
    return {
        "propagate": tail,
        "grad of propagate": lambda model: jax.grad(tail, 1)(model, 1.0),
        "sobol_indices": lambda model: uq.sobol_indices(
            model, INPUTS, method=uq.MonteCarlo(n // 4), tolerance=1, key=key
        ).first[0],
        **{type(method).__name__: probability(method) for method in methods},
        "method=None": probability(None),
    }


def child(model: str, case: str, points: str, seconds: str) -> None:
    """Run one case on a dense system of this size, or on the process in this file."""
    if case == "fit":
        return save_process(int(points), model)
    function = dense_solve(int(model)) if model.isdigit() else uq.load(model)
    call = cases(int(points))[case]
    limit = int(sum(os.times()[:2])) + int(seconds)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit + 10))
    print(f"{call(function):.4f}")


def measure(device: str, *arguments: Any) -> str:
    """The peak resident memory of a child process, and its answer."""
    command = [sys.executable, __file__, "--device", device, "--child"]
    with subprocess.Popen(
        [*command, *map(str, arguments)], stdout=subprocess.PIPE
    ) as run:
        assert run.stdout is not None
        lines = run.stdout.read().decode().split()
        _, status, usage = os.wait4(run.pid, 0)
    code = os.waitstatus_to_exitcode(status)
    if code not in (0, -signal.SIGXCPU):
        raise SystemExit(f"{arguments} ended with code {code}.")
    peak = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    verdict = "met" if peak < MOST_MB else "MISSED"
    answer = "stopped" if code else lines[-1]
    return f"{peak:6.0f} MB (under {MOST_MB}: {verdict})  {answer}"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seconds", type=int, default=60, help="of CPU for a case")
    arguments.add_argument(
        "--model", choices=["solve", "process"], help="only this one"
    )
    arguments.add_argument("--cases", nargs="+", help="only these, in this order")
    arguments.add_argument("--child", nargs=4, help="used by the script itself")
    options = arguments.parse_args()
    start(options.device)
    # Idle BLAS threads spin, and would use up a case's seconds.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if options.child:
        return child(*options.child)
    size, runs = (20, 30) if options.quick else (400, 2000)

    def table(title: str, model: Any, points: int) -> None:
        print(f"{title}, {points:,} points")
        for case in (
            options.cases or list(cases(points))[: 1 if options.quick else None]
        ):
            line = measure(options.device, model, case, points, options.seconds)
            print(f"  {case:20}{line}", flush=True)

    if options.model != "process":
        table(f"A {size} x {size} solve for each sample", size, 2**10)
    if options.model != "solve":
        with tempfile.TemporaryDirectory() as folder:
            file = os.path.join(folder, "process.json")
            measure(options.device, file, "fit", runs, 0)
            table(f"A Gaussian process of {runs} runs", file, 2**16)


if __name__ == "__main__":
    main()
