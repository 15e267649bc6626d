"""Darcy flow through a random rock: a mean, a rare event and its gradient, at h = 0.

Water crosses the unit square from pressure 1 on the left to 0 on the right, between
sealed walls. The permeability is a lognormal random field of 100 terms. No surface fits
that many inputs, so `Multilevel` samples the solver itself, mostly on its coarsest mesh.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import figure, save, start
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Float, Scalar

import jaxuq as uq

MESH_SIZES = (1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)
STD, LIMIT = 1.0, 3.3


def rock(std: float | Scalar = STD) -> uq.Inputs:
    """The permeability, of mean 1."""
    field = uq.RandomField(
        (0, 0), (1, 1), mean=1.0, std=std, length=0.25, lognormal=True, terms=100
    )
    return uq.Inputs({"permeability": field})


def outflow(k: Float[Array, "n n"]) -> Scalar:
    """The flow through square cells of permeability k, by two-point finite volumes.

    The matrix is block tridiagonal. Eliminating one column of cells after another, from
    the inlet on, leaves the pressures beside the outlet with no back substitution.
    """
    along = 2 / (1 / k[1:] + 1 / k[:-1])
    across = 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
    faces = jnp.vstack([2 * k[0], along, 2 * k[-1]])
    identity, jumps = np.eye(len(k)), np.diff(np.eye(len(k)), axis=0)

    def eliminate(upstream: tuple[Array, Array], column: tuple[Array, ...]):
        (inverse, pressure), (before, within, after) = upstream, column
        block = jnp.diag(before + after) + jumps.T @ (within[:, None] * jumps)
        block -= before[:, None] * inverse * before
        inverse = cho_solve(cho_factor(block), identity)
        return (inverse, inverse @ (before * pressure)), None

    inlet = jnp.zeros_like(identity), jnp.ones(len(k))
    (_, pressure), _ = lax.scan(eliminate, inlet, (faces[:-1], across, faces[1:]))
    return faces[-1] @ pressure


def solver_for(inputs: uq.Inputs):
    """The outflow as `solver(x, h)`. One draw of the field serves every mesh."""

    def solver(x: Float[Array, " terms"], h: float) -> Scalar:
        centres = (np.arange(round(1 / h)) + 0.5) * h
        points = np.stack(np.meshgrid(centres, centres, indexing="ij"), axis=-1)
        return outflow(inputs.unpack(x)["permeability"](points))

    return solver


def main() -> None:
    options = start(__doc__)
    sizes = MESH_SIZES[:-1] if options.quick else MESH_SIZES
    loosen = 4 if options.quick else 1
    key, inputs = jax.random.key(0), rock()

    method = uq.Multilevel(sizes, rtol=0.001 * loosen, order=2)
    mean = uq.propagate(solver_for(inputs), inputs, method=method, key=key)
    print(f"Mean outflow: {mean}\n{mean.levels}\n")

    def flood(std: Scalar) -> tuple[Array, uq.Estimate]:
        inputs, method = rock(std), uq.Multilevel(sizes, rtol=0.02 * loosen, order=2)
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
