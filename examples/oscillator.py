"""Tune a vibration absorber so that a Duffing oscillator seldom passes its limit.

A harmonic force of uncertain size and frequency shakes the oscillator from rest, and it
fails the first time that its displacement reaches a limit. Diffrax solves the motion, and
Optax lowers the probability by the absorber's frequency and damping. Plain Monte Carlo in
NumPy, which shares only the equation of motion, checks the first design and the last.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import figure, save, start, table

import jaxuq as uq

LIMIT, DURATION = 0.88, 30.0
DAMPING, HARDENING, MASS_RATIO = 0.02, 0.05, 0.1
# The force's amplitude and frequency, and the oscillator's stiffness.
MEANS, STDS = np.array([0.15, 1.0, 1.0]), np.array([0.025, 0.1, 0.05])
NAMES = ("force", "frequency", "stiffness")
INPUTS = uq.Inputs(dict(zip(NAMES, map(uq.Normal, MEANS, STDS), strict=True)))


def motion(t: Any, state: Any, parameters: Any, sin: Any = jnp.sin) -> tuple[Any, ...]:
    """The rates of the oscillator's displacement and speed, and then the absorber's."""
    (tuning, damping), (force, frequency, stiffness) = parameters
    x, v, y, w = state
    pull = tuning**2 * (y - x) + 2 * damping * tuning * (w - v)
    spring = (stiffness + HARDENING * x * x) * x + 2 * DAMPING * v
    return v, force * sin(frequency * t) - spring + MASS_RATIO * pull, w, -pull


def peak(absorber: jax.Array, x: jax.Array) -> jax.Array:
    """The largest displacement."""
    steps = 150
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(motion),
        diffrax.Bosh3(),
        0.0,
        DURATION,
        DURATION / steps,
        (0.0, 0.0, 0.0, 0.0),
        (absorber, x),
        saveat=diffrax.SaveAt(steps=True),
        max_steps=steps,
        # Every adjoint works. With so few inputs, this one compiles soonest.
        adjoint=diffrax.ForwardMode(),
    )
    return jnp.abs(solution.ys[0]).max()


@jax.jit
def assess(design: jax.Array, key: jax.Array) -> tuple[jax.Array, uq.Estimate]:
    """16 estimates of the gradient of log P, and P. `design` is the absorber's logarithm."""

    def log_probability(design: jax.Array) -> tuple[jax.Array, uq.Estimate]:
        pf = uq.failure_probability(
            lambda x: peak(jnp.exp(design), x),
            INPUTS,
            above=LIMIT,
            method=uq.LineSampling(256, starts=8),
            key=key,
        )
        return jnp.log(pf.gradient_replicates), pf

    return jax.jacobian(log_probability, has_aux=True)(design)


def sampled(absorber: np.ndarray, n: int) -> tuple[float, float]:
    """The share of n runs of the classical Runge-Kutta method that fail, and its error."""
    x = np.random.default_rng(0).normal(MEANS, STDS, (n, 3)).T.copy()
    state, failed, h = np.zeros((4, n)), np.zeros(n, bool), 0.1

    def rate(t: float, state: np.ndarray) -> np.ndarray:
        return np.array(motion(t, state, (absorber, x), np.sin))

    for t in np.arange(0, DURATION, h):
        a = rate(t, state)
        b = rate(t + h / 2, state + h / 2 * a)
        c = rate(t + h / 2, state + h / 2 * b)
        state += h / 6 * (a + 2 * b + 2 * c + rate(t + h, state + h * c))
        failed |= np.abs(state[0]) >= LIMIT
    return failed.mean(), failed.std() / n**0.5


def main() -> None:
    options = start(__doc__)
    steps = 12 if options.quick else 40
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.5)
    design = jnp.log(jnp.array([1.1, 0.3]))
    state, history = optimiser.init(design), []
    for key in jax.random.split(jax.random.key(0), steps):
        slopes, pf = assess(design, key)
        if not np.isfinite(slopes).all():
            raise SystemExit("\n".join(pf.problems))
        history.append((np.exp(design), pf, slopes))
        update, state = optimiser.update(slopes.mean(0), state)
        design = optax.apply_updates(design, update)

    rows = []
    for name, (absorber, pf, slopes) in (("first", history[0]), ("last", history[-1])):
        check = sampled(absorber, 2**15 if options.quick else 2**18)
        slope = slopes[:, 0].mean(), slopes[:, 0].std(ddof=1) / 4
        pairs = ((pf.value, pf.std_error), check, slope)
        numbers = [f"{value:.3g} ± {error:.1g}" for value, error in pairs]
        rows.append([name, *(f"{each:.3f}" for each in absorber), *numbers])
    header = ["design", "tuning", "damping", "P", "NumPy", "d log P / d log tuning"]
    table(f"First passage of |x| = {LIMIT:g} by t = {DURATION:g}", header, rows)
    ax = figure()
    ax.semilogy([pf.value for _, pf, _ in history])
    ax.set(xlabel="Adam step", ylabel="first-passage probability")
    save(ax, options.out / "oscillator.png")


if __name__ == "__main__":
    main()
