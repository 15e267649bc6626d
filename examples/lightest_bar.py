"""Reliability-based design: the lightest tapered bar that fails once in 10,000 at most.

A bar carries a mass at its tip, and fails if its first frequency is too low. Each step
solves it on three meshes, fits a surface, extrapolates to h = 0, and estimates the failure
probability. `jax.grad` goes back through all of that to the section areas.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import figure, save, start, table

import jaxuq as uq

LENGTH, LIMIT, TARGET = 15.0, 1500.0, 1e-4
ELEMENTS = (4, 8, 16)
STATIONS = np.linspace(0, 1, 5)
INPUTS = uq.Inputs(
    {
        "E": uq.LogNormal(1e7, 3e5),
        "rho": uq.Normal(2.59e-4, 5e-6),
        "tip mass": uq.LogNormal(0.01, 5e-4),
    }
)


def areas(shape: jax.Array, elements: int) -> jax.Array:
    """The area of each element. `shape` is the logarithm of the area at the stations."""
    return jnp.exp(jnp.interp((np.arange(elements) + 0.5) / elements, STATIONS, shape))


def frequency(shape: jax.Array, x: jax.Array, elements: int) -> jax.Array:
    modulus, density, tip = x
    area = areas(shape, elements)
    # The tip mass is one more element, of unit length and all but rigid.
    return uq.models.bar_frequency(
        modulus * jnp.append(area, 1e6),
        jnp.append(density * area, tip),
        np.append(np.full(elements, LENGTH / elements), 1),
        mode=1,
    )


def direct(shape: jax.Array, x: jax.Array) -> jax.Array:
    return frequency(shape, x, 28)


def probability(shape: jax.Array) -> jax.Array:
    """The mesh-extrapolated failure probability."""
    sizes = [1 / count for count in ELEMENTS]
    design = uq.designs.box_behnken(INPUTS, mesh_sizes=sizes, spread=3.0)
    runs = uq.evaluate(
        lambda x, h: frequency(shape, x, round(1 / h)), design, batch=True
    )
    surface = uq.fit(uq.Richardson(terms=2), runs)
    method = uq.LineSampling(64, starts=1)
    return uq.failure_probability(
        surface, INPUTS, below=LIMIT, method=method, key=jax.random.key(0)
    ).value


def volume(shape: jax.Array) -> jax.Array:
    return LENGTH * areas(shape, 64).mean()


def optimise(shape: jax.Array, steps: int) -> tuple[jax.Array, jax.Array]:
    """Adam on an augmented Lagrangian. Returns the tapered and the uniform optimum."""
    # Aim a little inside the target, to leave room for the surface's own error.
    goal = jax.scipy.special.ndtri(0.9 * TARGET)
    excess = jax.jit(
        jax.value_and_grad(lambda s: jax.scipy.special.ndtri(probability(s)) - goal)
    )

    def scaled_to_goal(shape: jax.Array) -> jax.Array:
        for _ in range(8):
            miss, slope = excess(shape)
            shape -= miss / slope.sum()
        return shape

    shape = uniform = scaled_to_goal(shape)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))
    state, multiplier = optimiser.init(shape), -1 / excess(shape)[1].sum()
    lighter = jax.jit(jax.grad(lambda s: jnp.log(volume(s))))
    for _ in range(steps):
        miss, slope = excess(shape)
        gradient = lighter(shape) + (multiplier + 0.05 * miss) * slope
        multiplier += 0.005 * miss
        update, state = optimiser.update(gradient, state)
        shape = optax.apply_updates(shape, update)
    return scaled_to_goal(shape), uniform


def main() -> None:
    options = start(__doc__)
    tapered, uniform = optimise(jnp.full(len(STATIONS), np.log(2.1)), 200)
    rows, ax = [], figure()
    # Plain Monte Carlo on a finer mesh shares nothing with the optimisation.
    method = uq.MonteCarlo(2**21 if options.quick else 2**25)
    for name, shape in (("uniform", uniform), ("tapered", tapered)):
        model = jax.tree_util.Partial(direct, shape)
        check = uq.failure_probability(
            model, INPUTS, below=LIMIT, method=method, key=jax.random.key(1)
        )
        rows.append(
            [name, f"{volume(shape):.2f}", f"{check.value:.3g} ± {check.std_error:.1g}"]
        )
        ax.plot(LENGTH * (np.arange(64) + 0.5) / 64, areas(shape, 64), label=name)
    table(
        f"Target: P(f1 < {LIMIT:g} Hz) <= {TARGET:g}",
        ["bar", "volume", "direct sampling"],
        rows,
    )
    ax.set(xlabel="inches from the fixed end", ylabel="area")
    ax.legend()
    save(ax, options.out / "lightest-bar.png")


if __name__ == "__main__":
    main()
