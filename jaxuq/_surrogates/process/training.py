"""The hyperparameters of `GaussianProcess`, by maximum posterior density."""

import math

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from . import kernel
from .kernel import Hyperparameters

# More runs than this add little to the hyperparameters, and cost their cube.
_MOST_RUNS = 192
_STEPS = 160
_PLAUSIBLE = 2.0  # The fall in log density at the edge of a 95% interval.
_LENGTH = math.log(3)


def standardise(
    y: Array, real: Array, logarithmic: Array
) -> tuple[Array, Array, Array]:
    """The outputs or their logarithms on a unit scale, with that centre and scale."""
    v = jnp.where(logarithmic, jnp.log(jnp.where(logarithmic, jnp.abs(y), 1)), y)
    fixed = lax.stop_gradient(v)
    centre, size = fixed.mean(where=real), jnp.abs(fixed).max()
    size = jnp.where(size > 0, size, 1e-100)
    scale = size * jnp.maximum(jnp.std(fixed / size, where=real), 1e-9)
    return real * (v - centre) / scale, centre, scale


def _prior(dimension: int, order: Array) -> tuple[Hyperparameters, Hyperparameters]:
    """The means and standard deviations of normal priors on the logarithms.

    An amplitude that the runs do not need settles near the largest that they allow,
    which keeps the spread from collapsing on few runs.
    """
    table = {
        "linear": (0, 2),
        "smooth": (-1, 3),
        "additive": (-2, 3),
        "interaction": (-1, 2.5),
        "coupling": (-2, 3),
        "mesh": (0, 3),
        "noise": (0, 3),
        "remeshing": (-3, 3),
        "additive_length": (_LENGTH, 0.7),
        "coupling_length": (_LENGTH, 0.7),
        "order": (jnp.log(order), 0.3),
        "drift": (math.log(0.2), 1),
        "lengths": (jnp.full(dimension, _LENGTH), jnp.ones(dimension)),
    }
    means, stds = (
        {k: jnp.asarray(v[i], float) for k, v in table.items()} for i in (0, 1)
    )
    return Hyperparameters(**means), Hyperparameters(**stds)


@jax.custom_vjp
def _evidence(matrix: Array, v: Array) -> Array:
    """Minus the log density of v under a normal with this covariance."""
    return _evidence_forward(matrix, v)[0]


def _evidence_forward(matrix: Array, v: Array) -> tuple[Array, Array]:
    whiten = kernel.whitening(matrix)
    white = whiten @ v
    weights = white @ whiten
    value = white @ white / 2 - jnp.log(jnp.diagonal(whiten)).sum()
    return value, (whiten.T @ whiten - jnp.outer(weights, weights)) / 2


# The closed form is quicker, to compile and to run, than differentiating the factor.
_evidence.defvjp(_evidence_forward, lambda slope, cotangent: (cotangent * slope, None))


def train(
    u: Array,
    t: Array | None,
    y: Array,
    real: Array,
    anchor: Array,
    order: Array,
    may_log: Array,
) -> tuple[Hyperparameters, Array]:
    """The best hyperparameters, and whether they are for the logarithm of y.

    Adam starts from a smooth and from a rough surface, for y and for log |y|.
    """
    one_sign = jnp.all(y > 0) | jnp.all(y < 0)
    choices = jnp.array([False, False, True, True]) & one_sign & may_log
    v, _, scale = jax.vmap(standardise, (None, None, 0))(y, real, choices)
    logs = jnp.where(choices[:, None] & real, jnp.log(jnp.abs(y)), 0)
    if len(y) > _MOST_RUNS:
        # Take runs from each mesh in turn, so that a mesh with few runs keeps them all.
        mesh = jnp.zeros(len(y)) if t is None else jnp.round(4 * jnp.log(t))
        share = jnp.sum((mesh[:, None] == mesh) & real, axis=1)
        turn = share * (jnp.arange(len(y)) * 0.6180339887 % 1)
        rows = jnp.argsort(jnp.where(real, turn, jnp.inf))[:_MOST_RUNS]
        u, t, real = jax.tree.map(lambda each: each[rows], (u, t, real))
        v, logs = v[:, rows], logs[:, rows]
    means, stds = _prior(u.shape[1], order)
    centre, unravel = ravel_pytree(means)
    width = ravel_pytree(stds)[0]

    def loss(flat: Array, v: Array) -> Array:
        hyper = unravel(flat)
        matrix = kernel.continuum(hyper, u, u)
        matrix += jnp.diag(kernel.noise(hyper, jnp.zeros(len(u)) if t is None else t))
        if t is not None:
            matrix += kernel.coupling(hyper, anchor, u, t, u, t)
            matrix += jnp.exp(2 * hyper.mesh) * kernel.mesh_shape(hyper, t, t)
        # The lengths share a level, which may stray further than each strays from it.
        level = 0.8 * (hyper.lengths.mean() - _LENGTH)
        apart = ravel_pytree(hyper._replace(lengths=hyper.lengths - level))[0]
        penalty = jnp.sum(((apart - centre) / width) ** 2) + (level / 1.2) ** 2
        return _evidence(kernel.isolate(matrix, real), v) + penalty / 2

    optimiser = optax.adam(
        optax.cosine_decay_schedule(0.35, _STEPS, 0.03), b1=0.8, b2=0.9
    )

    def descend(start: Array, v: Array) -> tuple[Array, Array]:
        def step(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
            flat, state = carry
            value, gradient = jax.value_and_grad(loss)(flat, v)
            update, state = optimiser.update(jnp.nan_to_num(gradient), state)
            return (flat + update, state), (jnp.nan_to_num(value, nan=jnp.inf), flat)

        values, path = lax.scan(step, (start, optimiser.init(start)), length=_STEPS)[1]
        return values.min(), path[jnp.argmin(values)]

    smooth = means._replace(noise=means.noise - 6, lengths=means.lengths + 0.7)
    rough = means._replace(noise=means.noise - 3, lengths=means.lengths - 2)
    starts = jnp.stack([ravel_pytree(each)[0] for each in (smooth, rough) * 2])
    values, found = jax.vmap(descend)(starts, v)
    # The densities are compared in the units of y. The logarithm must earn its place.
    values += real.sum() * jnp.log(scale) + logs.sum(axis=1) + 2 * choices
    best = jnp.argmin(values)
    # With few runs the other parts mimic noise, and the best fit has too little of it.
    # So take the most noise that is not clearly ruled out.
    hyper = unravel(found[best])
    noises = hyper.noise + jnp.linspace(0, 2.5, 11)
    profile = jax.vmap(
        lambda n: loss(ravel_pytree(hyper._replace(noise=n))[0], v[best])
    )(noises)
    plausible = (profile <= profile[0] + _PLAUSIBLE).at[0].set(True)
    return hyper._replace(noise=jnp.where(plausible, noises, -jnp.inf).max()), choices[
        best
    ]
