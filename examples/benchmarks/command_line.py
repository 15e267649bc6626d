"""How long the command line takes, against the least that any JAX program takes."""

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import against, parser, race, start

from jaxuq._study.folder import ResultsFolder
from jaxuq._study.load import load_study
from jaxuq._study.plan import first_design
from jaxuq._study.study_runner import open_study_runner

DEMO = Path(__file__).parents[1] / "bar" / "study.toml"
ADDITION = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
ECHO = r"""
[inputs]
a = { distribution = "normal", mean = 0.0, std = 1.0 }
[solver]
command = ["echo", "y = {a}"]
outputs = { y = 'y = (\S+)' }
[failure]
output = "y"
below = -2.0
[design]
method = "latin_hypercube"
runs = RUNS
"""


def processes(scratch: Path, device: str, repeats: int) -> None:
    """Whole processes. The first demo fills a compilation cache that starts empty."""
    environment = os.environ | {"JAX_PLATFORMS": device}
    cached = environment | {
        "JAX_COMPILATION_CACHE_DIR": str(scratch / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    folders = (scratch / f"demo-{i}" for i in itertools.count())

    def python(*arguments: object, env: dict[str, str] = environment) -> str:
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, env=env, capture_output=True, text=True, check=True
        )
        return done.stderr

    peer, demo, helping = race(
        lambda: python("-c", ADDITION),
        lambda: python("-m", "jaxuq", "run", DEMO, "--out", next(folders), env=cached),
        lambda: python("-m", "jaxuq", "--help"),
        repeats=repeats,
    )
    print(f"Import JAX and compile one addition  {peer.warm:6.2f} s")
    for name, seconds, most in (("empty", demo.cold, 8), ("warm", demo.warm, 4)):
        ratio = against(seconds / peer.warm, most, at_most=True)
        print(f"Demo, new run store, {name + ' cache':15} {seconds:6.2f} s {ratio}")
    imports = python("-X", "importtime", "-m", "jaxuq", "--help").split()
    print(f"--help {helping.warm:36.2f} s, imports JAX: {'jax' in imports}")


def overhead(scratch: Path, counts: tuple[int, int], repeats: int) -> None:
    """A solver that takes no time: its folder, its process, and its commit to the store."""
    folders = (scratch / f"runs-{i}" for i in itertools.count())

    def solving(count: int):
        path = scratch / f"echo-{count}.toml"
        path.write_text(ECHO.replace("RUNS", str(count)))
        study = load_study(path)
        design = first_design(study)

        def solve() -> None:
            # Equal totals, since a shorter timing is likelier to catch a quiet moment.
            for _ in range(counts[1] // count):
                results = ResultsFolder(next(folders), study.names)
                with open_study_runner(study, results) as runner:
                    assert not runner.solve(design).failed

        return solve

    timings = race(*map(solving, counts), repeats=repeats)
    few, many = (1e3 * timing.warm / counts[1] for timing in timings)
    print(
        f"\nOverhead for each run: {few:.2f} ms of {counts[0]}, {many:.2f} ms of "
        f"{counts[1]} {against(many / few, 1.25, at_most=True)}"
    )


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    start(options.device)
    with tempfile.TemporaryDirectory() as folder:
        processes(Path(folder), options.device, 1 if options.quick else 3)
        overhead(Path(folder), (10, 100) if options.quick else (100, 1000), 2)
