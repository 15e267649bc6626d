"""Darcy flow through a random rock: a mean, a rare event and its gradient, at h = 0.

Water crosses the unit square from pressure 1 on the left to 0 on the right, between
sealed walls. The permeability is a lognormal random field of 100 terms. No surface fits
that many inputs, so `Multilevel` samples the solver itself, mostly on its coarsest mesh.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from common import figure, save, start
from jax import Array
from jax.scipy.sparse.linalg import cg
from jaxtyping import Float, Scalar

import jaxuq as uq

MESH_SIZES = (1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)
STD, LIMIT = 1.0, 3.2


def rock(std: float | Scalar = STD) -> uq.Inputs:
    """The permeability, of mean 1."""
    field = uq.RandomField(
        (0, 0), (1, 1), mean=1.0, std=std, length=0.25, lognormal=True, terms=100
    )
    return uq.Inputs({"permeability": field})


def uniform_solver(n: int) -> Callable[[Array], Array]:
    """The exact solver for permeability 1, by diagonalising along each axis."""
    jumps = np.diff(np.eye(n), axis=0)
    sealed = jumps.T @ jumps
    along, u = np.linalg.eigh(sealed + np.diag(np.r_[2, np.zeros(n - 2), 2]))
    across, v = np.linalg.eigh(sealed)
    return lambda source: u @ (u.T @ source @ v / (along[:, None] + across)) @ v.T


def outflow(k: Float[Array, "n n"]) -> Scalar:
    """The flow through square cells of permeability k, by two-point finite volumes."""
    along = jnp.vstack([2 * k[0], 2 / (1 / k[1:] + 1 / k[:-1]), 2 * k[-1]])
    across = 2 / (1 / k[:, 1:] + 1 / k[:, :-1])

    def net_flow(p: Float[Array, "n n"]) -> Float[Array, "n n"]:
        forward = along * jnp.diff(jnp.pad(p, ((1, 1), (0, 0))), axis=0)
        sideways = jnp.pad(across * jnp.diff(p), ((0, 0), (1, 1)))
        return -jnp.diff(forward, axis=0) - jnp.diff(sideways)

    # With this preconditioner, the number of iterations hardly grows with the mesh.
    uniform, scale = uniform_solver(len(k)), k**-0.5
    inlet = jnp.zeros_like(k).at[0].set(along[0])
    pressure, _ = cg(net_flow, inlet, tol=1e-8, M=lambda r: scale * uniform(scale * r))
    return along[-1] @ pressure[-1]


def solver_for(inputs: uq.Inputs) -> Callable[[Array, float], Scalar]:
    """The outflow as `solver(x, h)`. One draw of the field serves every mesh."""

    def solver(x: Float[Array, " terms"], h: float) -> Scalar:
        centres = (np.arange(round(1 / h)) + 0.5) * h
        points = np.stack(np.meshgrid(centres, centres, indexing="ij"), axis=-1)
        return outflow(inputs.unpack(x)["permeability"](points))

    return solver


def multilevel(sizes: Sequence[float], rtol: float) -> uq.Multilevel:
    """The method. The default cost cannot know that the iterations hardly grow."""
    return uq.Multilevel(sizes, rtol=rtol, order=2, cost=lambda h: (sizes[-1] / h) ** 2)


def main() -> None:
    options = start(__doc__)
    sizes = MESH_SIZES[:-1] if options.quick else MESH_SIZES
    loosen = 4 if options.quick else 1
    key, inputs = jax.random.key(0), rock()

    method = multilevel(sizes, 0.001 * loosen)
    mean = uq.propagate(solver_for(inputs), inputs, method=method, key=key)
    print(f"Mean outflow: {mean}\n{mean.levels}\n")

    def flood(std: Scalar) -> tuple[Array, uq.Estimate]:
        inputs, method = rock(std), multilevel(sizes, 0.02 * loosen)
        result = uq.failure_probability(
            solver_for(inputs), inputs, above=LIMIT, method=method, key=key
        )
        return result.gradient_replicates, result

    slopes, probability = jax.jacfwd(flood, has_aux=True)(STD)
    print(f"P(outflow >= {LIMIT}): {probability}\n{probability.levels}\n")
    error = slopes.std(ddof=1) / len(slopes) ** 0.5
    print(f"Its derivative by the field's std: {slopes.mean():.3e} ± {error:.1e}")

    axes = figure(1, 2)
    for ax, result, title in zip(
        axes, (mean, probability), ("Mean", "Probability"), strict=True
    ):
        uq.plots.levels(result, ax=ax).set_title(title)
    save(axes, options.out / "darcy.png")


if __name__ == "__main__":
    main()
