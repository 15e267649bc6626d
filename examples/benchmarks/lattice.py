"""Evaluating lattice surfaces, against SciPy's cubic interpolator on the same nodes."""

import jax
import numpy as np
from scipy.interpolate import RegularGridInterpolator
from timing import against, parser, race, start

import jaxuq as uq


def main() -> None:
    options = parser(__doc__).parse_args()
    start(options.device)
    inputs = uq.Inputs(
        {p: uq.TruncatedNormal(0.5, 0.5 / 3, 0, 1) for p in ("p1", "p2")}
    )
    runs = uq.evaluate(uq.models.multimodal, uq.designs.lattice(inputs, 9))
    surfaces = {level: uq.fit(uq.Lattice(level), runs) for level in (5, 6, 9)}
    axis = np.linspace(0, 1, 5)
    nodes = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    scipy = RegularGridInterpolator(
        (axis, axis), np.asarray(uq.models.multimodal(nodes)), method="cubic"
    )
    n = 2**12 if options.quick else 2**20
    # Both start from the same NumPy array, so jaxuq's time includes copying it.
    x = np.asarray(inputs.sample(uq.MonteCarlo(n), key=jax.random.key(0)))
    models = {"SciPy cubic, 25 nodes": scipy} | {
        f"level {level}, {len(each.nodes)} nodes": each
        for level, each in surfaces.items()
    }
    timings = race(*(lambda model=model: model(x) for model in models.values()))
    truth = np.asarray(uq.models.multimodal(x))
    print(
        f"{f'{n:,} points':<24}{'ns a point':>11}{'first call, s':>15}{'rms error':>11}"
    )
    for name, timing in zip(models, timings, strict=True):
        error = np.sqrt(np.mean((np.asarray(timing.result) - truth) ** 2))
        print(
            f"{name:<24}{1e9 * timing.warm / n:>11.1f}{timing.cold:>15.2f}{error:>11.2g}"
        )
    peer, five, six, _ = (timing.warm for timing in timings)
    print(f"\nLevel 5's speed over SciPy's {against(peer / five, 5)}")
    print(f"Level 6's time over level 5's{against(six / five, 3, at_most=True)}")


if __name__ == "__main__":
    main()
