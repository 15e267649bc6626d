"""The wait for a first answer: a fresh process, from 25 runs to a probability, with no cache."""

import os
import subprocess
import sys
from functools import partial

from timing import against, parser, race, start

# Every program starts from the same table: a bar's frequency, with a mesh error of order 2.
TABLE = """
import numpy as np
mean, std, limit = np.array([1e7, 2.59e-4, 15.0]), np.array([1e5, 2.59e-6, 0.15]), 16000.0
x = mean + 3 * std * np.random.default_rng(0).uniform(-1, 1, (25, 3))
h = np.resize([0.1, 0.05, 0.025], 25)
y = 1.25 * np.sqrt(x[:, 0] / x[:, 1]) / x[:, 2] * (1 + 2.5 * h**2)
"""
OPENTURNS = """
import openturns as ot
points = np.c_[(x - mean) / std, h / h.max()]
kernel = ot.SquaredExponential(np.ptp(points, axis=0), [1.0])
scaled = (y[:, None] - limit) / y.std()
fitter = ot.GaussianProcessFitter(points, scaled, kernel, ot.ConstantBasisFactory(4).build())
fitter.run()
regression = ot.GaussianProcessRegression(fitter.getResult())
regression.run()
sample = ot.Normal(3).getSample(10**6)
sample.stack(ot.Sample(10**6, 1))
print(np.mean(np.asarray(regression.getResult().getMetaModel()(sample)) < 0))
"""
JAXUQ = """
import jax
import jaxuq as uq
jax.config.update("jax_enable_x64", True)
inputs = uq.Inputs({name: uq.Normal(m, s) for name, m, s in zip("ErL", mean, std)})
runs, asked = uq.Runs(x, y, h), {"below": limit, "key": jax.random.key(0)}
"""
SAMPLED = (
    "uq.failure_probability(uq.fit(uq.GaussianProcess(2), runs), inputs, {}**asked)"
)
CALLS = {
    "assess": "uq.assess(runs, inputs, order=2, **asked)",
    "fit, and failure_probability": SAMPLED.format(""),
    "fit, and 1e6 MonteCarlo samples": SAMPLED.format("method=uq.MonteCarlo(10**6), "),
}


def answer(program: str, device: str) -> float:
    environment = {"JAX_PLATFORMS": device, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(
        [sys.executable, "-c", TABLE + program],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return float(done.stdout)


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    start(options.device)
    programs = [OPENTURNS, *(f"{JAXUQ}print({call}.value)" for call in CALLS.values())]
    peer, *ours = race(
        *(partial(answer, program, options.device) for program in programs),
        repeats=1 if options.quick else 3,
    )
    print(
        f"{'OpenTURNS kriging, 1e6 samples':34}{peer.warm:6.2f} s, P = {peer.result:.4f}"
    )
    for name, each in zip(CALLS, ours, strict=True):
        ratio = against(each.warm / peer.warm, 5, at_most=True)
        print(f"{name:34}{each.warm:6.2f} s, P = {each.result:.4f}{ratio}")
