"""What five requirements cost beside one: in a whole study, and in the analysis alone."""

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from timing import against, parser, race, start

import jaxuq as uq

INPUTS = {"a": (1.0, 0.1), "b": (1.0, 0.05), "c": (1.0, 0.1)}
SIZES = (0.2, 0.1, 0.05)
# Each output, and a limit that it passes with a probability near 0.005.
OUTPUTS = {
    "a / b**2 * (1 - h**2)": 1.45,
    "a / (c * b**3) * (1 - 2 * h**2)": 1.7,
    "(c * b) ** 0.5 * (1 + h**2)": 1.15,
    "a * c * (1 + 0.1 * h)": 1.42,
    "a / b + c + h**2": 2.42,
}
SOLVER = f"""import sys
a, b, c, h = map(float, sys.argv[1:])
for i, y in enumerate([{", ".join(OUTPUTS)}]):
    print(f"y{{i}} = {{y!r}}")
"""
TARGET = 3


def study_file(folder: Path, count: int) -> Path:
    """A study of the first few requirements. Its solver takes only Python's start-up time."""
    (folder / "solve.py").write_text(SOLVER)
    lines = ["[inputs]"]
    for name, (mean, std) in INPUTS.items():
        lines += [
            f'{name} = {{ distribution = "lognormal", mean = {mean}, std = {std} }}'
        ]
    lines += [
        "[mesh]",
        f"sizes = {list(SIZES)}",
        "[design]",
        'method = "space_filling"',
    ]
    lines += ["[analysis]", "max_runs = 80", "[solver]", 'files = ["solve.py"]']
    lines += ['command = ["{python}", "solve.py", "{a}", "{b}", "{c}", "{h}"]']
    lines += [f"outputs.y{i} = 'y{i} = (\\S+)'" for i in range(count)]
    for i, limit in enumerate(list(OUTPUTS.values())[:count]):
        lines += ["[[failure]]", f'output = "y{i}"', f"above = {limit}"]
    (path := folder / f"study-{count}.toml").write_text("\n".join(lines))
    return path


def line(name: str, one: float, five: float) -> None:
    print(f"{name:<44}{one:8.2f}{five:8.2f}{against(five / one, TARGET, at_most=True)}")


def main() -> None:
    arguments = parser(__doc__).parse_args()
    start(arguments.device)
    repeats, folders = 1 if arguments.quick else 2, itertools.count()
    print(f"{'Seconds':<44}{'one':>8}{'five':>8}")
    with tempfile.TemporaryDirectory() as scratch:

        def run(path: Path) -> None:
            command = [sys.executable, "-m", "jaxuq", "run", path, "--out"]
            environment = os.environ | {"JAX_PLATFORMS": arguments.device}
            out = Path(scratch) / f"results-{next(folders)}"
            subprocess.run(
                [*command, out], env=environment, capture_output=True, check=True
            )

        paths = [study_file(Path(scratch), count) for count in (1, 5)]
        timings = race(
            *(lambda path=path: run(path) for path in paths), repeats=repeats
        )
        line("jaxuq run, until trusted, with its report", *(t.warm for t in timings))

    key, limits = jax.random.key(0), list(OUTPUTS.values())
    inputs = uq.Inputs({name: uq.LogNormal(*law) for name, law in INPUTS.items()})

    def solver(x: np.ndarray, h: float) -> list[float]:
        return [eval(y, dict(zip(INPUTS, x, strict=True), h=h)) for y in OUTPUTS]

    runs = uq.evaluate(
        solver, uq.designs.space_filling(inputs, mesh_sizes=SIZES, key=key)
    )
    *ones, five = race(
        *(
            lambda i=i: uq.assess(runs.output(i), inputs, above=limits[i], key=key)
            for i in range(5)
        ),
        lambda: uq.assess(runs, inputs, above=limits, key=key),
        repeats=repeats,
    )
    line("assess alone, five outputs", np.mean([t.warm for t in ones]), five.warm)


if __name__ == "__main__":
    main()
