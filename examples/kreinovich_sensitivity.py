"""Local sensitivity through a nonlinear system and an ODE (Kreinovich et al., eq. 13 to 20).

Each is solved once, and its derivatives come from the linearised equations. SciPy checks
them the slow way, by solving twice more for each input.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from common import figure, save, start, table
from jax.experimental.ode import odeint
from scipy.integrate import solve_ivp
from scipy.optimize import root

import jaxuq as uq

NODES = 12
FIN = uq.Inputs(
    {
        "base temperature": uq.Normal(2.0, 0.02),
        "emissivity": uq.Normal(0.8, 0.04),
        **{f"conductance {i + 1}": uq.Normal(60.0, 6.0) for i in range(NODES)},
    }
)
SPRING = uq.Inputs(
    {
        "mass": uq.Normal(1.0, 0.01),
        "damping": uq.Normal(0.2, 0.02),
        "stiffness": uq.Normal(4.0, 0.08),
        "hardening": uq.Normal(1.0, 0.1),
        "release point": uq.Normal(1.0, 0.01),
    }
)


@jax.jit
def heat_balance(temperature: jax.Array, x: jax.Array) -> jax.Array:
    """Conduction less radiation, at each node of a fin."""
    flow = -x[2:] * jnp.diff(temperature, prepend=x[0])
    return -jnp.diff(flow, append=0.0) - x[1] * (temperature**4 - 1)


def tip_temperature(x: jax.Array) -> jax.Array:
    # Optimistix differentiates the root by the linear system of eq. 15.
    newton = optx.Newton(rtol=1e-12, atol=1e-12)
    return optx.root_find(heat_balance, newton, jnp.ones(NODES), x).value[-1]


def tip_by_scipy(x: np.ndarray) -> float:
    return root(heat_balance, np.ones(NODES), (x,), tol=1e-13).x[-1]


def motion(state: tuple, time: float, x: jax.Array) -> tuple:
    """A damped mass on a hardening spring."""
    u, v = state
    return v, -(x[1] * v + x[2] * u + x[3] * u**3) / x[0]


def final_position(x: jax.Array) -> jax.Array:
    # odeint differentiates by one pass of the adjoint of the linear ODE of eq. 20.
    times = jnp.array([0.0, 5.0])
    return odeint(motion, (x[4], 0.0), times, x, rtol=1e-10, atol=1e-10)[0][-1]


def position_by_scipy(x: np.ndarray) -> float:
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
    return solve_ivp(lambda t, y: motion(y, t, x), (0, 5), [x[4], 0], **options).y[
        0, -1
    ]


def study(model: Callable, peer: Callable, inputs: uq.Inputs) -> tuple:
    """The sensitivities, the solves that they took, and their largest relative error."""
    solves = []

    def counted(x: jax.Array) -> jax.Array:
        jax.debug.callback(solves.append, x)
        return model(x)

    result = uq.local_sensitivity(counted, inputs)
    jax.effects_barrier()
    mean, steps = np.asarray(inputs.mean), np.diag(inputs.std) * 1e-3
    slow = np.array([peer(mean + step) - peer(mean - step) for step in steps]) / 2e-3
    return result, len(solves), np.abs(result.scaled / slow - 1).max()


def main() -> None:
    options = start(__doc__)
    cases = {
        "Radiating fin": (tip_temperature, tip_by_scipy, FIN),
        "Hardening spring": (final_position, position_by_scipy, SPRING),
    }
    rows = []
    for name, (model, peer, inputs) in cases.items():
        result, solves, error = study(model, peer, inputs)
        print(f"{name}: {result}")
        rows.append([name, len(inputs), solves, 2 * len(inputs), f"{error:.1e}"])
        ax = uq.plots.tornado(result, ax=figure())
        ax.set_xlabel(model.__name__.replace("_", " "))
        save(ax, options.out / f"kreinovich_{model.__name__}.png")
    header = ["Model", "Inputs", "Solves", "SciPy's solves", "Relative difference"]
    table("Autodiff against central differences", header, rows)


if __name__ == "__main__":
    main()
